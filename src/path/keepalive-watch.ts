/** Learns whether a peer sends keepalives, and how often. The silence of one that does is a sign that it is gone. */
import type { Activity } from './activity.js';

/** They are missed once two in a row have not come. */
const MISSED = { intervals: 2, marginMs: 5000 };
/** One keepalive does not show the interval. */
const UNMEASURED_MS = 1_800_000;

export class KeepaliveWatch {
  private heardAt = -Infinity;
  private hasSeenOne = false;
  /** The silence before the last keepalive. */
  private gapMs = Infinity;
  /** The longest that the peer is silent; 0 while that is unknown. */
  private limitMs = 0;

  tick({ heard, keepalive }: Activity, now: number): void {
    if (keepalive && this.hasSeenOne) {
      const gapMs = now - this.heardAt;
      // One long gap may have been an outage.
      this.limitMs = MISSED.intervals * Math.min(gapMs, this.gapMs) + MISSED.marginMs;
      this.gapMs = gapMs;
    } else if (heard && !keepalive && this.areMissed(now)) {
      [this.hasSeenOne, this.limitMs] = [false, 0]; // it may have turned them off
    }
    this.hasSeenOne ||= keepalive;
    if (heard) this.heardAt = now;
  }

  areMissed(now: number): boolean {
    return this.hasSeenOne && now - this.heardAt > (this.limitMs || UNMEASURED_MS);
  }

  mayYetCome(now: number): boolean {
    return now - this.heardAt <= this.limitMs;
  }
}
