/**
 * DEFLATE for packets that a dictionary makes short. We write it ourselves,
 * because zlib can only take a dictionary by indexing it again or by copying a quarter of a megabyte of
 * state, and either costs several times what compressing 100 bytes does.
 *
 * Output this short never repays a Huffman table of its own, so it is one block in the fixed codes
 * (RFC 1951, section 3.2.6). Their costs are known, so the parse is a shortest path, as in LZS's `best`.
 */
import { allocate, copy } from '../bytes.js';
import { DOES_NOT_FIT, type Level } from './coder.js';
import * as codes from './deflate-codes.js';

/** A packet up to this size is never worth handing to zlib. */
export const ALWAYS_SHORT_BYTES = 160;
/** Past this much output, dynamic Huffman codes start to pay, and a longer packet is left to zlib. */
const MAX_OUTPUT_BYTES = 192;
const MAX_INPUT_BYTES = 2048;

// Local constants, which the compiler folds; it reloads an import at every use.
const { END_OF_BLOCK, MAX_MATCH_BYTES, MIN_MATCH_BYTES, WINDOW_BYTES, FIXED_SYMBOLS, FIXED_DISTANCES } =
  codes;
const { distanceExtraBits, distanceSymbol, lengthExtraBits, lengthSymbol } = codes;
const FINAL_FIXED_BLOCK = (0b011 << 5) | 3;

/** Appends the low `count` bits of `value` to a code. */
function withExtra(code: number, value: number, count: number): number {
  return code + (((value & ((1 << count) - 1)) << (code & 31)) << 5) + count;
}

const LENGTH_CODES = Int32Array.from({ length: MAX_MATCH_BYTES + 1 }, (_, length) =>
  length < MIN_MATCH_BYTES
    ? 0
    : withExtra(FIXED_SYMBOLS[lengthSymbol(length)], length - MIN_MATCH_BYTES, lengthExtraBits(length)),
);

function distanceCode(distance: number): number {
  return withExtra(FIXED_DISTANCES[distanceSymbol(distance)], distance - 1, distanceExtraBits(distance));
}

const DEPTHS = { fast: 2, default: 8, best: 64 };
const HASH_BITS = 15;
const PACKET_HASH_BITS = 9;

/** For each position in the packet: the fewest bits that reach it, and that path's last `distance << 9 | length`. */
const costs = new Int32Array(MAX_INPUT_BYTES + 2);
const lastTokens = new Int32Array(MAX_INPUT_BYTES + 1);
const path = new Int32Array(MAX_INPUT_BYTES);
/** The last position in the packet with each hash, or 0. */
const packetHeads = new Uint16Array(1 << PACKET_HASH_BITS);

/** Hash chains over the dictionary. Position 0 is not part of it, and ends every chain. */
class Chains {
  readonly heads = new Uint16Array(1 << HASH_BITS);
  readonly links = new Uint16Array(WINDOW_BYTES + 1);

  add(hash: number, position: number): void {
    this.links[position] = this.heads[hash];
    this.heads[hash] = position;
  }
}

export class ShortDeflater {
  /** A spare byte, the dictionary, and from `base` the packet. */
  private readonly bytes = allocate(1 + WINDOW_BYTES + MAX_INPUT_BYTES + 8);
  private readonly view = this.bytes.view;
  private readonly base: number;
  /** Chains by the first three bytes, and by six, which finds long matches however common their start. */
  private readonly short = new Chains();
  private readonly long = new Chains();
  private readonly depth: number;
  private readonly thorough: boolean;

  constructor(dictionary: Uint8Array, level: Level) {
    this.bytes.set(dictionary, 1);
    this.base = 1 + dictionary.length;
    this.depth = DEPTHS[level];
    this.thorough = level === 'best';
    for (let position = 1; position + MIN_MATCH_BYTES <= this.base; position++) {
      this.short.add(this.shortHash(position), position);
      this.long.add(this.longHash(position), position);
    }
  }

  /** Returns DOES_NOT_FIT also for a packet that does not come out short. */
  compress(
    source: Uint8Array,
    start: number,
    end: number,
    target: Uint8Array,
    at: number,
    limit: number,
  ): number {
    const length = end - start;
    if (length > MAX_INPUT_BYTES) return DOES_NOT_FIT;
    copy(source, start, end, this.bytes, this.base);
    this.view.setInt32(this.base + length, 0); // so that the output does not depend on an earlier packet
    const framing = (FINAL_FIXED_BLOCK & 31) + (FIXED_SYMBOLS[END_OF_BLOCK] & 31);
    const maxBits = 8 * Math.min(limit - at, MAX_OUTPUT_BYTES) - framing;
    return this.parse(length, maxBits) ? this.write(length, target, at) : DOES_NOT_FIT;
  }

