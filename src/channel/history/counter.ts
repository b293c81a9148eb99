/**
 * Codes the delta of a header's counter, in the shortest of five forms. Most counters repeat their last
 * delta, which takes one bit.
 */
import { type BitReader, type BitWriter, NUMBER_LIMIT, numberBits, unzigzag, zigzag } from './bits.js';

enum Form {
  /** The same delta as last time. */
  step,
  /** The delta as an unsigned number. */
  distance,
  /** A signed number, to add to the guess. */
  near,
  /** A multiple of the unit; only 0 if there is no unit. */
  units,
  whole,
}

const NEAR_ORDER = 2;
const UNITS_ORDER = 0;

/** What both ends know about one counter of one record. */
export interface Prediction {
  /** The counter's width in bits. */
  width: number;
  /** The Golomb order of the `distance` form. */
  order: number;
  step: number;
  guess: number;
  unit: number;
}

/** Wraps a value to the counter's width, as a signed number. */
export function wrap(value: number, width: number): number {
  return (value << (32 - width)) >> (32 - width);
}

function cost(form: Form, value: number, order: number): number {
  return value >= 0 && value < NUMBER_LIMIT ? form + 1 + numberBits(value, order) : 99;
}

export function writeDelta(
  writer: BitWriter,
  delta: number,
  { width, order, step, guess, unit }: Prediction,
): void {
  if (delta === step) return writer.choice(Form.step, Form.whole);
  const near = zigzag(wrap(delta - guess, width));
  const units = delta === 0 ? 0 : unit > 0 && delta % unit === 0 ? delta / unit : -1;
  const asDistance = cost(Form.distance, delta, order);
  const asNear = cost(Form.near, near, NEAR_ORDER);
  const asUnits = cost(Form.units, units, UNITS_ORDER);
  const minCost = Math.min(asDistance, asNear, asUnits);
  if (minCost >= Form.whole + width) {
    writer.choice(Form.whole, Form.whole);
    writer.bits(delta, width);
  } else if (minCost === asDistance) {
    writer.choice(Form.distance, Form.whole);
    writer.number(delta, order);
  } else if (minCost === asNear) {
    writer.choice(Form.near, Form.whole);
    writer.number(near, NEAR_ORDER);
  } else {
    writer.choice(Form.units, Form.whole);
    writer.number(units, UNITS_ORDER);
  }
}

export function readDelta(reader: BitReader, { width, order, step, guess, unit }: Prediction): number {
  const form: Form = reader.choice(Form.whole);
  if (form === Form.step) return step;
  if (form === Form.distance) return wrap(reader.number(order), width);
  if (form === Form.near) return wrap(guess + unzigzag(reader.number(NEAR_ORDER)), width);
  return wrap(form === Form.units ? Math.imul(reader.number(UNITS_ORDER), unit) : reader.bits(width), width);
}
