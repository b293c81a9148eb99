/**
 * DEFLATE for packets that a dictionary makes short. This is the one place where we write DEFLATE ourselves,
 * because zlib can only take a dictionary by indexing it again or by copying a quarter of a megabyte of
 * state, and either costs several times what compressing 100 bytes does.
 *
 * Output this short never repays a Huffman table of its own, so it is one block in the fixed codes
 * (RFC 1951, section 3.2.6). Their costs are known, so the parse is a shortest path, as in LZS's `best`.
 */
import { allocate, copy } from '../bytes.js';
import { DOES_NOT_FIT, type Level } from './coder.js';

/** A packet up to this size is never worth handing to zlib. */
export const ALWAYS_SHORT_BYTES = 160;
/** Past this much output, a table of its own starts to pay, and a longer packet is left to zlib. */
const MOST_OUTPUT_BYTES = 192;
const MOST_INPUT_BYTES = 2048;

const SHORTEST_MATCH = 3;
const LONGEST_MATCH = 258;
const WINDOW_BYTES = 32768;
const END_OF_BLOCK = 256;
const FINAL_FIXED_BLOCK = (0b011 << 5) | 3;

// Codes are kept as `bits << 5 | count`, with the first bit to send lowest.
function huffman(code: number, count: number): number {
  let reversed = 0;
  for (let bit = 0; bit < count; bit++) reversed |= ((code >> bit) & 1) << (count - 1 - bit);
  return (reversed << 5) | count;
}

function withExtra(code: number, extra: number, count: number): number {
  return code + ((extra << (code & 31)) << 5) + count;
}

const SYMBOL_CODES = Int32Array.from({ length: 288 }, (_, symbol) => {
  if (symbol < 144) return huffman(0x30 + symbol, 8);
  if (symbol < 256) return huffman(0x190 + symbol - 144, 9);
  return symbol < 280 ? huffman(symbol - 256, 7) : huffman(0xc0 + symbol - 280, 8);
});

const LENGTH_CODES = Int32Array.from({ length: LONGEST_MATCH + 1 }, (_, length) => {
  if (length === LONGEST_MATCH) return SYMBOL_CODES[285];
  const value = Math.max(length - SHORTEST_MATCH, 0);
  const extra = Math.max(29 - Math.clz32(value), 0);
  return withExtra(SYMBOL_CODES[257 + 4 * extra + (value >> extra)], value & ((1 << extra) - 1), extra);
});

const DISTANCE_SYMBOLS = Int32Array.from({ length: 30 }, (_, symbol) => huffman(symbol, 5));

function distanceCode(distance: number): number {
  const extra = Math.max(30 - Math.clz32(distance - 1), 0);
  return withExtra(
    DISTANCE_SYMBOLS[2 * extra + ((distance - 1) >> extra)],
    (distance - 1) & ((1 << extra) - 1),
    extra,
  );
}

const DEPTHS = { fast: 2, default: 8, best: 64 };
const HASH_BITS = 15;
const PACKET_HASH_BITS = 9;

/** For each position in the packet: the fewest bits that reach it, and that path's last `distance << 9 | length`. */
const costs = new Int32Array(MOST_INPUT_BYTES + 2);
const arrivals = new Int32Array(MOST_INPUT_BYTES + 1);
const path = new Int32Array(MOST_INPUT_BYTES);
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
  private readonly bytes = allocate(1 + WINDOW_BYTES + MOST_INPUT_BYTES + 8);
  private readonly view = this.bytes.view;
  private readonly base: number;
  /** By the first three bytes, and by six, which finds long matches however common their start. */
  private readonly short = new Chains();
  private readonly long = new Chains();
  private readonly depth: number;
  private readonly thorough: boolean;

  constructor(dictionary: Uint8Array, level: Level) {
    this.bytes.set(dictionary, 1);
    this.base = 1 + dictionary.length;
    this.depth = DEPTHS[level];
    this.thorough = level === 'best';
    for (let position = 1; position + SHORTEST_MATCH <= this.base; position++) {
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
    if (length > MOST_INPUT_BYTES) return DOES_NOT_FIT;
    copy(source, start, end, this.bytes, this.base);
    this.view.setInt32(this.base + length, 0); // so that the output does not depend on an earlier packet
    const framing = (FINAL_FIXED_BLOCK & 31) + (SYMBOL_CODES[END_OF_BLOCK] & 31);
    const mostBits = 8 * Math.min(limit - at, MOST_OUTPUT_BYTES) - framing;
    return this.parse(length, mostBits) ? this.write(length, target, at) : DOES_NOT_FIT;
  }

  private shortHash(position: number): number {
    return Math.imul(this.view.getInt32(position, true), 0x9e3779 << 8) >>> (32 - HASH_BITS);
  }

  private longHash(position: number): number {
    const rest = Math.imul(this.view.getUint16(position + 4, true), 0x85ebca6b);
    return (Math.imul(this.view.getInt32(position, true), 0x9e3779b1) + rest) >>> (32 - HASH_BITS);
  }

  private parse(length: number, mostBits: number): boolean {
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
      if (costs[i] > mostBits && i >= furthest) return false;
      // Inside a match the next position costs no more to reach, so searching from here seldom gains.
      if (costs[i + 1] <= costs[i] && !this.thorough) continue;
      offer(i, 1, 0, SYMBOL_CODES[bytes[position]] & 31);

      const most = Math.min(length - i, LONGEST_MATCH);
      let longest = this.offerMatch(i, own, SHORTEST_MATCH - 1, most);
      longest = this.offerChain(i, short, hash, (depth + 1) >> 1, longest, most);
      if (longest >= SHORTEST_MATCH)
        longest = this.offerChain(i, long, this.longHash(position), depth, longest, most);
      if (longest >= SHORTEST_MATCH) furthest = Math.max(furthest, i + longest);
    }
    return costs[length] <= mostBits;
  }

  private offerChain(
    i: number,
    { heads, links }: Chains,
    hash: number,
    depth: number,
    longest: number,
    most: number,
  ): number {
    for (let candidate = heads[hash]; candidate !== 0 && depth > 0 && longest < most; depth--) {
      longest = this.offerMatch(i, candidate, longest, most);
      candidate = links[candidate];
    }
    return longest;
  }

  /** Offers those lengths of a match that no nearer one covered, and returns the longest so far. */
  private offerMatch(i: number, candidate: number, covered: number, most: number): number {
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
    while (longest < most && view.getInt32(candidate + longest) === view.getInt32(position + longest))
      longest += 4;
    longest += Math.clz32(view.getInt32(candidate + longest) ^ view.getInt32(position + longest)) >> 3;
    longest = Math.min(longest, most);

    const distanceBits = distanceCode(distance) & 31;
    for (let length = covered + 1; length <= longest; length++) {
      offer(i, length, distance, distanceBits + (LENGTH_CODES[length] & 31));
    }
    return Math.max(covered, longest);
  }

  private write(length: number, target: Uint8Array, start: number): number {
    // The path is known from its end, so the codes are gathered backwards.
    let count = 0;
    path[count++] = SYMBOL_CODES[END_OF_BLOCK];
    for (let i = length; i > 0; i -= arrivals[i] & 511) {
      const distance = arrivals[i] >> 9;
      if (distance > 0) path[count++] = distanceCode(distance);
      path[count++] =
        distance > 0 ? LENGTH_CODES[arrivals[i] & 511] : SYMBOL_CODES[this.bytes[this.base + i - 1]];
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
  arrivals[i + length] = (distance << 9) | length;
}
