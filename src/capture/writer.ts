/** Writes frames as pcap or pcapng, with nanosecond times. */
import * as formats from './formats.js';
import type { Format, Frame } from './formats.js';
import { RAW_IP } from './link.js';

const SNAP_LENGTH = 262_144;
const FLUSH_BYTES = 1 << 16;

export class CaptureWriter {
  private readonly linkTypes: number[] = [];
  /** Follows the first frame's file, since some link headers are in their file's byte order. */
  private bigEndian = false;
  private pending: Buffer[] = [];
  private pendingBytes = 0;

  constructor(private readonly output: { write(bytes: Uint8Array): void }) {}

  write(frame: Frame, format: Format): void {
    const { linkType, bytes, originalLength, seconds, nanoseconds, bigEndian = false } = frame;
    if (this.linkTypes.length === 0) this.bigEndian = bigEndian;
    const index = this.describe(linkType, format);
    if (format === 'pcap')
      return this.put(Buffer.concat([this.words(seconds, nanoseconds, bytes.length, originalLength), bytes]));
    const ticks = BigInt.asUintN(64, BigInt(seconds) * 10n ** 9n + BigInt(nanoseconds));
    const [high, low] = [Number(ticks >> 32n), Number(ticks & 0xffffffffn)];
    const header = this.words(index, high, low, bytes.length, originalLength);
    this.putBlock(formats.ENHANCED_PACKET_BLOCK, header, bytes);
  }

  flush(): void {
    if (this.pendingBytes > 0) this.output.write(Buffer.concat(this.pending));
    [this.pending, this.pendingBytes] = [[], 0];
  }

  close(format: Format): void {
    if (this.linkTypes.length === 0) this.describe(RAW_IP, format);
    this.flush();
  }

  /** Returns the number of the link type's interface. A pcap input has only one. */
  private describe(linkType: number, format: Format): number {
    if (this.linkTypes.includes(linkType)) return this.linkTypes.indexOf(linkType);
    if (format === 'pcap') {
      this.put(this.words(formats.PCAP_NANOSECONDS, this.halves(2, 4), 0, 0, SNAP_LENGTH, linkType));
    } else {
      if (this.linkTypes.length === 0)
        this.putBlock(formats.SECTION_BLOCK, this.words(formats.BYTE_ORDER_MAGIC, this.halves(1, 0), -1, -1));
      const resolution = this.halves(formats.TIMESTAMP_RESOLUTION, 1);
      const head = this.words(this.halves(linkType, 0), SNAP_LENGTH, resolution);
      this.putBlock(formats.INTERFACE_BLOCK, head, Buffer.of(9, 0, 0, 0), this.words(0)); // nine digits
    }
    return this.linkTypes.push(linkType) - 1;
  }

  /** Packs two 16-bit fields into a word, in the file's byte order. */
  private halves(first: number, second: number): number {
    return this.bigEndian ? (first << 16) | second : first | (second << 16);
  }

  private words(...values: number[]): Buffer {
    const bytes = Buffer.alloc(4 * values.length);
    values.forEach((value, i) => bytes.writeUInt32LE(value >>> 0, 4 * i));
    return this.bigEndian ? bytes.swap32() : bytes;
  }

  private putBlock(type: number, ...parts: Uint8Array[]): void {
    const body = Buffer.concat(parts);
    const padding = Buffer.alloc(-body.length & 3);
    const length = 12 + body.length + padding.length;
    this.put(Buffer.concat([this.words(type, length), body, padding, this.words(length)]));
  }

  private put(bytes: Buffer): void {
    this.pending.push(bytes);
    if ((this.pendingBytes += bytes.length) >= FLUSH_BYTES) this.flush();
  }
}
