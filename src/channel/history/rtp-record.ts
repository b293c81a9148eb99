/** RTP's header in a record: whole, or as its differences from an earlier one of the same stream. */
import * as rtp from '../../wire/rtp.js';
import type { BitReader, BitWriter } from './bits.js';
import { type Prediction, readDelta, wrap, writeDelta } from './counter.js';
import { Field, HAS_RTP, type Header, agree, holdsRtp } from './header.js';

/** A payload whose sequence number is further on than this is probably not RTP. */
const MAX_GAP = 1024;

/**
 * Moves RTP's header from the payload into the row, if the reference shows that it is one: by having the same source
 * in the same flow, and a sequence number a little lower. So a payload is never compared with another flow's.
 */
export function takeRtp(header: Header, reference: Header): void {
  if (header[Field.rtpKind] === 0 || reference[Field.rtpKind] === 0) return;
  const gap = wrap(header[Field.rtpSequence] - reference[Field.rtpSequence], 16);
  const isSameStream =
    header[Field.rtpSource] === reference[Field.rtpSource] &&
    agree(header, reference, Field.source, Field.ports);
  if (!isSameStream || Math.abs(gap) > MAX_GAP || (gap <= 0 && !holdsRtp(reference))) return;
  header[Field.kind] |= HAS_RTP;
  header[Field.length] -= rtp.HEADER_BYTES;
}

const ofSequence: Prediction = { width: 16, order: 2, step: 0, guess: 0, unit: 0 };
const ofTimestamp: Prediction = { width: 32, order: 8, step: 0, guess: 0, unit: 0 };

function predictSequence(header: Header, reference: Header): Prediction {
  ofSequence.step = ofSequence.unit = reference[Field.rtpSequence + 1];
  ofSequence.guess = header[Field.identification + 1];
  return ofSequence;
}

/** Most streams' clocks move by the same amount for each packet. */
function predictTimestamp(packets: number, reference: Header): Prediction {
  ofTimestamp.unit = reference[Field.rtpTimestamp + 1];
  ofTimestamp.step = ofTimestamp.guess = Math.imul(packets, ofTimestamp.unit);
  return ofTimestamp;
}

function remember(header: Header, reference: Header, packets: number, ticks: number): void {
  const isEven = packets > 0 && ticks > 0 && ticks % packets === 0;
  header[Field.rtpSequence + 1] = packets;
  header[Field.rtpTimestamp + 1] = isEven ? ticks / packets : reference[Field.rtpTimestamp + 1];
}

export function writeRtp(writer: BitWriter, header: Header, reference: Header, newFlow: boolean): void {
  if (newFlow || !holdsRtp(reference)) {
    writer.bits(header[Field.rtpKind], 16);
    writer.bits(header[Field.rtpSequence], 16);
    writer.bits(header[Field.rtpTimestamp], 32);
    return writer.bits(header[Field.rtpSource], 32);
  }
  const change = header[Field.rtpKind] ^ reference[Field.rtpKind];
  writer.choice(change === 0 ? 0 : change === rtp.MARKER ? 1 : 2, 2);
  if (change & ~rtp.MARKER) writer.bits(change, 16);
  const packets = wrap(header[Field.rtpSequence] - reference[Field.rtpSequence], 16);
  const ticks = (header[Field.rtpTimestamp] - reference[Field.rtpTimestamp]) | 0;
  writeDelta(writer, packets, predictSequence(header, reference));
  writeDelta(writer, ticks, predictTimestamp(packets, reference));
  remember(header, reference, packets, ticks);
}

export function readRtp(reader: BitReader, header: Header, reference: Header, newFlow: boolean): void {
  if (newFlow || !holdsRtp(reference)) {
    header[Field.rtpKind] = reader.bits(16);
    header[Field.rtpSequence] = reader.bits(16);
    header[Field.rtpTimestamp] = reader.bits(32);
    header[Field.rtpSource] = reader.bits(32);
    return;
  }
  const form = reader.choice(2);
  header[Field.rtpKind] = reference[Field.rtpKind] ^ (form === 2 ? reader.bits(16) : form * rtp.MARKER);
  const packets = readDelta(reader, predictSequence(header, reference));
  const ticks = readDelta(reader, predictTimestamp(packets, reference));
  header[Field.rtpSequence] = (reference[Field.rtpSequence] + packets) & 0xffff;
  header[Field.rtpTimestamp] = reference[Field.rtpTimestamp] + ticks;
  header[Field.rtpSource] = reference[Field.rtpSource];
  remember(header, reference, packets, ticks);
}
