/** The document of `ipcomp usage` and /usage: one billing period, by day, peer, host, service and link. Its keys are public. */
import type { Comparison, PeerFacts, Savings } from '../monitor/status.js';
import { OTHER_ROW, OWN_ROW, savings, totalOf } from '../monitor/words.js';
import { type Steps, flatMapEach, forEach } from '../slices.js';
import { addInto } from '../stats/peer-counters.js';
import { BREAKDOWNS, type BreakdownKind } from '../stats/usage.js';
import type { StoredRow } from './breakdowns.js';
import { type Account, MAX_DATE, partsOf } from './month.js';
import { type Span, dayIn, parsePeriod, periodOn, spanOf } from './period.js';
import { Column, type Row, innerIn, rowOf, wireIn } from './row.js';
import { type Totals, monthsIn } from './totals.js';

export interface UsageRow extends Savings {
  name: string;
  /** For a host: the peer whose tunnel it used. */
  peer?: string;
  /** For a peer that was encrypted. */
  beside_wireguard?: Comparison;
}

/** A link is counted over the period of its own quota, which may differ from its peer's. */
export interface LinkUsageRow extends UsageRow, Span {
  peer: string;
}

/** As in /status. */
export interface LinkInUse extends Pick<
  PeerFacts,
  'link' | 'link_since' | 'link_reason' | 'link_explanation'
> {
  peer: string;
}

export interface UsageReport {
  /** The first and the last day. Where peers have different `reset_day`s, those that cover all their periods. */
  from: string;
  to: string;
  total: Savings;
  /** Over the peers that were encrypted; null if none was. */
  beside_wireguard: Comparison | null;
  /** In order of time. The other lists have their largest rows first, and each adds up to the total. */
  days: UsageRow[];
  peers: UsageRow[];
  hosts: UsageRow[];
  services: UsageRow[];
  /** Largest first. They are only of the peers that have links, so they need not add up to the total. */
  links: LinkUsageRow[];
  /** Empty unless a running gateway is asked. */
  links_in_use: LinkInUse[];
}

export interface UsageQuery {
  /** The month in which the period starts, such as 2026-03; or `last`. By default it is the present one. */
  readonly period?: string;
  readonly peer?: string;
}

class Sums {
  private readonly rows = new Map<string, UsageRow>();

  add(name: string, innerBytes: number, wireBytes: number, peer?: string): void {
    const key = `${name} ${peer}`;
    const { inner_bytes: inner = 0, wire_bytes: wire = 0 } = this.rows.get(key) ?? {};
    if (innerBytes + wireBytes > 0)
      this.rows.set(key, {
        name,
        ...(peer !== undefined && { peer }),
        ...savings(inner + innerBytes, wire + wireBytes),
      });
  }

  get largestFirst(): UsageRow[] {
    return [...this.rows.values()].sort((a, b) => b.wire_bytes - a.wire_bytes);
  }
}

/** Undefined unless some of the bytes were encrypted. */
export function comparisonOf(row: Row): Comparison | undefined {
  const [ours, theirs] = [row[Column.encrypted], row[Column.wireGuard]];
  return ours > 0 ? { wire_bytes: ours, wireguard_bytes: theirs, saved_bytes: theirs - ours } : undefined;
}

/** A breakdown that lies partly outside the days, as after a change of `reset_day`, counts by its wire bytes within. */
function* rankedIn(account: Account, first: number, last: number, kind: BreakdownKind): Generator<StoredRow> {
  const starts = [...account.breakdowns.keys()].sort((a, b) => a - b);
  for (const [i, start] of starts.entries()) {
    const end = (starts[i + 1] ?? MAX_DATE + 1) - 1;
    if (end < first || start > last) continue;
    const within = account.sum(Math.max(start, first), Math.min(end, last));
    const share = wireIn(within) / (wireIn(account.sum(start, end)) || 1);
    for (const [name, inner, wire] of account.breakdownFrom(start)[kind].largest)
      yield [name, Math.round(share * inner), Math.round(share * wire)];
  }
}

/** The period that is asked for, by each `reset_day` from 1. */
function spansOf({ period }: UsageQuery, today: string): Span[] {
  const periodOf = (resetDay: number): number =>
    parsePeriod(period ?? '') ?? periodOn(today, resetDay) - Number(period === 'last');
  return Array.from({ length: MAX_DATE }, (_, i) => spanOf(periodOf(i + 1), i + 1));
}

