/** Cutting an IP packet into fragments (RFC 791, section 3.2; RFC 8200, section 4.5). */
import { copy, read16, write16, write32 } from '../bytes.js';
import * as ipv4 from './ipv4.js';
import * as ipv6 from './ipv6.js';
import type { Packet } from './packet.js';
import { FRAGMENT } from './protocol.js';

const END_OF_OPTIONS = 0;
const NO_OPERATION = 1;
const COPIED_OPTION = 0x80;

/** The bytes of header that each fragment carries. */
export function fragmentHeaderBytes(packet: Packet): number {
  return packet.payloadStart - packet.start + (packet.version === 6 ? ipv6.FRAGMENT_HEADER_BYTES : 0);
}

/** The bytes of payload that each fragment but the last carries; 0 or less if the packet cannot be cut. */
export function fragmentPayloadBytes(packet: Packet, mtu: number): number {
  return packet.version === 6 && packet.isFragment ? 0 : (mtu - fragmentHeaderBytes(packet)) & ~7;
}

/**
 * Writes the fragment that holds `packet.bytes[from..to)` and returns its length. The identification is for
 * IPv6, and for an IPv4 packet that has none.
 */
export function emitFragment(
  packet: Packet,
  from: number,
  to: number,
  identification: number,
  target: Uint8Array,
  at: number,
): number {
  const { bytes, start, payloadStart } = packet;
  const offset = from - payloadStart;
  const more = to < packet.end;
  const headerEnd = at + payloadStart - start;
  const length = fragmentHeaderBytes(packet) + to - from;
  copy(bytes, start, payloadStart, target, at);
  copy(bytes, from, to, target, at + fragmentHeaderBytes(packet));

  if (packet.version === 4) {
    const before = read16(target, at + ipv4.FRAGMENTATION) & ~ipv4.DONT_FRAGMENT;
    write16(target, at + ipv4.FRAGMENTATION, (before + offset / 8) | (more ? ipv4.MORE_FRAGMENTS : 0));
    if (read16(target, at + ipv4.IDENTIFICATION) === 0)
      write16(target, at + ipv4.IDENTIFICATION, identification);
    if (offset > 0) blankUncopiedOptions(target, at + ipv4.HEADER_BYTES, headerEnd);
    ipv4.seal(target, at, length);
  } else {
    const protocolAt = at + packet.payloadProtocolAt - start;
    write16(target, headerEnd, target[protocolAt] << 8);
    write16(target, headerEnd + ipv6.FRAGMENTATION, offset | (more ? ipv6.MORE_FRAGMENTS : 0));
    write32(target, headerEnd + ipv6.FRAGMENT_IDENTIFICATION, identification);
    target[protocolAt] = FRAGMENT;
    ipv6.seal(target, at, length);
  }
  return length;
}

function blankUncopiedOptions(bytes: Uint8Array, at: number, end: number): void {
  while (at + 1 < end && bytes[at] !== END_OF_OPTIONS) {
    const next = Math.min(at + (bytes[at] === NO_OPERATION ? 1 : Math.max(bytes[at + 1], 2)), end);
    if ((bytes[at] & COPIED_OPTION) === 0) bytes.fill(NO_OPERATION, at, next);
    at = next;
  }
}
