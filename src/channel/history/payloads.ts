/** The sender's choice for each payload of a frame: as it is, compressed alone, or in the frame's shared block. */
import { allocate, copy } from '../../bytes.js';
import { type Coder, LEVELS, type Level } from '../../codec/coder.js';
import { type ByteLog, MAX_SLIDING_BYTES } from '../../codec/sliding/byte-log.js';
import { SLIDING_CODECS, type SlidingCodec } from '../../codec/sliding/index.js';
import { Matcher, tokens } from '../../codec/sliding/matcher.js';
import type { Packet } from '../../wire/packet.js';
import { MAX_BUNDLE_PACKETS, type ChannelContext } from '../channel.js';
import { LONG_BYTES, looksCompressible } from '../skip.js';
import { TRIMMED_BYTES } from './format.js';
import type { Terms } from './greeting.js';
import type { Contents } from './unacked.js';

/** A shorter payload is too short for any match to save a byte. */
const MIN_SHARED_BYTES = 5;
/** Level `default` searches thoroughly up to this pace, and above it as `fast` does, so as to keep up with a quick link. */
const THOROUGH = { bytesPerMs: 3000, burstBytes: 64 << 10 };

/** The payloads of the frame that is being written. The thread's senders share it. */
export const section = {
  /** Those that go by themselves, in order, and then the shared block. */
  bytes: allocate(2 * MAX_SLIDING_BYTES),
  length: 0,
  /** For each packet: whether it is compressed, and how many of the bytes are its own. */
  coded: new Uint8Array(MAX_BUNDLE_PACKETS),
  ownBytes: new Int32Array(MAX_BUNDLE_PACKETS),
  /** Whether the shared block is compressed. */
  packed: false,
};
const block = allocate(MAX_SLIDING_BYTES);
const saved = new Int32Array(MAX_BUNDLE_PACKETS);

export class Payloads {
  private readonly codec: SlidingCodec | undefined;
  private matcher: Matcher | undefined;
  /** When the bytes so far would be done, at the THOROUGH pace. */
  private paidAt = -Infinity;

  constructor(
    private readonly terms: Terms,
    private readonly context: ChannelContext,
  ) {
    this.codec = terms.full && terms.association ? SLIDING_CODECS[terms.association.codec] : undefined;
  }

  get history(): ByteLog {
    return this.open().history;
  }

  /**
   * Fills `section`, and the contents' payload. A packet's payload is its last `lengths[i]` bytes, and may
   * resemble the history at `positions[i]`, unless that is 0.
   */
  pack(
    packets: readonly Packet[],
    lengths: Int32Array,
    positions: Int32Array,
    contents: Contents,
    now: number,
  ): void {
    const { count } = contents;
    contents.payloadBytes = 0;
    const blockBytes = this.codec ? this.share(packets, lengths, positions, contents, now, this.codec) : 0;
    section.length = 0;
    for (let i = 0; i < count; i++) {
      if (this.codec === undefined) section.ownBytes[i] = this.compressAlone(packets[i], lengths[i]);
      else section.ownBytes[i] = section.coded[i] ? 0 : -1;
      section.coded[i] = Number(section.ownBytes[i] >= 0);
      if (!section.coded[i]) {
        const { bytes, end } = packets[i];
        copy(bytes, end - lengths[i], end, section.bytes, section.length);
        section.ownBytes[i] = lengths[i];
      }
      section.length += section.ownBytes[i];
    }
    const from = section.packed ? 0 : contents.payloadAt;
    copy(section.packed ? block : contents.payload, from, from + blockBytes, section.bytes, section.length);
    section.length += blockBytes;
  }

  private open(): Matcher {
    return (this.matcher ??= new Matcher(
      (this.codec as SlidingCodec).reachBytes,
      this.terms.association?.dictionary?.content,
    ));
  }

  /** Undefined while `level: auto` has no time to spare. */
  private level(): Level | undefined {
    const { level } = this.context.codecs.policy;
    return level === 'auto' ? LEVELS[this.context.compressor.effort - 1] : level;
  }

  private affordableLevel(level: Level, bytes: number, now: number): Level {
    if (level !== 'default') return level;
    const burstMs = THOROUGH.burstBytes / THOROUGH.bytesPerMs;
    this.paidAt = Math.min(Math.max(this.paidAt, now) + bytes / THOROUGH.bytesPerMs, now + 2 * burstMs);
    return this.paidAt - now > burstMs ? 'fast' : level;
  }

  /** A long payload that looks random must first compress alone, which is far quicker to find out. */
  private mayGain(packet: Packet, length: number): boolean {
    const { codecs, compressor } = this.context;
    if (!compressor.skips.shouldTry(packet)) return false;
    if (length < LONG_BYTES || looksCompressible(packet)) return true;
    const coder = codecs.coders[compressor.effort] as Coder;
    if (coder.compress(packet.bytes, packet.end - length, packet.end, block, 0, length) >= 0) return true;
    compressor.skips.report(packet, 0);
    return false;
  }

