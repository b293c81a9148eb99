/**
 * The virtio-net header that precedes each packet on the TUN device. It is in the host's byte order.
 *
 *     0 | flags | GSO type | header length  |
 *     4 | GSO size         | checksum start |
 *     8 | checksum offset  |
 *
 * The header length is written but never read: on a forwarded packet it may cover data too.
 */
import { write16 } from '../bytes.js';
import type { IpVersion } from './address.js';
import { sum } from './checksum.js';
import * as tcp from './tcp.js';

export const FLAGS = 0;
export const GSO_TYPE = 1;
export const HEADER_LENGTH = 2;
export const GSO_SIZE = 4;
export const CHECKSUM_START = 6;
export const CHECKSUM_OFFSET = 8;
export const HEADER_BYTES = 10;

export const NEEDS_CHECKSUM = 1;
export const GSO_NONE = 0;
export const GSO_TCPV4 = 1;
export const GSO_TCPV6 = 4;

const LOW = new Uint8Array(Uint16Array.of(1).buffer)[0] === 1 ? 0 : 1;

export function readField(bytes: Uint8Array, at: number): number {
  return bytes[at + LOW] | (bytes[at + 1 - LOW] << 8);
}

function writeField(bytes: Uint8Array, at: number, value: number): void {
  bytes[at + LOW] = value;
  bytes[at + 1 - LOW] = value >> 8;
}

/** The header of an ordinary packet. */
export function emitPlain(bytes: Uint8Array, at: number): void {
  for (let i = 0; i < HEADER_BYTES; i++) bytes[at + i] = 0;
}

/** The header of a TCP super-packet, whose checksum is left to finish. */
export function emitOffloaded(
  bytes: Uint8Array,
  at: number,
  version: IpVersion,
  tcpOffset: number,
  headerBytes: number,
  segmentBytes: number,
): void {
  bytes[at + FLAGS] = NEEDS_CHECKSUM;
  bytes[at + GSO_TYPE] = version === 4 ? GSO_TCPV4 : GSO_TCPV6;
  writeField(bytes, at + HEADER_LENGTH, headerBytes);
  writeField(bytes, at + GSO_SIZE, segmentBytes);
  writeField(bytes, at + CHECKSUM_START, tcpOffset);
  writeField(bytes, at + CHECKSUM_OFFSET, tcp.CHECKSUM);
}

/**
 * Completes a checksum that the kernel left to the device; the field holds the pseudo-header's sum.
 * Returns false if the header points outside the packet.
 */
export function finishChecksum(bytes: Uint8Array, at: number, end: number): boolean {
  if ((bytes[at + FLAGS] & NEEDS_CHECKSUM) === 0) return true;
  const start = at + HEADER_BYTES + readField(bytes, at + CHECKSUM_START);
  const fieldAt = start + readField(bytes, at + CHECKSUM_OFFSET);
  if (fieldAt + 2 > end) return false;
  write16(bytes, fieldAt, sum(bytes, start, end) ^ 0xffff || 0xffff); // to UDP, zero means none
  return true;
}
