/**
 * Tells whether one end of a flow speaks by the clock, or a set time after it hears from the other. The link's
 * jitter shows which: it spoils either the time since the end last spoke, or the time since it last heard.
 */

/** `timer` keeps a period whenever the answers come; `pause` counts from each answer. */
export type Pace = 'timer' | 'pause' | undefined;

/** One of the two times must be this much steadier than the other. */
const STEADIER_BY = 2;
/** A smaller difference between them shows nothing. */
const MARGIN_MS = 0.2;
const MIN_SAMPLES = 3;
const SMOOTHING = 1 / 8;

export class Rhythm {
  private samples = 0;
  private spokeAt = 0;
  private periodMs = 0;
  private pauseMs = 0;
  // How much each time changes from one turn to the next.
  private periodChangeMs = 0;
  private pauseChangeMs = 0;

  /** Takes the first packet of a turn to speak. */
  add(now: number, heardAt: number): Pace {
    const [periodMs, pauseMs] = [now - this.spokeAt, now - heardAt];
    if (++this.samples >= MIN_SAMPLES) {
      this.periodChangeMs += SMOOTHING * (Math.abs(periodMs - this.periodMs) - this.periodChangeMs);
      this.pauseChangeMs += SMOOTHING * (Math.abs(pauseMs - this.pauseMs) - this.pauseChangeMs);
    }
    [this.spokeAt, this.periodMs, this.pauseMs] = [now, periodMs, pauseMs];
    if (STEADIER_BY * this.periodChangeMs + MARGIN_MS < this.pauseChangeMs) return 'timer';
    return STEADIER_BY * this.pauseChangeMs + MARGIN_MS < this.periodChangeMs ? 'pause' : undefined;
  }
}