  /** Returns the bytes written to the section, or -1. */
  private compressAlone(packet: Packet, length: number): number {
    const { codecs, compressor } = this.context;
    const { threshold, adaptive } = codecs.policy;
    const coder = codecs.coders[compressor.effort];
    if (!coder || packet.length < threshold || length < MIN_SHARED_BYTES) return -1;
    if (adaptive && !compressor.skips.shouldTry(packet)) return -1;
    const at = section.length;
    const written = coder.compress(
      packet.bytes,
      packet.end - length,
      packet.end,
      section.bytes,
      at,
      at + length - 1,
    );
    if (adaptive) compressor.skips.report(packet, written < 0 ? 0 : length - written);
    return written;
  }

  /** Chooses the payloads for the shared block, and returns its size. */
  private share(
    packets: readonly Packet[],
    lengths: Int32Array,
    positions: Int32Array,
    contents: Contents,
    now: number,
    codec: SlidingCodec,
  ): number {
    const { adaptive } = this.context.codecs.policy;
    const { skips } = this.context.compressor;
    const level = this.level();
    for (let i = 0; i < contents.count; i++) {
      const worthTrying = level !== undefined && lengths[i] >= MIN_SHARED_BYTES;
      section.coded[i] = Number(worthTrying && (!adaptive || this.mayGain(packets[i], lengths[i])));
    }
    let total = this.gather(packets, lengths, contents.count);
    if (total === 0) return 0;
    const limit = total + TRIMMED_BYTES - 1;
    const quick = contents.count === 1 && total >= LONG_BYTES ? this.quickCoder() : undefined;
    const tokenCount = quick
      ? 0
      : this.parse(
          total,
          lengths,
          positions,
          contents.count,
          this.affordableLevel(level as Level, total, now),
        );
    const { bytes, end } = this.history;
    let size = quick
      ? quick.compress(bytes, end, end + total, block, 0, limit)
      : codec.write(tokenCount, block, 0, limit);
    for (const min = Math.max(size - TRIMMED_BYTES, 1); size > min && block[size - 1] === 0;) size--;
    section.packed = size > 0 && size < total;
    if (!section.packed) size = total;
    if (adaptive) {
      apportion(total - size, tokenCount, lengths, contents.count);
      for (let i = 0; i < contents.count; i++) if (section.coded[i]) skips.report(packets[i], saved[i]);
    }
    if (!section.packed) {
      // A short payload joins the history even if it did not compress, since later ones like it then will.
      for (let i = 0; i < contents.count; i++) if (lengths[i] >= LONG_BYTES) section.coded[i] = 0;
      size = total = this.gather(packets, lengths, contents.count);
    }
    contents.payload = this.history.bytes;
    contents.payloadAt = this.history.end;
    contents.payloadBytes = total;
    return size;
  }

  /** Finds the shared block's matches, and returns the number of its tokens. */
  private parse(
    total: number,
    lengths: Int32Array,
    positions: Int32Array,
    count: number,
    level: Level,
  ): number {
    for (let i = 0, offset = 0; i < count; offset += section.coded[i] * lengths[i++])
      if (section.coded[i] && positions[i] !== 0) this.open().hint(offset, positions[i] - 1);
    return this.open().parse(total, level);
  }

  /**
   * While `level: auto` is short of time, a long payload makes a block that refers to no history. That takes a third
   * of the time, and a few percent more bytes. With a dictionary, the coder's references would miss.
   */
  private quickCoder(): Coder | undefined {
    const { codecs, compressor } = this.context;
    const isBusy = codecs.policy.level === 'auto' && this.level() === 'fast';
    return isBusy && !this.terms.association?.dictionary ? codecs.coders[compressor.effort] : undefined;
  }

  /** Lays the chosen payloads end to end, just past the history, and returns their bytes. */
  private gather(packets: readonly Packet[], lengths: Int32Array, count: number): number {
    let total = 0;
    for (let i = 0; i < count; i++) {
      if (!section.coded[i]) continue;
      const { bytes, end } = packets[i];
      copy(bytes, end - lengths[i], end, this.history.bytes, this.history.end + total);
      total += lengths[i];
    }
    return total;
  }
}

/** Sets what each payload saved. In a bundle that is judged by its matches, which cost about three bytes each. */
function apportion(savedBytes: number, tokenCount: number, lengths: Int32Array, count: number): void {
  if (count === 1) return void (saved[0] = savedBytes);
  for (let i = 0, next = 0, left = 0; i < count; i++) {
    if (!section.coded[i]) continue;
    left += lengths[i];
    saved[i] = left < lengths[i] ? lengths[i] - Math.max(left, 0) : 0;
    for (; left > 0 && next < tokenCount; next++) {
      const length = tokens[next] >> 16;
      left -= length || 1;
      if (length > 0) saved[i] += length - 3;
    }
  }
}
