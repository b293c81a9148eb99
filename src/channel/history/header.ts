/**
 * An inner packet's headers as a row of numbers, which is how both ends remember them. The row holds the
 * fixed IP header and, where there is a plain one, that of TCP or UDP; the rest of the packet is its payload.
 * Lengths are left out, and of a checksum only its state is kept, so the packet can be rebuilt to the bit.
 */
import { read16, read32, write16, write32 } from '../../bytes.js';
import { fold, sum } from '../../wire/checksum.js';
import * as ipv4 from '../../wire/ipv4.js';
import * as ipv6 from '../../wire/ipv6.js';
import type { Packet } from '../../wire/packet.js';
import { TCP, UDP } from '../../wire/protocol.js';
import * as rtp from '../../wire/rtp.js';
import * as tcp from '../../wire/tcp.js';
import * as udp from '../../wire/udp.js';

export type Header = Int32Array;

/** The indexes of a row's fields. A field that a packet lacks is zero. */
export enum Field {
  /** `shape << 24 | hop limit << 16 | traffic class << 8 | protocol` */
  kind,
  /** IPv6's flow label; or IPv4's words of options, and then its 16 bits of flags and fragment offset. */
  label,
  /** Four words each, of which IPv4 uses the first. */
  source,
  destination = 6,
  ports = 10,
  flags,
  window,
  /** The payload's length. */
  length,
  // The counters. Each is followed by its step: how far it moved when this header was sent.
  identification,
  sequence = 16,
  acknowledgement = 18,
  timestamp = 20,
  echo = 22,
  /** How the payload was sent; see form.ts. */
  form = 24,
  // RTP's header. A sender also fills these in for any UDP payload that may be RTP, to compare the next one with.
  rtpKind,
  rtpSource,
  /** Followed by its step. */
  rtpSequence,
  /** Followed by how far it moves for each step of the sequence. */
  rtpTimestamp = 29,
}
export const FIELDS = 31;

// The bits of the shape, in `Field.kind`.
export const IPV6 = 1 << 24;
/** The row holds a TCP or UDP header. */
export const TRANSPORT = 1 << 25;
/** TCP's options begin as most stacks write them: two no-operations and the timestamps. */
export const HAS_TIMESTAMPS = 1 << 26;
/** The same bit, for UDP: the row also holds an RTP header. */
export const HAS_RTP = HAS_TIMESTAMPS;
export const IP_CHECKSUM_SHIFT = 27;
export const CHECKSUM_SHIFT = 29;

/** A checksum's state. A capture made on the sender shows the middle two, because of checksum offload. */
export enum Checksum {
  right,
  zero,
  pseudoHeader,
  other,
}

const TIMESTAMPS_PREFIX = 0x0101080a;
export const TIMESTAMPS_BYTES = 12;
export const MAX_TCP_BYTES = 60;
export const MAX_HEADER_BYTES = ipv6.HEADER_BYTES + MAX_TCP_BYTES;

/** Whether two rows have the same value in each field from `first` to `last`. */
export function agree(a: Header, b: Header, first: number, last: number): boolean {
  for (let field = first; field <= last; field++) if (a[field] !== b[field]) return false;
  return true;
}

export function newHeader(): Header {
  return new Int32Array(FIELDS);
}

/** The reference of a record that names none: IPv4 and UDP, with DF and a hop limit of 64. */
export const BLANK = newHeader();
BLANK[Field.kind] = TRANSPORT | (ipv4.DEFAULT_TTL << 16) | UDP;
BLANK[Field.label] = ipv4.DONT_FRAGMENT;

export function holdsTcp(header: Header): boolean {
  return (header[Field.kind] & (TRANSPORT | 0xff)) === (TRANSPORT | TCP);
}

export function holdsRtp(header: Header): boolean {
  return (header[Field.kind] & (HAS_RTP | TRANSPORT | 0xff)) === (HAS_RTP | TRANSPORT | UDP);
}

export function ipHeaderBytes(header: Header): number {
  return header[Field.kind] & IPV6 ? ipv6.HEADER_BYTES : ipv4.HEADER_BYTES;
}

export function checksumState(header: Header, shift: number): Checksum {
  return (header[Field.kind] >> shift) & 3;
}

/** Where in the packet its TCP or UDP checksum is. */
export function checksumAt({ transportStart, protocol }: Packet): number {
  return transportStart + (protocol === TCP ? tcp.CHECKSUM : udp.CHECKSUM);
}

