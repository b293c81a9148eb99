/**
 * The parser of level `best`. LZS codes have fixed costs, so the smallest stream is the shortest path
 * through a graph whose nodes are positions and whose edges are tokens. An offset costs one of two
 * amounts, so two matches describe all the edges from a position: the longest near one and the longest.
 *
 * Two bounds keep the time linear, at the price of a few bits on contrived input: a search ends after
 * MAX_CANDIDATES, and a match of SURE_MATCH_BYTES is taken whole without weighing what starts inside it.
 */
import { FAR_BITS, LITERAL_BITS, NEAR_BITS, NEAR_BYTES, WINDOW_BYTES, lengthBits } from './format.js';
import { POSITIONS, bytes, matchLength, pairLinks, tripleLinks } from './window.js';
import { tokens } from './writer.js';

const MAX_CANDIDATES = 256;
const MAX_PAIR_COLLISIONS = 8;
const SURE_MATCH_BYTES = 256;

/** For each position, the fewest bits that reach it, and the last token on that path. */
const costs = new Int32Array(POSITIONS);
const arrivals = new Int32Array(POSITIONS);

function offer(position: number, length: number, offset: number, bits: number): void {
  const cost = costs[position] + bits;
  if (cost >= costs[position + length]) return;
  costs[position + length] = cost;
  arrivals[position + length] = length * WINDOW_BYTES + offset;
}

/** Offers those lengths of a match that no nearer one covered, and returns the longest so far. */
function offerMatch(position: number, candidate: number, covered: number, most: number): number {
  if (bytes[candidate + covered] !== bytes[position + covered]) return covered;
  const longest = matchLength(candidate, position, most);
  const offset = position - candidate;
  const offsetBits = offset < NEAR_BYTES ? NEAR_BITS : FAR_BITS;
  for (let length = covered + 1; length <= longest; length++) {
    offer(position, length, offset, offsetBits + lengthBits(length));
  }
  return Math.max(covered, longest);
}

/** Offers every edge from a position, nearest match first, and returns the longest. */
function offerEdges(position: number, most: number): number {
  const oldest = position - WINDOW_BYTES;
  offer(position, 1, 0, LITERAL_BITS);
  let longest = 1;

  let candidate = pairLinks[position];
  for (let tries = 0; tries < MAX_PAIR_COLLISIONS && candidate > oldest && longest === 1; tries++) {
    longest = offerMatch(position, candidate, longest, most);
    candidate = candidate < WINDOW_BYTES ? 0 : pairLinks[candidate]; // a dictionary keeps no such links
  }

  const enough = Math.min(most, SURE_MATCH_BYTES);
  candidate = tripleLinks[position];
  for (let tries = 0; tries < MAX_CANDIDATES && candidate > oldest && longest < enough; tries++) {
    longest = offerMatch(position, candidate, longest, most);
    candidate = tripleLinks[candidate];
  }
  return longest;
}

/** Returns the number of tokens. */
export function parseShortestPath(end: number): number {
  costs.fill(0x3fffffff, WINDOW_BYTES, end + 1);
  costs[WINDOW_BYTES] = 0;
  for (let position = WINDOW_BYTES; position < end;) {
    const longest = offerEdges(position, end - position);
    position += longest >= SURE_MATCH_BYTES ? longest : 1;
  }

  let count = 0;
  for (let position = end; position > WINDOW_BYTES; position -= arrivals[position] >> 11) count++;
  for (let position = end, i = count; i > 0; position -= arrivals[position] >> 11) {
    tokens[--i] = arrivals[position];
  }
  return count;
}
