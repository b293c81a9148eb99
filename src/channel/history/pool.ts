/**
 * The payloads of one direction's history: all its conversations' entries, in the order that they joined. The oldest
 * go first, so its size does not depend on how many conversations there are, and both ends agree on what it holds.
 *
 * An entry's *position* is how many bytes of entries came before it. Each entry says how far back the one before it
 * in its hash bucket is, and the one before it in its conversation; and its *offset* in that conversation's bytes.
 */
import { type Arena, allocate } from '../../bytes.js';
import { ByteLog } from './byte-log.js';
import { Conversation, LINK, OFFSET, PREVIOUS, lengthOf, payloadEnd } from './entry.js';
import { POOL_BYTES } from './format.js';

const BUCKET_BITS = 8;
/** An offset stops growing here, far beyond any match's reach. */
const MAX_OFFSET = 1 << 30;
/** In place of a position: there is no such entry; or there may be one, and it is too old to be held. */
export const [NONE, GONE] = [-1, -2];

const NO_BYTES = allocate(0);
const joining = new Conversation();
let pools = 0;

export class Pool {
  /** Tells this pool from the thread's others. */
  readonly id = ++pools;
  /** Both are made with the first entry. */
  private log: ByteLog | undefined;
  private buckets = new Float64Array(0);

  constructor(private keptBytes: number) {}

  get total(): number {
    return this.log?.total ?? 0;
  }

  /** Holds each entry at its `indexOf`. */
  get bytes(): Arena {
    return this.log?.bytes ?? NO_BYTES;
  }

  indexOf(position: number): number {
    return (this.log as ByteLog).indexOf(position);
  }

  widen(keptBytes: number): void {
    this.keptBytes = keptBytes;
    this.log?.widen(keptBytes);
  }

  /** Adds the entries in `entries[start..end)`. */
  add(entries: Arena, start: number, end: number): void {
    for (let at = start; at < end; at = payloadEnd(entries, at)) {
      if (this.log === undefined) this.buckets = new Float64Array(1 << BUCKET_BITS).fill(NONE);
      const log = (this.log ??= new ByteLog(this.keptBytes));
      const position = log.total;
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
      log.append(entries, at, payloadEnd(entries, at));
    }
  }

  /** The conversation's last entry, in the pool as it was when it had `total` bytes. */
  newest(conversation: Conversation, total: number): number {
    if (this.log === undefined) return NONE;
    const { bytes } = this.log;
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

  private before(position: number, field: number, total: number): number {
    const distance = this.bytes.view.getInt32(this.indexOf(position) + field);
    return distance === 0 ? NONE : this.held(position - distance, total);
  }

  private held(position: number, total: number): number {
    if (position < 0 || position < total - POOL_BYTES) return NONE;
    return this.indexOf(position) < 0 ? GONE : position;
  }
}