/** The checksum of `bytes[start..end)`, as if the field at `fieldAt` were zero. */
function checksumOf(bytes: Uint8Array, start: number, end: number, fieldAt: number, pseudo: number): number {
  return fold(sum(bytes, start, fieldAt) + sum(bytes, fieldAt + 2, end) + pseudo) ^ 0xffff;
}

function correctIpChecksum({ bytes, start, payloadStart }: Packet): number {
  return checksumOf(bytes, start, payloadStart, start + ipv4.CHECKSUM, 0);
}

function correctChecksum(packet: Packet): number {
  const { bytes, transportStart, end, protocol } = packet;
  const pseudo = packet.pseudoHeaderSum(end - transportStart);
  return (
    checksumOf(bytes, transportStart, end, checksumAt(packet), pseudo) || (protocol === UDP ? 0xffff : 0)
  );
}

/** Fills in the row from the packet, except for the counters' steps. */
export function parseHeader(packet: Packet, header: Header): void {
  const { bytes, start, end, addressBytes } = packet;
  let kind = packet.trafficClass << 8;
  header.fill(0);
  for (let word = 0; word < addressBytes >> 2; word++) {
    header[Field.source + word] = read32(bytes, packet.sourceAt + 4 * word);
    header[Field.destination + word] = read32(bytes, packet.destinationAt + 4 * word);
  }
  if (packet.version === 6) {
    kind |= IPV6 | (bytes[start + ipv6.HOP_LIMIT] << 16) | bytes[start + ipv6.NEXT_HEADER];
    header[Field.label] = read32(bytes, start) & 0xfffff;
  } else {
    const checksum = read16(bytes, start + ipv4.CHECKSUM);
    const state =
      checksum === correctIpChecksum(packet) ? Checksum.right : checksum ? Checksum.other : Checksum.zero;
    kind |= (state << IP_CHECKSUM_SHIFT) | (bytes[start + ipv4.TTL] << 16) | packet.protocol;
    header[Field.label] = (((bytes[start] & 15) - 5) << 16) | read16(bytes, start + ipv4.FRAGMENTATION);
    header[Field.identification] = read16(bytes, start + ipv4.IDENTIFICATION);
  }
  header[Field.kind] = kind;
  header[Field.length] = end - start - ipHeaderBytes(header);
  if (packet.transportStart === start + ipHeaderBytes(header) && !packet.isFragment)
    parseTransport(packet, header);
}

function parseTransport(packet: Packet, header: Header): void {
  const { bytes, transportStart: at, end } = packet;
  const isUdp =
    packet.protocol === UDP && end - at >= udp.HEADER_BYTES && read16(bytes, at + udp.LENGTH) === end - at;
  const dataStart = isUdp ? at + udp.HEADER_BYTES : tcp.dataStart(packet);
  if (dataStart < 0) return;

  const checksum = read16(bytes, checksumAt(packet));
  let state = checksum === 0 ? Checksum.zero : Checksum.other;
  if (checksum === correctChecksum(packet)) state = Checksum.right;
  else if (checksum === packet.pseudoHeaderSum(end - at)) state = Checksum.pseudoHeader;
  header[Field.kind] |= TRANSPORT | (state << CHECKSUM_SHIFT);
  header[Field.ports] = read32(bytes, at);
  header[Field.length] = end - dataStart;
  if (isUdp) return parseRtp(bytes, dataStart, end, header);

  header[Field.sequence] = read32(bytes, at + tcp.SEQUENCE);
  header[Field.acknowledgement] = read32(bytes, at + tcp.ACKNOWLEDGEMENT);
  header[Field.flags] = read16(bytes, at + tcp.DATA_OFFSET) & 0xfff;
  header[Field.window] = read16(bytes, at + tcp.WINDOW);
  const options = at + tcp.HEADER_BYTES;
  if (options + TIMESTAMPS_BYTES > dataStart || read32(bytes, options) !== TIMESTAMPS_PREFIX) return;
  header[Field.kind] |= HAS_TIMESTAMPS;
  header[Field.timestamp] = read32(bytes, options + 4);
  header[Field.echo] = read32(bytes, options + 8);
}

function parseRtp(bytes: Uint8Array, at: number, end: number, header: Header): void {
  if (!rtp.mayStartAt(bytes, at, end)) return;
  header[Field.rtpKind] = read16(bytes, at);
  header[Field.rtpSequence] = read16(bytes, at + rtp.SEQUENCE);
  header[Field.rtpTimestamp] = read32(bytes, at + rtp.TIMESTAMP);
  header[Field.rtpSource] = read32(bytes, at + rtp.SOURCE);
}

