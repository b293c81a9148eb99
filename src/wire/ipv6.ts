/**
 * The IPv6 header (RFC 8200), and its fragment header.
 *
 *      0 | version, traffic class, flow label          |      0 | next header | zero | offset, M |
 *      4 | payload length   | next header | hop limit  |      4 | identification                 |
 *      8 | source                                      |
 *     24 | destination                                 |
 */
import { copy, read16, write16, write32 } from '../bytes.js';

export const PAYLOAD_LENGTH = 4;
export const NEXT_HEADER = 6;
export const HOP_LIMIT = 7;
export const SOURCE = 8;
export const DESTINATION = 24;
export const HEADER_BYTES = 40;

export const FRAGMENTATION = 2;
export const FRAGMENT_IDENTIFICATION = 4;
export const FRAGMENT_HEADER_BYTES = 8;
export const FRAGMENT_OFFSET = 0xfff8;
export const MORE_FRAGMENTS = 1;

export const MINIMUM_MTU = 1280;
export const DEFAULT_HOP_LIMIT = 64;

export function trafficClass(bytes: Uint8Array, at: number): number {
  return (read16(bytes, at) >> 4) & 0xff;
}

export function setTrafficClass(bytes: Uint8Array, at: number, value: number): void {
  write16(bytes, at, (read16(bytes, at) & 0xf00f) | (value << 4));
}

export function seal(bytes: Uint8Array, at: number, totalLength: number): void {
  write16(bytes, at + PAYLOAD_LENGTH, totalLength - HEADER_BYTES);
}

/** Writes a header, to be sealed. */
export function emit(
  bytes: Uint8Array,
  at: number,
  source: Uint8Array,
  destination: Uint8Array,
  nextHeader: number,
  trafficClass: number,
): void {
  write32(bytes, at, (6 << 28) | (trafficClass << 20));
  bytes[at + NEXT_HEADER] = nextHeader;
  bytes[at + HOP_LIMIT] = DEFAULT_HOP_LIMIT;
  copy(source, 0, 16, bytes, at + SOURCE);
  copy(destination, 0, 16, bytes, at + DESTINATION);
}
