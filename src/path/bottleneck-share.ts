/** One peer's part in a `Bottleneck`: its turn to send, and what its round trips say of the common queue. */
import type { Bottleneck } from './bottleneck.js';

/** A turn is worth this much, so that a peer with short packets gets as many bytes. */
const TURN_BYTES = 1200;
/** The least round trip is that of this span and the one before, so that a longer route is believed in the end. */
const LEAST_SPAN_MS = 120_000;

export class BottleneckShare {
  private turn = 0;
  private unbookedBytes = 0;
  /** When the probe that is on its way left. */
  private probedAt = Infinity;
  private foreignMs = 0;
  private readonly least = { ms: Infinity, formerMs: Infinity, since: -Infinity };

  constructor(readonly bottleneck: Bottleneck) {}

  get turnAt(): number {
    return this.bottleneck.timeOf(this.turn);
  }

  charge(wireBytes: number, now: number): void {
    this.unbookedBytes += wireBytes;
    if (this.unbookedBytes < TURN_BYTES) return;
    this.turn = this.bottleneck.book(this.unbookedBytes, now);
    this.unbookedBytes = 0;
  }

  /**
   * A probe must not wait behind this peer's own packets, on a slow link further on. It will not if none is on its
   * way, or if it is the turn that the peer has been waiting for, and not its window.
   */
  wantsProbe(isIdle: boolean, now: number): boolean {
    const { bottleneck } = this;
    return (
      bottleneck.wantsProbe(now) &&
      this.probedAt === Infinity &&
      (isIdle || bottleneck.hasJustCome(this.turn, now))
    );
  }

  noteProbe(now: number): void {
    this.probedAt = now;
    this.bottleneck.noteProbe(now);
  }

  /** A frame that left at `sentAt` has been acknowledged. */
  acknowledge(sentAt: number, now: number): void {
    const { least, bottleneck } = this;
    least.ms += bottleneck.foreignMs - this.foreignMs;
    least.formerMs += bottleneck.foreignMs - this.foreignMs;
    this.foreignMs = bottleneck.foreignMs;
    if (now - least.since > LEAST_SPAN_MS)
      [least.formerMs, least.ms, least.since] = [least.ms, Infinity, now];
    least.ms = Math.min(least.ms, now - sentAt);
    const waitMs = now - sentAt - Math.min(least.ms, least.formerMs);
    bottleneck.noteWait(this, waitMs, sentAt === this.probedAt, sentAt, now);
    if (sentAt >= this.probedAt) this.probedAt = Infinity;
  }
}
