/**
 * The encoder's view of a block: its bytes, and for each position the previous one with the same hash.
 *
 *     0          WINDOW_BYTES               end
 *     | history  | block                    |
 *
 * The whole block is indexed before it is parsed. That loop has no branch to mispredict, and it leaves
 * the parsers nothing to insert. The hash tables are never cleared: their entries carry a base that
 * rises with every block, so an older one reads as a position at or below zero, which no offset reaches.
 *
 * The buffers belong to the thread, not to a coder, since coding is synchronous. That keeps a thousand
 * peers in the same few cache lines, and lets the compiler treat addresses and bounds as constants.
 */
import { allocate, copy } from '../../bytes.js';
import { MAX_BLOCK_BYTES } from '../coder.js';
import * as format from './format.js';
import { LzsHistory } from './history.js';

// Local constants, which the compiler folds; it reloads an import, or an export, at every use.
const { WINDOW_BYTES } = format;
const HASH_BITS = 12;
const OVERREAD_BYTES = 16;
export const POSITIONS = WINDOW_BYTES + MAX_BLOCK_BYTES + OVERREAD_BYTES;

const bytes = allocate(POSITIONS);
const view = bytes.view;
/** For each position, the last one whose first two bytes, or three, hash alike. */
const pairLinks = new Int32Array(POSITIONS);
const tripleLinks = new Int32Array(POSITIONS);
export const buffers = { bytes, pairLinks, tripleLinks };

const pairHeads = new Int32Array(1 << HASH_BITS);
const tripleHeads = new Int32Array(1 << HASH_BITS);
let nextBase = 0;
let loadedDictionary: LzsDictionary | undefined;

// Both take the four bytes at a position, little-endian.
const hashPair = (word: number): number => Math.imul(word, 0x9e37 << 16) >>> (32 - HASH_BITS);
const hashTriple = (word: number): number => Math.imul(word, 0x9e3779 << 8) >>> (32 - HASH_BITS);

const linkPair = (position: number, word: number, base: number): void => {
  const hash = hashPair(word);
  pairLinks[position] = pairHeads[hash] - base;
  pairHeads[hash] = position + base;
};

const linkTriple = (position: number, word: number, base: number): void => {
  const hash = hashTriple(word);
  tripleLinks[position] = tripleHeads[hash] - base;
  tripleHeads[hash] = position + base;
};

/** Indexes two-byte prefixes, three for each 32-bit load. */
function linkPairs(start: number, end: number, base: number): void {
  let position = start | 0;
  for (const last = (end - 3) | 0; position <= last; position = (position + 3) | 0) {
    const word = view.getInt32(position, true);
    linkPair(position, word, base);
    linkPair((position + 1) | 0, word >> 8, base);
    linkPair((position + 2) | 0, word >> 16, base);
  }
  for (; position < end; position++) linkPair(position, view.getInt32(position, true), base);
}

/** Indexes three-byte prefixes, two for each 32-bit load. */
function linkTriples(start: number, end: number, base: number): void {
  let position = start | 0;
  for (const last = (end - 2) | 0; position <= last; position = (position + 2) | 0) {
    const word = view.getInt32(position, true);
    linkTriple(position, word, base);
    linkTriple((position + 1) | 0, word >> 8, base);
  }
  if (position < end) linkTriple(position, view.getInt32(position, true), base);
}

/** Indexes the positions from `start` to `end`, and returns the base of their entries. */
function index(start: number, end: number, triples: boolean): number {
  if (nextBase > 1 << 29) {
    pairHeads.fill(0);
    tripleHeads.fill(0);
    nextBase = 0;
  }
  const base = nextBase | 0;
  nextBase += end;
  linkPairs(start, end, base);
  if (triples) linkTriples(start, end, base);
  return base;
}

/** A history that never changes, and so is indexed once. */
export class LzsDictionary {
  readonly history = new LzsHistory();
  private readonly pairHeads: Int32Array;
  private readonly tripleHeads: Int32Array;
  private readonly tripleLinks: Int32Array;

  constructor(content: Uint8Array) {
    this.history.append(content, 0, content.length);
    loadHistory(this.history);
    view.setInt32(WINDOW_BYTES, 0);
    const base = index(WINDOW_BYTES - this.history.length, WINDOW_BYTES, true);
    this.pairHeads = pairHeads.map((entry) => entry - base);
    this.tripleHeads = tripleHeads.map((entry) => entry - base);
    this.tripleLinks = tripleLinks.slice(0, WINDOW_BYTES);
  }

  load(): void {
    loadHistory(this.history);
    tripleLinks.set(this.tripleLinks);
  }

  /** Links each position that has no candidate within the block to the dictionary's candidate. */
  link(end: number): void {
    const { pairHeads, tripleHeads } = this;
    for (let position = WINDOW_BYTES; position < end; position++) {
      const word = view.getInt32(position, true);
      const pair = pairLinks[position];
      const triple = tripleLinks[position];
      pairLinks[position] = pair ^ ((pair ^ pairHeads[hashPair(word)]) & ((pair - 1) >> 31));
      tripleLinks[position] = triple ^ ((triple ^ tripleHeads[hashTriple(word)]) & ((triple - 1) >> 31));
    }
  }
}

function loadHistory(history: LzsHistory): void {
  bytes.set(history.bytes);
  loadedDictionary = undefined;
}

/** Copies and indexes a block, and returns its end position. `tripleLinks` is valid only with `triples`. */
export function load(
  source: Uint8Array,
  start: number,
  end: number,
  before: LzsHistory | LzsDictionary | undefined,
  triples: boolean,
): number {
  const blockEnd = WINDOW_BYTES + end - start;
  copy(source, start, end, bytes, WINDOW_BYTES);
  view.setInt32(blockEnd, 0); // so that the output does not depend on an earlier block

  if (before instanceof LzsHistory) {
    loadHistory(before);
    index(WINDOW_BYTES - before.length, blockEnd, triples);
    return blockEnd;
  }
  index(WINDOW_BYTES, blockEnd, triples);
  if (before !== undefined) {
    if (before !== loadedDictionary) before.load();
    loadedDictionary = before;
    before.link(blockEnd);
  }
  return blockEnd;
}

/** Returns how many of eight bytes match at two positions. Branch-free. */
function matchingOfEight(earlier: number, position: number): number {
  const first = Math.clz32(view.getInt32(earlier) ^ view.getInt32(position)) >> 3;
  const second = Math.clz32(view.getInt32((earlier + 4) | 0) ^ view.getInt32((position + 4) | 0)) >> 3;
  return (first + (second & ((3 - first) >> 31))) | 0;
}

/** Returns how many bytes match at two positions, up to `max`. */
export function matchLength(earlier: number, position: number, max: number): number {
  let length = matchingOfEight(earlier, position);
  for (let more = length; more === 8 && length < max; length += more) {
    more = matchingOfEight(earlier + length, position + length);
  }
  return length < max ? length : max;
}