/** From the first day that any of them has, to the last. */
function widestOf(spans: readonly Span[]): Span {
  const ends = spans.flatMap(({ from, to }) => [from, to]).sort();
  return { from: ends[0], to: ends.at(-1) as string };
}

/** The months that a report reads. */
export function monthsFor(query: UsageQuery, today: string): string[] {
  return monthsIn(widestOf(spansOf(query, today)));
}

/** `resetDays` has the configured peers; any other's is the one that was stored. `running` are a running gateway's peers. */
export function* usageReport(
  totals: Totals,
  resetDays: ReadonlyMap<string, number>,
  query: UsageQuery,
  today: string,
  running: Iterable<PeerFacts> = [],
): Steps<UsageReport> {
  const spans = spansOf(query, today);
  const spanFrom = (resetDay = 1): Span => spans[resetDay - 1];
  // Each account's latest reset day.
  const latest = new Map<string, number>();
  for (const [{ accounts }] of totals.within(widestOf(spans)))
    yield* forEach([...accounts.values()], ({ key, resetDay }) => {
      if (partsOf(key)[0] === (query.peer ?? partsOf(key)[0]))
        latest.set(key, resetDays.get(key) ?? resetDay);
    });
  const inUse = yield* flatMapEach(
    running,
    ({ name, links, link, link_since, link_reason, link_explanation }) =>
      links.length > 0 && name === (query.peer ?? name)
        ? [{ peer: name, link, link_since, link_reason, link_explanation }]
        : [],
  );

  const [days, ranked] = [new Sums(), { hosts: new Sums(), services: new Sums() }];
  const [peers, links, total]: [UsageRow[], LinkUsageRow[], Row] = [[], [], rowOf()];
  const covered = new Set<Span>();
  for (const [key, resetDay] of latest) {
    yield;
    const [[peer, link], span] = [partsOf(key), spanFrom(resetDay)];
    const row = totals.sum(key, span);
    const saved = savings(innerIn(row), wireIn(row));
    if (saved.inner_bytes + saved.wire_bytes === 0) continue;
    if (link !== undefined) {
      links.push({ name: link, peer, ...span, ...saved });
      continue;
    }
    peers.push({ name: peer, ...saved, beside_wireguard: comparisonOf(row) });
    covered.add(span);
    addInto(total, row);
    const parts = totals.within(span).flatMap(([{ name, accounts }, first, last]) => {
      const account = accounts.get(key);
      return account ? [{ name, account, first, last }] : [];
    });
    for (const { name, account, first, last } of parts)
      for (let date = first; date <= last; date++)
        days.add(dayIn(name, date), innerIn(account.on(date)), wireIn(account.on(date)));
    for (const kind of BREAKDOWNS) {
      const rows = parts.flatMap(({ account, first, last }) => [...rankedIn(account, first, last, kind)]);
      apportion(ranked[kind], row, rows, kind === 'hosts' ? peer : undefined);
    }
  }

  if (peers.length === 0) covered.add(spanFrom(resetDays.get(query.peer ?? [...resetDays.keys()][0])));
  const largestFirst = (a: Savings, b: Savings): number => b.wire_bytes - a.wire_bytes;
  return {
    ...widestOf([...covered]),
    total: totalOf(peers),
    beside_wireguard: comparisonOf(total) ?? null,
    days: days.largestFirst.sort((a, b) => a.name.localeCompare(b.name)),
    peers: peers.sort(largestFirst),
    hosts: ranked.hosts.largestFirst,
    services: ranked.services.largestFirst,
    links: links.sort(largestFirst),
    links_in_use: inUse,
  };
}

/** Shares a peer's bytes out among the tunnel itself, the rows, and "other", so that they add up. */
function apportion(sums: Sums, total: Row, rows: readonly StoredRow[], peer: string | undefined): void {
  const left = [innerIn(total), wireIn(total)];
  const take = (name: string, innerBytes: number, wireBytes: number, of?: string): void => {
    const [innerPart, wirePart] = [Math.min(innerBytes, left[0]), Math.min(wireBytes, left[1])];
    sums.add(name, innerPart, wirePart, of);
    left[0] -= innerPart;
    left[1] -= wirePart;
  };
  take(OWN_ROW, 0, total[Column.own]);
  for (const row of rows) take(...row, peer);
  take(OTHER_ROW, Infinity, Infinity);
}
