import { NO_BYTES, read16, read32 } from '../bytes.js';
import type { IpVersion } from './address.js';
import { VALID_SUM, fold, sum } from './checksum.js';
import * as ipv4 from './ipv4.js';
import * as ipv6 from './ipv6.js';
import * as protocols from './protocol.js';
import * as udp from './udp.js';

/**
 * Where the parts of an IPv4 or IPv6 packet lie. One object is parsed into again and again; it borrows
 * the bytes, and every position in it counts from the start of `bytes`.
 *
 *     start                   payloadStart            transportStart       end
 *     | what routers read     | other IPv6 headers    | TCP, UDP, ...      |
 */
export class Packet {
  bytes: Uint8Array = NO_BYTES;
  start = 0;
  end = 0;
  version: IpVersion = 4;
  trafficClass = 0;
  addressBytes = 4;
  sourceAt = 0;
  destinationAt = 0;

  /** Where an IPComp or fragment header goes (RFC 3173, section 3.2), and the byte that names what is there. */
  payloadStart = 0;
  payloadProtocolAt = 0;

  /** What follows all the extension headers, where it starts, and the byte that names it. */
  protocol = 0;
  transportStart = 0;
  protocolAt = 0;

  isFragment = false;
  /** A fragment other than the first, which has no transport header. */
  isLaterFragment = false;
  /** Both are -1 if the packet has no ports. */
  sourcePort = -1;
  destinationPort = -1;

  get length(): number {
    return this.end - this.start;
  }

  /** Whether its sender forbade routers to fragment it. */
  get dontFragment(): boolean {
    return (
      this.version === 6 || (read16(this.bytes, this.start + ipv4.FRAGMENTATION) & ipv4.DONT_FRAGMENT) !== 0
    );
  }

  /** Returns false unless the range is exactly one IP packet. */
  parse(bytes: Uint8Array, start: number, end: number): boolean {
    this.bytes = bytes;
    this.start = start;
    this.end = end;
    if (end - start < ipv4.HEADER_BYTES) return false;
    const version = bytes[start] >> 4;
    if (!(version === 4 ? this.parseIpv4() : version === 6 && this.parseIpv6())) return false;

    const hasPorts =
      protocols.hasPorts(this.protocol) && !this.isLaterFragment && this.transportStart + 4 <= end;
    this.sourcePort = hasPorts ? read16(bytes, this.transportStart) : -1;
    this.destinationPort = hasPorts ? read16(bytes, this.transportStart + 2) : -1;
    return true;
  }

  private parseIpv4(): boolean {
    const { bytes, start } = this;
    const fragmentation = read16(bytes, start + ipv4.FRAGMENTATION);
    const headerBytes = ipv4.headerBytes(bytes, start);
    this.version = 4;
    this.trafficClass = bytes[start + ipv4.TRAFFIC_CLASS];
    this.addressBytes = 4;
    this.sourceAt = start + ipv4.SOURCE;
    this.destinationAt = start + ipv4.DESTINATION;
    this.payloadStart = this.transportStart = start + headerBytes;
    this.payloadProtocolAt = this.protocolAt = start + ipv4.PROTOCOL;
    this.protocol = bytes[this.protocolAt];
    this.isFragment = (fragmentation & (ipv4.MORE_FRAGMENTS | ipv4.FRAGMENT_OFFSET)) !== 0;
    this.isLaterFragment = (fragmentation & ipv4.FRAGMENT_OFFSET) !== 0;
    const length = read16(bytes, start + ipv4.TOTAL_LENGTH);
    return length === this.length && headerBytes >= ipv4.HEADER_BYTES && headerBytes <= length;
  }

  private parseIpv6(): boolean {
    const { bytes, start, end } = this;
    if (read16(bytes, start + ipv6.PAYLOAD_LENGTH) + ipv6.HEADER_BYTES !== this.length) return false;
    this.version = 6;
    this.trafficClass = ipv6.trafficClass(bytes, start);
    this.addressBytes = 16;
    this.sourceAt = start + ipv6.SOURCE;
    this.destinationAt = start + ipv6.DESTINATION;
    this.isFragment = this.isLaterFragment = false;

    let protocolAt = (this.payloadProtocolAt = start + ipv6.NEXT_HEADER);
    let at = (this.payloadStart = start + ipv6.HEADER_BYTES);
    // A header that runs past the end stops the walk, and is left for the destination to judge.
    while (at + 8 <= end && !this.isLaterFragment) {
      const type = bytes[protocolAt];
      const forRouters = type === protocols.HOP_BY_HOP || type === protocols.ROUTING;
      const size = type === protocols.FRAGMENT ? ipv6.FRAGMENT_HEADER_BYTES : 8 + 8 * bytes[at + 1];
      if (type === protocols.FRAGMENT) {
        this.isFragment = true;
        this.isLaterFragment = (read16(bytes, at + ipv6.FRAGMENTATION) & ipv6.FRAGMENT_OFFSET) !== 0;
      } else if ((!forRouters && type !== protocols.DESTINATION_OPTIONS) || at + size > end) {
        break;
      }
      protocolAt = at;
      at += size;
      if (forRouters && !this.isFragment) {
        this.payloadProtocolAt = protocolAt;
        this.payloadStart = at;
      }
    }
    this.protocol = bytes[protocolAt];
    this.protocolAt = protocolAt;
    this.transportStart = at;
    return true;
  }

  /** A hash of the addresses, protocol and ports. */
  flowHash(salt = 0, ports = (this.sourcePort << 16) ^ this.destinationPort): number {
    let hash = Math.imul(ports ^ salt, 0x85ebca6b) ^ this.protocol;
    for (let at = this.sourceAt, end = at + 2 * this.addressBytes; at < end; at += 4) {
      hash = Math.imul(hash ^ (hash >>> 15) ^ read32(this.bytes, at), 0x9e3779b1);
    }
    return Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  }

  /** The sum of the pseudo-header for a transport segment of this length. */
  pseudoHeaderSum(segmentBytes: number): number {
    const addresses = sum(this.bytes, this.sourceAt, this.sourceAt + 2 * this.addressBytes);
    return fold(addresses + this.protocol + segmentBytes);
  }

  /** Whether the data is covered by a checksum that can be verified from this packet alone. */
  hasDataChecksum(): boolean {
    const { protocol } = this;
    if (this.isFragment) return false;
    if (protocol === protocols.UDP) return read16(this.bytes, this.transportStart + udp.CHECKSUM) !== 0;
    return protocol === protocols.TCP || protocol === protocols.ICMP || protocol === protocols.ICMPV6;
  }

  /** False if the IPv4 header, or TCP, UDP, ICMP or ICMPv6, carries a checksum or length that is wrong. */
  checksumsValid(): boolean {
    const { bytes, protocol, transportStart, end } = this;
    const length = end - transportStart;
    if (this.version === 4 && sum(bytes, this.start, this.payloadStart) !== VALID_SUM) return false;
    if (protocol === protocols.UDP && !this.isFragment) {
      if (length < udp.HEADER_BYTES || read16(bytes, transportStart + udp.LENGTH) !== length) return false;
    }
    if (!this.hasDataChecksum()) return true;
    const pseudo = protocol === protocols.ICMP ? 0 : this.pseudoHeaderSum(length);
    return fold(sum(bytes, transportStart, end) + pseudo) === VALID_SUM;
  }
}
