/**
 * ICMP (RFC 792, RFC 1191) and ICMPv6 (RFC 4443).
 *
 *     0 | type | code | checksum                       |
 *     4 | identifier and sequence number, or the MTU   |
 *     8 | data, or the start of the offending packet
 */
import { copy, write32 } from '../bytes.js';
import { sum, writeChecksum } from './checksum.js';
import * as ip from './ip.js';
import * as ipv6 from './ipv6.js';
import type { Packet } from './packet.js';
import { ICMP, ICMPV6 } from './protocol.js';

export const TYPE = 0;
export const CODE = 1;
export const CHECKSUM = 2;
export const REST = 4;
export const HEADER_BYTES = 8;

export const MESSAGES = {
  4: { protocol: ICMP, echoRequest: 8, echoReply: 0, tooBig: 3, tooBigCode: 4, largestError: 576 },
  6: {
    protocol: ICMPV6,
    echoRequest: 128,
    echoReply: 129,
    tooBig: 2,
    tooBigCode: 0,
    largestError: ipv6.MINIMUM_MTU,
  },
};

const IPV4_ERROR_TYPES = [3, 4, 5, 11, 12];
const FIRST_IPV6_INFORMATIONAL_TYPE = 128;

/** The type and the code. */
const PROHIBITED = { 4: [3, 13], 6: [1, 1] };
const REDIRECTS = { 4: 5, 6: 137 };

/** The ICMP message's type; or -1, if the packet does not start one. */
function typeOf({ bytes, version, protocol, transportStart, end, isLaterFragment }: Packet): number {
  const hasType = protocol === MESSAGES[version].protocol && !isLaterFragment && transportStart < end;
  return hasType ? bytes[transportStart + TYPE] : -1;
}

/** A redirect names a better router on the same link, so it means nothing at the far end of a tunnel. */
export function isRedirect(packet: Packet): boolean {
  return typeOf(packet) === REDIRECTS[packet.version];
}

/** An error quotes the start of the packet that caused it. */
export function isError(packet: Packet): boolean {
  const type = typeOf(packet);
  return packet.version === 4
    ? IPV4_ERROR_TYPES.includes(type)
    : type >= 0 && type < FIRST_IPV6_INFORMATIONAL_TYPE;
}

/** False for an ICMP error, a later fragment, or a packet with no single sender (RFC 1122, 3.2.2). */
export function mayAnswer(packet: Packet): boolean {
  const { bytes, sourceAt } = packet;
  if (isError(packet)) return false;
  if (packet.version === 6) return bytes[sourceAt] !== 0xff && sum(bytes, sourceAt, sourceAt + 16) !== 0;
  const unicast = bytes[sourceAt] !== 0 && bytes[sourceAt] < 224 && bytes[packet.destinationAt] < 224;
  return unicast && !packet.isLaterFragment;
}

/** Writes the packet that tells the offender's sender the MTU, and returns its length. */
export function emitTooBig(offender: Packet, mtu: number, target: Uint8Array, at: number): number {
  const { tooBig, tooBigCode } = MESSAGES[offender.version];
  return emitError(offender, [tooBig, tooBigCode, mtu], offender.length, target, at);
}

/** The same for "administratively prohibited". It quotes only as much as the sender needs to find its socket. */
export function emitProhibited(offender: Packet, target: Uint8Array, at: number): number {
  const quotedBytes = Math.min(offender.transportStart - offender.start + HEADER_BYTES, offender.length);
  return emitError(offender, [...PROHIBITED[offender.version], 0], quotedBytes, target, at);
}

/** It is sent in the name of the offender's destination: the kernel would drop one that came from its own address. */
function emitError(
  offender: Packet,
  [type, code, rest]: number[],
  quotedBytes: number,
  target: Uint8Array,
  at: number,
): number {
  const { bytes, start, version, addressBytes, sourceAt, destinationAt } = offender;
  const message = MESSAGES[version];
  const icmpAt = at + ip.headerBytes(version);
  const end = Math.min(icmpAt + HEADER_BYTES + quotedBytes, at + message.largestError);
  const from = bytes.subarray(destinationAt, destinationAt + addressBytes);
  const to = bytes.subarray(sourceAt, sourceAt + addressBytes);

  ip.emit(target, at, from, to, message.protocol, 0);
  copy(bytes, start, start + end - icmpAt - HEADER_BYTES, target, icmpAt + HEADER_BYTES);
  seal(target, at, end, type, code, rest);
  return end - at;
}

/** Completes a packet whose IP header and ICMP data are written: the ICMP header, the length, the checksums. */
export function seal(
  bytes: Uint8Array,
  at: number,
  end: number,
  type: number,
  code: number,
  rest: number,
): void {
  const version = bytes[at] >> 4 === 4 ? 4 : 6;
  const icmpAt = at + ip.headerBytes(version);
  ip.seal(bytes, at, end - at);
  bytes[icmpAt + TYPE] = type;
  bytes[icmpAt + CODE] = code;
  write32(bytes, icmpAt + REST, rest);
  const pseudo = version === 6 ? sum(bytes, at + ipv6.SOURCE, icmpAt) + ICMPV6 + end - icmpAt : 0;
  writeChecksum(bytes, icmpAt, end, icmpAt + CHECKSUM, pseudo);
}
