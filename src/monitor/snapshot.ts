/**
 * From what a gateway gives its monitor to the document at /status. What is made for each peer uses `Object.assign`:
 * on Node 20, an object that starts with a spread is slow to make, and leaves garbage that only a full collection frees.
 */
import { type Account, MAX_DATE, keyOf, partsOf } from '../billing/month.js';
import { dateOf, monthOf } from '../billing/period.js';
import { type Row, bytesIn, rowOf } from '../billing/row.js';
import type { Totals } from '../billing/totals.js';
import { type UsageQuery, type UsageReport, comparisonOf } from '../billing/usage-report.js';
import { type Steps, forEach } from '../slices.js';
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
import type {
  Billing,
  GatewayFacts,
  PeerFacts,
  PeerStatus,
  Sample,
  Status,
  Traffic,
  Usage,
} from './status.js';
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
  /** Each is described when its turn comes. */
  readonly peers: () => Iterable<PeerFacts>;
  /** Undefined without `state_dir`. */
  readonly usage: (query: UsageQuery) => Steps<UsageReport | undefined>;
}

function traffic(counters: DirectionCounters): Traffic {
  const counts = (names: VerdictName[]): [string, number][] =>
    names.map((name) => [name, counters.verdicts[Verdict[name]]]);
  const drops = counts(DROP_REASONS).filter(([, count]) => count > 0);
  return Object.assign(savings(counters.innerBytes, counters.wireBytes), {
    packets: Object.fromEntries(counts(OUTCOMES)),
    outcome_bytes: Object.fromEntries(OUTCOMES.map((name) => [name, counters.outcomeBytes[Verdict[name]]])),
    little_gain_bytes: counters.littleGainBytes,
    drops: Object.fromEntries(drops),
  });
}

export function usage([txInner, txWire, rxInner, rxWire]: Bytes): Usage {
  const ways = { tx: savings(txInner, txWire), rx: savings(rxInner, rxWire) };
  return Object.assign(bothWays(ways), ways);
}

/** Adds up accounts, for today and for this month. */
class Bill {
  private readonly today = rowOf();
  private readonly month = rowOf();

  constructor(private readonly date: number) {}

  add(account: Account | undefined): this {
    account?.sum(this.date, this.date, this.today);
    account?.sum(1, MAX_DATE, this.month);
    return this;
  }

  get billing(): Billing {
    const describe = (row: Row): Usage =>
      Object.assign(usage(bytesIn(row)), { beside_wireguard: comparisonOf(row) });
    return { today: describe(this.today), this_month: describe(this.month) };
  }
}

const NO_BILLING: Billing = { today: null, this_month: null };

export function billing({ totals, today }: Pick<Snapshot, 'totals' | 'today'>, key: string): Billing {
  return totals
    ? new Bill(dateOf(today)).add(totals.month(monthOf(today)).accounts.get(key)).billing
    : NO_BILLING;
}

/** That of all peers, removed ones included. */
export function* wholeBilling({ totals, today }: Pick<Snapshot, 'totals' | 'today'>): Steps<Billing> {
  if (totals === undefined) return NO_BILLING;
  const bill = new Bill(dateOf(today));
  const accounts = [...totals.month(monthOf(today)).accounts.values()];
  yield* forEach(accounts, (account) => partsOf(account.key).length === 1 && bill.add(account));
  return bill.billing;
}

function peerStatusOf(snapshot: Snapshot, facts: PeerFacts, { tx, rx }: PeerCounters): PeerStatus {
  return Object.assign({}, facts, {
    links: facts.links.map((link) =>
      Object.assign({}, link, billing(snapshot, keyOf(facts.name, link.name))),
    ),
    last_heard: rx.lastAt ? new Date(rx.lastAt + snapshot.clockOffset).toISOString() : null,
    ...billing(snapshot, facts.name),
    tx: traffic(tx),
    rx: traffic(rx),
  });
}

/** Returns the document without its peers, which go to `takePeer` one at a time. */
export function* statusOf(
  snapshot: Snapshot,
  now: number,
  showsUsage: boolean,
  takePeer: (peer: PeerStatus) => void,
): Steps<Omit<Status, 'peers'>> {
  const { report, totals, today, samplesSince, usage, clockOffset, peers, ...gateway } = snapshot;
  const countersOf = (name: string): PeerCounters => report.peers.get(name) ?? newPeerCounters();
  const total = newPeerCounters();
  for (const facts of peers()) {
    addPeerCounters(total, countersOf(facts.name));
    takePeer(peerStatusOf(snapshot, facts, countersOf(facts.name)));
    yield;
  }
  const bill = yield* wholeBilling(snapshot);
  const unattributed = countersOf(NO_PEER);
  addPeerCounters(total, unattributed);
  return {
    ...gateway,
    now: new Date(now).toISOString(),
    totals_since: totals?.since ?? null,
    ...bill,
    tx: traffic(total.tx),
    rx: traffic(total.rx),
    unattributed_drops: { tx: traffic(unattributed.tx).drops, rx: traffic(unattributed.rx).drops },
    usage_hidden: !showsUsage,
    services: mergeServices(report.services, MAX_LISTED_SERVICES).map((row) => ({
      service: row.service,
      packets: row.packets,
      ...savings(row.innerBytes, row.wireBytes),
    })),
  };
}