/**
 * Writes the row's headers at the start of `bytes`, which are zero, and returns their length. What a row
 * does not hold is the caller's to add: `optionBytes` of other TCP options, the urgent pointer, wrong checksums.
 */
export function emitHeader(header: Header, optionBytes: number, bytes: Uint8Array): number {
  const kind = header[Field.kind];
  const label = header[Field.label];
  const at = ipHeaderBytes(header);
  const addressBytes = kind & IPV6 ? 16 : 4;
  for (let word = 0; word < addressBytes >> 2; word++) {
    write32(bytes, at - 2 * addressBytes + 4 * word, header[Field.source + word]);
    write32(bytes, at - addressBytes + 4 * word, header[Field.destination + word]);
  }
  if (kind & IPV6) {
    write32(bytes, 0, (6 << 28) | ((kind & 0xff00) << 12) | label);
    bytes[ipv6.NEXT_HEADER] = kind;
    bytes[ipv6.HOP_LIMIT] = kind >> 16;
  } else {
    bytes[0] = 0x45 + (label >> 16);
    bytes[ipv4.TRAFFIC_CLASS] = kind >> 8;
    write16(bytes, ipv4.IDENTIFICATION, header[Field.identification]);
    write16(bytes, ipv4.FRAGMENTATION, label);
    bytes[ipv4.TTL] = kind >> 16;
    bytes[ipv4.PROTOCOL] = kind;
  }
  if ((kind & TRANSPORT) === 0) return at;
  write32(bytes, at, header[Field.ports]);
  if (holdsRtp(header)) return emitRtp(header, bytes, at + udp.HEADER_BYTES);
  if (!holdsTcp(header)) return at + udp.HEADER_BYTES;

  const tcpBytes = tcp.HEADER_BYTES + (kind & HAS_TIMESTAMPS ? TIMESTAMPS_BYTES : 0) + optionBytes;
  write32(bytes, at + tcp.SEQUENCE, header[Field.sequence]);
  write32(bytes, at + tcp.ACKNOWLEDGEMENT, header[Field.acknowledgement]);
  write16(bytes, at + tcp.DATA_OFFSET, (tcpBytes << 10) | header[Field.flags]);
  write16(bytes, at + tcp.WINDOW, header[Field.window]);
  if (kind & HAS_TIMESTAMPS) {
    write32(bytes, at + tcp.HEADER_BYTES, TIMESTAMPS_PREFIX);
    write32(bytes, at + tcp.HEADER_BYTES + 4, header[Field.timestamp]);
    write32(bytes, at + tcp.HEADER_BYTES + 8, header[Field.echo]);
  }
  return at + tcpBytes;
}

function emitRtp(header: Header, bytes: Uint8Array, at: number): number {
  write16(bytes, at, header[Field.rtpKind]);
  write16(bytes, at + rtp.SEQUENCE, header[Field.rtpSequence]);
  write32(bytes, at + rtp.TIMESTAMP, header[Field.rtpTimestamp]);
  write32(bytes, at + rtp.SOURCE, header[Field.rtpSource]);
  return at + rtp.HEADER_BYTES;
}

/** Fills in lengths and checksums once the payload follows the headers. Returns false if it is malformed. */
export function finishPacket(
  header: Header,
  bytes: Uint8Array,
  start: number,
  end: number,
  packet: Packet,
): boolean {
  const kind = header[Field.kind];
  if (kind & IPV6) ipv6.seal(bytes, start, end - start);
  else write16(bytes, start + ipv4.TOTAL_LENGTH, end - start);
  if (!packet.parse(bytes, start, end)) return false;
  if (!(kind & IPV6) && checksumState(header, IP_CHECKSUM_SHIFT) === Checksum.right)
    write16(bytes, start + ipv4.CHECKSUM, correctIpChecksum(packet));
  if ((kind & TRANSPORT) === 0) return true;

  const { transportStart: at, protocol } = packet;
  if (at !== start + ipHeaderBytes(header) || (protocol !== TCP && protocol !== UDP)) return false;
  if (protocol === UDP) write16(bytes, at + udp.LENGTH, end - at);
  const state = checksumState(header, CHECKSUM_SHIFT);
  if (state === Checksum.right) write16(bytes, checksumAt(packet), correctChecksum(packet));
  if (state === Checksum.pseudoHeader) write16(bytes, checksumAt(packet), packet.pseudoHeaderSum(end - at));
  return true;
}
