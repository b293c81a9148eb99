/** What PPP's compressors have in common. They do no I/O and read no clock; times are in milliseconds. */
import type { PppPacket } from './frame.js';

export interface PppCompressor {
  /**
   * Returns the packet to send: one of protocol 0xFD, or the one given if it goes in its native form.
   * Where there are several histories, `flow` chooses one.
   */
  compress(packet: PppPacket, flow?: number): PppPacket;
  /** Records a packet that is sent uncompressed, and that no later packet may be compressed against. */
  bypass(packet: PppPacket): void;
  /** Takes the data of a CCP Reset-Request. Returns whether a Reset-Ack is due. */
  reset(data: Uint8Array): boolean;
}

/** The identifier and data of a CCP Reset-Request or Reset-Ack. */
export interface Reset {
  readonly identifier: number;
  readonly data: Uint8Array;
}

export interface PppDecompressor {
  /** Takes every data packet, native ones too. Returns it restored, or undefined if it is to be dropped. */
  decompress(packet: PppPacket): PppPacket | undefined;
  /** Reports that the packet last restored was corrupt, so that a reset is requested. */
  distrust(): void;
  /** The Reset-Requests to send now, first or again. Call it after each packet, and from time to time. */
  resetRequests(now: number, roundTripMs?: number): Reset[];
  /** Takes a Reset-Ack. */
  acknowledge(ack: Reset): void;
}

/** What a link needs of a decompressor besides, to schedule its timers. */
export interface TimedDecompressor extends PppDecompressor {
  /** When `resetRequests` may next return a request. */
  readonly wakeAt: number;
  /** The highest number of times that an unanswered request has been sent. */
  readonly resetTries: number;
}

const DEFAULT_ROUND_TRIP_MS = 500;
const MIN_TIMEOUT_MS = 30;
const MAX_TIMEOUT_MS = 10_000;

/** The Reset-Requests that await an answer, one for each history at most. */
export class PendingResets {
  private readonly pending = new Map<number, Reset & { dueAt: number; tries: number }>();
  private nextDueAt = Infinity;

  constructor(private nextIdentifier = 1) {}

  get wakeAt(): number {
    return this.pending.size > 0 ? this.nextDueAt : Infinity;
  }

  get maxTries(): number {
    let max = 0;
    for (const { tries } of this.pending.values()) max = Math.max(max, tries);
    return max;
  }

  has(history: number): boolean {
    return this.pending.has(history);
  }

  /** Starts a request with a new identifier, which it returns. */
  add(history: number, data: Uint8Array): number {
    const identifier = this.nextIdentifier++ & 0xff;
    this.pending.set(history, { identifier, data, dueAt: -Infinity, tries: 0 });
    this.nextDueAt = -Infinity;
    return identifier;
  }

  /** Ends the history's request; if an identifier is given, only if it is the request's. */
  settle(history: number, identifier?: number): void {
    if (identifier === undefined || this.pending.get(history)?.identifier === identifier)
      this.pending.delete(history);
  }

  /** Returns the requests to send now. One is repeated after two round trips, with exponential backoff. */
  due(now: number, roundTripMs = DEFAULT_ROUND_TRIP_MS): Reset[] {
    const due: Reset[] = [];
    if (now < this.nextDueAt) return due;
    this.nextDueAt = Infinity;
    for (const request of this.pending.values()) {
      if (now >= request.dueAt) {
        const timeoutMs = Math.max(2 * roundTripMs, MIN_TIMEOUT_MS) * 2 ** request.tries++;
        request.dueAt = now + Math.min(timeoutMs, MAX_TIMEOUT_MS);
        due.push({ identifier: request.identifier, data: request.data });
      }
      this.nextDueAt = Math.min(this.nextDueAt, request.dueAt);
    }
    return due;
  }
}

export function checkRange(name: string, value: number, min: number, max: number): number {
  if (Number.isInteger(value) && value >= min && value <= max) return value;
  throw new RangeError(`expected ${name} from ${min} to ${max}, got ${value}`);
}
