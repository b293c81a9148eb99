/** How fast a quota is being spent: at the pace of the last days, or of the last hour if that has been much faster. */
import { DAY_MS, addDays, midnightOf } from './period.js';
import { billedIn } from './row.js';
import type { Totals } from './totals.js';

const DAYS = 3;
/** The recent pace is taken over one to two of these. */
const RECENT_MS = 1_800_000;
/** Less than this share of a quota may be one download, and is spread over a day at least. */
const TELLING_SHARE = 0.05;
const MIN_MS = 60_000;

interface Mark {
  readonly at: number;
  readonly bytes: number;
}

export class Forecast {
  private marks: [older: Mark, newer: Mark];

  /** `billedBytes` is a count that only grows, and `now` a steady clock's. */
  constructor(billedBytes: number, now: number) {
    const mark = { at: now, bytes: billedBytes };
    this.marks = [mark, mark];
  }

  note(billedBytes: number, now: number): void {
    const [, newer] = this.marks;
    if (now - newer.at >= RECENT_MS) this.marks = [newer, { at: now, bytes: billedBytes }];
  }

  recentPace(quotaBytes: number, billedBytes: number, now: number): number {
    const [{ at, bytes }] = this.marks;
    return paceOf(quotaBytes, billedBytes - bytes, now - at);
  }
}

/** In bytes a millisecond, like `recentPace`. */
export function dailyPace(
  totals: Totals,
  key: string,
  quotaBytes: number,
  today: string,
  time: number,
): number {
  const from = addDays(today, -DAYS);
  const since = Date.parse(totals.since);
  const startedAt = Math.max(midnightOf(from), since < time ? since : -Infinity);
  return paceOf(quotaBytes, billedIn(totals.sum(key, { from, to: today })), time - startedAt);
}

function paceOf(quotaBytes: number, bytes: number, ms: number): number {
  return bytes / Math.max(ms, bytes >= TELLING_SHARE * quotaBytes ? MIN_MS : DAY_MS);
}
