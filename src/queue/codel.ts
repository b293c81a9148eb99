/**
 * CoDel (RFC 8289). A queue that a burst fills soon empties, and is left alone. One whose packets have all
 * waited longer than the target, for a whole interval, is standing. Its sender is then signalled, by a drop
 * or a mark, and again at gaps that shrink with the square root of the count, until the wait is short.
 */

const TARGET_MS = 5;
const INTERVAL_MS = 100;
const MAX_ROUND_TRIP_MS = 1500;
/** A standing queue that returns within this many intervals resumes at the drop rate that last cleared it. */
const MEMORY_INTERVALS = 16;

export interface Timing {
  readonly targetMs: number;
  readonly intervalMs: number;
}

/**
 * On a slow link one packet takes longer to send than the usual target, so the target grows (RFC 8290,
 * section 5.2.2). That wait is part of every round trip, so the interval grows with it. On a long link both
 * follow the round trip (RFC 8289, sections 4.2 and 4.3), or senders would be slowed again before they could react.
 */
export function timingFor(packetMs: number, roundTripMs: number): Timing {
  const extraMs = Math.max(Math.min(roundTripMs, MAX_ROUND_TRIP_MS) - INTERVAL_MS, 0);
  const targetMs = Math.max(TARGET_MS + extraMs / 10, 1.5 * packetMs);
  return { targetMs, intervalMs: Math.max(INTERVAL_MS + extraMs + targetMs - TARGET_MS, 2 * targetMs) };
}

export class Codel {
  /** When the wait will have been too long for a whole interval. */
  private firstAboveTime = Infinity;
  private signalling = false;
  private signalAt = -Infinity;
  private count = 0;
  private countAtStart = 0;

  /** Called once for each packet that reaches the head. Returns true if it is to be dropped or marked. */
  shouldSignal(late: boolean, now: number, intervalMs: number): boolean {
    if (!late) {
      this.firstAboveTime = Infinity;
      return (this.signalling = false);
    }
    if (this.firstAboveTime === Infinity) this.firstAboveTime = now + intervalMs;
    if (now < (this.signalling ? this.signalAt : this.firstAboveTime)) return false;

    if (this.signalling) {
      this.count++;
    } else {
      const recent = now - this.signalAt < MEMORY_INTERVALS * intervalMs;
      this.count = this.countAtStart = recent ? Math.max(this.count - this.countAtStart, 1) : 1;
      this.signalling = true;
      this.signalAt = now;
    }
    this.signalAt += intervalMs / Math.sqrt(this.count);
    return true;
  }
}
