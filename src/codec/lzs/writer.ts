/** Turns a parse of the block in the window into the LZS bit stream. */
import { allocate } from '../../bytes.js';
import { DOES_NOT_FIT, MAX_BLOCK_BYTES } from '../coder.js';
import * as format from './format.js';
import * as window from './window.js';

// Local constants, which the compiler folds; it reloads an import at every use.
const { END_MARKER, LITERAL_BITS, LONG_MATCH_BYTES, WINDOW_BYTES } = format;
const { bytes } = window;

/** A parse is a list of tokens, each `length * WINDOW_BYTES + offset`. A length of 1 is a literal. */
export const tokens = new Int32Array(MAX_BLOCK_BYTES);
const parse = tokens;

/** A block grows by an eighth at most. */
export const output = allocate(MAX_BLOCK_BYTES + MAX_BLOCK_BYTES / 8 + 16);
const view = output.view;

// Codes are kept as `bits << 5 | count`.
const OFFSET_CODES = Int32Array.from({ length: WINDOW_BYTES }, (_, offset) =>
  offset < format.NEAR_BYTES
    ? ((format.NEAR_PREFIX | offset) << 5) | format.NEAR_BITS
    : ((format.FAR_PREFIX | offset) << 5) | format.FAR_BITS,
);
const LONGEST_TABLED = LONG_MATCH_BYTES + 15;
const LENGTH_CODES = Int32Array.from({ length: LONGEST_TABLED + 1 }, (_, length) => {
  if (length < 5) return ((length - 2) << 5) | 2;
  if (length < LONG_MATCH_BYTES) return ((0b1100 + length - 5) << 5) | 4;
  return ((0xf0 + length - LONG_MATCH_BYTES) << 5) | 8;
});

/** Writes `count` tokens to `output`. Returns the length, or DOES_NOT_FIT once it passes `room`. */
export function write(count: number, room: number): number {
  let pending = 0; // the low `pendingBits` of this are the start of the byte at `at`
  let pendingBits = 0;
  let at = 0;
  let position = WINDOW_BYTES;

  for (let i = 0; i < count; i++) {
    const length = parse[i] >> 11;
    const offsetCode = OFFSET_CODES[parse[i] & (WINDOW_BYTES - 1)];
    const lengthCode = LENGTH_CODES[length < LONGEST_TABLED ? length : LONGEST_TABLED];

    // Literal or match is a coin toss to the branch predictor, so both are computed and one is masked off.
    const isLiteral = (length - 2) >> 31;
    const matchCode = ((offsetCode >> 5) << lengthCode) | (lengthCode >> 5);
    const code = (bytes[position] & isLiteral) | (matchCode & ~isLiteral);
    const bits = (LITERAL_BITS & isLiteral) | ((offsetCode + lengthCode) & 31 & ~isLiteral);
    pending = (pending << bits) | code;
    pendingBits = (pendingBits + bits) | 0;
    view.setInt32(at, pending << -pendingBits);
    at = (at + (pendingBits >> 3)) | 0;
    pendingBits &= 7;

    for (let rest = length - LONGEST_TABLED; rest >= 0; rest -= 15) {
      pending = (pending << 4) | Math.min(rest, 15);
      pendingBits += 4;
      view.setInt32(at, pending << -pendingBits);
      at += pendingBits >> 3;
      pendingBits &= 7;
    }
    if (at > room) return DOES_NOT_FIT;
    position = (position + length) | 0;
  }

  pendingBits += format.NEAR_BITS;
  view.setInt32(at, ((pending << format.NEAR_BITS) | END_MARKER) << -pendingBits);
  at += (pendingBits + 7) >> 3;
  return at > room ? DOES_NOT_FIT : at;
}