  private shortHash(position: number): number {
    return Math.imul(this.view.getInt32(position, true), 0x9e3779 << 8) >>> (32 - HASH_BITS);
  }

  private longHash(position: number): number {
    const rest = Math.imul(this.view.getUint16(position + 4, true), 0x85ebca6b);
    return (Math.imul(this.view.getInt32(position, true), 0x9e3779b1) + rest) >>> (32 - HASH_BITS);
  }

  private parse(length: number, maxBits: number): boolean {
    const { bytes, base, short, long, depth } = this;
    costs.fill(0x3fffffff, 1, length + 2);
    packetHeads.fill(0);
    let furthest = 0;
    for (let i = 0; i < length; i++) {
      const position = base + i;
      const hash = this.shortHash(position);
      const slot = hash >> (HASH_BITS - PACKET_HASH_BITS);
      const own = packetHeads[slot];
      packetHeads[slot] = position;
      if (costs[i] > maxBits && i >= furthest) return false;
      // Inside a match the next position costs no more to reach, so searching from here seldom gains.
      if (costs[i + 1] <= costs[i] && !this.thorough) continue;
      offer(i, 1, 0, FIXED_SYMBOLS[bytes[position]] & 31);

      const max = Math.min(length - i, MAX_MATCH_BYTES);
      let longest = this.offerMatch(i, own, MIN_MATCH_BYTES - 1, max);
      longest = this.offerChain(i, short, hash, (depth + 1) >> 1, longest, max);
      if (longest >= MIN_MATCH_BYTES)
        longest = this.offerChain(i, long, this.longHash(position), depth, longest, max);
      if (longest >= MIN_MATCH_BYTES) furthest = Math.max(furthest, i + longest);
    }
    return costs[length] <= maxBits;
  }

  private offerChain(
    i: number,
    { heads, links }: Chains,
    hash: number,
    depth: number,
    longest: number,
    max: number,
  ): number {
    for (let candidate = heads[hash]; candidate !== 0 && depth > 0 && longest < max; depth--) {
      longest = this.offerMatch(i, candidate, longest, max);
      candidate = links[candidate];
    }
    return longest;
  }

  /** Offers those lengths of a match that no nearer one covered, and returns the longest so far. */
  private offerMatch(i: number, candidate: number, covered: number, max: number): number {
    const { bytes, view } = this;
    const position = this.base + i;
    const distance = position - candidate;
    if (
      bytes[candidate + covered] !== bytes[position + covered] ||
      candidate === 0 ||
      distance > WINDOW_BYTES
    )
      return covered;
    let longest = 0;
    while (longest < max && view.getInt32(candidate + longest) === view.getInt32(position + longest))
      longest += 4;
    longest += Math.clz32(view.getInt32(candidate + longest) ^ view.getInt32(position + longest)) >> 3;
    longest = Math.min(longest, max);

    const distanceBits = distanceCode(distance) & 31;
    for (let length = covered + 1; length <= longest; length++) {
      offer(i, length, distance, distanceBits + (LENGTH_CODES[length] & 31));
    }
    return Math.max(covered, longest);
  }

  private write(length: number, target: Uint8Array, start: number): number {
    // The path is known from its end, so the codes are gathered backwards.
    let count = 0;
    path[count++] = FIXED_SYMBOLS[END_OF_BLOCK];
    for (let i = length; i > 0; i -= lastTokens[i] & 511) {
      const distance = lastTokens[i] >> 9;
      if (distance > 0) path[count++] = distanceCode(distance);
      path[count++] =
        distance > 0 ? LENGTH_CODES[lastTokens[i] & 511] : FIXED_SYMBOLS[this.bytes[this.base + i - 1]];
    }
    path[count++] = FINAL_FIXED_BLOCK;

    let at = start;
    let pending = 0;
    let pendingBits = 0;
    while (count > 0) {
      pending |= (path[--count] >> 5) << pendingBits;
      for (pendingBits += path[count] & 31; pendingBits >= 8; pendingBits -= 8, pending >>= 8)
        target[at++] = pending;
    }
    if (pendingBits > 0) target[at++] = pending;
    return at - start;
  }
}

function offer(i: number, length: number, distance: number, bits: number): void {
  if (costs[i] + bits >= costs[i + length]) return;
  costs[i + length] = costs[i] + bits;
  lastTokens[i + length] = (distance << 9) | length;
}
