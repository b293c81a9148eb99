/**
 * When a sender *polls*, that is, asks for an acknowledgement. Most acknowledgements come unasked, on traffic
 * going the other way. One that goes alone costs a packet, so the sender polls only when that would pay, or
 * when the peer may be gone. Nothing here needs a timer, so an idle link sends nothing.
 */
import type { Path } from '../../path/path.js';

/** How long a receiver that was polled waits for a packet to carry its acknowledgement. */
export const MAX_ACK_DELAY_MS = 50;

/** An acknowledgement is worth its packet after this many frames or bytes, once they have waited this long. */
const THRESHOLDS = [
  { frames: Infinity, bytes: 4096, waitedMs: 0 },
  { frames: 24, bytes: 768, waitedMs: 250 },
  { frames: 4, bytes: Infinity, waitedMs: 60_000 },
];
/** A peer that was sending, and has stopped, is polled sooner. */
const SILENCE = { frames: 3, waitedMs: 1500 };
/** The round trip that is assumed until one is measured. */
const INITIAL_RTT_MS = 1000;
const MAX_UNANSWERED_POLLS = 3;
const SEND_TIMES = 64;

export class Polling {
  /** Whether the last acknowledgement came alone, as it does on a one-way flow. */
  private oneWay = false;
  // What has been sent since the last acknowledgement.
  private polls = 0;
  private polledAt = 0;
  private frames = 0;
  private bytes = 0;
  private firstAt = 0;
  /** A ring of frame numbers and their times of sending, spread over about two round trips. */
  private readonly sendTimes = new Float64Array(2 * SEND_TIMES);
  private timed = 0;

  constructor(private readonly context: { readonly path: Path }) {}

  /** How long the answer to a poll may take. */
  get timeoutMs(): number {
    return 1.5 * (this.context.path.rtt.ms ?? INITIAL_RTT_MS) + 4 * MAX_ACK_DELAY_MS;
  }

  isDue(now: number): boolean {
    if (this.polls > 0) return now - this.polledAt >= this.timeoutMs;
    if (this.frames === 0) return false;
    const waited = now - this.firstAt;
    for (const { frames, bytes, waitedMs } of THRESHOLDS)
      if ((this.frames >= frames || this.bytes >= bytes) && waited >= waitedMs) return true;
    return !this.oneWay && this.frames >= SILENCE.frames && waited >= SILENCE.waitedMs + this.timeoutMs;
  }

  hasTimedOut(now: number): boolean {
    return this.polls >= MAX_UNANSWERED_POLLS && now - this.polledAt >= this.timeoutMs;
  }

  /** Forgets the polls and times of another link. */
  restart(): void {
    this.polls = this.timed = 0;
  }

  /** `novelBytes` is -1 for a frame with no packets. */
  sent(frame: number, novelBytes: number, polled: boolean, now: number): void {
    if (novelBytes >= 0) {
      if (this.frames++ === 0) this.firstAt = now;
      this.bytes += novelBytes;
    }
    if (polled) this.polls++;
    if (polled) this.polledAt = now;
    const last = 2 * ((this.timed + SEND_TIMES - 1) % SEND_TIMES);
    if (this.timed > 0 && now - this.sendTimes[last + 1] < (2 * (this.context.path.rtt.ms ?? 0)) / SEND_TIMES)
      return;
    const next = 2 * (this.timed++ % SEND_TIMES);
    this.sendTimes[next] = frame;
    this.sendTimes[next + 1] = now;
  }

  /** `delayMs` is how long the peer held its acknowledgement of the frame, or -1 if it did not say. */
  acknowledged(frame: number, delayMs: number, alone: boolean, now: number): void {
    const { liveness, rtt } = this.context.path;
    this.polls = this.frames = this.bytes = 0;
    this.oneWay = alone;
    liveness.acknowledgements = 'arriving';
    if (delayMs < 0 || this.timed === 0 || (this.timed <= SEND_TIMES && frame < this.sendTimes[0])) return;
    // Where the frame's time is forgotten, the oldest known gives a bound, from which the estimate can grow.
    let entry = this.timed - 1;
    while (entry > Math.max(this.timed - SEND_TIMES, 0) && this.sendTimes[2 * (entry % SEND_TIMES)] > frame)
      entry--;
    rtt.sample(Math.max(now - this.sendTimes[2 * (entry % SEND_TIMES) + 1] - delayMs, 0));
  }
}
