/** The document of `ipcomp usage` and /usage: one billing period, by day, peer, host, service and link. Its keys are public. */
import { BREAKDOWNS } from '../stats/usage.js';
import type { LinkRow } from './link-totals.js';
import { dayOf, parsePeriod, periodAt, startOf } from './period.js';
import type { PeerFacts, Savings } from './status.js';
import type { Totals } from './totals.js';
import { OTHER_ROW, OWN_ROW, savings, totalOf } from './words.js';

export interface UsageRow extends Savings {
  name: string;
  /** For a host: the peer whose tunnel it used. */
  peer?: string;
}

/** A link is counted over the period of its own quota, which may differ from its peer's. */
export interface LinkUsageRow extends UsageRow, Span {
  peer: string;
}

interface Span {
  from: string;
  to: string;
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

function linkRows(
  totals: Totals,
  peer: string | undefined,
  spanOf: (resetDay: number) => Span,
): LinkUsageRow[] {
  const latest = new Map<string, LinkRow>();
  for (const [, row] of totals.links.rows())
    if (row.peer === (peer ?? row.peer)) latest.set(`${row.peer}\t${row.link}`, row);
  return [...latest.values()]
    .map(({ peer, link, resetDay }) => {
      const span = spanOf(resetDay);
      const [txInner, txWire, rxInner, rxWire] = totals.links.between(peer, link, span.from, span.to);
      return { name: link, peer, ...span, ...savings(txInner + rxInner, txWire + rxWire) };
    })
    .filter((row) => row.inner_bytes + row.wire_bytes > 0)
    .sort((a, b) => b.wire_bytes - a.wire_bytes);
}

/** `resetDays` has the peers whose periods do not start on the first. `running` are a running gateway's peers. */
export function usageReport(
  totals: Totals,
  resetDays: ReadonlyMap<string, number>,
  query: UsageQuery,
  time: number,
  running: readonly PeerFacts[] = [],
): UsageReport {
  const spans = new Map<number, Span>();
  const spanFrom = (resetDay: number): Span => {
    const known = spans.get(resetDay);
    if (known) return known;
    const period =
      parsePeriod(query.period ?? '') ?? periodAt(time, resetDay) - Number(query.period === 'last');
    const span = { from: dayOf(startOf(period, resetDay)), to: dayOf(startOf(period + 1, resetDay) - 1) };
    spans.set(resetDay, span);
    return span;
  };
  const spanOf = (peer = ''): Span => spanFrom(resetDays.get(peer) ?? 1);

  const [days, peers] = [new Sums(), new Sums()];
  for (const [day, ofDay] of totals.byDay)
    for (const [peer, [txInner, txWire, rxInner, rxWire]] of ofDay) {
      if (peer !== (query.peer ?? peer) || day < spanOf(peer).from || day > spanOf(peer).to) continue;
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
      const breakdown = totals.breakdowns.find(peer, spanOf(peer).from);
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
    from: covered.map(({ from }) => from).sort()[0],
    to: covered
      .map(({ to }) => to)
      .sort()
      .at(-1) as string,
    total: totalOf(peerRows),
    days: days.largestFirst.sort((a, b) => a.name.localeCompare(b.name)),
    peers: peerRows,
    hosts,
    services,
    links: linkRows(totals, query.peer, spanFrom),
    links_in_use: running
      .filter(({ name, links }) => links.length > 0 && name === (query.peer ?? name))
      .map(({ name, link, link_since, link_reason, link_explanation }) => ({
        peer: name,
        link,
        link_since,
        link_reason,
        link_explanation,
      })),
  };
}
