/**
 * The payloads of one direction's history: all its conversations' entries, in the order that they joined. The oldest
 * go first, so its size does not depend on how many conversations there are, and both ends agree on what it holds.
 *
 * An entry's *position* is how many bytes of entries came before it. Each entry says how far back the one before it
 * in its hash bucket is, and the one before it in its conversation; and its *offset* in that conversation's bytes.
 */
import { type Arena, NO_BYTES, allocate, copy } from '../../bytes.js';
import { Conversation, LINK, OFFSET, PREVIOUS, lengthOf, payloadEnd } from './entry.js';
import { POOL_BYTES } from './format.js';

const BUCKET_BITS = 8;
/** The entries are moved to the front about once in this many bytes. */
const SLACK_BYTES = 3 << 10;
/** An offset stops growing here, far beyond any match's reach. */
const MAX_OFFSET = 1 << 30;
/** In place of a position: there is no such entry; or there may be one, and it is too old to be held. */
export const [NONE, GONE] = [-1, -2];

const NO_BUCKETS = new Float64Array(0);
const joining = new Conversation();
let pools = 0;

export class Pool {
  /** Tells this pool from the thread's others. */
  readonly id = ++pools;
  /** How many bytes of entries were ever added. */
  total = 0;
  /** Holds each entry at its `indexOf`. It and the buckets are made with the first entry. */
  bytes = NO_BYTES;
  private buckets = NO_BUCKETS;
  /** Where the last entry ends in `bytes`. */
  private end = 0;

  /** Keeps at least `keptBytes`, which must be more than any entry. */
  constructor(private keptBytes: number) {}

  /** Negative if the entry is gone. */
  indexOf(position: number): number {
    return this.end - (this.total - position);
  }

  widen(keptBytes: number): void {
    const { bytes } = this;
    this.keptBytes = keptBytes;
    if (this.total === 0) return;
    this.bytes = allocate(keptBytes + SLACK_BYTES);
    this.bytes.set(bytes);
  }

  /** Adds the entries in `entries[start..end)`. */
  add(entries: Arena, start: number, end: number): void {
    for (let at = start; at < end; at = payloadEnd(entries, at)) {
      const position = this.total;
      if (position === 0) {
        this.bytes = allocate(this.keptBytes + SLACK_BYTES);
        this.buckets = new Float64Array(1 << BUCKET_BITS).fill(NONE);
      }
      joining.load(entries, at);
      const bucket = joining.hash >>> (32 - BUCKET_BITS);
      const previous = this.newest(joining, position);
      entries.view.setInt32(at + OFFSET, this.bytesUpTo(previous));
      entries.view.setInt32(
        at + LINK,
        this.buckets[bucket] < 0 ? 0 : Math.min(position - this.buckets[bucket], MAX_OFFSET),
      );
      entries.view.setInt32(at + PREVIOUS, previous < 0 ? 0 : position - previous);
      this.buckets[bucket] = position;
      this.append(entries, at, payloadEnd(entries, at));
    }
  }

  /** The conversation's last entry, in the pool as it was when it had `total` bytes. */
  newest(conversation: Conversation, total: number): number {
    if (this.total === 0) return NONE;
    const { bytes } = this;
    let position = this.held(this.buckets[conversation.hash >>> (32 - BUCKET_BITS)], total);
    while (position >= 0 && (position >= total || !conversation.owns(bytes, this.indexOf(position))))
      position = this.before(position, LINK, total);
    return position;
  }

  /** The entry before this one in its conversation. */
  previous(position: number, total: number): number {
    return this.before(position, PREVIOUS, total);
  }

  /** How many bytes the conversation has had, to the end of this entry; 0 with none. */
  bytesUpTo(position: number): number {
    if (position < 0) return 0;
    const at = this.indexOf(position);
    return Math.min(this.bytes.view.getInt32(at + OFFSET) + lengthOf(this.bytes, at), MAX_OFFSET);
  }

  private append(source: Uint8Array, start: number, end: number): void {
    const { keptBytes } = this;
    if (this.end + end - start > keptBytes + SLACK_BYTES) {
      const stayingBytes = keptBytes - (end - start);
      this.bytes.copyWithin(0, this.end - stayingBytes, this.end);
      this.end = stayingBytes;
    }
    copy(source, start, end, this.bytes, this.end);
    this.end += end - start;
    this.total += end - start;
  }

  private before(position: number, field: number, total: number): number {
    const distance = this.bytes.view.getInt32(this.indexOf(position) + field);
    return distance === 0 ? NONE : this.held(position - distance, total);
  }

  private held(position: number, total: number): number {
    if (position < 0 || position < total - POOL_BYTES) return NONE;
    return this.indexOf(position) < 0 ? GONE : position;
  }
}
