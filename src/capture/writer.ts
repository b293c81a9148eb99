/** Writes frames as pcap or pcapng, with nanosecond times. */
import { closeSync, openSync, writeSync } from 'node:fs';
import { codeOf, fileFault } from '../errors.js';
import * as formats from './formats.js';
import type { Format, Frame } from './formats.js';
import { RAW_IP } from './link.js';

const SNAP_LENGTH = 262_144;
const FLUSH_BYTES = 1 << 16;
const STANDARD_OUTPUT = 1;

function words(...values: number[]): Buffer {
  const bytes = Buffer.alloc(4 * values.length);
  values.forEach((value, i) => bytes.writeUInt32LE(value >>> 0, 4 * i));
  return bytes;
}

function block(type: number, ...parts: Uint8Array[]): Buffer {
  const body = Buffer.concat(parts);
  const padding = Buffer.alloc(-body.length & 3);
  const length = 12 + body.length + padding.length;
  return Buffer.concat([words(type, length), body, padding, words(length)]);
}

/** The file is made at the first write, so that a refused input leaves an earlier one alone. */
export class CaptureWriter {
  private fd: number | undefined;
  private readonly linkTypes: number[] = [];
  private pending: Buffer[] = [];
  private pendingBytes = 0;

  /** `file` is a path, or `-` for standard output. */
  constructor(private readonly file: string) {}

  write({ linkType, bytes, originalLength, seconds, nanoseconds }: Frame, format: Format): void {
    const index = this.describe(linkType, format);
    if (format === 'pcap')
      return this.put(Buffer.concat([words(seconds, nanoseconds, bytes.length, originalLength), bytes]));
    const ticks = BigInt.asUintN(64, BigInt(seconds) * 10n ** 9n + BigInt(nanoseconds));
    const header = words(
      index,
      Number(ticks >> 32n),
      Number(ticks & 0xffffffffn),
      bytes.length,
      originalLength,
    );
    this.put(block(formats.ENHANCED_PACKET_BLOCK, header, bytes));
  }

  close(format: Format): void {
    if (this.linkTypes.length === 0) this.describe(RAW_IP, format);
    this.flush();
    if (this.fd !== undefined && this.fd !== STANDARD_OUTPUT) closeSync(this.fd);
  }

  /** Returns the number of the link type's interface. A pcap input has only one. */
  private describe(linkType: number, format: Format): number {
    if (this.linkTypes.includes(linkType)) return this.linkTypes.indexOf(linkType);
    if (format === 'pcap') {
      this.put(words(formats.PCAP_NANOSECONDS, 2 | (4 << 16), 0, 0, SNAP_LENGTH, linkType));
    } else {
      if (this.linkTypes.length === 0)
        this.put(block(formats.SECTION_BLOCK, words(formats.BYTE_ORDER_MAGIC, 1, -1, -1)));
      this.put(
        block(
          formats.INTERFACE_BLOCK,
          words(linkType, SNAP_LENGTH, formats.TIMESTAMP_RESOLUTION | (1 << 16), 9, 0),
        ),
      );
    }
    return this.linkTypes.push(linkType) - 1;
  }

  private put(bytes: Buffer): void {
    this.pending.push(bytes);
    if ((this.pendingBytes += bytes.length) >= FLUSH_BYTES) this.flush();
  }

  private flush(): void {
    let bytes = Buffer.concat(this.pending);
    [this.pending, this.pendingBytes] = [[], 0];
    while (bytes.length > 0) {
      try {
        this.fd ??= this.file === '-' ? STANDARD_OUTPUT : openSync(this.file, 'w');
        bytes = bytes.subarray(writeSync(this.fd, bytes));
      } catch (error) {
        if (codeOf(error) !== 'EAGAIN')
          throw new Error(`cannot write ${this.file}: ${fileFault(error)}`, { cause: error });
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5); // a full pipe
      }
    }
  }
}
