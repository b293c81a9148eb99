/**
 * When a sender asks for an acknowledgement, and what it makes of the answers. Most ride on traffic going the
 * other way, unasked. One that goes alone costs a packet, so the sender asks only when that would pay, or
 * when it has cause to wonder whether the peer is still there. Nothing here needs a timer: an idle link has
 * nothing to wonder about.
 */

/** How long a receiver that was asked waits for a packet to ride on. */
export const RIDE_MS = 50;

/** An answer is worth its packet after this many frames or bytes, once they have waited this long. */
const WORTH = [
  { frames: Infinity, bytes: 4096, waitedMs: 0 },
  { frames: 24, bytes: 768, waitedMs: 250 },
  { frames: 4, bytes: Infinity, waitedMs: 60_000 },
];
/** A peer that was sending, and has stopped, is asked sooner. */
const SILENCE = { frames: 3, waitedMs: 1500 };
const UNANSWERED_POLLS = 3;
/** Until one is measured. */
const ASSUMED_ROUND_TRIP_MS = 1000;
/** What seems to have taken longer than this was idle, or lost and made up for later. */
export const MAX_ROUND_TRIP_MS = 30_000;
const SEND_TIMES = 64;

export class Polling {
  /** That of the greetings serves until the first report. */
  roundTripMs: number | undefined;
  /** Whether the last acknowledgement came alone, as it does on a one-way flow. */
  private oneWay = false;
  private measured = false;
  // Since the last acknowledgement:
  private frames = 0;
  private bytes = 0;
  private firstAt = 0;
  private polls = 0;
  private polledAt = 0;
  /** Frame numbers and times, of frames spread over about two round trips. */
  private readonly sendTimes = new Float64Array(2 * SEND_TIMES);
  private noted = 0;

  /** How long an answer may take. */
  get patienceMs(): number {
    return 1.5 * (this.roundTripMs ?? ASSUMED_ROUND_TRIP_MS) + 4 * RIDE_MS;
  }

  isDue(now: number): boolean {
    if (this.polls > 0) return now - this.polledAt >= this.patienceMs;
    if (this.frames === 0) return false;
    const waited = now - this.firstAt;
    for (const { frames, bytes, waitedMs } of WORTH)
      if ((this.frames >= frames || this.bytes >= bytes) && waited >= waitedMs) return true;
    return !this.oneWay && this.frames >= SILENCE.frames && waited >= SILENCE.waitedMs + this.patienceMs;
  }

  hasGivenUp(now: number): boolean {
    return this.polls >= UNANSWERED_POLLS && now - this.polledAt >= this.patienceMs;
  }

  /** `novelBytes` is -1 for a frame with no packets. */
  sent(frame: number, novelBytes: number, polled: boolean, now: number): void {
    if (novelBytes >= 0) {
      if (this.frames++ === 0) this.firstAt = now;
      this.bytes += novelBytes;
    }
    if (polled) {
      this.polls++;
      this.polledAt = now;
    }
    const last = 2 * ((this.noted + SEND_TIMES - 1) % SEND_TIMES);
    if (this.noted > 0 && now - this.sendTimes[last + 1] < (2 * (this.roundTripMs ?? 0)) / SEND_TIMES) return;
    const next = 2 * (this.noted++ % SEND_TIMES);
    this.sendTimes[next] = frame;
    this.sendTimes[next + 1] = now;
  }

  /** `delayMs` is how long the peer sat on the frame, or -1. */
  answered(frame: number, delayMs: number, alone: boolean, now: number): void {
    this.frames = this.bytes = this.polls = 0;
    this.oneWay = alone;
    if (delayMs < 0) return;
    // Where the frame's time is forgotten, the oldest known gives a bound, from which the estimate can grow.
    let entry = this.noted - 1;
    while (entry > Math.max(this.noted - SEND_TIMES, 0) && this.sendTimes[2 * (entry % SEND_TIMES)] > frame)
      entry--;
    const sample = Math.max(now - this.sendTimes[2 * (entry % SEND_TIMES) + 1] - delayMs, 0);
    if (sample > MAX_ROUND_TRIP_MS) return;
    this.roundTripMs = this.measured ? (3 * (this.roundTripMs as number) + sample) / 4 : sample;
    this.measured = true;
  }
}
