/**
 * Finds a block's matches in a history that the block does not join. The compression libraries cannot: they
 * take a history only by indexing all of it, or make each block part of it.
 *
 * Each byte of the history is indexed once, in hash chains. The block is laid just past the history's end,
 * and indexed into a copy of the chains' heads, so that nothing has to be undone. Entries are positions in
 * the stream modulo 65,536 and are never cleared; a stale one is only a candidate that does not match.
 */
import type { Level } from '../coder.js';
import * as codes from '../deflate-codes.js';
import { ByteLog, MAX_SLIDING_BYTES } from './byte-log.js';

// Local constants, which the compiler folds; it reloads an import at every use.
const { MAX_MATCH_BYTES, MIN_MATCH_BYTES, WINDOW_BYTES } = codes;

const HASH_BITS = 14;
const HASHED_BYTES = 4;
const OVERREAD_BYTES = 8;

/** How many candidates are looked at. Level `fast` looks at two. */
const DEPTHS = { default: 48, best: 512 };

/** A parse is a list of tokens: a literal byte, or `length << 16 | distance`. The thread's matchers share it. */
export const tokens = new Int32Array(MAX_SLIDING_BYTES);
/** For each position of the block, a distance that is worth trying there and from there on, or 0. */
const hints = new Uint16Array(MAX_SLIDING_BYTES);
const blockHeads = new Uint16Array(1 << HASH_BITS);

/** Estimates how many bits a match saves. */
function gainOf(match: number): number {
  return 7 * (match >> 16) + Math.clz32(match & 0xffff) - 40;
}

/** Returns how many of 8 bytes match those `distance` back: 0 unless it is 1 to `reach`. Branch-free. */
function matchingBytes(view: DataView, at: number, distance: number, reach: number): number {
  const valid = ~((distance - 1) | (reach - distance)) >> 31;
  const earlier = (at - (distance & valid)) | 0;
  const first = Math.clz32(view.getInt32(earlier) ^ view.getInt32(at)) >> 3;
  const second = Math.clz32(view.getInt32((earlier + 4) | 0) ^ view.getInt32((at + 4) | 0)) >> 3;
  return (first + (second & ((3 - first) >> 31))) & valid;
}

export class Matcher {
  readonly history: ByteLog;
  private readonly view: DataView;
  private readonly heads = new Uint16Array(1 << HASH_BITS);
  private readonly links = new Uint16Array(WINDOW_BYTES);
  /** How much of the stream is indexed. */
  private indexed = 0;
  /** What to add to an index in the history's buffer to get its position in the stream. */
  private origin = 0;

  /** No match starts further back than `reachBytes`. */
  constructor(
    private readonly reachBytes: number,
    dictionary?: Uint8Array,
  ) {
    this.history = new ByteLog(WINDOW_BYTES, dictionary, MAX_SLIDING_BYTES + OVERREAD_BYTES);
    this.view = this.history.bytes.view;
  }

  /** Says that the next block, from `offset` on, may resemble the stream from `position` on (modulo 2³²). */
  hint(offset: number, position: number): void {
    const distance = (this.history.total + offset - position) | 0;
    if (distance > 0 && distance <= this.reachBytes) hints[offset] = distance;
  }

  /** Parses the `length` bytes that were written at `history.end`. Returns the number of tokens. */
  parse(length: number, level: Level): number {
    const { end: start, total } = this.history;
    const end = (start + length) | 0;
    const settled = Math.max(start - HASHED_BYTES + 1, 0);
    this.origin = (total - start) & 0xffff;
    this.index(this.heads, (start - Math.min(total - this.indexed, this.reachBytes)) | 0, settled);
    this.indexed = total - (start - settled);
    this.view.setInt32(end, 0); // so that the output does not depend on an earlier block
    blockHeads.set(this.heads);
    this.index(blockHeads, settled, end);

    const count =
      level === 'fast' ? this.parseGreedily(start, end) : this.parseLazily(start, end, DEPTHS[level]);
    hints.fill(0, 0, length);
    return count;
  }

