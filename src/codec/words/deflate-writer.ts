/** Writes the parser's tokens in a table's codes: bare, as a history frame has them, or as a whole DEFLATE block. */
import { allocate, copy } from '../../bytes.js';
import { DOES_NOT_FIT } from '../coder.js';
import * as format from '../deflate-codes.js';
import { MAX_PAYLOAD_BYTES } from './window.js';
import * as parser from './parser.js';
import { FIXED_TABLE, TABLES, type Table } from './tables.js';

// Local constants, which the compiler folds; it reloads an import at every use.
const { END_OF_BLOCK, MAX_MATCH_BYTES, MIN_MATCH_BYTES, lengthExtraBits, lengthSymbol } = format;
const { tokens } = parser;

const FINAL_FIXED = 0b011;
const FINAL_DYNAMIC = 0b101;

/** For each length, from the low end: its symbol (9), its extra bits (5), and their count. */
const LENGTH_WORDS = Int32Array.from({ length: MAX_MATCH_BYTES + 1 }, (_, length) => {
  const bits = lengthExtraBits(length);
  return length < MIN_MATCH_BYTES
    ? 0
    : lengthSymbol(length) | (((length - MIN_MATCH_BYTES) & ((1 << bits) - 1)) << 9) | (bits << 14);
});

const output = allocate(2 * MAX_PAYLOAD_BYTES + 256);
const { view } = output;

/** Adds up to 24 bits at a bit position, and returns the next. What lies beyond it is cleared. */
function put(bit: number, value: number, count: number): number {
  view.setInt32(bit >> 3, output[bit >> 3] | (value << (bit & 7)), true);
  return (bit + count) | 0;
}

const putCode = (bit: number, code: number): number => put(bit, code >> 5, code & 31);

function putTokens(bit: number, count: number, { symbolCodes, distanceCodes }: Table): number {
  let at = bit >> 3;
  let pendingBits = bit & 7; // the low bits of `pending` are the start of the byte at `at`
  let pending = output[at];
  for (let i = 0, rest = 0; i < count;) {
    // Literal or match is unpredictable, so to avoid a branch a literal has a distance too, of no bits.
    const token = tokens[i];
    const isMatch = (255 - token) >> 31;
    const whole = rest || token >> 16;
    const length = whole <= MAX_MATCH_BYTES ? whole : Math.min(MAX_MATCH_BYTES, whole - MIN_MATCH_BYTES);
    if ((rest = whole - length) === 0) i++;

    const word = LENGTH_WORDS[length] | (token & ~isMatch);
    const code = symbolCodes[word & 511];
    // A shift reads only five bits, so shifting by a code shifts by its count.
    pending |= ((code >> 5) | (((word >> 9) & 31) << code)) << pendingBits;
    pendingBits = (pendingBits + (code & 31) + (word >> 14)) | 0;
    view.setInt32(at, pending, true);
    at = (at + (pendingBits >> 3)) | 0;
    pending >>>= pendingBits & ~7;
    pendingBits &= 7;

    const offset = ((token & 0xffff) - 1) & isMatch;
    const extraBits = 30 - Math.clz32(offset | 2);
    const distanceCode = distanceCodes[2 * extraBits + (offset >> extraBits)] & isMatch;
    pending |= ((distanceCode >> 5) | ((offset & ((1 << extraBits) - 1)) << distanceCode)) << pendingBits;
    pendingBits = (pendingBits + (distanceCode & 31) + extraBits) | 0;
    view.setInt32(at, pending, true);
    at = (at + (pendingBits >> 3)) | 0;
    pending >>>= pendingBits & ~7;
    pendingBits &= 7;
  }
  return 8 * at + pendingBits;
}

function deliver(bits: number, target: Uint8Array, at: number, limit: number): number {
  const length = (bits + 7) >> 3;
  if (at + length > limit) return DOES_NOT_FIT;
  copy(output, 0, length, target, at);
  return length;
}

