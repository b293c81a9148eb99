/** Frames that the receiver was asked to keep, until an acknowledgement says whether it did. */
import { type Arena, NO_BYTES, allocate, copy } from '../../bytes.js';
import { MAX_PAYLOAD_BYTES } from '../../codec/words/window.js';
import { MAX_BUNDLE_PACKETS } from '../channel.js';
import type { Acknowledgement } from './acknowledgement.js';
import { MAX_ENTRY_OVERHEAD } from './entry.js';
import { MAX_UNACKED_BYTES, MAX_UNACKED_HEADERS } from './format.js';
import { FIELDS, type Header } from './header.js';

/** What one frame adds to a history: rows of headers, and the entries of its payloads. */
export interface Contents {
  rows: Int32Array;
  rowsAt: number;
  count: number;
  entries: Arena;
  entriesAt: number;
  entryBytes: number;
}

/** Allocates room for any frame's contents. `headers` has a view of each row. */
export function newContents(): Contents & { readonly headers: readonly Header[] } {
  const rows = new Int32Array(MAX_BUNDLE_PACKETS * FIELDS);
  const headers = Array.from({ length: MAX_BUNDLE_PACKETS }, (_, i) =>
    rows.subarray(i * FIELDS, (i + 1) * FIELDS),
  );
  const entries = allocate(MAX_PAYLOAD_BYTES + MAX_BUNDLE_PACKETS * MAX_ENTRY_OVERHEAD);
  return { rows, rowsAt: 0, count: 0, entries, entriesAt: 0, entryBytes: 0, headers };
}

export interface HistorySink {
  keep(frame: number, contents: Contents): void;
}

const acknowledged = newContents();
// An idle peer's history takes no room.
const [NO_FRAMES, NO_ROWS] = [new Float64Array(0), new Int32Array(0)];

export class UnackedFrames {
  /** All frames up to this one are acknowledged, as kept or as lost. */
  base = 0;
  /** For each frame: its number, and how many headers and bytes of entries it holds. */
  private frames = NO_FRAMES;
  private framesEnd = 0;
  private rows = NO_ROWS;
  private entries = NO_BYTES;
  private count = 0;
  private entryBytes = 0;

  hasRoom({ count, entryBytes }: Contents): boolean {
    return this.count + count <= MAX_UNACKED_HEADERS && this.entryBytes + entryBytes <= MAX_UNACKED_BYTES;
  }

  add(number: number, { rows, rowsAt, count, entries, entriesAt, entryBytes }: Contents): void {
    if (this.rows.length === 0) this.rows = new Int32Array(MAX_UNACKED_HEADERS * FIELDS);
    if (this.frames.length === 0) this.frames = new Float64Array(3 * MAX_UNACKED_HEADERS);
    if (this.entries.length < entryBytes) this.entries = allocate(MAX_UNACKED_BYTES);
    for (let i = 0, to = this.count * FIELDS; i < count * FIELDS; i++) this.rows[to + i] = rows[rowsAt + i];
    copy(entries, entriesAt, entriesAt + entryBytes, this.entries, this.entryBytes);
    this.frames[this.framesEnd++] = number;
    this.frames[this.framesEnd++] = count;
    this.frames[this.framesEnd++] = entryBytes;
    this.count += count;
    this.entryBytes += entryBytes;
  }

  /** Hands the sink, in order, those frames up to `newest` that the receiver kept. */
  settle(acknowledgement: Acknowledgement, newest: number, sink: HistorySink): void {
    const { frames, rows, entries } = this;
    const contents = acknowledged;
    contents.rows = rows;
    contents.entries = entries;
    contents.rowsAt = contents.entriesAt = 0;
    let at = 0;
    for (; at < this.framesEnd && frames[at] <= newest; at += 3) {
      contents.count = frames[at + 1] | 0;
      contents.entryBytes = frames[at + 2] | 0;
      if (acknowledgement.holds(newest - frames[at])) sink.keep(frames[at], contents);
      contents.rowsAt += contents.count * FIELDS;
      contents.entriesAt += contents.entryBytes;
    }
    frames.copyWithin(0, at, this.framesEnd);
    this.framesEnd -= at;
    rows.copyWithin(0, contents.rowsAt, this.count * FIELDS);
    entries.copyWithin(0, contents.entriesAt, this.entryBytes);
    this.count -= contents.rowsAt / FIELDS;
    this.entryBytes -= contents.entriesAt;
    this.base = newest;
  }
}
