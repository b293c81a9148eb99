/**
 * The parsers of levels `fast` and `default`. Each takes the longest match that it sees at a position and
 * moves past it; they differ in how many earlier positions they look at. Both return the number of tokens.
 */
import * as format from './format.js';
import * as window from './window.js';
import * as writer from './writer.js';

// Local constants, which the compiler folds; it reloads an import at every use.
const { WINDOW_BYTES } = format;
const { matchLength } = window;
const { pairLinks, tripleLinks } = window.buffers;
const { view } = window.buffers.bytes;
const { LITERAL, tokens } = writer;

const CHAIN_DEPTH = 4;

/** Returns how many of four bytes match `word`: 0 if `candidate` is outside the window. Branch-free. */
function matchingBytes(candidate: number, position: number, word: number): number {
  const inReach = (position - candidate - WINDOW_BYTES) >> 31;
  return (Math.clz32(view.getInt32(candidate & inReach) ^ word) >> 3) & inReach;
}

/** Returns a match token, or for a length under two, a literal of the first byte of `word`. Branch-free. */
function tokenOf(length: number, offset: number, word: number): number {
  const match = (length << 12) | offset;
  return match ^ ((match ^ (LITERAL | (word >>> 24))) & ((length - 2) >> 31));
}

/** Looks only at the last position that began with the same two bytes. */
export function parseFast(end: number): number {
  end |= 0; // an integer from here on, with no check at each turn
  let count = 0;
  for (let position = WINDOW_BYTES; position < end;) {
    const candidate = pairLinks[position];
    const word = view.getInt32(position);
    let length = matchingBytes(candidate, position, word);
    if (length === 4 || position + length > end) length = matchLength(candidate, position, end - position);
    tokens[count] = tokenOf(length, (position - candidate) | 0, word);
    count = (count + 1) | 0;
    position = (position + (length | ((length - 1) >>> 31))) | 0; // by one at least
  }
  return count;
}

/** Looks at the last few positions that began with the same three bytes, and failing those, two. */
export function parseDefault(end: number): number {
  end |= 0;
  let count = 0;
  for (let position = WINDOW_BYTES; position < end;) {
    const oldest = position - WINDOW_BYTES;
    const max = end - position;
    let best = pairLinks[position];
    const word = view.getInt32(position);
    let length = matchingBytes(best, position, word);
    if (length > max) length = max;

    let candidate = tripleLinks[position];
    for (let depth = 0; depth < CHAIN_DEPTH && candidate > oldest; depth++) {
      const found = matchLength(candidate, position, max);
      const longer = (length - found) >> 31;
      best ^= (best ^ candidate) & longer;
      length ^= (length ^ found) & longer;
      candidate = tripleLinks[candidate];
    }
    tokens[count] = tokenOf(length, (position - best) | 0, word);
    count = (count + 1) | 0;
    position = (position + (length | ((length - 1) >>> 31))) | 0; // by one at least
  }
  return count;
}
