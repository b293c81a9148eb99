/**
 * The LZS bit stream (RFC 2395, section 2.2), most significant bit first.
 *
 *     literal      0 bbbbbbbb
 *     near match   1 1 ooooooo     length      offsets 1 to 127
 *     far match    1 0 ooooooooooo length      offsets 1 to 2047
 *     end marker   1 1 0000000
 *
 *     length       00, 01, 10 for 2 to 4;  1100, 1101, 1110 for 5 to 7;
 *                  from 8, 1111 and then nibbles that add up, the last of them under 15
 */

/** Every offset is smaller than this. */
export const WINDOW_BYTES = 2048;
/** Every near offset is smaller than this. */
export const NEAR_BYTES = 128;

export const LITERAL_BITS = 9;
export const NEAR_BITS = 9;
export const FAR_BITS = 13;

export const NEAR_PREFIX = 0b11 << 7;
export const FAR_PREFIX = 0b10 << 11;
export const END_MARKER = NEAR_PREFIX;

/** The first length that is written in nibbles. */
export const LONG_MATCH_BYTES = 8;

export function lengthBits(length: number): number {
  if (length < LONG_MATCH_BYTES) return length < 5 ? 2 : 4;
  return 8 + 4 * (((length - LONG_MATCH_BYTES) / 15) | 0);
}
