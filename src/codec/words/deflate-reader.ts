/** Restores what `writeBare` wrote. */
import { allocate, copy } from '../../bytes.js';
import { MALFORMED } from '../coder.js';
import * as format from '../deflate-codes.js';
import { MAX_PAYLOAD_BYTES } from './window.js';
import { DISTANCE_SYMBOLS, TABLES, extraBitsOfDistance } from './tables.js';

// Local constants, which the compiler folds; it reloads an import at every use.
const { END_OF_BLOCK, MAX_MATCH_BYTES, MIN_MATCH_BYTES, WINDOW_BYTES, lengthExtraBits, lengthSymbol } =
  format;

const MAX_CODE_BITS = 13;
const SLACK_BYTES = 16;

/** What a payload refers to ends at PAYLOAD_AT, and the payload is restored from there. */
export const PAYLOAD_AT = WINDOW_BYTES;
export const space = allocate(PAYLOAD_AT + MAX_PAYLOAD_BYTES + SLACK_BYTES);
const input = allocate(MAX_PAYLOAD_BYTES + SLACK_BYTES);
const [view, inputView] = [space.view, input.view];

/** Supplies what a payload refers to, as far as that turns out to be needed. */
export interface Past {
  /** Fills at least the last `bytes` before PAYLOAD_AT. Returns how many are filled, which is fewer if there are no more. */
  reach(bytes: number): number;
}

/** How many bytes the last payload took. */
export const last = { codedBytes: 0 };

/** For any next MAX_CODE_BITS bits: `symbol << 4 | bits of its code`. */
function lookupOf(codes: Int32Array): Uint16Array {
  const lookup = new Uint16Array(1 << MAX_CODE_BITS);
  codes.forEach((code, symbol) => {
    for (let i = code >> 5; i < lookup.length; i += 1 << (code & 31)) lookup[i] = (symbol << 4) | (code & 31);
  });
  return lookup;
}

const LOOKUPS = TABLES.map((table) => ({
  symbols: lookupOf(table.symbolCodes),
  distances: lookupOf(table.distanceCodes),
}));

/** By symbol: `least value << 4 | extra bits`. */
const LENGTHS = new Int32Array(286);
for (let length = MAX_MATCH_BYTES; length >= MIN_MATCH_BYTES; length--)
  LENGTHS[lengthSymbol(length)] = (length << 4) | lengthExtraBits(length);
const DISTANCES = Int32Array.from({ length: DISTANCE_SYMBOLS }, (_, symbol) => {
  const bits = extraBitsOfDistance(symbol);
  return ((1 + (symbol < 2 ? symbol : (2 + (symbol & 1)) << bits)) << 4) | bits;
});

/** The 25 bits from a bit position. */
const peek = (bit: number): number => inputView.getInt32(bit >> 3, true) >> (bit & 7);

/**
 * Restores a payload of `length` bytes to `space`; or with a length of -1, all that the source holds. Returns its
 * length, or MALFORMED.
 */
export function readBare(
  source: Uint8Array,
  start: number,
  end: number,
  table: number,
  length: number,
  past: Past,
): number {
  const { symbols, distances } = LOOKUPS[table];
  const size = Math.min(end - start, MAX_PAYLOAD_BYTES);
  if (length > MAX_PAYLOAD_BYTES) return MALFORMED;
  copy(source, start, start + size, input, 0);
  inputView.setInt32(size, -1);
  const endBit = 8 * size;
  const limit = PAYLOAD_AT + (length < 0 ? MAX_PAYLOAD_BYTES : length);
  let bit = 0;
  let at = PAYLOAD_AT;
  let oldest = PAYLOAD_AT;
  while (at < limit) {
    const entry = symbols[peek(bit) & ((1 << MAX_CODE_BITS) - 1)];
    if (bit + (entry & 15) > endBit) break;
    bit += entry & 15;
    if (entry >> 4 < END_OF_BLOCK) {
      space[at++] = entry >> 4;
      continue;
    }
    const ofLength = LENGTHS[entry >> 4];
    const count = (ofLength >> 4) + (peek(bit) & ((1 << (ofLength & 15)) - 1));
    const code = distances[peek((bit += ofLength & 15)) & ((1 << MAX_CODE_BITS) - 1)];
    const ofDistance = DISTANCES[code >> 4];
    let from = at - (ofDistance >> 4) - (peek((bit += code & 15)) & ((1 << (ofDistance & 15)) - 1));
    bit += ofDistance & 15;
    if (count === 0 || bit > endBit || at + count > limit) return MALFORMED;
    if (from < oldest && from < (oldest = PAYLOAD_AT - past.reach(PAYLOAD_AT - from))) return MALFORMED;
    const stop = (at + count) | 0;
    if (at - from >= 4)
      for (; at < stop; at += 4, from += 4) view.setInt32(at, view.getInt32(from, true), true);
    else while (at < stop) space[at++] = space[from++];
    at = stop;
  }
  last.codedBytes = (bit + 7) >> 3;
  return length < 0 || at === limit ? at - PAYLOAD_AT : MALFORMED;
}
