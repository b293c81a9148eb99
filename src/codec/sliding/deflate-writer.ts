/** Writes matcher tokens as one final DEFLATE block, in fixed or dynamic codes, whichever is shorter. */
import { allocate, copy } from '../../bytes.js';
import { DOES_NOT_FIT } from '../coder.js';
import * as format from '../deflate-codes.js';
import { MAX_SLIDING_BYTES } from './byte-log.js';
import { buildCodes } from './huffman.js';
import * as matcher from './matcher.js';

// Local constants, which the compiler folds; it reloads an import at every use.
const { END_OF_BLOCK, FIXED_DISTANCES, FIXED_SYMBOLS, MAX_MATCH_BYTES, MIN_MATCH_BYTES } = format;
const { lengthExtraBits, lengthSymbol } = format;
const { tokens } = matcher;

const FINAL_FIXED = 0b011;
const FINAL_DYNAMIC = 0b101;
/** With fewer tokens, dynamic codes never repay the size of their table. */
const MIN_DYNAMIC_TOKENS = 24;

// The codes' lengths are themselves coded, with three symbols for runs (RFC 1951, section 3.2.7).
const LENGTH_ORDER = Uint8Array.of(16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15);
const [REPEAT, FEW_ZEROS, MANY_ZEROS] = [16, 17, 18];
const RUN_BITS = Uint8Array.from({ length: 19 }, (_, symbol) => [2, 3, 7][symbol - REPEAT] ?? 0);

/** Tokens as they will be written, from the low end: symbol (9), its extra bits (5), distance symbol (5), its extra bits. */
const words = new Int32Array(MAX_SLIDING_BYTES);
const LENGTH_WORDS = new Int32Array(MAX_MATCH_BYTES + 1);
/** The extra bits, by symbol. */
const LENGTH_BITS = new Uint8Array(286);
const DISTANCE_BITS = Uint8Array.from({ length: 30 }, (_, symbol) => Math.max((symbol >> 1) - 1, 0));
for (let length = MIN_MATCH_BYTES; length <= MAX_MATCH_BYTES; length++) {
  const bits = (LENGTH_BITS[lengthSymbol(length)] = lengthExtraBits(length));
  LENGTH_WORDS[length] = lengthSymbol(length) | (((length - MIN_MATCH_BYTES) & ((1 << bits) - 1)) << 9);
}

const [symbolCounts, symbolCodes] = [new Int32Array(286), new Int32Array(286)];
const [distanceCounts, distanceCodes] = [new Int32Array(30), new Int32Array(30)];
const [lengthCounts, lengthCodes] = [new Int32Array(19), new Int32Array(19)];
const lengths = new Uint8Array(286 + 30);
/** The description of the codes: `extra << 5 | symbol`. */
const runs = new Int32Array(lengths.length);
const table = { symbols: 0, distances: 0, orders: 0, runs: 0 };

const output = allocate(2 * MAX_SLIDING_BYTES);
const outputView = output.view;

/** Adds up to 24 bits at a bit position, and returns the next. What lies beyond it is cleared. */
function put(bit: number, value: number, count: number): number {
  outputView.setInt32(bit >> 3, output[bit >> 3] | (value << (bit & 7)), true);
  return (bit + count) | 0;
}

/** Returns the bytes written, or DOES_NOT_FIT. */
export function writeDeflate(count: number, target: Uint8Array, at: number, limit: number): number {
  const extraBits = countSymbols(count);
  let fixedBits = 0;
  for (let i = 0; i < symbolCounts.length; i++) fixedBits += symbolCounts[i] * (FIXED_SYMBOLS[i] & 31);
  for (let i = 0; i < distanceCounts.length; i++) fixedBits += 5 * distanceCounts[i];
  const dynamicBits = count < MIN_DYNAMIC_TOKENS ? fixedBits : planCodes();
  const length = (3 + extraBits + Math.min(fixedBits, dynamicBits) + 7) >> 3;
  if (at + length > limit) return DOES_NOT_FIT;

  output[0] = 0;
  if (dynamicBits < fixedBits)
    writeTokens(writeTable(put(0, FINAL_DYNAMIC, 3)), count, symbolCodes, distanceCodes);
  else writeTokens(put(0, FINAL_FIXED, 3), count, FIXED_SYMBOLS, FIXED_DISTANCES);
  copy(output, 0, length, target, at);
  return length;
}

