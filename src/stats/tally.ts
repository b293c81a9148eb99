/**
 * Bytes by peer and by a key of up to four words, such as an address, between one `take` and the next. Nothing is
 * evicted meanwhile: a key that finds no room goes uncounted. A key that was busy keeps its slot at `take`, so a scan
 * cannot push it out.
 */

const SLOT_BITS = 12;
const SLOTS = 1 << SLOT_BITS;
const MAX_PROBES = 8;
/** The peer's number, the key's size in bytes, and the key. */
const WORDS = 6;
/** What is counted here is never read. */
export const NO_SLOT = SLOTS;

export interface TallyRow {
  readonly peer: number;
  readonly name: string;
  readonly innerBytes: number;
  readonly wireBytes: number;
}

export class Tally {
  private readonly keys = new Int32Array(SLOTS * WORDS);
  /** For each slot: packets, inner bytes and wire bytes. */
  private readonly counts = new Float64Array(3 * (SLOTS + 1));

  /** `nameOf` words a key from its size and its words. */
  constructor(private readonly nameOf: (size: number, words: Int32Array) => string) {}

  /** Finds or makes the key's slot, which holds until the next `take`. `size` is above 0. */
  slotOf(peer: number, size: number, a: number, b = 0, c = 0, d = 0): number {
    const { keys } = this;
    const mixed = Math.imul(
      Math.imul(Math.imul(peer ^ a, 0x9e3779b1) ^ b ^ (c << 7), 0x85ebca6b) ^ d,
      0x9e3779b1,
    );
    const home = Math.imul(mixed ^ (mixed >>> 15), 0x2c1b3c6d) >>> (32 - SLOT_BITS);
    let free = NO_SLOT;
    for (let slot = home, i = 0; i < MAX_PROBES; slot = home ^ ++i) {
      const at = slot * WORDS;
      if (keys[at + 1] === 0) free = Math.min(free, slot);
      else if (
        keys[at + 2] === a &&
        keys[at] === peer &&
        keys[at + 1] === size &&
        keys[at + 3] === b &&
        keys[at + 4] === c &&
        keys[at + 5] === d
      )
        return slot;
    }
    if (free === NO_SLOT) return free;
    const at = free * WORDS;
    keys[at] = peer;
    keys[at + 1] = size;
    keys[at + 2] = a;
    keys[at + 3] = b;
    keys[at + 4] = c;
    keys[at + 5] = d;
    return free;
  }

  count(slot: number, innerBytes: number, wireBytes: number): void {
    this.counts[3 * slot]++;
    this.counts[3 * slot + 1] += innerBytes;
    this.counts[3 * slot + 2] += wireBytes;
  }

  take(): TallyRow[] {
    const { keys, counts } = this;
    const rows: TallyRow[] = [];
    for (let slot = 0, at = 0; slot < SLOTS; slot++, at += WORDS) {
      if (keys[at + 1] === 0) continue;
      const [packets, innerBytes, wireBytes] = counts.subarray(3 * slot, 3 * slot + 3);
      if (packets > 0)
        rows.push({
          peer: keys[at],
          name: this.nameOf(keys[at + 1], keys.subarray(at + 2, at + WORDS)),
          innerBytes,
          wireBytes,
        });
      if (packets <= 2) keys[at + 1] = 0;
    }
    counts.fill(0);
    return rows;
  }
}
