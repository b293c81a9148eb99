/**
 * The IPv4 header (RFC 791).
 *
 *      0 | version, IHL | DSCP, ECN | total length           |
 *      4 | identification           | flags, fragment offset |
 *      8 | TTL          | protocol  | header checksum        |
 *     12 | source                                            |
 *     16 | destination                                       |
 *     20 | options
 */
import { copy, write16 } from '../bytes.js';
import { writeChecksum } from './checksum.js';

export const TRAFFIC_CLASS = 1;
export const TOTAL_LENGTH = 2;
export const IDENTIFICATION = 4;
export const FRAGMENTATION = 6;
export const TTL = 8;
export const PROTOCOL = 9;
export const CHECKSUM = 10;
export const SOURCE = 12;
export const DESTINATION = 16;
export const HEADER_BYTES = 20;

export const DONT_FRAGMENT = 0x4000;
export const MORE_FRAGMENTS = 0x2000;
export const FRAGMENT_OFFSET = 0x1fff;

export const DEFAULT_TTL = 64;

export function headerBytes(bytes: Uint8Array, at: number): number {
  return (bytes[at] & 0x0f) * 4;
}

/** Sets the total length, and with it the checksum: the last step of any change to a header. */
export function seal(bytes: Uint8Array, at: number, totalLength: number): void {
  write16(bytes, at + TOTAL_LENGTH, totalLength);
  writeChecksum(bytes, at, at + headerBytes(bytes, at), at + CHECKSUM);
}

/** Writes a header without options, to be sealed. */
export function emit(
  bytes: Uint8Array,
  at: number,
  source: Uint8Array,
  destination: Uint8Array,
  protocol: number,
  trafficClass: number,
): void {
  bytes[at] = 0x45;
  bytes[at + TRAFFIC_CLASS] = trafficClass;
  write16(bytes, at + IDENTIFICATION, 0);
  write16(bytes, at + FRAGMENTATION, 0);
  bytes[at + TTL] = DEFAULT_TTL;
  bytes[at + PROTOCOL] = protocol;
  copy(source, 0, 4, bytes, at + SOURCE);
  copy(destination, 0, 4, bytes, at + DESTINATION);
}
