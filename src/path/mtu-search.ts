/**
 * One search for the path's MTU, by probes alone (RFC 8899). Each round sends a few sizes, the largest first, and
 * ends with one that is known to cross. So the first answer gives the largest that does, and no answer at all means
 * that the link or the peer is at fault, and not the size.
 */

/** Every path carries this much (RFC 791). */
export const MIN_PATH_MTU = 576;
/** The size of the probe that ends a round. It holds the headers of any tunnel. */
const SMALL_BYTES = 160;
/** A size in doubt must fail this many rounds, as RFC 8899's MAX_PROBES has it; and so many may go wholly unanswered. */
const MAX_PROBES = 3;
const SIZES_PER_ROUND = 4;
const STEP_BYTES = 4;

export class MtuSearch {
  /** The largest size that is known to cross, and the smallest that is known not to. */
  low: number;
  private high = Infinity;
  private sizes: number[] = [];
  /** The largest size of this round that was answered. */
  private answered = 0;
  private failures = 0;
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
    return this.high - this.low <= STEP_BYTES ? 'smaller' : undefined;
  }

  /** Returns the sizes to send. */
  beginRound(): readonly number[] {
    const { low, high, doubted, known } = this;
    const between = Array.from({ length: SIZES_PER_ROUND }, (_, i) => {
      const size = high - ((i + 1) * (high - low)) / (SIZES_PER_ROUND + 1);
      return STEP_BYTES * Math.ceil(size / STEP_BYTES);
    });
    const first = known === undefined ? [doubted] : [doubted, known + STEP_BYTES];
    const sizes = (high === Infinity ? first : between).filter(
      (size) => size > low && size < high && size <= doubted,
    );
    this.answered = 0;
    return (this.sizes = [...new Set(sizes), SMALL_BYTES]);
  }

  /** Returns whether it is this round's first answer. */
  answer(size: number): boolean {
    if (!this.sizes.includes(size)) return false;
    const isFirst = this.answered === 0;
    this.answered = Math.max(this.answered, size);
    return isFirst;
  }

  endRound(): void {
    const { answered } = this;
    if (answered === 0) return void this.silentRounds++;
    this.silentRounds = 0;
    this.low = Math.max(this.low, answered);
    const isSure = this.known !== undefined || ++this.failures >= MAX_PROBES;
    if (isSure) this.high = Math.min(this.high, ...this.sizes.filter((size) => size > answered));
  }
}
