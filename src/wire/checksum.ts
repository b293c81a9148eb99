/** The Internet checksum (RFC 1071). */
import { read16, viewOf, write16 } from '../bytes.js';
import { optionalAddon } from '../native/addon.js';

/** From this length, a call into the addon saves more than it costs. */
const NATIVE_FROM_BYTES = 512;

export function fold(total: number): number {
  total = (total & 0xffff) + (total >>> 16);
  return (total & 0xffff) + (total >>> 16);
}

/**
 * The ones' complement sum of at most 64 KiB. The sum does not depend on byte order, so it is taken
 * little-endian, 16 bytes a turn, and swapped once.
 */
export function sum(bytes: Uint8Array, start: number, end: number): number {
  if (optionalAddon && end - start >= NATIVE_FROM_BYTES) return optionalAddon.sumWords(bytes, start, end);
  let total = 0;
  let at = start;
  if (end - start >= 64) {
    const view = viewOf(bytes);
    // `whole` wraps; what it lost follows from the exact sum of the upper halves.
    let whole = 0;
    let upper = 0;
    for (const last = end - 16; at <= last; at = (at + 16) | 0) {
      const a = view.getInt32(at, true);
      const b = view.getInt32((at + 4) | 0, true);
      const c = view.getInt32((at + 8) | 0, true);
      const d = view.getInt32((at + 12) | 0, true);
      whole = (whole + a + b + c + d) | 0;
      upper = (upper + (a >>> 16) + (b >>> 16) + (c >>> 16) + (d >>> 16)) | 0;
    }
    const swapped = fold(fold((whole - (upper << 16)) | 0) + fold(upper));
    total = ((swapped & 0xff) << 8) | (swapped >> 8);
  }
  for (; at + 1 < end; at += 2) total += read16(bytes, at);
  if (at < end) total += bytes[at] << 8;
  return fold(total);
}

/** The sum over data whose checksum is right. */
export const VALID_SUM = 0xffff;

/** Fills in the checksum at `fieldAt` for a range, given the sum of any pseudo-header. */
export function writeChecksum(
  bytes: Uint8Array,
  start: number,
  end: number,
  fieldAt: number,
  pseudo = 0,
): void {
  write16(bytes, fieldAt, 0);
  write16(bytes, fieldAt, ~fold(sum(bytes, start, end) + pseudo));
}

/** Updates the checksum at `fieldAt` after one 16-bit word changed (RFC 1624, equation 3). */
export function adjustChecksum(bytes: Uint8Array, fieldAt: number, before: number, after: number): void {
  write16(bytes, fieldAt, ~fold((read16(bytes, fieldAt) ^ 0xffff) + (before ^ 0xffff) + after));
}
