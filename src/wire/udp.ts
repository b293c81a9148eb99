/**
 * The UDP header (RFC 768).
 *
 *     0 | source port | destination port |
 *     4 | length      | checksum         |
 */
import { read16, write16 } from '../bytes.js';
import { writeChecksum } from './checksum.js';

export const LENGTH = 4;
export const CHECKSUM = 6;
export const HEADER_BYTES = 8;

/** Sets the length and checksum of the datagram in `bytes[at..end)`. `pseudo` sums its addresses and protocol. */
export function seal(bytes: Uint8Array, at: number, end: number, pseudo: number): void {
  write16(bytes, at + LENGTH, end - at);
  writeChecksum(bytes, at, end, at + CHECKSUM, pseudo + end - at);
  if (read16(bytes, at + CHECKSUM) === 0) write16(bytes, at + CHECKSUM, 0xffff); // 0 would mean that there is none
}
