/**
 * One search for the path's MTU, by probes alone (RFC 8899). Each round sends a few sizes, the largest first, and
 * ends with one that is known to cross. So the first answer gives the largest that does, and no answer at all means
 * that the link or the peer is at fault, and not the size.
 *
 * One lost probe is enough to steer the search. Only the size at which it ends is tried until it is sure to fail.
 */

/** Every path carries this much (RFC 791). */
export const MIN_PATH_MTU = 576;
/** The size of the probe that ends a round. It holds the headers of any tunnel. */
const SMALL_BYTES = 160;
/** A size is too large once this many probes no larger are lost, RFC 8899's MAX_PROBES. So many rounds may go unanswered. */
const MAX_PROBES = 3;
const SIZES_PER_ROUND = 4;
const STEP_BYTES = 4;

export class MtuSearch {
  /** The largest size that is known to cross. */
  low: number;
  /** The sizes above `low` that were lost, smallest first, once for each time. */
  private lost: number[] = [];
  private sizes: number[] = [];
  private isAnswered = false;
  private silentRounds = 0;

  /** It asks whether `doubted` crosses, and if not, what does. A search for a higher MTU starts from `known`. */
  constructor(
    readonly doubted: number,
    private readonly known?: number,
  ) {
    this.low = known ?? MIN_PATH_MTU;
  }

  /** Undefined until it is over. */
  get outcome(): 'crosses' | 'smaller' | 'unanswered' | undefined {
    if (this.low >= this.doubted) return 'crosses';
    if (this.silentRounds >= MAX_PROBES) return 'unanswered';
    return this.tooLarge - this.low <= STEP_BYTES ? 'smaller' : undefined;
  }

  /** Returns the sizes to send. */
  beginRound(): readonly number[] {
    const sizes = this.nextSizes().filter((size) => size > this.low && size <= this.doubted);
    this.isAnswered = false;
    return (this.sizes = [...new Set(sizes), SMALL_BYTES]);
  }

  /** Returns whether it is this round's first answer. One that comes after its round still shows that its size crosses. */
  answer(size: number): boolean {
    const isOfRound = this.sizes.includes(size);
    if (isOfRound || this.lost.includes(size)) this.low = Math.max(this.low, size);
    if (!isOfRound || this.isAnswered) return false;
    return (this.isAnswered = true);
  }

  endRound(): void {
    this.silentRounds = this.isAnswered ? 0 : this.silentRounds + 1;
    if (this.isAnswered) this.lost.push(...this.sizes);
    this.lost = this.lost.filter((size) => size > this.low).sort((a, b) => a - b);
  }

  /** The smallest size that is known not to cross. */
  private get tooLarge(): number {
    return this.lost.at(MAX_PROBES - 1) ?? Infinity;
  }

  private nextSizes(): number[] {
    const { low, doubted, known, lost } = this;
    // Most doubts are false alarms, which one size settles.
    if (known === undefined && this.tooLarge === Infinity) return [doubted];
    if (lost.length === 0) return [doubted, low + STEP_BYTES];
    const [high] = lost;
    if (high - low <= STEP_BYTES) return [high];
    return Array.from({ length: SIZES_PER_ROUND }, (_, i) => {
      const size = high - ((i + 1) * (high - low)) / (SIZES_PER_ROUND + 1);
      return STEP_BYTES * Math.ceil(size / STEP_BYTES);
    }).filter((size) => size < high);
  }
}
