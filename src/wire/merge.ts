/**
 * Merging consecutive TCP segments into one super-packet for the TUN device, so that the kernel handles
 * them once. The kernel does not check a super-packet's checksum, so each segment's is verified here first.
 */
import { copy, equal, read16, read32, write16 } from '../bytes.js';
import * as ip from './ip.js';
import * as ipv4 from './ipv4.js';
import * as ipv6 from './ipv6.js';
import { Packet } from './packet.js';
import * as tcp from './tcp.js';
import * as virtio from './virtio.js';

/** Returns the header length of a segment that may be merged; otherwise 0. */
function mergeableHeaderBytes(packet: Packet): number {
  const dataStart = tcp.dataStart(packet);
  const noOptions = packet.transportStart - packet.start === ip.headerBytes(packet.version);
  if (dataStart < 0 || dataStart === packet.end || !noOptions) return 0;
  const flags = packet.bytes[packet.transportStart + tcp.FLAGS];
  return (flags & ~tcp.PSH) === tcp.ACK ? dataStart - packet.start : 0;
}

function agree(a: Packet, b: Packet, from: number, to: number): boolean {
  return equal(a.bytes, a.start + from, b.bytes, b.start + from, to - from);
}

/** Whether the headers agree in all but lengths, checksums, identification, sequence number and PSH. */
function headersAgree(a: Packet, b: Packet, headerBytes: number): boolean {
  const at = a.transportStart - a.start;
  const ipAgrees =
    a.version === 4
      ? agree(a, b, 0, ipv4.TOTAL_LENGTH) && agree(a, b, ipv4.FRAGMENTATION, ipv4.CHECKSUM)
      : agree(a, b, 0, ipv6.PAYLOAD_LENGTH) && agree(a, b, ipv6.NEXT_HEADER, ipv6.SOURCE);
  return (
    ipAgrees &&
    agree(a, b, a.sourceAt - a.start, at + tcp.SEQUENCE) &&
    agree(a, b, at + tcp.ACKNOWLEDGEMENT, at + tcp.FLAGS) &&
    agree(a, b, at + tcp.WINDOW, at + tcp.CHECKSUM) &&
    agree(a, b, at + tcp.URGENT_POINTER, headerBytes)
  );
}

/** Grows the last packet of a batch. The caller leaves MAX_PACKET_BYTES of room from where that starts. */
export class Merger {
  /** Where the packet now ends. */
  end = 0;
  private readonly first = new Packet();
  private headerBytes = 0;
  private segments = 0;
  private open = false;

  /** Writes a packet, after a virtio header at `at`. */
  begin(packet: Packet, target: Uint8Array, at: number): void {
    const start = at + virtio.HEADER_BYTES;
    virtio.emitPlain(target, at);
    copy(packet.bytes, packet.start, packet.end, target, start);
    this.end = start + packet.length;
    this.segments = 1;
    this.headerBytes = mergeableHeaderBytes(packet);
    this.open =
      this.headerBytes > 0 && this.first.parse(target, start, this.end) && !tcp.hasAnyFlag(packet, tcp.PSH);
  }

  /** Adds the segment's data if it continues the packet. */
  append(segment: Packet): boolean {
    const { first, headerBytes } = this;
    if (!this.open || segment.length > first.length || mergeableHeaderBytes(segment) !== headerBytes)
      return false;
    const dataBytes = segment.length - headerBytes;
    if (this.end + dataBytes - first.start > ip.MAX_PACKET_BYTES || !this.continues(segment)) return false;
    if (!segment.checksumsValid() || (this.segments === 1 && !first.checksumsValid())) return false;

    copy(segment.bytes, segment.start + headerBytes, segment.end, first.bytes, this.end);
    this.end += dataBytes;
    this.segments++;
    if (tcp.hasAnyFlag(segment, tcp.PSH)) first.bytes[first.transportStart + tcp.FLAGS] |= tcp.PSH;
    this.open = segment.length === first.length && !tcp.hasAnyFlag(segment, tcp.PSH);
    return true;
  }

  /** Updates the headers, and describes the super-packet so that the kernel can split it again. */
  finish(): void {
    const merged = this.segments > 1;
    this.open = false;
    this.segments = 0;
    if (!merged) return;
    const { bytes, start, transportStart, version, length } = this.first;
    const at = start - virtio.HEADER_BYTES;
    ip.seal(bytes, start, this.end - start);
    write16(bytes, transportStart + tcp.CHECKSUM, this.first.pseudoHeaderSum(this.end - transportStart));
    const { headerBytes } = this;
    virtio.emitOffloaded(bytes, at, version, transportStart - start, headerBytes, length - headerBytes);
  }

  private continues(segment: Packet): boolean {
    const { first } = this;
    const sequence = read32(first.bytes, first.transportStart + tcp.SEQUENCE);
    const expected = (sequence + this.end - first.start - this.headerBytes) | 0;
    if (read32(segment.bytes, segment.transportStart + tcp.SEQUENCE) !== expected) return false;
    if (!headersAgree(first, segment, this.headerBytes)) return false;
    // Splitting numbers the segments in turn, which matters only where they may yet be fragmented.
    const identification = (read16(first.bytes, first.start + ipv4.IDENTIFICATION) + this.segments) & 0xffff;
    return (
      segment.dontFragment || read16(segment.bytes, segment.start + ipv4.IDENTIFICATION) === identification
    );
  }
}
