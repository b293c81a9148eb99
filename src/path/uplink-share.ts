/** One peer's part in an `Uplink`: its turn to send, and what its round trips say of the common queue. */
import type { Uplink } from './uplink.js';

/** A turn is worth this much, so that a peer with short packets gets as many bytes. */
const TURN_BYTES = 1200;
/** The least round trip is that of this span and the one before, so that a longer route is believed in the end. */
const LEAST_SPAN_MS = 120_000;

export class UplinkShare {
  private turn = 0;
  private unbookedBytes = 0;
  /** When the probe that is on its way left. */
  private probedAt = Infinity;
  private foreignMs = 0;
  private readonly least = { ms: Infinity, formerMs: Infinity, since: -Infinity };

  constructor(readonly uplink: Uplink) {}

  get turnAt(): number {
    return this.uplink.timeOf(this.turn);
  }

  charge(wireBytes: number, now: number): void {
    this.unbookedBytes += wireBytes;
    if (this.unbookedBytes < TURN_BYTES) return;
    this.turn = this.uplink.book(this.unbookedBytes, now);
    this.unbookedBytes = 0;
  }

  /**
   * A probe must not wait behind this peer's own packets, on a slow link further on. It will not if none is on its
   * way, or if it is the turn that the peer has been waiting for, and not its window.
   */
  wantsProbe(isIdle: boolean, now: number): boolean {
    const { uplink } = this;
    return (
      uplink.wantsProbe(now) && this.probedAt === Infinity && (isIdle || uplink.hasJustCome(this.turn, now))
    );
  }

  noteProbe(now: number): void {
    this.probedAt = now;
    this.uplink.noteProbe(now);
  }

  /** A frame that left at `sentAt` has been acknowledged. */
  acknowledge(sentAt: number, now: number): void {
    const { least, uplink } = this;
    least.ms += uplink.foreignMs - this.foreignMs;
    least.formerMs += uplink.foreignMs - this.foreignMs;
    this.foreignMs = uplink.foreignMs;
    if (now - least.since > LEAST_SPAN_MS)
      [least.formerMs, least.ms, least.since] = [least.ms, Infinity, now];
    least.ms = Math.min(least.ms, now - sentAt);
    const waitMs = now - sentAt - Math.min(least.ms, least.formerMs);
    uplink.noteWait(this, waitMs, sentAt === this.probedAt, sentAt, now);
    if (sentAt >= this.probedAt) this.probedAt = Infinity;
  }
}
