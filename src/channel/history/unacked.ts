/** Frames that the receiver was asked to keep, until an acknowledgement says whether it did. */
import { type Arena, allocate, copy } from '../../bytes.js';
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

/** Buffers come in sizes of so many steps, up to the most that may be unacknowledged. */
const STEPS = 8;
const STEP = { headers: MAX_UNACKED_HEADERS / STEPS, bytes: MAX_UNACKED_BYTES / STEPS };
const MAX_SPARES = 8;

interface Buffers {
  /** In steps. */
  readonly size: number;
  /** For each frame: its number, and how many headers and bytes of entries it holds. */
  readonly frames: Float64Array;
  readonly rows: Int32Array;
  readonly entries: Arena;
}

function newBuffers(size: number): Buffers {
  const headers = size * STEP.headers;
  const entries = allocate(size * STEP.bytes);
  return { size, frames: new Float64Array(3 * headers), rows: new Int32Array(headers * FIELDS), entries };
}

const NO_BUFFERS = newBuffers(0);
/** Few of a hub's peers have much in flight at any one time, so they pass the larger buffers round. */
const spares: Buffers[][] = Array.from({ length: STEPS + 1 }, () => []);
const acknowledged = newContents();

export class UnackedFrames {
  /** All frames up to this one are acknowledged, as kept or as lost. */
  base = 0;
  private buffers = NO_BUFFERS;
  private framesEnd = 0;
  private count = 0;
  private entryBytes = 0;

  hasRoom({ count, entryBytes }: Contents): boolean {
    return this.count + count <= MAX_UNACKED_HEADERS && this.entryBytes + entryBytes <= MAX_UNACKED_BYTES;
  }

  add(number: number, { rows, rowsAt, count, entries, entriesAt, entryBytes }: Contents): void {
    const buffers = this.fit(this.count + count, this.entryBytes + entryBytes, this.buffers.size);
    for (let i = 0, to = this.count * FIELDS; i < count * FIELDS; i++)
      buffers.rows[to + i] = rows[rowsAt + i];
    copy(entries, entriesAt, entriesAt + entryBytes, buffers.entries, this.entryBytes);
    buffers.frames[this.framesEnd++] = number;
    buffers.frames[this.framesEnd++] = count;
    buffers.frames[this.framesEnd++] = entryBytes;
    this.count += count;
    this.entryBytes += entryBytes;
  }

  /** Hands the sink, in order, those frames up to `newest` that the receiver kept. */
  settle(acknowledgement: Acknowledgement, newest: number, sink: HistorySink): void {
    const { size, frames, rows, entries } = this.buffers;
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
    // A peer that has sent keeps the smallest, so that a hub of quiet sites needs no spares.
    this.fit(this.count, this.entryBytes, Math.min(size, 1));
  }

  /** Moves what is held to the smallest buffers, from `size` up, that have room for so much. */
  private fit(count: number, entryBytes: number, size: number): Buffers {
    const old = this.buffers;
    size = Math.max(size, Math.ceil(count / STEP.headers), Math.ceil(entryBytes / STEP.bytes));
    if (size === old.size) return old;
    const buffers = spares[size].pop() ?? newBuffers(size);
    for (let i = 0; i < this.framesEnd; i++) buffers.frames[i] = old.frames[i];
    for (let i = 0; i < this.count * FIELDS; i++) buffers.rows[i] = old.rows[i];
    copy(old.entries, 0, this.entryBytes, buffers.entries, 0);
    if (old !== NO_BUFFERS && spares[old.size].length < MAX_SPARES) spares[old.size].push(old);
    return (this.buffers = buffers);
  }
}
