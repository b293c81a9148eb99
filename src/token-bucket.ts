/** One token bucket, or a fixed row of them. Each is one number: the time at which it will be full again. */
export class TokenBucket {
  private readonly fullAt: number[];
  private readonly intervalMs: number;

  constructor(
    perSecond: number,
    private readonly burst: number,
    buckets = 1,
  ) {
    this.intervalMs = 1000 / perSecond;
    this.fullAt = new Array<number>(buckets).fill(-Infinity); // a typed array would cost each peer 200 bytes more
  }

  /** `key` picks the bucket. It is any whole number, such as a hash, so two keys may share a bucket. */
  has(now: number, key = 0): boolean {
    return this.fullAt[key % this.fullAt.length] - now <= (this.burst - 1) * this.intervalMs;
  }

  /** Takes a token if there is one. */
  take(now: number, key = 0): boolean {
    if (!this.has(now, key)) return false;
    this.spend(now, 1, key);
    return true;
  }

  /** Takes tokens, and runs into debt if there are too few. */
  spend(now: number, tokens: number, key = 0): void {
    const bucket = key % this.fullAt.length;
    this.fullAt[bucket] = Math.max(this.fullAt[bucket], now) + tokens * this.intervalMs;
  }
}