/** Writes the tokens alone. Ones fill the last byte, and are too few to be a code. Returns the bytes, or DOES_NOT_FIT. */
export function writeBare(
  count: number,
  table: Table,
  target: Uint8Array,
  at: number,
  limit: number,
): number {
  output[0] = 0;
  const bits = putTokens(0, count, table);
  put(bits, 0x7f, 0);
  return deliver(bits, target, at, limit);
}

/** Writes what `writeBare` would for a parse with no matches. */
export function writeLiterals(
  source: Uint8Array,
  start: number,
  end: number,
  { symbolCodes }: Table,
  target: Uint8Array,
  at: number,
  limit: number,
): number {
  let to = 0;
  let pending = 0;
  let pendingBits = 0;
  // Two at a time. Together they may have 26 bits, so their last may not fit beside those that are pending.
  for (let from = start | 0; from < end; from = (from + 2) | 0) {
    const first = symbolCodes[source[from]];
    const second = from + 1 < end ? symbolCodes[source[from + 1]] : 0;
    const pair = (first >> 5) | ((second >> 5) << first);
    const bits = (pendingBits + (first & 31) + (second & 31)) | 0;
    pending |= pair << pendingBits;
    view.setInt32(to, pending, true);
    to = (to + (bits >> 3)) | 0;
    pending = bits < 32 ? (pending >>> (bits & ~7)) | 0 : pair >> (32 - pendingBits);
    pendingBits = bits & 7;
  }
  output[to] = pending | (0x7f << pendingBits);
  return deliver(8 * to + pendingBits, target, at, limit);
}

// A block describes its codes by their lengths, which are themselves coded (RFC 1951, section 3.2.7).
const LENGTH_ORDER = [16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15];
const [REPEAT, MIN_REPEATS, MAX_REPEATS] = [16, 3, 6];
/** For the lengths 0 to 15 and REPEAT. It suits the tables, none of whose codes is shorter than 2 or longer than 13. */
const LENGTH_CODES = format.canonicalCodes([0, 0, 6, 6, 5, 4, 4, 4, 3, 3, 4, 4, 4, 4, 0, 0, 2, 0, 0]);

/** The start of a final block in this table's codes. */
function headerOf(table: Table): { bytes: Uint8Array; bits: number } {
  const lengths = [...table.symbolCodes, ...table.distanceCodes].map((code) => code & 31);
  output[0] = 0;
  let bits = put(0, table === FIXED_TABLE ? FINAL_FIXED : FINAL_DYNAMIC, 3);
  if (table !== FIXED_TABLE) {
    bits = put(
      bits,
      (table.symbolCodes.length - 257) |
        ((table.distanceCodes.length - 1) << 5) |
        ((LENGTH_ORDER.length - 4) << 10),
      14,
    );
    for (const symbol of LENGTH_ORDER) bits = put(bits, LENGTH_CODES[symbol] & 31, 3);
    for (let i = 0, run; i < lengths.length; i += run) {
      for (run = 0; run < MAX_REPEATS && lengths[i + run] === lengths[i - 1];) run++;
      if (run >= MIN_REPEATS) bits = put(putCode(bits, LENGTH_CODES[REPEAT]), run - MIN_REPEATS, 2);
      else [bits, run] = [putCode(bits, LENGTH_CODES[lengths[i]]), 1];
    }
  }
  return { bytes: output.slice(0, (bits >> 3) + 1), bits };
}

const BLOCKS = [...TABLES, FIXED_TABLE].map((table) => ({ table, ...headerOf(table) }));

/** Writes one final DEFLATE block: in the table of this number if that repays its description, or else in the fixed codes. */
export function writeBlock(
  count: number,
  likely: number,
  target: Uint8Array,
  at: number,
  limit: number,
): number {
  const [own, fixed] = [BLOCKS[likely], BLOCKS[TABLES.length]];
  const repays = own.bits + parser.bitsOf(count, own.table) < fixed.bits + parser.bitsOf(count, fixed.table);
  const { table, bytes, bits } = repays ? own : fixed;
  output.set(bytes);
  return deliver(putCode(putTokens(bits, count, table), table.symbolCodes[END_OF_BLOCK]), target, at, limit);
}
