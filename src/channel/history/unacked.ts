/** Frames that the receiver was asked to keep, until an acknowledgement says whether it did. */
import { allocate, copy } from '../../bytes.js';
import { MAX_SLIDING_BYTES } from '../../codec/sliding/byte-log.js';
import { MAX_BUNDLE_PACKETS } from '../channel.js';
import type { Acknowledgement } from './acknowledgement.js';
import { MAX_UNACKED_BYTES, MAX_UNACKED_HEADERS } from './format.js';
import { FIELDS, type Header } from './header.js';

/** What one frame adds to a history: rows of headers, and the payloads that were compressed together. */
export interface Contents {
  rows: Int32Array;
  rowsAt: number;
  count: number;
  payload: Uint8Array;
  payloadAt: number;
  payloadBytes: number;
}

/** Allocates room for any frame's contents. `headers` has a view of each row. */
export function newContents(): Contents & { readonly headers: readonly Header[] } {
  const rows = new Int32Array(MAX_BUNDLE_PACKETS * FIELDS);
  const headers = Array.from({ length: MAX_BUNDLE_PACKETS }, (_, i) =>
    rows.subarray(i * FIELDS, (i + 1) * FIELDS),
  );
  const payload = allocate(MAX_SLIDING_BYTES);
  return { rows, rowsAt: 0, count: 0, payload, payloadAt: 0, payloadBytes: 0, headers };
}

export interface HistorySink {
  keep(frame: number, contents: Contents): void;
}

const acknowledged = newContents();

export class UnackedFrames {
  /** All frames up to this one are acknowledged, as kept or as lost. */
  base = 0;
  /** For each frame: its number, and how many headers and payload bytes it holds. */
  private readonly frames = new Float64Array(3 * MAX_UNACKED_HEADERS);
  private framesEnd = 0;
  private rows = new Int32Array(0);
  private payload: Uint8Array = allocate(0);
  private count = 0;
  private payloadBytes = 0;

  hasRoom({ count, payloadBytes }: Contents): boolean {
    return this.count + count <= MAX_UNACKED_HEADERS && this.payloadBytes + payloadBytes <= MAX_UNACKED_BYTES;
  }

  add(number: number, { rows, rowsAt, count, payload, payloadAt, payloadBytes }: Contents): void {
    if (this.rows.length === 0) this.rows = new Int32Array(MAX_UNACKED_HEADERS * FIELDS);
    if (this.payload.length < payloadBytes) this.payload = allocate(MAX_UNACKED_BYTES);
    for (let i = 0, to = this.count * FIELDS; i < count * FIELDS; i++) this.rows[to + i] = rows[rowsAt + i];
    copy(payload, payloadAt, payloadAt + payloadBytes, this.payload, this.payloadBytes);
    this.frames[this.framesEnd++] = number;
    this.frames[this.framesEnd++] = count;
    this.frames[this.framesEnd++] = payloadBytes;
    this.count += count;
    this.payloadBytes += payloadBytes;
  }

  /** Hands the sink, in order, those frames up to `newest` that the receiver kept. */
  settle(acknowledgement: Acknowledgement, newest: number, sink: HistorySink): void {
    const { frames, rows, payload } = this;
    const contents = acknowledged;
    contents.rows = rows;
    contents.payload = payload;
    contents.rowsAt = contents.payloadAt = 0;
    let at = 0;
    for (; at < this.framesEnd && frames[at] <= newest; at += 3) {
      contents.count = frames[at + 1] | 0;
      contents.payloadBytes = frames[at + 2] | 0;
      if (acknowledgement.holds(newest - frames[at])) sink.keep(frames[at], contents);
      contents.rowsAt += contents.count * FIELDS;
      contents.payloadAt += contents.payloadBytes;
    }
    frames.copyWithin(0, at, this.framesEnd);
    this.framesEnd -= at;
    rows.copyWithin(0, contents.rowsAt, this.count * FIELDS);
    payload.copyWithin(0, contents.payloadAt, this.payloadBytes);
    this.count -= contents.rowsAt / FIELDS;
    this.payloadBytes -= contents.payloadAt;
    this.base = newest;
  }
}
