// A link with a buffer before it, whose speed is steady or follows a recording. Simulations and live tests share it.
import { readFileSync, readdirSync } from 'node:fs';
import { DATA } from './data.js';

const SLOT_BYTES = 1500;
const numbersIn = (name) => readFileSync(`${DATA}/links/${name}`, 'utf8').trim().split('\n').map(Number);

export const recordingNames = () => readdirSync(`${DATA}/links`).filter((name) => !name.endsWith('.delay'));

/** The milliseconds at which 1,500 bytes may leave; and for Starlink, the one-way delay of each 10 ms. */
export function recording(name) {
  return {
    slots: numbersIn(name),
    delays: name === 'Starlink.slots' ? numbersIn('Starlink.delay') : undefined,
  };
}

export class Link {
  /** For each packet, how long it waited in the buffer and when it left. */
  waits = [];
  departures = [];
  /** The index of the next free byte, counted over all slots. */
  next = 0;

  /** It has `slots`, or else a steady `rate` in bits a second. Its time starts at `startAt`. */
  constructor({ slots, rate, bufferBytes = 700_000, startAt = 0 }) {
    Object.assign(this, { slots, rate, bufferBytes, startAt });
  }

  /** How many bytes it could have carried by then. */
  capacityBy(now) {
    const { slots, rate } = this;
    const ms = now - this.startAt;
    if (rate) return (ms * rate) / 8000;
    const laps = Math.floor(ms / slots.at(-1));
    let [low, high] = [0, slots.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (slots[middle] < ms - laps * slots.at(-1)) low = middle + 1;
      else high = middle;
    }
    return (laps * slots.length + low) * SLOT_BYTES;
  }

  /** Returns how long the packet takes to leave, or undefined if the buffer is full. */
  offer(bytes, now) {
    const { slots, rate } = this;
    const first = Math.max(this.next, this.capacityBy(now));
    if (first + bytes - this.capacityBy(now) > this.bufferBytes) return undefined;
    this.next = first + bytes;
    const slot = Math.floor((this.next - 1) / SLOT_BYTES);
    const leavesAt =
      this.startAt +
      (rate
        ? (8000 * this.next) / rate
        : Math.floor(slot / slots.length) * slots.at(-1) + slots[slot % slots.length]);
    this.waits.push(leavesAt - now);
    this.departures.push([leavesAt, bytes]);
    return leavesAt - now;
  }

  /** The share of the link that was used in that time, and the median wait of the packets that left in it. */
  figures(from, to) {
    const within = this.departures.map(([at]) => at >= from && at < to);
    const bytes = this.departures.reduce((total, [, size], i) => total + (within[i] ? size : 0), 0);
    const waits = this.waits.filter((_, i) => within[i]).sort((a, b) => a - b);
    return { used: bytes / (this.capacityBy(to) - this.capacityBy(from)), waitMs: waits[waits.length >> 1] };
  }
}
