/** Splitting a TCP or UDP super-packet into the segments that a network card would have sent. */
import { allocate, copy, read16, read32, write16, write32 } from '../bytes.js';
import { fold, writeChecksum } from './checksum.js';
import * as ip from './ip.js';
import * as ipv4 from './ipv4.js';
import type { Packet } from './packet.js';
import { UDP } from './protocol.js';
import * as tcp from './tcp.js';
import * as udp from './udp.js';

/** Where the data starts, or -1 unless the packet is one whole TCP segment or UDP datagram. */
export function dataStart(packet: Packet): number {
  if (packet.protocol !== UDP) return tcp.dataStart(packet);
  const at = packet.transportStart + udp.HEADER_BYTES;
  return packet.isFragment || at > packet.end ? -1 : at;
}

/**
 * Splits in place, copying no data: each segment's headers are written over the tail of the one before.
 * So a segment lasts only until the next call, and the super-packet does not survive.
 */
export class Segmenter {
  private bytes: Uint8Array = new Uint8Array(0);
  private headers = allocate(128);
  private headerBytes = 0;
  private transportOffset = 0;
  private isUdp = false;
  private addressSum = 0;
  private segmentBytes = 0;
  private index = 0;
  private next = 0;
  private end = 0;

  /**
   * Returns false unless the packet is TCP or UDP. `end` may lie past `packet.end`, for a super-packet that is
   * too long for its length field. With `partial`, the checksum field holds the pseudo-header's sum,
   * which is then trusted over the addresses, since a routing header changes it.
   */
  begin(packet: Packet, end: number, segmentBytes: number, partial: boolean): boolean {
    const dataAt = dataStart(packet);
    if (dataAt < 0 || segmentBytes <= 0) return false;
    const { bytes, start, transportStart } = packet;
    this.bytes = bytes;
    this.headerBytes = dataAt - start;
    if (this.headers.length < this.headerBytes) this.headers = allocate(this.headerBytes);
    copy(bytes, start, dataAt, this.headers, 0);
    this.isUdp = packet.protocol === UDP;
    this.transportOffset = transportStart - start;
    this.addressSum = partial
      ? fold(read16(bytes, transportStart + tcp.CHECKSUM) + (fold(end - transportStart) ^ 0xffff))
      : packet.pseudoHeaderSum(0);
    this.segmentBytes = segmentBytes;
    this.index = 0;
    this.next = dataAt;
    this.end = end;
    return true;
  }

  /** Parses the next segment into `segment`, or returns false after the last. */
  take(segment: Packet): boolean {
    if (this.next >= this.end) return false;
    const { bytes, headers, headerBytes, index } = this;
    const start = this.next - headerBytes;
    const end = Math.min(this.next + this.segmentBytes, this.end);

    copy(headers, 0, headerBytes, bytes, start);
    if (headers[0] >> 4 === 4) {
      write16(bytes, start + ipv4.IDENTIFICATION, read16(headers, ipv4.IDENTIFICATION) + index);
    }
    ip.seal(bytes, start, end - start);
    if (this.isUdp) udp.seal(bytes, start + this.transportOffset, end, this.addressSum);
    else this.sealTcp(start + this.transportOffset, end);

    this.index++;
    this.next = end;
    return segment.parse(bytes, start, end);
  }

  private sealTcp(at: number, end: number): void {
    const { bytes, index } = this;
    write32(bytes, at + tcp.SEQUENCE, read32(bytes, at + tcp.SEQUENCE) + index * this.segmentBytes);
    if (index > 0) bytes[at + tcp.FLAGS] &= ~tcp.CWR;
    if (end < this.end) bytes[at + tcp.FLAGS] &= ~(tcp.FIN | tcp.PSH);
    writeChecksum(bytes, at, end, at + tcp.CHECKSUM, this.addressSum + end - at);
  }
}
