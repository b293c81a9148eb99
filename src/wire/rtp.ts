/**
 * RTP's fixed header (RFC 3550, section 5.1).
 *
 *     0 | version (2), P, X, count (4) | M, payload type (7) | sequence number |
 *     4 | timestamp                                                            |
 *     8 | synchronisation source                                               |
 */
export const SEQUENCE = 2;
export const TIMESTAMP = 4;
export const SOURCE = 8;
export const HEADER_BYTES = 12;

/** In the first two bytes. */
export const MARKER = 0x80;
const VERSION = 2;

/** Nothing marks a UDP payload as RTP, so this passes a quarter of all others too. */
export function mayStartAt(bytes: Uint8Array, at: number, end: number): boolean {
  return end - at >= HEADER_BYTES && bytes[at] >> 6 === VERSION;
}
