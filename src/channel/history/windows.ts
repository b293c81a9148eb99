/**
 * A sender's indexes of the conversations that it has used last. An index is several times the size of what it indexes,
 * so a worker has a few, for all its peers, and makes one again from the pool when it is needed.
 */
import type { Arena } from '../../bytes.js';
import { WINDOW_BYTES } from '../../codec/deflate-codes.js';
import { Window } from '../../codec/words/window.js';
import { TokenBucket } from '../../token-bucket.js';
import { Conversation, lengthOf, payloadEnd, payloadStart, contextOf } from './entry.js';
import { POOL_BYTES } from './format.js';
import { NONE, type Pool } from './pool.js';

const MAX_WINDOWS = 12;
/** Indexing again may take this pace. Beyond it, an index is made of only the conversation's last `leastBytes`. */
const REINDEXING = { bytesPerMs: 8000, burstBytes: 1 << 20, leastBytes: 1024 };
/** A window notes where in it an entry starts, once in so many bytes, to know which bytes the pool has lost. */
const MARK_BYTES = 256;
const MAX_MARKS = (2 * WINDOW_BYTES) / MARK_BYTES;

/** The positions of the entries that a window is about to be given, newest first. */
const missing = new Float64Array(POOL_BYTES / 32);

export class ConversationWindow {
  readonly window = new Window();
  readonly conversation = new Conversation();
  poolId = 0;
  /** The last entry of the pool that it has. */
  newest = NONE;
  /** The frame whose entries it has besides, or 0. */
  frame = 0;
  /** How many bytes the conversation has had, with those. */
  totalBytes = 0;
  /** A ring of entries' positions, each with where its payload starts, counted from the window's first byte ever. */
  private readonly marks = new Float64Array(2 * MAX_MARKS);
  private firstMark = 0;
  private markCount = 0;

  reset(pool: Pool, { key, words }: Conversation): void {
    this.window.clear();
    this.conversation.key.set(key);
    this.conversation.words = words;
    this.poolId = pool.id;
    this.newest = NONE;
    this.frame = this.firstMark = this.markCount = 0;
  }

  /** Says that the payload that was appended last did not become an entry, so that the next `open` takes it back. */
  discardLast(): void {
    this.frame = 0;
  }

  /** Adds an entry of the pool for good. */
  take(pool: Pool, position: number): void {
    const { window, marks } = this;
    const { bytes } = pool;
    const at = pool.indexOf(position);
    const place = window.dropped + window.end;
    const isFirst = this.markCount === this.firstMark;
    if (isFirst || place - marks[2 * ((this.markCount - 1) % MAX_MARKS) + 1] >= MARK_BYTES) {
      const mark = 2 * (this.markCount++ % MAX_MARKS);
      marks[mark] = position;
      marks[mark + 1] = place;
      this.firstMark = Math.max(this.firstMark, this.markCount - MAX_MARKS);
    }
    window.append(bytes, payloadStart(bytes, at), payloadEnd(bytes, at), contextOf(bytes, at));
    window.keep();
    this.newest = position;
  }

  /** Keeps matches away from the entries that the pool has lost. */
  raiseFloor(pool: Pool): void {
    const { window, marks } = this;
    while (
      this.firstMark < this.markCount &&
      marks[2 * (this.firstMark % MAX_MARKS)] < pool.total - POOL_BYTES
    )
      this.firstMark++;
    const place =
      this.firstMark < this.markCount
        ? marks[2 * (this.firstMark % MAX_MARKS) + 1] - window.dropped
        : window.end;
    window.floor = Math.max(window.floor, place);
  }
}

export class Windows {
  /** Counts the frames that are written. */
  frame = 0;
  /** The last used comes first. */
  private readonly all: ConversationWindow[] = [];
  private readonly budget = new TokenBucket(REINDEXING.bytesPerMs * 1000, REINDEXING.burstBytes);

  /** Returns a window with the conversation's bytes in the pool, and then those among the frame's entries. */
  open(
    pool: Pool,
    conversation: Conversation,
    { entries, entryBytes }: { entries: Arena; entryBytes: number },
    now: number,
  ): ConversationWindow {
    const open = this.find(pool, conversation);
    if (open.frame === this.frame) return open;
    open.window.revert();
    const newest = pool.newest(conversation, pool.total);
    if (newest !== open.newest) this.catchUp(open, pool, newest, now);
    open.raiseFloor(pool);
    open.frame = this.frame;
    open.totalBytes = pool.bytesUpTo(newest);
    for (let at = 0; at < entryBytes; at = payloadEnd(entries, at)) {
      if (!conversation.owns(entries, at)) continue;
      open.window.append(entries, payloadStart(entries, at), payloadEnd(entries, at), contextOf(entries, at));
      open.totalBytes += lengthOf(entries, at);
    }
    return open;
  }

  private find(pool: Pool, conversation: Conversation): ConversationWindow {
    const { all } = this;
    let index = 0;
    while (
      index < all.length &&
      !(all[index].poolId === pool.id && all[index].conversation.equals(conversation))
    )
      index++;
    if (index === all.length) {
      if (index < MAX_WINDOWS) all.push(new ConversationWindow());
      all[(index = all.length - 1)].reset(pool, conversation);
    }
    const found = all[index];
    for (; index > 0; index--) all[index] = all[index - 1];
    return (all[0] = found);
  }

  private catchUp(open: ConversationWindow, pool: Pool, newest: number, now: number): void {
    const isNew = open.newest === NONE;
    const maxBytes = isNew && !this.budget.has(now) ? REINDEXING.leastBytes : WINDOW_BYTES;
    let count = 0;
    let bytes = 0;
    let position = newest;
    for (
      ;
      position >= 0 && position !== open.newest && bytes < maxBytes;
      position = pool.previous(position, pool.total)
    ) {
      missing[count++] = position;
      bytes += lengthOf(pool.bytes, pool.indexOf(position));
    }
    if (isNew) this.budget.spend(now, bytes);
    else if (position !== open.newest) open.reset(pool, open.conversation);
    while (count > 0) open.take(pool, missing[--count]);
  }
}
