import { LEVELS } from '../codec/coder.js';

const WINDOW_MS = 40;
/** The thread is behind when packets were waiting for more than this share of a window. */
const BEHIND = 0.85;
/** It has time to spare when it is busy for less than these shares. `best` gains little, so it asks for more. */
const SPARE = 0.75;
const SPARE_FOR_BEST = 0.25;
/** TCP empties even a full link's queue now and then, so the link counts as the limit for this long after. */
const LINK_MEMORY_MS = 250;
const LONG_STEP = 0.5;
const SHORT_STEP = 0.05;

const DEFAULT = LEVELS.indexOf('default') + 1;

/**
 * Chooses the effort for `level: auto`, from 0, which sends plain, to `best`. The setting is continuous: at
 * 1.25, a quarter of the batches get effort 2 and the rest effort 1. It falls quickly and climbs slowly, so
 * it settles just short of where the thread would fall behind. Where the link is the limit, it climbs quickly.
 */
export class Governor {
  private setting = DEFAULT;
  private remainder = 0;
  private windowStart = 0;
  private linkBusyAt = -Infinity;
  private busyMs = 0;
  private backloggedMs = 0;

  /** `linkIsBusy` says whether packets are waiting for the link; if so, sending more bytes cannot help. */
  constructor(private readonly linkIsBusy: () => boolean) {}

  /** The effort for the next batch. */
  effort(): number {
    const effort = Math.floor(this.setting + this.remainder);
    this.remainder += this.setting - effort;
    return effort;
  }

  /** Tells of a spell of work, and whether packets were waiting meanwhile. */
  noteBusy(ms: number, backlogged: boolean): void {
    this.busyMs += ms;
    if (backlogged) this.backloggedMs += ms;
    // `best` is several times slower, so a burst that meets it does not wait for the window's end.
    if (this.busyMs > SPARE_FOR_BEST * WINDOW_MS) this.setting = Math.min(this.setting, DEFAULT);
  }

  /** To be called when a batch is ready and not yet sent, since any link is busy just after a send. */
  review(now: number): void {
    const elapsed = now - this.windowStart;
    if (elapsed < WINDOW_MS) return;

    const load = this.busyMs / elapsed;
    if (load >= SPARE_FOR_BEST && this.linkIsBusy()) this.linkBusyAt = now;
    const linkLimits = now - this.linkBusyAt < LINK_MEMORY_MS;
    if (this.backloggedMs / elapsed > BEHIND) {
      this.setting = Math.max(this.setting - (linkLimits ? 0 : LONG_STEP), 0);
    } else if (load < SPARE) {
      const step = this.setting < DEFAULT && linkLimits ? LONG_STEP : SHORT_STEP;
      const ceiling = load < SPARE_FOR_BEST ? LEVELS.length : DEFAULT;
      this.setting = Math.min(this.setting + (step * elapsed) / WINDOW_MS, ceiling);
    }
    this.windowStart = now;
    this.busyMs = this.backloggedMs = 0;
  }
}
