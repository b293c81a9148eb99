/** Each peer's and each link's bytes by day. They are the one count of those bytes: quotas and reports are sums of them. */
import type { PeerUsageRow } from '../stats/usage.js';
import { type Account, MAX_DATE, Month } from './month.js';
import type { Owners } from './owners.js';
import { type Span, dateOf, formatPeriod, monthOf, periodOn, startOf } from './period.js';
import { type Row, rowOf } from './row.js';

/** Up to this many peers, each day has its own breakdown. With more, one starts with each month and billing period. */
const MAX_PEERS_BY_DAY = 8;

export class Totals {
  /** The months that are in memory. Any other is read when it is needed. */
  readonly months = new Map<string, Month>();
  owners: Owners | undefined;
  /** Grows with each call of `add`. */
  revision = 0;

  /** `since` is when the counting began. */
  constructor(
    public since: string,
    private readonly read = (name: string): Month => new Month(name),
  ) {}

  month(name: string): Month {
    let month = this.months.get(name);
    if (month) return month;
    this.months.set(name, (month = this.read(name)));
    this.owners?.claim(month);
    return month;
  }

  /** Without an argument, it only applies the same owners again. */
  setOwners(owners = this.owners): void {
    this.owners = owners;
    for (const month of this.months.values()) owners?.claim(month);
  }

  add(day: string, key: string, row: ArrayLike<number>, resetDay?: number): void {
    const month = this.month(monthOf(day));
    this.revision++;
    month.add(key, dateOf(day), row);
    const account = month.account(key);
    month.describe(key, this.owners?.marks.get(key) ?? account.mark, resetDay ?? account.resetDay);
  }

  /** `peers` is how many the gateway has. */
  addUsage(day: string, { peer, kind, name, innerBytes, wireBytes }: PeerUsageRow, peers: number): void {
    const month = this.month(monthOf(day));
    const account = month.account(peer);
    const start = peers <= MAX_PEERS_BY_DAY ? dateOf(day) : breakdownStart(account, day);
    account.breakdownFrom(start)[kind].add(name, innerBytes, wireBytes, peers);
    month.touch(account, 0, 1 << start);
  }

  sum(key: string, span: Span): Row {
    const total = rowOf();
    for (const [month, first, last] of this.within(span)) month.accounts.get(key)?.sum(first, last, total);
    return total;
  }

  /** Each month of the span, with its first and last date. */
  within(span: Span): [month: Month, first: number, last: number][] {
    return monthsIn(span).map((name, i, { length }) => [
      this.month(name),
      i === 0 ? dateOf(span.from) : 1,
      i === length - 1 ? dateOf(span.to) : MAX_DATE,
    ]);
  }
}

export function monthsIn({ from, to }: Span): string[] {
  const names = [];
  for (let i = periodOn(from), last = periodOn(to); i <= last; i++) names.push(formatPeriod(i));
  return names;
}

function breakdownStart({ resetDay, breakdowns }: Account, day: string): number {
  const starts = [1, dateOf(startOf(periodOn(day), resetDay)), ...breakdowns.keys()];
  return Math.max(...starts.filter((date) => date <= dateOf(day)));
}
