/**
 * The TCP header (RFC 9293).
 *
 *      0 | source port           | destination port |
 *      4 | sequence number                          |
 *      8 | acknowledgement number                   |
 *     12 | data offset | flags   | window           |
 *     16 | checksum              | urgent pointer   |
 *     20 | options
 */
import { read16, write16 } from '../bytes.js';
import { adjustChecksum } from './checksum.js';
import * as ip from './ip.js';
import type { Packet } from './packet.js';
import { TCP } from './protocol.js';

export const SEQUENCE = 4;
export const ACKNOWLEDGEMENT = 8;
export const DATA_OFFSET = 12;
export const FLAGS = 13;
export const WINDOW = 14;
export const CHECKSUM = 16;
export const URGENT_POINTER = 18;
export const HEADER_BYTES = 20;

export const FIN = 0x01;
export const SYN = 0x02;
export const RST = 0x04;
export const PSH = 0x08;
export const ACK = 0x10;
export const URG = 0x20;
export const CWR = 0x80;

const END_OF_OPTIONS = 0;
const NO_OPERATION = 1;
const MAXIMUM_SEGMENT_SIZE = 2;

/** Where the segment's data starts, or -1 unless the packet is one whole TCP segment. */
export function dataStart(packet: Packet): number {
  const at = packet.transportStart;
  if (packet.protocol !== TCP || packet.isFragment || at + HEADER_BYTES > packet.end) return -1;
  const headerBytes = (packet.bytes[at + DATA_OFFSET] >> 4) * 4;
  return headerBytes >= HEADER_BYTES && at + headerBytes <= packet.end ? at + headerBytes : -1;
}

export function hasAnyFlag(segment: Packet, flags: number): boolean {
  return (segment.bytes[segment.transportStart + FLAGS] & flags) !== 0;
}

/** Lowers the MSS that a SYN announces, in place, so that full segments fit the MTU. */
export function clampMss(packet: Packet, mtu: number): void {
  const { bytes, transportStart } = packet;
  const end = dataStart(packet);
  if (end < 0 || !hasAnyFlag(packet, SYN)) return;
  const max = mtu - ip.headerBytes(packet.version) - HEADER_BYTES;

  let at = transportStart + HEADER_BYTES;
  while (at + 4 <= end && bytes[at] !== END_OF_OPTIONS && bytes[at] !== MAXIMUM_SEGMENT_SIZE) {
    at += bytes[at] === NO_OPERATION ? 1 : Math.max(bytes[at + 1], 2);
  }
  if (at + 4 > end || bytes[at] !== MAXIMUM_SEGMENT_SIZE || bytes[at + 1] !== 4) return;
  const announced = read16(bytes, at + 2);
  if (announced <= max) return;
  write16(bytes, at + 2, max);
  // At an odd offset the value straddles two of the checksum's words, which amounts to a swap.
  if ((at - transportStart) % 2 === 0) adjustChecksum(bytes, transportStart + CHECKSUM, announced, max);
  else adjustChecksum(bytes, transportStart + CHECKSUM, swap(announced), swap(max));
}

function swap(word: number): number {
  return ((word & 0xff) << 8) | (word >> 8);
}
