/** How fast the link has lately delivered our bytes, from a few of the times at which they were acknowledged. */

const POINTS = 16;

export class DeliveryRate {
  bytesPerMs = 0;
  private total = 0;
  // Rings, which grow to POINTS.
  private readonly times: number[] = [];
  private readonly totals: number[] = [];
  private count = 0;

  /** Whether enough has been seen since the last `restart` to give a rate. */
  get isKnown(): boolean {
    return this.count > 1;
  }

  restart(): void {
    this.count = 0;
  }

  /** Takes newly delivered bytes, and averages over about `spanMs`. */
  add(bytes: number, spanMs: number, now: number): void {
    const { times, totals } = this;
    this.total += bytes;
    let from = this.count - 1;
    while (from > Math.max(this.count - POINTS, 0) && now - times[from % POINTS] < spanMs) from--;
    if (from >= 0 && now > times[from % POINTS])
      this.bytesPerMs = (this.total - totals[from % POINTS]) / (now - times[from % POINTS]);
    if (this.count > 0 && now - times[(this.count - 1) % POINTS] < spanMs / (POINTS - 4)) return;
    times[this.count % POINTS] = now;
    totals[this.count++ % POINTS] = this.total;
  }
}
