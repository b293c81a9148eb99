/**
 * Adaptive skipping (RFC 3173, section 2.2), flow by flow. After a few packets in a row fail to compress,
 * the flow's next 8 are not tried, then 16, 32, and 60 at a time; one success starts it afresh.
 *
 * A few bytes of each skipped packet are still sampled, which costs a hundredth of a try, so a flow that turns to text is
 * usually compressed again at once. The sample never rules a packet out: a repeated pattern such as
 * ping's looks random and compresses well.
 *
 * Only failing flows are in the table, one word each; a newcomer takes over the slot that it hashes to.
 *
 *     | tag: 15 bits | unused | misleads | failures: 3 bits | packets left to skip: 6 bits |
 */
import type { Packet } from '../wire/packet.js';

const SLOT_BITS = 17;
const TAG = -1 << SLOT_BITS;
const LEFT = 0x3f;
const FAILURES_SHIFT = 6;
/** The flow's packets look compressible and are not, as with base64 under LZS. */
const MISLEADS = 1 << 9;

/** How many packets to skip after the first failure in a row, the second, and so on. */
const BACK_OFF = [0, 0, 0, 8, 16, 32, 60];

/** Short packets fail for being short, which says nothing of the flow's long ones: they are kept apart. */
export const LONG_BYTES = 256;

const SAMPLE_BYTES = 32;
/** Of 32 random bytes, about 30 differ; of 32 bytes of text, about 17. */
const MAX_DISTINCT = 22;
/** Of 32 random bytes, about 16 have their top bit set. */
const MAX_HIGH = 6;
const lastSeen = new Int32Array(256);
let samples = 0;

export function looksCompressible({ bytes, end, length }: Packet): boolean {
  if (length < LONG_BYTES) return false;
  const sample = (samples = (samples + 1) & 0x3fffffff);
  let distinct = 0;
  for (let at = end - (length >> 1), stop = at + SAMPLE_BYTES; at < stop; at++) {
    distinct += Math.min(lastSeen[bytes[at]] ^ sample, 1);
    lastSeen[bytes[at]] = sample;
  }
  return distinct <= MAX_DISTINCT;
}

/**
 * The same, for where sizes must give nothing away. A count of distinct bytes would tell whether a secret's byte is
 * among a guess's. This looks at each byte alone, and only at its top bit, which text has clear.
 */
export function looksLikeText({ bytes, end, length }: Packet): boolean {
  if (length < LONG_BYTES) return false;
  let high = 0;
  for (let at = end - (length >> 1), stop = at + SAMPLE_BYTES; at < stop; at++) high += bytes[at] >> 7;
  return high <= MAX_HIGH;
}

export class SkipTable {
  private readonly entries = new Int32Array(1 << SLOT_BITS);
  private slot = 0;
  private tag = 0;

  /** Whether to try compressing the packet. If so, the caller is to `report` the result. */
  shouldTry(packet: Packet, sample = looksCompressible): boolean {
    const entry = this.find(packet);
    if ((entry & LEFT) === 0 || ((entry & MISLEADS) === 0 && sample(packet))) return true;
    this.entries[this.slot] = entry - 1;
    return false;
  }

  report(packet: Packet, savedBytes: number): void {
    const entry = this.find(packet);
    // The few bytes that the headers of an encrypted packet can give are not worth a try each.
    if (savedBytes > packet.length >> 6) {
      if (entry !== 0) this.entries[this.slot] = 0;
      return;
    }
    const failures = Math.min(((entry >> FAILURES_SHIFT) & 7) + 1, BACK_OFF.length);
    const misleads = entry & LEFT ? MISLEADS : entry & MISLEADS;
    this.entries[this.slot] = this.tag | misleads | (failures << FAILURES_SHIFT) | BACK_OFF[failures - 1];
  }

  /** Sets the flow's slot and tag, and returns its entry or 0. */
  private find(packet: Packet): number {
    const hash = packet.flowHash() ^ (packet.length < LONG_BYTES ? 0x5bd1e995 : 0);
    this.slot = hash >>> (32 - SLOT_BITS);
    this.tag = hash << SLOT_BITS;
    const entry = this.entries[this.slot];
    return (entry & TAG) === this.tag ? entry : 0;
  }
}
