/** The document at /status, which `ipcomp status` and the dashboard show. Its keys are a public interface. */
import { NO_PEER, type Report } from '../tunnel/ledger.js';
import { mergeServices } from '../tunnel/services.js';
import type { Carrier, Mode } from '../tunnel/settings.js';
import { type Tallies, type Tally, addTallies, emptyTallies } from '../tunnel/tally.js';
import { DROP_REASONS, OUTCOMES, Verdict, type VerdictName } from '../tunnel/verdict.js';
import { VERSION } from '../version.js';

const MOST_SERVICES = 20;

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
  /** Only the reasons that occurred. */
  drops: Counts;
}

export interface PeerStatus extends PeerFacts {
  last_heard: string | null;
  tx: Traffic;
  rx: Traffic;
}

export interface Status {
  version: string;
  interface: string;
  mtu: number;
  workers: number;
  offloads: boolean;
  deflate_library: string;
  started_at: string;
  now: string;
  /** Over all peers, with the drops that belong to none. */
  tx: Traffic;
  rx: Traffic;
  unattributed_drops: { tx: Counts; rx: Counts };
  peers: PeerStatus[];
  services: (Savings & { service: string; packets: number })[];
}

/** What a gateway gives its monitor. */
export interface Snapshot {
  readonly interface: string;
  readonly mtu: number;
  readonly workers: number;
  readonly offloads: boolean;
  readonly deflateLibrary: string;
  readonly startedAt: number;
  readonly report: Report;
  peers(): PeerFacts[];
}

export function savings({ innerBytes, wireBytes }: { innerBytes: number; wireBytes: number }): Savings {
  const ratio = innerBytes > 0 ? innerBytes / wireBytes : null;
  return { inner_bytes: innerBytes, wire_bytes: wireBytes, saved_bytes: innerBytes - wireBytes, ratio };
}

function traffic(tally: Tally): Traffic {
  const counts = (names: VerdictName[]): [string, number][] =>
    names.map((name) => [name, tally.verdicts[Verdict[name]]]);
  const drops = counts(DROP_REASONS).filter(([, count]) => count > 0);
  return {
    ...savings(tally),
    packets: Object.fromEntries(counts(OUTCOMES)),
    drops: Object.fromEntries(drops),
  };
}

export function totalOf(report: Report): Tallies {
  return [...report.peers.values()].reduce(addTallies, emptyTallies());
}

export function statusOf(snapshot: Snapshot, now: number): Status {
  const { report } = snapshot;
  const talliesOf = (name: string): Tallies => report.peers.get(name) ?? emptyTallies();
  const [total, strangers] = [totalOf(report), talliesOf(NO_PEER)];
  return {
    version: VERSION,
    interface: snapshot.interface,
    mtu: snapshot.mtu,
    workers: snapshot.workers,
    offloads: snapshot.offloads,
    deflate_library: snapshot.deflateLibrary,
    started_at: new Date(snapshot.startedAt).toISOString(),
    now: new Date(now).toISOString(),
    tx: traffic(total.tx),
    rx: traffic(total.rx),
    unattributed_drops: { tx: traffic(strangers.tx).drops, rx: traffic(strangers.rx).drops },
    peers: snapshot.peers().map((facts) => {
      const { tx, rx } = talliesOf(facts.name);
      return {
        ...facts,
        last_heard: rx.lastAt ? new Date(rx.lastAt).toISOString() : null,
        tx: traffic(tx),
        rx: traffic(rx),
      };
    }),
    services: mergeServices(report.services, MOST_SERVICES).map((row) => ({
      service: row.service,
      packets: row.packets,
      ...savings(row),
    })),
  };
}