/** Turns the tokens into words and counts their symbols. Returns the extra bits of lengths and distances. */
function countSymbols(count: number): number {
  let extraBits = 0;
  symbolCounts.fill(0);
  distanceCounts.fill(0);
  symbolCounts[END_OF_BLOCK] = 1;
  for (let i = 0; i < count; i++) {
    const token = tokens[i];
    const isMatch = (255 - token) >> 31;
    const offset = ((token & 0xffff) - 1) & isMatch;
    const bits = 30 - Math.clz32(offset | 2);
    const symbol = (2 * bits + (offset >> bits)) | 0;
    const opening = LENGTH_WORDS[token >> 16] | (token & ~isMatch);
    words[i] = opening | (symbol << 14) | ((offset & ((1 << bits) - 1)) << 19);
    symbolCounts[opening & 511]++;
    distanceCounts[symbol] -= isMatch;
    extraBits = (extraBits + bits + LENGTH_BITS[opening & 511]) | 0;
  }
  return extraBits;
}

/** Builds the dynamic codes. Returns the bits that the symbols and the table of codes would take. */
function planCodes(): number {
  let bits = buildCodes(symbolCounts, 15, symbolCodes) + buildCodes(distanceCounts, 15, distanceCodes);
  for (table.symbols = 286; symbolCodes[table.symbols - 1] === 0;) table.symbols--;
  for (table.distances = 30; distanceCodes[table.distances - 1] === 0;) table.distances--;
  for (let i = 0; i < table.symbols; i++) lengths[i] = symbolCodes[i] & 31;
  for (let i = 0; i < table.distances; i++) lengths[table.symbols + i] = distanceCodes[i] & 31;

  lengthCounts.fill(0);
  table.runs = 0;
  for (let i = 0, end = table.symbols + table.distances, run; i < end; i += run) {
    const length = lengths[i];
    const max = Math.min(end - i, length === 0 ? 138 : i > 0 && lengths[i - 1] === length ? 6 : 1);
    for (run = 1; run < max && lengths[i + run] === length;) run++;
    if (run < 3) run = 1;
    const symbol = run === 1 ? length : length > 0 ? REPEAT : run < 11 ? FEW_ZEROS : MANY_ZEROS;
    runs[table.runs++] = (Math.max(run - (symbol === MANY_ZEROS ? 11 : 3), 0) << 5) | symbol;
    lengthCounts[symbol]++;
    bits += RUN_BITS[symbol];
  }
  bits += buildCodes(lengthCounts, 7, lengthCodes);
  for (table.orders = 19; table.orders > 4 && lengthCodes[LENGTH_ORDER[table.orders - 1]] === 0;)
    table.orders--;
  return bits + 14 + 3 * table.orders;
}

function writeTable(bit: number): number {
  bit = put(bit, (table.symbols - 257) | ((table.distances - 1) << 5) | ((table.orders - 4) << 10), 14);
  for (let i = 0; i < table.orders; i++) bit = put(bit, lengthCodes[LENGTH_ORDER[i]] & 31, 3);
  for (let i = 0; i < table.runs; i++) {
    const code = lengthCodes[runs[i] & 31];
    bit = put(bit, (code >> 5) | ((runs[i] >> 5) << code), (code & 31) + RUN_BITS[runs[i] & 31]);
  }
  return bit;
}

/** A shift reads only five bits, so shifting by a code shifts by its count. */
function writeTokens(bit: number, count: number, symbols: Int32Array, distances: Int32Array): void {
  const view = outputView;
  let at = bit >> 3;
  let pendingBits = bit & 7; // the low bits of `pending` are the start of the byte at `at`
  let pending = output[at];
  for (let i = 0; i <= count; i++) {
    // Literal or match is unpredictable, so to avoid a branch a literal has a distance too, of no bits.
    const word = i < count ? words[i] : END_OF_BLOCK;
    const isMatch = (END_OF_BLOCK - (word & 511)) >> 31;
    const code = symbols[word & 511];
    pending |= ((code >> 5) | (((word >> 9) & 31) << code)) << pendingBits;
    pendingBits = (pendingBits + (code & 31) + LENGTH_BITS[word & 511]) | 0;
    view.setInt32(at, pending, true);
    at = (at + (pendingBits >> 3)) | 0;
    pending >>>= pendingBits & ~7;
    pendingBits &= 7;

    const distanceSymbol = (word >> 14) & 31;
    const distanceCode = distances[distanceSymbol] & isMatch;
    pending |= (distanceCode >> 5) << pendingBits;
    pendingBits = (pendingBits + (distanceCode & 31)) | 0;
    view.setInt32(at, pending, true);
    at = (at + (pendingBits >> 3)) | 0;
    pending >>>= pendingBits & ~7;
    pendingBits &= 7;

    pending |= (word >>> 19) << pendingBits;
    pendingBits = (pendingBits + DISTANCE_BITS[distanceSymbol]) | 0;
    view.setInt32(at, pending, true);
    at = (at + (pendingBits >> 3)) | 0;
    pending >>>= pendingBits & ~7;
    pendingBits &= 7;
  }
}
