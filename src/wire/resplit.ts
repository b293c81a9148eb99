/**
 * Undoing generic receive offload (GRO) on plain outer packets.
 *
 * The kernel merges a flow's consecutive packets of protocol 4 or 41 before a raw socket reads them: TCP always,
 * and UDP if a socket or the card asks. It merges only those whose checksums it has verified. A merged packet
 * is recognised by its inner checksum field, which holds
 *
 *     the sum of the pseudo-header    as a rule, and also once a bridge or hypervisor has split it again
 *     the first segment's checksum    where the card has rx-gro-list on
 *
 * A `GsoLookup` then asks the kernel what it did. If that fails, TCP is split by those signs alone, and UDP
 * not at all, as its boundaries cannot be guessed. Any other packet is left exactly as it came, so a damaged
 * one is still refused by its destination.
 */
import { allocate, copy, read16, read32 } from '../bytes.js';
import { VALID_SUM, fold, sum } from './checksum.js';
import * as ip from './ip.js';
import { Packet } from './packet.js';
import { IPV4, IPV6, TCP, UDP } from './protocol.js';
import { MIN_SEGMENT_BYTES, SegmentSizes } from './segment-sizes.js';
import { Segmenter, dataStart } from './segment.js';
import * as tcp from './tcp.js';
import * as udp from './udp.js';

export const ETHERNET_MTU = 1500;
/** The limit on the outer, inner and TCP headers together. */
export const MAX_HEADER_BYTES = 192;
export const MAX_PIECES = Math.ceil(ip.MAX_PACKET_BYTES / MIN_SEGMENT_BYTES);

/** Returns the segment size of a packet that the kernel merged or left unfinished; or a constant below. */
export type GsoLookup = (outer: Packet, inner: Packet) => number;
export const UNTOUCHED = 0;
export const UNKNOWN = -1;

/** Whether a whole TCP segment or UDP datagram has the sum of its pseudo-header where its checksum should be. */
export function hasPartialChecksum(packet: Packet): boolean {
  const { bytes, protocol, transportStart, end } = packet;
  const field = read16(bytes, transportStart + (protocol === UDP ? udp.CHECKSUM : tcp.CHECKSUM));
  return dataStart(packet) >= 0 && field === packet.pseudoHeaderSum(end - transportStart);
}

/** Splits in place, as the Segmenter does: a piece lasts only until the next call. */
export class Resplitter {
  /** Where the outer packet that `take` made lies. */
  start = 0;
  end = 0;
  private readonly outer = new Packet();
  private readonly inner = new Packet();
  private readonly segmenter = new Segmenter();
  private readonly outerHeader = allocate(MAX_HEADER_BYTES);
  private readonly sizes: SegmentSizes;

  /** `table` has TABLE_WORDS words, for the segment sizes. */
  constructor(
    table: Int32Array,
    private readonly lookUpGso: GsoLookup,
  ) {
    this.sizes = new SegmentSizes(table);
  }

  /** Returns false, and changes nothing, unless the outer packet is one that the kernel has merged. */
  begin(bytes: Uint8Array, start: number, end: number): boolean {
    const { outer, inner, sizes } = this;
    if (!outer.parse(bytes, start, end) || !inner.parse(bytes, outer.transportStart, end)) return false;
    if (outer.isFragment || outer.protocol !== (inner.version === 4 ? IPV4 : IPV6)) return false;
    const dataAt = dataStart(inner);
    if (dataAt < 0 || dataAt === end || dataAt - start > MAX_HEADER_BYTES) return false;

    const dataBytes = end - dataAt;
    const isTcp = inner.protocol === TCP;
    const unfinished = hasPartialChecksum(inner);
    if (isTcp) sizes.select(inner.flowHash(), read32(bytes, inner.transportStart + tcp.SEQUENCE), dataBytes);
    let size = unfinished || outer.length > ETHERNET_MTU ? this.lookUpGso(outer, inner) : UNTOUCHED;
    if (size === UNKNOWN)
      size = isTcp && !inner.checksumsValid() ? this.infer(dataAt, unfinished) : UNTOUCHED;
    if (size === UNTOUCHED) {
      if (isTcp) sizes.learn(dataBytes, tcp.hasAnyFlag(inner, tcp.PSH | tcp.FIN));
      return false;
    }

    if (inner.version === 4 && sum(bytes, inner.start, inner.payloadStart) !== VALID_SUM) return false;
    const minSize = Math.ceil(dataBytes / MAX_PIECES);
    if (size < minSize && !isTcp) return false;
    copy(bytes, start, inner.start, this.outerHeader, 0);
    return this.segmenter.begin(inner, end, Math.max(size, minSize), false);
  }

  /** Makes the next of the outer packets that crossed the link, or returns false after the last. */
  take(): boolean {
    const { outer, inner } = this;
    if (!this.segmenter.take(inner)) return false;
    const headerBytes = outer.transportStart - outer.start;
    this.start = inner.start - headerBytes;
    this.end = inner.end;
    copy(this.outerHeader, 0, headerBytes, outer.bytes, this.start);
    ip.seal(outer.bytes, this.start, this.end - this.start);
    return true;
  }

  /** Guesses the segment size when the lookup fails, for TCP whose checksum is wrong. */
  private infer(dataAt: number, unfinished: boolean): number {
    const { inner, outer } = this;
    if (tcp.hasAnyFlag(inner, tcp.SYN | tcp.RST | tcp.URG)) return UNTOUCHED;
    const usual = ETHERNET_MTU - (dataAt - outer.start);
    const size = this.sizes.guess(inner.end - dataAt, tcp.hasAnyFlag(inner, tcp.PSH | tcp.FIN), usual);
    return unfinished || this.checksumHoldsUpTo(dataAt + size) ? size : UNTOUCHED;
  }

  private checksumHoldsUpTo(end: number): boolean {
    const { inner } = this;
    const pseudo = inner.pseudoHeaderSum(end - inner.transportStart);
    return end < inner.end && fold(sum(inner.bytes, inner.transportStart, end) + pseudo) === VALID_SUM;
  }
}
