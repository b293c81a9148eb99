/** A receiver's view of what a payload may refer to. It is copied together only as far back as matches reach. */
import { type Arena, copy } from '../../bytes.js';
import { WINDOW_BYTES } from '../../codec/deflate-codes.js';
import { PAYLOAD_AT, type Past, space } from '../../codec/words/deflate-reader.js';
import { MAX_BUNDLE_PACKETS } from '../channel.js';
import { type Conversation, lengthOf, payloadEnd } from './entry.js';
import { GONE, NONE, type Pool } from './pool.js';
import type { Contents } from './unacked.js';

/** From the payload backwards: its conversation's entries in the frame, those in the pool, a gap, and the preface. */
export class ConversationPast implements Past {
  private readonly inFrame = new Int32Array(MAX_BUNDLE_PACKETS);
  private inFrameCount = 0;
  private entries!: Arena;
  private pool!: Pool;
  private poolTotal = 0;
  private position = NONE;
  /** How many bytes the conversation has had. The pool may have lost the first. */
  private totalBytes = 0;
  private preface!: Uint8Array;
  private filled = 0;

  /** `poolTotal` is the pool's size at the frame's base. With no conversation, there is only the preface. */
  begin(
    preface: Uint8Array,
    conversation: Conversation | undefined,
    pool: Pool,
    poolTotal: number,
    { entries, entryBytes }: Contents,
  ): void {
    this.preface = preface;
    this.entries = entries;
    this.pool = pool;
    this.poolTotal = poolTotal;
    this.position = conversation ? pool.newest(conversation, poolTotal) : NONE;
    this.totalBytes = pool.bytesUpTo(this.position);
    this.inFrameCount = this.filled = 0;
    for (let at = 0; conversation && at < entryBytes; at = payloadEnd(entries, at)) {
      if (!conversation.owns(entries, at)) continue;
      this.inFrame[this.inFrameCount++] = at;
      this.totalBytes += lengthOf(entries, at);
    }
  }

  reach(bytes: number): number {
    const { pool, preface } = this;
    while (this.filled < bytes && this.inFrameCount > 0)
      this.prependEntry(this.entries, this.inFrame[--this.inFrameCount]);
    for (
      ;
      this.filled < bytes && this.position >= 0;
      this.position = pool.previous(this.position, this.poolTotal)
    )
      this.prependEntry(pool.bytes, pool.indexOf(this.position));
    if (this.filled >= bytes || this.position === GONE) return this.filled;

    // The scratch space may hold another peer's bytes.
    const gapEnd = Math.min(this.totalBytes, WINDOW_BYTES);
    if (this.filled < gapEnd) space.fill(0, PAYLOAD_AT - gapEnd, PAYLOAD_AT - this.filled);
    this.filled = Math.max(this.filled, gapEnd);
    const rest = preface.length - (this.filled - gapEnd);
    this.prepend(preface, rest, Math.min(rest, bytes - this.filled));
    return this.filled;
  }

  private prependEntry(entries: Arena, at: number): void {
    this.prepend(entries, payloadEnd(entries, at), lengthOf(entries, at));
  }

  /** Puts the `count` bytes that end at `end` before what is filled, as far as there is room. */
  private prepend(source: Uint8Array, end: number, count: number): void {
    const taken = Math.max(Math.min(count, WINDOW_BYTES - this.filled), 0);
    this.filled += taken;
    copy(source, end - taken, end, space, PAYLOAD_AT - this.filled);
  }
}
