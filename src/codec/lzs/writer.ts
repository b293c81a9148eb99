/** Turns a parse of the block in the window into the LZS bit stream. */
import { allocate } from '../../bytes.js';
import { DOES_NOT_FIT, MAX_BLOCK_BYTES } from '../coder.js';
import * as format from './format.js';

// Local constants, which the compiler folds; it reloads an import at every use.
const { END_MARKER, LONG_MATCH_BYTES, WINDOW_BYTES } = format;

/** A parse is a list of tokens: `length << 12 | offset` for a match, and `LITERAL | byte`, of length 1. */
export const LITERAL = (1 << 12) | WINDOW_BYTES;
export const tokens = new Int32Array(MAX_BLOCK_BYTES);

/** A block grows by an eighth at most. */
export const output = allocate(MAX_BLOCK_BYTES + MAX_BLOCK_BYTES / 8 + 16);

// Codes are kept as `bits << 5 | count`. A shift reads only five bits, so shifting by a code shifts by its count.
const OPENING_CODES = Int32Array.from({ length: WINDOW_BYTES + 256 }, (_, value) => {
  if (value < format.NEAR_BYTES) return ((format.NEAR_PREFIX | value) << 5) | format.NEAR_BITS;
  if (value < WINDOW_BYTES) return ((format.FAR_PREFIX | value) << 5) | format.FAR_BITS;
  return ((value - WINDOW_BYTES) << 5) | format.LITERAL_BITS;
});
const MAX_TABLED = LONG_MATCH_BYTES + 15;
const LENGTH_CODES = Int32Array.from({ length: MAX_TABLED + 1 }, (_, length) => {
  if (length < 2) return 0;
  if (length < 5) return ((length - 2) << 5) | 2;
  if (length < LONG_MATCH_BYTES) return ((0b1100 + length - 5) << 5) | 4;
  return ((0xf0 + length - LONG_MATCH_BYTES) << 5) | 8;
});

const arrays = { tokens, view: output.view, OPENING_CODES, LENGTH_CODES };

/** Writes `count` tokens to `output`. Returns the length, or DOES_NOT_FIT once it passes `room`. */
export function write(count: number, room: number): number {
  // Taken before the loops; inside nested ones, the compiler fails to see that they are constants.
  const { tokens, view, OPENING_CODES, LENGTH_CODES } = arrays;
  let pending = 0; // the low `pendingBits` of this are the start of the byte at `at`
  let pendingBits = 0;
  let at = 0;

  for (let i = 0, end = count | 0; i < end; i++) {
    // Literal or match is unpredictable, so to avoid a branch a literal has a length code too, of no bits.
    const token = tokens[i];
    const length = token >> 12;
    const opening = OPENING_CODES[token & 0xfff];
    const lengthCode = LENGTH_CODES[length < MAX_TABLED ? length : MAX_TABLED];
    pending = (((pending << opening) | (opening >> 5)) << lengthCode) | (lengthCode >> 5);
    pendingBits = (pendingBits + ((opening + lengthCode) & 31)) | 0;
    view.setInt32(at, pending << -pendingBits);
    at = (at + (pendingBits >> 3)) | 0;
    pendingBits &= 7;

    for (let rest = length - MAX_TABLED; rest >= 0; rest -= 15) {
      pending = (pending << 4) | Math.min(rest, 15);
      pendingBits += 4;
      view.setInt32(at, pending << -pendingBits);
      at += pendingBits >> 3;
      pendingBits &= 7;
    }
    if (at > room) return DOES_NOT_FIT;
  }

  pendingBits += format.NEAR_BITS;
  view.setInt32(at, ((pending << format.NEAR_BITS) | END_MARKER) << -pendingBits);
  at += (pendingBits + 7) >> 3;
  return at > room ? DOES_NOT_FIT : at;
}
