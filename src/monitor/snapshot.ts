/** From what a gateway gives its monitor to the document at /status. */
import { MAX_DATE, keyOf, partsOf } from '../billing/month.js';
import { dateOf, monthOf } from '../billing/period.js';
import { bytesIn, rowOf } from '../billing/row.js';
import type { Totals } from '../billing/totals.js';
import { type UsageQuery, type UsageReport, comparisonOf } from '../billing/usage-report.js';
import { NO_PEER, type Report } from '../stats/counters.js';
import {
  type Bytes,
  type DirectionCounters,
  type PeerCounters,
  addPeerCounters,
  newPeerCounters,
} from '../stats/peer-counters.js';
import { mergeServices } from '../stats/services.js';
import { DROP_REASONS, OUTCOMES, Verdict, type VerdictName } from '../stats/verdict.js';
import type { Billing, GatewayFacts, PeerFacts, Sample, Status, Traffic, Usage } from './status.js';
import { bothWays, savings } from './words.js';

const MAX_LISTED_SERVICES = 20;

export interface Snapshot extends Readonly<GatewayFacts> {
  readonly totals: Totals | undefined;
  /** The day that bytes are booked under. */
  readonly today: string;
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

/** Gives one account's totals; or without a key those of all peers, removed ones included. */
export function billing({ totals, today }: Pick<Snapshot, 'totals' | 'today'>, key?: string): Billing {
  if (totals === undefined) return { today: null, this_month: null };
  const { accounts } = totals.month(monthOf(today));
  const keys = key === undefined ? [...accounts.keys()].filter((each) => partsOf(each).length === 1) : [key];
  const between = (first: number, last: number): Usage => {
    const row = rowOf();
    for (const each of keys) accounts.get(each)?.sum(first, last, row);
    return { ...usage(bytesIn(row)), beside_wireguard: comparisonOf(row) };
  };
  return { today: between(dateOf(today), dateOf(today)), this_month: between(1, MAX_DATE) };
}

export function statusOf(
  { report, totals, today, samplesSince: _, usage: _usage, peers, clockOffset, ...gateway }: Snapshot,
  now: number,
  showsUsage: boolean,
): Status {
  const countersOf = (name: string): PeerCounters => report.peers.get(name) ?? newPeerCounters();
  const total = [...report.peers.values()].reduce(addPeerCounters, newPeerCounters());
  const unattributed = countersOf(NO_PEER);
  const billOf = (key?: string): Billing => billing({ totals, today }, key);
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
        links: facts.links.map((link) => ({ ...link, ...billOf(keyOf(facts.name, link.name)) })),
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
