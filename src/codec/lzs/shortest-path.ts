/**
 * The parser of level `best`. LZS codes have fixed costs, so the smallest stream is the shortest path
 * through a graph whose nodes are positions and whose edges are tokens. An offset costs one of two
 * amounts, so two matches describe all the edges from a position: the longest near one and the longest.
 *
 * Two bounds keep the time linear, at the price of a few bits on contrived input: a search ends after
 * MAX_CANDIDATES, and a match of NICE_MATCH_BYTES is taken whole without weighing what starts inside it.
 */
import * as format from './format.js';
import * as window from './window.js';
import * as writer from './writer.js';

// Local constants, which the compiler folds; it reloads an import at every use.
const { FAR_BITS, LITERAL_BITS, NEAR_BITS, NEAR_BYTES, WINDOW_BYTES, lengthBits } = format;
const { POSITIONS, matchLength } = window;
const { bytes, pairLinks, tripleLinks } = window.buffers;
const { LITERAL, tokens } = writer;

const MAX_CANDIDATES = 256;
const MAX_PAIR_COLLISIONS = 8;
const NICE_MATCH_BYTES = 256;

/** For each position, the fewest bits that reach it, and the last token on that path. */
const costs = new Int32Array(POSITIONS);
const lastTokens = new Int32Array(POSITIONS);

function offer(position: number, token: number, bits: number): void {
  const cost = costs[position] + bits;
  const next = position + (token >> 12);
  if (cost >= costs[next]) return;
  costs[next] = cost;
  lastTokens[next] = token;
}

/** Offers those lengths of a match that no nearer one covered, and returns the longest so far. */
function offerMatch(position: number, candidate: number, covered: number, max: number): number {
  if (bytes[candidate + covered] !== bytes[position + covered]) return covered;
  const longest = matchLength(candidate, position, max);
  const offset = position - candidate;
  const offsetBits = offset < NEAR_BYTES ? NEAR_BITS : FAR_BITS;
  for (let length = covered + 1; length <= longest; length++) {
    offer(position, (length << 12) | offset, offsetBits + lengthBits(length));
  }
  return Math.max(covered, longest);
}

/** Offers every edge from a position, nearest match first, and returns the longest. */
function offerEdges(position: number, max: number): number {
  const oldest = position - WINDOW_BYTES;
  offer(position, LITERAL | bytes[position], LITERAL_BITS);
  let longest = 1;

  let candidate = pairLinks[position];
  for (let tries = 0; tries < MAX_PAIR_COLLISIONS && candidate > oldest && longest === 1; tries++) {
    longest = offerMatch(position, candidate, longest, max);
    candidate = candidate < WINDOW_BYTES ? 0 : pairLinks[candidate]; // a dictionary keeps no such links
  }

  const enough = Math.min(max, NICE_MATCH_BYTES);
  candidate = tripleLinks[position];
  for (let tries = 0; tries < MAX_CANDIDATES && candidate > oldest && longest < enough; tries++) {
    longest = offerMatch(position, candidate, longest, max);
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
    position += longest >= NICE_MATCH_BYTES ? longest : 1;
  }

  let count = 0;
  for (let position = end; position > WINDOW_BYTES; position -= lastTokens[position] >> 12) count++;
  for (let position = end, i = count; i > 0; position -= lastTokens[position] >> 12) {
    tokens[--i] = lastTokens[position];
  }
  return count;
}
