/**
 * Works out the size of the TCP segments that a merged packet was made of, where the kernel does not say.
 *
 * It matters twice: the headers of every segment crossed the link and are paid for, and a piece larger than
 * its sender made it may not fit a link further on. All but the last segment have the sender's full size, and
 * a shorter last one usually has PSH. So each flow's size is learnt from segments that come singly, and from
 * the divisors of merged lengths. Retransmitted data may have been lost to a wrong guess, so its size is
 * guessed anew.
 */
const FLOWS = 1024;

// The words of a flow's entry.
const HASH = 0;
const SIZE = 1;
const NEXT_SEQUENCE = 2;
const ENTRY_WORDS = 3;

export const TABLE_WORDS = FLOWS * ENTRY_WORDS;
/** What the default MSS of 536 leaves beside the longest options (RFC 9293, section 3.7.1). */
export const MIN_SEGMENT_BYTES = 496;

export class SegmentSizes {
  private at = 0;
  private retransmitted = false;

  constructor(private readonly table: Int32Array) {}

  /** Selects the packet that `learn` or `guess` is about. A flow evicts any other from its entry. */
  select(flowHash: number, sequence: number, dataBytes: number): void {
    const { table } = this;
    const at = (this.at = ((flowHash >>> 16) % FLOWS) * ENTRY_WORDS);
    const known = table[at + HASH] === flowHash;
    this.retransmitted = known && ((sequence - table[at + NEXT_SEQUENCE]) | 0) < 0;
    if (!known) table[at + SIZE] = 0;
    if (!this.retransmitted) table[at + NEXT_SEQUENCE] = sequence + dataBytes;
    table[at + HASH] = flowHash;
  }

  /** Learns from a segment that was not merged. The `last` of a write may be short, and is ignored. */
  learn(dataBytes: number, last: boolean): void {
    if (!last && dataBytes >= MIN_SEGMENT_BYTES) this.table[this.at + SIZE] = dataBytes;
  }

  /** `usual` is the size that fills an Ethernet frame. The result is at least MIN_SEGMENT_BYTES. */
  guess(dataBytes: number, last: boolean, usual: number): number {
    const { table, at, retransmitted } = this;
    const known = table[at + SIZE];
    if (known > 0 && (dataBytes % known === 0 || (last && !retransmitted))) return known;
    const divisor = largestDivisor(dataBytes, Math.max(known, usual));
    if (divisor === 0) return retransmitted ? MIN_SEGMENT_BYTES : known || usual;
    if (!last || divisor === usual || (retransmitted && divisor < dataBytes)) table[at + SIZE] = divisor;
    return divisor;
  }
}

/** Returns the largest divisor of `total` from MIN_SEGMENT_BYTES to `max`, or 0 if there is none. */
function largestDivisor(total: number, max: number): number {
  for (let count = Math.ceil(total / max); count * MIN_SEGMENT_BYTES <= total; count++) {
    if (total % count === 0) return (total / count) | 0;
  }
  return 0;
}
