/** The document of `ipcomp usage` and /usage: one billing period, by day, peer, host and service. Its keys are public. */
import { BREAKDOWNS } from '../stats/usage.js';
import { dayOf, parsePeriod, periodAt, startOf } from './period.js';
import type { Savings } from './status.js';
import type { Totals } from './totals.js';
import { OTHER_ROW, OWN_ROW, savings, totalOf } from './words.js';

export interface UsageRow extends Savings {
  name: string;
  /** For a host: the peer whose tunnel it used. */
  peer?: string;
}

export interface UsageReport {
  /** The first and the last day. Where peers have different `reset_day`s, those that cover all their periods. */
  from: string;
  to: string;
  total: Savings;
  /** In order of time. The other lists have their largest rows first, and each adds up to the total. */
  days: UsageRow[];
  peers: UsageRow[];
  hosts: UsageRow[];
  services: UsageRow[];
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

/** `resetDays` has the peers whose periods do not start on the first. */
export function usageReport(
  totals: Totals,
  resetDays: ReadonlyMap<string, number>,
  query: UsageQuery,
  time: number,
): UsageReport {
  const spans = new Map<number, { first: string; last: string }>();
  const spanOf = (peer = ''): { first: string; last: string } => {
    const resetDay = resetDays.get(peer) ?? 1;
    const known = spans.get(resetDay);
    if (known) return known;
    const period =
      parsePeriod(query.period ?? '') ?? periodAt(time, resetDay) - Number(query.period === 'last');
    const span = { first: dayOf(startOf(period, resetDay)), last: dayOf(startOf(period + 1, resetDay) - 1) };
    spans.set(resetDay, span);
    return span;
  };

  const [days, peers] = [new Sums(), new Sums()];
  for (const [day, ofDay] of totals.byDay)
    for (const [peer, [txInner, txWire, rxInner, rxWire]] of ofDay) {
      if (peer !== (query.peer ?? peer) || day < spanOf(peer).first || day > spanOf(peer).last) continue;
      days.add(day, txInner + rxInner, txWire + rxWire);
      peers.add(peer, txInner + rxInner, txWire + rxWire);
    }

  const peerRows = peers.largestFirst;
  const [hosts, services] = BREAKDOWNS.map((kind) => {
    const sums = new Sums();
    for (const { name: peer, inner_bytes: inner, wire_bytes: wire } of peerRows) {
      const left = [inner, wire];
      const take = (name: string, innerBytes: number, wireBytes: number, of?: string): void => {
        const [innerPart, wirePart] = [Math.min(innerBytes, left[0]), Math.min(wireBytes, left[1])];
        sums.add(name, innerPart, wirePart, of);
        left[0] -= innerPart;
        left[1] -= wirePart;
      };
      const breakdown = totals.breakdowns.find(peer, spanOf(peer).first);
      take(OWN_ROW, 0, breakdown?.ownBytes ?? 0);
      for (const [name, bytes] of breakdown?.[kind] ?? [])
        take(name, ...bytes, kind === 'hosts' ? peer : undefined);
      take(OTHER_ROW, Infinity, Infinity);
    }
    return sums.largestFirst;
  });

  const covered = (
    peerRows.length > 0 ? peerRows.map(({ name }) => name) : [query.peer ?? [...resetDays.keys()][0]]
  ).map(spanOf);
  return {
    from: covered.map(({ first }) => first).sort()[0],
    to: covered
      .map(({ last }) => last)
      .sort()
      .at(-1) as string,
    total: totalOf(peerRows),
    days: days.largestFirst.sort((a, b) => a.name.localeCompare(b.name)),
    peers: peerRows,
    hosts,
    services,
  };
}
