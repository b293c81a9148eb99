/** The document at /status, which `ipcomp status` and the dashboard show. Its keys are a public interface. */
import type { HistoryStatus } from '../channel/channel.js';
import type { Finding } from '../health/finding.js';
import type { QueueStatus } from '../queue/shaper.js';
import { NO_PEER, type Report } from '../stats/counters.js';
import { mergeServices } from '../stats/services.js';
import type { Carrier, Mode } from '../config/config.js';
import {
  type Bytes,
  type PeerCounters,
  type DirectionCounters,
  addPeerCounters,
  newPeerCounters,
} from '../stats/peer-counters.js';
import { DROP_REASONS, OUTCOMES, Verdict, type VerdictName } from '../stats/verdict.js';
import { VERSION } from '../version.js';
import { NO_BYTES, type Totals, combine, dayOf } from './totals.js';
import { bothWays, savings } from './words.js';

const MAX_LISTED_SERVICES = 20;

export interface CodecStatus {
  codec: string;
  cpi: number | null;
  /** The SHA-256 of its content. */
  dictionary: string | null;
  /** What PPP negotiated. */
  window?: number;
  histories?: number;
  check?: string;
}

export interface PeerFacts {
  name: string;
  /** Empty for a peer that roams, until it calls. */
  endpoint: string;
  /** What the endpoint resolves to. */
  address: string | null;
  carrier: Carrier;
  mode: Mode;
  /** The state of a PPP link. */
  link: string | null;
  mtu: number | null;
  threshold: number;
  allowed_ips: string[];
  send: CodecStatus & { level: string };
  receive: CodecStatus[];
  queue: QueueStatus | null;
  history: HistoryStatus | null;
}

export interface Savings {
  inner_bytes: number;
  wire_bytes: number;
  /** Negative when the tunnel costs more than it saves. */
  saved_bytes: number;
  /** Null until there is traffic. */
  ratio: number | null;
}

export type Counts = Partial<Record<VerdictName, number>>;

export interface Traffic extends Savings {
  packets: Counts;
  /** Inner bytes, by outcome. */
  outcome_bytes: Counts;
  /** Only the reasons that occurred. */
  drops: Counts;
}

/** Both directions together, as they are billed, and each apart. */
export interface Usage extends Savings {
  tx: Savings;
  rx: Savings;
}

/** From the stored totals; null without `state_dir`. */
export interface Billing {
  today: Usage | null;
  this_month: Usage | null;
}

export interface PeerStatus extends PeerFacts, Billing {
  last_heard: string | null;
  tx: Traffic;
  rx: Traffic;
}

export interface Problem extends Finding {
  peer: string | null;
  since: string;
}

/** What the document takes from the gateway as it is. */
interface GatewayFacts {
  /** Empty when all is well. */
  problems: Problem[];
  host: string;
  interface: string;
  addresses: string[];
  mtu: number;
  workers: number;
  offloads: boolean;
}

export interface Status extends GatewayFacts, Billing {
  version: string;
  deflate_library: string;
  started_at: string;
  now: string;
  /** When the stored totals began. */
  totals_since: string | null;
  lost_log_lines: number;
  /** Over all peers, with the drops that belong to none. */
  tx: Traffic;
  rx: Traffic;
  unattributed_drops: { tx: Counts; rx: Counts };
  peers: PeerStatus[];
  services: (Savings & { service: string; packets: number })[];
}

/** Bytes a second, in the interval that ends at `time`, which is in seconds since 1970. */
export interface Sample {
  time: number;
  /** Over both directions. */
  inner: number;
  wire: number;
  /** The part of those that was sent. */
  tx_inner: number;
  tx_wire: number;
}

/** What a gateway gives its monitor. */
export interface Snapshot extends Readonly<GatewayFacts> {
  readonly deflateLibrary: string;
  readonly startedAt: number;
  readonly lostLogLines: number;
  readonly totals: Totals | undefined;
  samplesSince(time: number): Sample[];
  readonly report: Report;
  peers(): PeerFacts[];
}

function traffic(counters: DirectionCounters): Traffic {
  const counts = (names: VerdictName[]): [string, number][] =>
    names.map((name) => [name, counters.verdicts[Verdict[name]]]);
  const drops = counts(DROP_REASONS).filter(([, count]) => count > 0);
  return {
    ...savings(counters.innerBytes, counters.wireBytes),
    packets: Object.fromEntries(counts(OUTCOMES)),
    outcome_bytes: Object.fromEntries(OUTCOMES.map((name) => [name, counters.outcomeBytes[Verdict[name]]])),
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

export function statusOf(snapshot: Snapshot, now: number): Status {
  const { report } = snapshot;
  const countersOf = (name: string): PeerCounters => report.peers.get(name) ?? newPeerCounters();
  const total = [...report.peers.values()].reduce(addPeerCounters, newPeerCounters());
  const unattributed = countersOf(NO_PEER);
  const billOf = billing(snapshot.totals, now);
  return {
    problems: snapshot.problems,
    version: VERSION,
    host: snapshot.host,
    interface: snapshot.interface,
    addresses: snapshot.addresses,
    mtu: snapshot.mtu,
    workers: snapshot.workers,
    offloads: snapshot.offloads,
    deflate_library: snapshot.deflateLibrary,
    started_at: new Date(snapshot.startedAt).toISOString(),
    now: new Date(now).toISOString(),
    totals_since: snapshot.totals?.since ?? null,
    lost_log_lines: snapshot.lostLogLines,
    ...billOf(),
    tx: traffic(total.tx),
    rx: traffic(total.rx),
    unattributed_drops: { tx: traffic(unattributed.tx).drops, rx: traffic(unattributed.rx).drops },
    peers: snapshot.peers().map((facts) => {
      const { tx, rx } = countersOf(facts.name);
      return {
        ...facts,
        last_heard: rx.lastAt ? new Date(rx.lastAt).toISOString() : null,
        ...billOf(facts.name),
        tx: traffic(tx),
        rx: traffic(rx),
      };
    }),
    services: mergeServices(report.services, MAX_LISTED_SERVICES).map((row) => ({
      service: row.service,
      packets: row.packets,
      ...savings(row.innerBytes, row.wireBytes),
    })),
  };
}
