/** A fixed row of token buckets. Each is one number: the time at which it will be full again. */
export class TokenBucket {
  private readonly fullAt: Float64Array;
  private readonly intervalMs: number;

  constructor(
    perSecond: number,
    private readonly burst: number,
    buckets = 1,
  ) {
    this.intervalMs = 1000 / perSecond;
    this.fullAt = new Float64Array(buckets);
  }

  /** `which` is any whole number, such as a hash. Those that pick the same bucket share it. */
  has(now: number, which = 0): boolean {
    return this.fullAt[which % this.fullAt.length] - now <= (this.burst - 1) * this.intervalMs;
  }

  /** Takes a token if there is one. */
  take(now: number, which = 0): boolean {
    if (!this.has(now, which)) return false;
    const bucket = which % this.fullAt.length;
    this.fullAt[bucket] = Math.max(this.fullAt[bucket], now) + this.intervalMs;
    return true;
  }
}
