/**
 * The codes that tokens are written in. They are fixed, because a code that is fitted to a packet gives a secret away:
 * it grows shorter as a guess comes to have the secret's letters. Each table suits a kind of payload, over DEFLATE's
 * alphabets (RFC 1951, section 3.2.5). docs/reference/history-format.md says how they were made.
 */
import * as format from '../deflate-codes.js';
import * as lzs from '../lzs/format.js';
import { CODE_LENGTHS } from './code-lengths.js';

const { MAX_MATCH_BYTES, MIN_MATCH_BYTES, canonicalCodes, lengthExtraBits, lengthSymbol } = format;

/** The bits of each literal, of each length, and of each distance symbol, with their extra bits. */
export interface Costs {
  readonly literals: Uint8Array;
  readonly lengths: Uint8Array;
  readonly distances: Uint8Array;
  /** No match starts further back. */
  readonly reachBytes: number;
}

/** Codes are `bits << 5 | count`, with the first bit to send lowest. */
export interface Table extends Costs {
  readonly symbolCodes: Int32Array;
  readonly distanceCodes: Int32Array;
}

export const DISTANCE_SYMBOLS = 30;
export const extraBitsOfDistance = (symbol: number): number => Math.max((symbol >> 1) - 1, 0);

function lengthCosts(bitsOf: (length: number) => number): Uint8Array {
  return Uint8Array.from({ length: MAX_MATCH_BYTES + 1 }, (_, length) =>
    length < MIN_MATCH_BYTES ? 0 : bitsOf(length),
  );
}

function tableOf(symbolCodes: Int32Array, distanceCodes: Int32Array): Table {
  return {
    literals: Uint8Array.from(symbolCodes.subarray(0, 256), (code) => code & 31),
    lengths: lengthCosts((length) => (symbolCodes[lengthSymbol(length)] & 31) + lengthExtraBits(length)),
    distances: Uint8Array.from(distanceCodes, (code, symbol) => (code & 31) + extraBitsOfDistance(symbol)),
    reachBytes: format.WINDOW_BYTES,
    symbolCodes,
    distanceCodes,
  };
}

const codesOf = (digits: string): Int32Array =>
  canonicalCodes(Array.from(digits, (digit) => parseInt(digit, 16)));

export const TABLES: readonly Table[] = CODE_LENGTHS.map(({ symbols, distances }) =>
  tableOf(codesOf(symbols), codesOf(distances)),
);

/**
 * In this table, as in DEFLATE's fixed codes, all printable characters cost the same. It serves for a part of a
 * credential: whoever moved the split a byte at a time could otherwise read each character's cost.
 */
export const EVEN_TABLE = 3;

/** DEFLATE's own fixed codes. */
export const FIXED_TABLE = tableOf(format.FIXED_SYMBOLS, format.FIXED_DISTANCES);

export const LZS_COSTS: Costs = {
  literals: new Uint8Array(256).fill(lzs.LITERAL_BITS),
  lengths: lengthCosts(lzs.lengthBits),
  distances: Uint8Array.from({ length: DISTANCE_SYMBOLS }, (_, symbol) =>
    symbol < format.distanceSymbol(lzs.NEAR_BYTES + 1) ? lzs.NEAR_BITS : lzs.FAR_BITS,
  ),
  reachBytes: lzs.WINDOW_BYTES - 1,
};

/** A payload's kind shows in this many of its bytes. */
const SAMPLE_BYTES = 96;

/** The table in which a sample of the bytes, as literals, is shortest. */
export function likelyTable(bytes: Uint8Array, start: number, end: number): number {
  const step = Math.ceil((end - start) / SAMPLE_BYTES);
  let [best, fewest] = [0, 0x3fffffff];
  for (let i = 0; i < TABLES.length; i++) {
    const { literals } = TABLES[i];
    let bits = 0;
    for (let at = start; at < end; at += step) bits += literals[bytes[at]];
    if (bits >= fewest) continue;
    best = i;
    fewest = bits;
  }
  return best;
}
