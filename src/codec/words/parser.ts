/**
 * Parses a window's last payload into literals and matches of whole units (see edges.ts). A candidate counts only by
 * the units that it has whole, both where it is and where it is wanted, so no choice here depends on part of one.
 */
import type { Level } from '../coder.js';
import * as codes from '../deflate-codes.js';
import * as units from './edges.js';
import type { Costs } from './tables.js';
import * as windows from './window.js';

// Local constants, which the compiler folds; it reloads an import at every use.
const { MAX_MATCH_BYTES, MIN_MATCH_BYTES, distanceSymbol } = codes;
const { ALL_BARRIERS, ALL_ENDS, STARTS } = units;
const { KEY_BYTES, MAX_PAYLOAD_BYTES } = windows;
type Window = windows.Window;

/** How many candidates with the right key are looked at. Others in a chain are passed over, and do not count. */
const DEPTHS = { fast: 2, default: 48, best: 256 };
/** A match this long is taken without looking for better ones within it. */
const AMPLE_BYTES = { default: 64, best: MAX_MATCH_BYTES };

/** A parse is a list of tokens: a literal byte, or `length << 16 | distance`. A length may pass MAX_MATCH_BYTES. */
export const tokens = new Int32Array(MAX_PAYLOAD_BYTES);

/** What a payload may refer to. */
export interface Sources {
  window: Window;
  dictionary: Window | undefined;
  /** How many bytes count as lying between the dictionary and the payload. */
  gapBytes: number;
}

/** For each position in the payload: the fewest bits that reach it, and that path's last token. */
const bitsTo = new Int32Array(MAX_PAYLOAD_BYTES + 1);
const lastTokens = new Int32Array(MAX_PAYLOAD_BYTES + 1);
/** The matches at one position, as tokens, each longer than the one before. */
const found = new Int32Array(2 * DEPTHS.best + 2);
let foundCount = 0;

/** Indexes the payload too. Returns the number of tokens. */
export function parse(sources: Sources, costs: Costs, level: Level): number {
  sources.window.unindex();
  return level === 'fast' ? parseGreedily(sources, costs) : parseShortestPath(sources, costs, level);
}

export function matchBits({ lengths, distances }: Costs, token: number): number {
  const length = token >> 16;
  const distanceBits = distances[distanceSymbol(token & 0xffff)];
  if (length <= MAX_MATCH_BYTES) return lengths[length] + distanceBits;
  return Math.ceil(length / MAX_MATCH_BYTES) * (lengths[MAX_MATCH_BYTES] + distanceBits);
}

/** The bytes of the whole units that are the same at `from` in `source` and at `at` in the payload. */
function matchLength(source: Window, from: number, window: Window, at: number): number {
  const theirs = source.bytes.view;
  const theirEdges = source.edges.view;
  const bytes = window.bytes.view;
  const edges = window.edges.view;
  // Four bytes at a time. The edges are those after each byte, and the first byte is the highest.
  for (let i = 0, length = 0; ; i = (i + 4) | 0) {
    const their = theirEdges.getInt32(from + i + 1);
    const own = edges.getInt32(at + i + 1);
    const equalBytes = Math.clz32(theirs.getInt32(from + i) ^ bytes.getInt32(at + i)) >> 3;
    const openBytes = Math.clz32((their | own) & ALL_BARRIERS) >> 3;
    const count = Math.min(equalBytes, openBytes + 1);
    const ends = count === 0 ? 0 : (their & own & ALL_ENDS) >> (32 - 8 * count);
    if (ends !== 0) length = (i + count - ((31 - Math.clz32(ends & -ends)) >> 3)) | 0;
    if (equalBytes < 4 || openBytes < 4) return length;
  }
}

/** Follows one chain, nearest first. `origin` less a position is its distance. Returns the longest length so far. */
function searchChain(
  source: Window,
  first: number,
  origin: number,
  lowest: number,
  window: Window,
  at: number,
  depth: number,
  longest: number,
): number {
  const { links } = source;
  const rest = window.end - at;
  for (let from = first | 0; from >= lowest && depth > 0 && longest < rest; from = (from - links[from]) | 0) {
    const length = matchLength(source, from, window, at);
    if (length < KEY_BYTES) continue;
    depth--;
    if (length <= longest) continue;
    longest = length;
    found[foundCount++] = (length << 16) | (origin - from);
  }
  return longest;
}

