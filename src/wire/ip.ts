/** What is done to IPv4 and IPv6 headers alike. */
import { read16 } from '../bytes.js';
import type { IpVersion } from './address.js';
import * as ipv4 from './ipv4.js';
import * as ipv6 from './ipv6.js';

export const MAX_PACKET_BYTES = 65535;

export function headerBytes(version: IpVersion): number {
  return version === 4 ? ipv4.HEADER_BYTES : ipv6.HEADER_BYTES;
}

/** The length that the header at `bytes[at]` gives its packet. */
export function statedLength(bytes: Uint8Array, at: number): number {
  return bytes[at] >> 4 === 4
    ? read16(bytes, at + ipv4.TOTAL_LENGTH)
    : read16(bytes, at + ipv6.PAYLOAD_LENGTH) + ipv6.HEADER_BYTES;
}

/** Writes a header of the addresses' version, to be sealed. */
export function emit(
  bytes: Uint8Array,
  at: number,
  source: Uint8Array,
  destination: Uint8Array,
  protocol: number,
  trafficClass: number,
): void {
  if (destination.length === 4) ipv4.emit(bytes, at, source, destination, protocol, trafficClass);
  else ipv6.emit(bytes, at, source, destination, protocol, trafficClass);
}

/** Sets the packet's length in its header, and IPv4's checksum. */
export function seal(bytes: Uint8Array, at: number, totalLength: number): void {
  if (bytes[at] >> 4 === 4) ipv4.seal(bytes, at, totalLength);
  else ipv6.seal(bytes, at, totalLength);
}
