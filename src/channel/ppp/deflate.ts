/**
 * PPP Deflate (RFC 1979): one DEFLATE stream across all packets, flushed after each.
 *
 *     | 00 fd | sequence: 2 bytes | the compressed protocol field and data, less the final 00 00 ff ff |
 */
import { read16 } from '../../bytes.js';
import type { Level } from '../../codec/coder.js';
import { type Stream, createDeflateStream, createInflateStream } from '../../codec/deflate-stream.js';
import {
  PendingResets,
  type PppCompressor,
  type Reset,
  type TimedDecompressor,
  checkRange,
} from './compression.js';
import {
  COMPRESSED,
  type PppPacket,
  emitPacket,
  isCompressed,
  isCompressible,
  parsePacket,
  prepend,
  uint16,
} from './frame.js';
import { MAX_WINDOW_BITS, MIN_WINDOW_BITS } from './settings.js';

const SEQUENCE_BYTES = 2;
const FLUSH_TAIL = Uint8Array.of(0x00, 0x00, 0xff, 0xff);
const HISTORY_NUMBER = 1;

export interface PppDeflateOptions {
  /** The window that the peer granted, as a power of two from 9 to 15. The default is 15. */
  window?: number;
  level?: Level;
}

export class PppDeflateCompressor implements PppCompressor {
  private readonly stream: Stream;
  private sequence = 0;
  private needsReset = true;

  constructor({ window = MAX_WINDOW_BITS, level = 'default' }: PppDeflateOptions = {}) {
    checkRange('a window', window, MIN_WINDOW_BITS, MAX_WINDOW_BITS);
    this.stream = createDeflateStream(level, window);
  }

  compress(packet: PppPacket): PppPacket {
    if (!isCompressible(packet.protocol)) return packet;
    const sequence = this.sequence++ & 0xffff;
    const flushed = this.stream(emitPacket(packet, true), this.needsReset);
    this.needsReset = flushed === undefined;
    // A packet that goes native stays in the history; the receiver adds it to its own.
    if (!flushed || SEQUENCE_BYTES + flushed.length - FLUSH_TAIL.length >= packet.data.length) return packet;
    return { protocol: COMPRESSED, data: prepend(uint16(sequence), flushed.subarray(0, -FLUSH_TAIL.length)) };
  }

  /** The receiver will add the packet to its history, so ours must restart to stay consistent with it. */
  bypass({ protocol }: PppPacket): void {
    if (!isCompressible(protocol)) return;
    this.sequence++;
    this.needsReset = true;
  }

  reset(): boolean {
    this.sequence = 0;
    this.needsReset = true;
    return true;
  }
}

export class PppDeflateDecompressor implements TimedDecompressor {
  private readonly stream = createInflateStream();
  private readonly resets = new PendingResets();
  private resetIdentifier = -1;
  private sequence = 0;
  private needsReset = true;

  get wakeAt(): number {
    return this.resets.wakeAt;
  }

  get resetTries(): number {
    return this.resets.maxTries;
  }

  decompress(packet: PppPacket): PppPacket | undefined {
    const inSync = !this.resets.has(HISTORY_NUMBER);
    if (!isCompressed(packet.protocol)) {
      if (inSync && isCompressible(packet.protocol)) this.inflate(storedBlock(emitPacket(packet, true)));
      return packet;
    }
    const { data } = packet;
    const expected = inSync && data.length > SEQUENCE_BYTES && read16(data, 0) === this.sequence;
    const plain = expected && this.inflate(Buffer.concat([data.subarray(SEQUENCE_BYTES), FLUSH_TAIL]));
    const restored = plain ? parsePacket(Buffer.from(plain)) : undefined;
    if (restored === undefined) this.distrust();
    return restored;
  }

  distrust(): void {
    if (!this.resets.has(HISTORY_NUMBER))
      this.resetIdentifier = this.resets.add(HISTORY_NUMBER, new Uint8Array(0));
  }

  resetRequests(now: number, roundTripMs?: number): Reset[] {
    return this.resets.due(now, roundTripMs);
  }

  /** A repeated request resets the sender again, so every Ack to it counts (RFC 1962, section 3.1). */
  acknowledge({ identifier }: Reset): void {
    if (identifier !== this.resetIdentifier) return;
    this.resets.settle(HISTORY_NUMBER);
    this.sequence = 0;
    this.needsReset = true;
  }

  private inflate(input: Uint8Array): Uint8Array | undefined {
    const plain = this.stream(input, this.needsReset);
    this.needsReset = false;
    this.sequence = (this.sequence + 1) & 0xffff;
    return plain;
  }
}

/** Inflating this adds the bytes to the history (RFC 1979, "Data Expansion"). */
function storedBlock(bytes: Uint8Array): Uint8Array {
  const length = uint16(bytes.length).reverse();
  return prepend([0, ...length, ...length.map((byte) => byte ^ 0xff)], bytes);
}
