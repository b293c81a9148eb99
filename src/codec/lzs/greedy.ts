/**
 * The parsers of levels `fast` and `default`. Each takes the longest match that it sees at a position and
 * moves past it; they differ in how many earlier positions they look at. Both return the number of tokens.
 */
import * as format from './format.js';
import * as window from './window.js';
import * as writer from './writer.js';

// Local constants, which the compiler folds; it reloads an import at every use.
const { WINDOW_BYTES } = format;
const { pairLinks, tripleLinks, matchLength } = window;
const view = window.bytes.view;
const { tokens } = writer;

const CHAIN_DEPTH = 4;

/** How many of four bytes agree with `word`: none if `candidate` is out of reach. It does not branch. */
function agreeing(candidate: number, position: number, word: number): number {
  const inReach = (position - candidate - WINDOW_BYTES) >> 31;
  return (Math.clz32(view.getInt32(candidate & inReach) ^ word) >> 3) & inReach;
}

/** Looks only at the last position that began with the same two bytes. */
export function parseFast(end: number): number {
  let count = 0;
  for (let position = WINDOW_BYTES; position < end;) {
    const candidate = pairLinks[position];
    let length = agreeing(candidate, position, view.getInt32(position));
    if (length === 4 || position + length > end) length = matchLength(candidate, position, end - position);
    length |= (length - 1) >>> 31; // no match is a literal
    tokens[count++] = (length << 11) | ((position - candidate) & (WINDOW_BYTES - 1));
    position = (position + length) | 0;
  }
  return count;
}

/** Looks at the last few positions that began with the same three bytes, and failing those, two. */
export function parseDefault(end: number): number {
  let count = 0;
  for (let position = WINDOW_BYTES; position < end;) {
    const oldest = position - WINDOW_BYTES;
    const most = end - position;
    let best = pairLinks[position];
    let length = agreeing(best, position, view.getInt32(position));
    if (length > most) length = most;

    let candidate = tripleLinks[position];
    for (let depth = 0; depth < CHAIN_DEPTH && candidate > oldest; depth++) {
      const found = matchLength(candidate, position, most);
      const longer = (length - found) >> 31;
      best ^= (best ^ candidate) & longer;
      length ^= (length ^ found) & longer;
      candidate = tripleLinks[candidate];
    }
    length |= (length - 1) >>> 31; // no match is a literal
    tokens[count++] = (length << 11) | ((position - best) & (WINDOW_BYTES - 1));
    position = (position + length) | 0;
  }
  return count;
}
