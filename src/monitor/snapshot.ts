/** From what a gateway gives its monitor to the document at /status. */
import { NO_PEER, type Report } from '../stats/counters.js';
import {
  type Bytes,
  type DirectionCounters,
  NO_BYTES,
  type PeerCounters,
  addPeerCounters,
  combine,
  newPeerCounters,
} from '../stats/peer-counters.js';
import { mergeServices } from '../stats/services.js';
import { DROP_REASONS, OUTCOMES, Verdict, type VerdictName } from '../stats/verdict.js';
import { dayOf } from './period.js';
import type { Billing, GatewayFacts, PeerFacts, Sample, Status, Traffic, Usage } from './status.js';
import type { Totals } from './totals.js';
import type { UsageQuery, UsageReport } from './usage-report.js';
import { bothWays, savings } from './words.js';

const MAX_LISTED_SERVICES = 20;

export interface Snapshot extends Readonly<GatewayFacts> {
  readonly totals: Totals | undefined;
  readonly samplesSince: (time: number) => Sample[];
  /** What is added to the times in the report to give the wall clock's. */
  readonly clockOffset: number;
  readonly report: Report;
  readonly peers: () => PeerFacts[];
  /** Undefined without `state_dir`. */
  readonly usage: (query: UsageQuery) => UsageReport | undefined;
}

function traffic(counters: DirectionCounters): Traffic {
  const counts = (names: VerdictName[]): [string, number][] =>
    names.map((name) => [name, counters.verdicts[Verdict[name]]]);
  const drops = counts(DROP_REASONS).filter(([, count]) => count > 0);
  return {
    ...savings(counters.innerBytes, counters.wireBytes),
    packets: Object.fromEntries(counts(OUTCOMES)),
    outcome_bytes: Object.fromEntries(OUTCOMES.map((name) => [name, counters.outcomeBytes[Verdict[name]]])),
    little_gain_bytes: counters.littleGainBytes,
    drops: Object.fromEntries(drops),
  };
}

export function usage([txInner, txWire, rxInner, rxWire]: Bytes): Usage {
  const ways = { tx: savings(txInner, txWire), rx: savings(rxInner, rxWire) };
  return { ...bothWays(ways), ...ways };
}

/** Returns the function that gives one peer's totals; or without a name those of all, removed ones included. */
export function billing(totals: Totals | undefined, now: number): (peer?: string) => Billing {
  if (totals === undefined) return () => ({ today: null, this_month: null });
  const day = dayOf(now);
  const periods = [totals.during(day), totals.during(day.slice(0, -3))];
  return (peer) => {
    const [today, month] = periods.map((peers) =>
      usage(
        peer === undefined
          ? [...peers.values()].reduce((a, b) => combine(a, b), NO_BYTES)
          : (peers.get(peer) ?? NO_BYTES),
      ),
    );
    return { today, this_month: month };
  };
}

export function linkBilling(
  totals: Totals | undefined,
  now: number,
): (peer: string, link: string) => Billing {
  if (totals === undefined) return () => ({ today: null, this_month: null });
  const day = dayOf(now);
  const month = day.slice(0, -3);
  return (peer, link) => ({
    today: usage(totals.links.between(peer, link, day, day)),
    this_month: usage(totals.links.between(peer, link, `${month}-01`, `${month}-31`)),
  });
}

export function statusOf(
  { report, totals, samplesSince: _, usage: _usage, peers, clockOffset, ...gateway }: Snapshot,
  now: number,
  showsUsage: boolean,
): Status {
  const countersOf = (name: string): PeerCounters => report.peers.get(name) ?? newPeerCounters();
  const total = [...report.peers.values()].reduce(addPeerCounters, newPeerCounters());
  const unattributed = countersOf(NO_PEER);
  const [billOf, billOfLink] = [billing(totals, now), linkBilling(totals, now)];
  return {
    ...gateway,
    now: new Date(now).toISOString(),
    totals_since: totals?.since ?? null,
    ...billOf(),
    tx: traffic(total.tx),
    rx: traffic(total.rx),
    unattributed_drops: { tx: traffic(unattributed.tx).drops, rx: traffic(unattributed.rx).drops },
    peers: peers().map((facts) => {
      const { tx, rx } = countersOf(facts.name);
      return {
        ...facts,
        links: facts.links.map((link) => ({ ...link, ...billOfLink(facts.name, link.name) })),
        last_heard: rx.lastAt ? new Date(rx.lastAt + clockOffset).toISOString() : null,
        ...billOf(facts.name),
        tx: traffic(tx),
        rx: traffic(rx),
      };
    }),
    usage_hidden: !showsUsage,
    services: mergeServices(report.services, MAX_LISTED_SERVICES).map((row) => ({
      service: row.service,
      packets: row.packets,
      ...savings(row.innerBytes, row.wireBytes),
    })),
  };
}
