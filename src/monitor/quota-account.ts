/**
 * What one peer has used of its quota. The wall clock says when a new period begins, but it may be wrong: a site
 * boots without the time, or is moved to another time zone. So a clock that jumps far is believed only once it has
 * held for a while, a count is never forgotten by going back, and a period that is returned to keeps its count.
 */
import { periodAt, startOf } from './period.js';

/** A clock before this was never set. */
const EARLIEST = Date.UTC(2024, 0, 1);
/** A site may have been switched off for this many resets. */
const MAX_PERIODS_AT_ONCE = 2;
const TRUST_AFTER_MS = 3_600_000;
/** Time zones differ by up to this. */
const MAX_ZONE_SHIFT_MS = 26 * 3_600_000;
/** Between two updates, a clock that differs from the steady one by more than this has been set. */
const MIN_JUMP_MS = 60_000;

export interface StoredAccount {
  resetDay: number;
  /** Undefined until the clock has been set. */
  period: number | undefined;
  usedBytes: number;
  /** The period that was left last: its count, and `usedBytes` just after. */
  left?: { period: number; usedBytes: number; startBytes: number };
}

export class QuotaAccount {
  private doubted: { period: number; since: number } | undefined;
  private clockOffset: number | undefined;

  constructor(readonly state: StoredAccount) {}

  /** Follows the wall clock `time`; `now` is a steady clock's. Returns whether the period changed. */
  followClock(time: number, now: number): boolean {
    const { period, resetDay, left } = this.state;
    const jumped = Math.abs(time - now - (this.clockOffset ?? time - now)) > MIN_JUMP_MS;
    this.clockOffset = time - now;
    const shown = periodAt(time, resetDay);
    const isZoneShift =
      period !== undefined && shown < period && time > startOf(period, resetDay) - MAX_ZONE_SHIFT_MS;
    if (this.doubted?.period !== shown) this.doubted = { period: shown, since: now };
    if (time < EARLIEST || shown === period || isZoneShift) return false;
    const isLikely =
      period === undefined ||
      shown === left?.period ||
      (shown > period && shown <= period + MAX_PERIODS_AT_ONCE);
    if (!isLikely && now - this.doubted.since < TRUST_AFTER_MS) return false;
    this.enter(shown, jumped);
    return true;
  }

  private enter(next: number, jumped: boolean): void {
    const { state } = this;
    const { period, usedBytes, left } = state;
    state.period = next;
    if (period === undefined) return;
    const known = left?.period === next ? left : undefined;
    // If the clock is put right, what was counted while it was wrong belongs to the period that it now shows.
    const meanwhile = usedBytes - (known?.startBytes ?? 0);
    state.usedBytes = (known?.usedBytes ?? 0) + (next < period || (known && jumped) ? meanwhile : 0);
    state.left = { period, usedBytes, startBytes: state.usedBytes };
  }
}