  /** Takes the longer of two candidates wherever it is long enough. */
  private parseGreedily(start: number, end: number): number {
    const { view, links, origin, reachBytes } = this;
    let count = 0;
    for (let at = start | 0; at < end;) {
      const position = (origin + at) | 0;
      const first = links[position & (WINDOW_BYTES - 1)];
      const near = (position - first) & 0xffff;
      const far = (position - links[first & (WINDOW_BYTES - 1)]) & 0xffff;
      const reach = Math.min(at, reachBytes);
      const nearLength = matchingBytes(view, at, near, reach);
      const farLength = matchingBytes(view, at, far, reach);
      const distance = near ^ ((near ^ far) & ((nearLength - farLength) >> 31));
      let length = nearLength ^ ((nearLength ^ farLength) & ((nearLength - farLength) >> 31));
      if (length === 8 || at + length > end)
        length = this.matchLength(at - distance, at, Math.min(end - at, MAX_MATCH_BYTES));
      const isLiteral = (length - HASHED_BYTES) >> 31;
      tokens[count] = (((length << 16) | distance) & ~isLiteral) | (view.getUint8(at) & isLiteral);
      count = (count + 1) | 0;
      at = (at + ((length & ~isLiteral) - isLiteral)) | 0;
    }
    return count;
  }

  /** Lazy matching: a match is deferred in case the next position has a better one. */
  private parseLazily(start: number, end: number, depth: number): number {
    const { bytes } = this.history;
    let count = 0;
    let hinted = 0;
    let waiting = 0;
    for (let at = start; at < end;) {
      if (hints[at - start] !== 0) hinted = hints[at - start];
      const match = this.bestMatch(at, end, hinted, depth);
      if (waiting !== 0 && (match === 0 || gainOf(match) <= gainOf(waiting))) {
        tokens[count - 1] = waiting;
        at += (waiting >> 16) - 1;
        waiting = 0;
      } else {
        tokens[count++] = bytes[at++];
        waiting = match;
      }
    }
    return count;
  }

  private index(heads: Uint16Array, from: number, to: number): void {
    const { view, links, origin } = this;
    for (let at = from | 0, position = (origin + from) | 0; at < to; at = (at + 1) | 0) {
      const hash = Math.imul(view.getInt32(at, true), 0x9e3779b1) >>> (32 - HASH_BITS);
      links[position & (WINDOW_BYTES - 1)] = heads[hash];
      heads[hash] = position;
      position = (position + 1) | 0;
    }
  }

  /** Returns a token, or 0. Candidates come nearest first, so each must be longer to be better. */
  private bestMatch(at: number, end: number, hinted: number, depth: number): number {
    const { view, links } = this;
    const max = Math.min(end - at, MAX_MATCH_BYTES);
    const reach = Math.min(at, this.reachBytes);
    const position = (this.origin + at) | 0;
    if (max < MIN_MATCH_BYTES) return 0;

    let best = 0;
    let longest = MIN_MATCH_BYTES;
    let tail = view.getInt32(at, true);
    for (let nearer = 0; depth > 0 && longest < max; depth--) {
      const distance = (position - links[(position - nearer) & (WINDOW_BYTES - 1)]) & 0xffff;
      if (distance <= nearer || distance > reach) break;
      nearer = distance;
      if (view.getInt32(at - distance + longest - 3, true) !== tail) continue;
      const length = this.matchLength(at - distance, at, max);
      if (length <= longest) continue;
      longest = length;
      tail = view.getInt32(at + longest - 3, true);
      if (best === 0 || gainOf((length << 16) | distance) > gainOf(best)) best = (length << 16) | distance;
    }
    if (hinted === 0 || hinted > reach) return best;
    const match = (this.matchLength(at - hinted, at, max) << 16) | hinted;
    return match >> 16 >= MIN_MATCH_BYTES && gainOf(match) > (best && gainOf(best)) ? match : best;
  }

  private matchLength(earlier: number, at: number, max: number): number {
    const { view } = this;
    let length = 0;
    let differing = 0;
    while (length < max && (differing = view.getInt32(earlier + length) ^ view.getInt32(at + length)) === 0)
      length += 4;
    return Math.min(length + (Math.clz32(differing) >> 3), max);
  }
}
