/**
 * A probe of the path's MTU: an ICMP echo request with a hop limit of 1, sent through the tunnel uncompressed. A
 * gateway that knows it answers with a short reply. Any other peer's kernel answers too, with an echo reply or with
 * "time exceeded", and no host behind the peer is disturbed.
 *
 *     | IP header | type, code, checksum | IDENTIFIER | size (2) | MAGIC | zeros |
 *
 * `size`, in place of the sequence number, is that of the outer packet.
 */
import { read16, read32, write32 } from '../bytes.js';
import * as icmp from './icmp.js';
import * as ip from './ip.js';
import * as ipv4 from './ipv4.js';
import * as ipv6 from './ipv6.js';
import type { Packet } from './packet.js';

const IDENTIFIER = 10108;
/** The text "mtu?". */
const MAGIC = 0x6d74753f;
const MAGIC_BYTES = 4;
const TIME_EXCEEDED = { 4: 11, 6: 3 };

/** Writes a probe or, with no `length`, the reply to one. Returns the length. */
export function emit(
  bytes: Uint8Array,
  at: number,
  [from, to]: readonly [Uint8Array, Uint8Array],
  size: number,
  length?: number,
): number {
  const version = to.length === 4 ? 4 : 6;
  const { protocol, echoRequest, echoReply } = icmp.MESSAGES[version];
  const dataAt = at + ip.headerBytes(version) + icmp.HEADER_BYTES;
  const end = Math.max(at + (length ?? 0), dataAt + MAGIC_BYTES);
  ip.emit(bytes, at, from, to, protocol, 0);
  if (length) bytes[at + (version === 4 ? ipv4.TTL : ipv6.HOP_LIMIT)] = 1;
  write32(bytes.fill(0, dataAt, end), dataAt, MAGIC);
  icmp.seal(bytes, at, end, length ? echoRequest : echoReply, 0, (IDENTIFIER << 16) | size);
  return end - at;
}

/** The size in the ICMP message at `at`, if it is one of ours and of this type; else 0. */
function sizeAt({ bytes, end }: Packet, at: number, type: number): number {
  const isOurs =
    at + icmp.HEADER_BYTES + MAGIC_BYTES <= end &&
    bytes[at + icmp.TYPE] === type &&
    read16(bytes, at + icmp.REST) === IDENTIFIER &&
    read32(bytes, at + icmp.HEADER_BYTES) === MAGIC;
  return isOurs ? read16(bytes, at + icmp.REST + 2) : 0;
}

/** The size that an ICMP packet asks about, if it is a probe; else 0. */
export function sizeAsked(packet: Packet): number {
  return sizeAt(packet, packet.transportStart, icmp.MESSAGES[packet.version].echoRequest);
}

/** The size that an ICMP packet confirms, if it answers a probe; else 0. */
export function sizeConfirmed(packet: Packet): number {
  const { bytes, version, transportStart } = packet;
  const { echoRequest, echoReply } = icmp.MESSAGES[version];
  return bytes[transportStart + icmp.TYPE] === TIME_EXCEEDED[version]
    ? sizeAt(packet, transportStart + icmp.HEADER_BYTES + ip.headerBytes(version), echoRequest)
    : sizeAt(packet, transportStart, echoReply);
}
