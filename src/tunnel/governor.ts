import { LEVELS } from '../codec/coder.js';

const WINDOW_MS = 20;
const BEHIND = 0.8;
const AT_EASE = 0.55;
const STEP_DOWN = 0.3;
const STEP_UP = 0.02;

/**
 * Chooses the effort for `level: auto`, from the share of time that the thread is busy. The setting is
 * continuous: at 1.25, a quarter of the batches get effort 2 and the rest effort 1. It falls quickly and
 * climbs slowly, so it settles just short of where the thread would fall behind.
 */
export class Governor {
  private setting: number = LEVELS.indexOf('default') + 1;
  private remainder = 0;
  private windowStart = 0;
  private busyMs = 0;
  private linkFull = false;

  /** The effort for the next batch. */
  effort(): number {
    const effort = Math.floor(this.setting + this.remainder);
    this.remainder += this.setting - effort;
    return effort;
  }

  /** The link refused a packet: it is the bottleneck, so sending more bytes cannot help. */
  noteLinkFull(): void {
    this.linkFull = true;
  }

  noteBusy(from: number, to: number): void {
    this.busyMs += to - from;
    const elapsed = to - this.windowStart;
    if (elapsed < WINDOW_MS) return;
    const load = this.busyMs / elapsed;
    if (load > BEHIND) this.setting = Math.max(this.setting - STEP_DOWN, this.linkFull ? 1 : 0);
    if (load < AT_EASE)
      this.setting = Math.min(this.setting + (STEP_UP * elapsed) / WINDOW_MS, LEVELS.length);
    this.windowStart = to;
    this.busyMs = 0;
    this.linkFull = false;
  }
}