/** Fills `found`. `hint` is a distance to try besides those of the index, which has no short matches. */
function search(
  { window, dictionary, gapBytes }: Sources,
  reachBytes: number,
  at: number,
  hint: number,
  depth: number,
): number {
  const lowest = Math.max(window.floor, at - reachBytes);
  let longest = MIN_MATCH_BYTES - 1;
  foundCount = 0;
  if (hint > 0 && at - hint >= lowest && window.edges[at - hint] & STARTS) {
    const length = matchLength(window, at - hint, window, at);
    if (length > longest) found[foundCount++] = ((longest = length) << 16) | hint;
  }
  const hash = window.insert(at);
  if (hash < 0) return foundCount;
  longest = searchChain(window, at - window.links[at], at, lowest, window, at, depth, longest);
  if (dictionary) searchDictionary(dictionary, gapBytes, reachBytes, window, at, hash, depth, longest);
  return foundCount;
}

function searchDictionary(
  dictionary: Window,
  gapBytes: number,
  reachBytes: number,
  window: Window,
  at: number,
  hash: number,
  depth: number,
  longest: number,
): number {
  const origin = dictionary.end + gapBytes + at - window.start;
  const lowest = Math.max(dictionary.floor, origin - reachBytes);
  return searchChain(dictionary, dictionary.heads[hash], origin, lowest, window, at, depth, longest);
}

/** Takes the longest match wherever there is one, and indexes nothing within it. The dictionary is asked last. */
function parseGreedily({ window, dictionary, gapBytes }: Sources, { reachBytes }: Costs): number {
  const { bytes, edges, links, start, end, floor } = window;
  const inReach = gapBytes < reachBytes ? dictionary : undefined;
  let count = 0;
  for (let at = start | 0; at < end; count++) {
    const hash = edges[at] & STARTS ? window.insert(at) : -1;
    let token = bytes[at];
    if (hash >= 0) {
      const lowest = Math.max(floor, at - reachBytes);
      for (
        let from = at - links[at], left = DEPTHS.fast;
        from >= lowest && left > 0;
        from = (from - links[from]) | 0
      ) {
        const length = matchLength(window, from, window, at);
        if (length < KEY_BYTES) continue;
        left--;
        if (length > token >> 16) token = (length << 16) | (at - from);
      }
      if (token < 256 && inReach) {
        foundCount = 0;
        if (searchDictionary(inReach, gapBytes, reachBytes, window, at, hash, DEPTHS.fast, 0) > 0)
          token = found[foundCount - 1];
      }
    }
    tokens[count] = token;
    at = (at + (token >> 16 || 1)) | 0;
  }
  return count;
}

/** The codes are fixed, so each token's cost is known, and the best parse is a shortest path. */
function parseShortestPath(sources: Sources, costs: Costs, level: 'default' | 'best'): number {
  const { bytes, edges, start, end, previous } = sources.window;
  const { literals, reachBytes } = costs;
  const [depth, ampleBytes, length] = [DEPTHS[level], AMPLE_BYTES[level], end - start];
  bitsTo.fill(0x3fffffff, 1, length + 1);
  for (let i = 0; i < length;) {
    const at = start + i;
    offer(i, 1, bytes[at], literals[bytes[at]]);
    // A payload is often like the one before it, byte for byte.
    const count = edges[at] & STARTS ? search(sources, reachBytes, at, start - previous, depth) : 0;
    for (let k = 0; k < count; k++) offer(i, found[k] >> 16, found[k], matchBits(costs, found[k]));
    const longest = count > 0 ? found[count - 1] >> 16 : 0;
    const step = longest >= ampleBytes ? longest : 1;
    sources.window.index(at + 1, at + step);
    i += step;
  }

  let count = 0;
  for (let i = length; i > 0; i -= lastTokens[i] >> 16 || 1) count++;
  for (let i = length, k = count; i > 0; i -= lastTokens[i] >> 16 || 1) tokens[--k] = lastTokens[i];
  return count;
}

function offer(i: number, length: number, token: number, bits: number): void {
  if (bitsTo[i] + bits >= bitsTo[i + length]) return;
  bitsTo[i + length] = bitsTo[i] + bits;
  lastTokens[i + length] = token;
}

/** The bits of the first `count` tokens. */
export function bitsOf(count: number, costs: Costs): number {
  let bits = 0;
  for (let i = 0; i < count; i++)
    bits += tokens[i] < 256 ? costs.literals[tokens[i]] : matchBits(costs, tokens[i]);
  return bits;
}
