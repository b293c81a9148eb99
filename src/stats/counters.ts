/** Everything that one thread counts. The gateway adds up its threads' reports when asked. */
import {
  DIRECTIONS,
  type Direction,
  type DirectionCounters,
  type PeerCounters,
  addInto,
  addPeerCounters,
  newPeerCounters,
  wireGuardBytes,
} from './peer-counters.js';
import { type ServiceRow, ServiceTable, mergeServices } from './services.js';
import type { UsageCounter } from './usage.js';
import { Verdict } from './verdict.js';

/** The upper bounds of the histograms' buckets. One more bucket takes what lies above. */
export const SIZE_BOUNDS = [64, 89, 128, 256, 512, 1024, 1500, 9000];
export const RATIO_BOUNDS = [0.75, 0.9, 1, 1.1, 1.25, 1.5, 2, 3, 5, 10];

/** The name under which packets of no known peer are counted. */
export const NO_PEER = '';

const MIN_GAIN_RATIO = 1.1;

export function bucketOf(bounds: readonly number[], value: number): number {
  let bucket = 0;
  while (bucket < bounds.length && value > bounds[bucket]) bucket++;
  return bucket;
}

/** One packet's share of the wire bytes that are left of its bundle: in proportion to its size, and a byte at least. */
export function shareOfBundle(
  wireLeft: number,
  innerBytes: number,
  innerLeft: number,
  packetsLeft: number,
): number {
  return packetsLeft === 1 ? wireLeft : 1 + Math.floor(((wireLeft - packetsLeft) * innerBytes) / innerLeft);
}

/** The histograms and CPU time of one direction, over all peers. */
export interface Profile {
  readonly sizes: Float64Array;
  readonly ratios: Float64Array;
  sizeSum: number;
  ratioSum: number;
  codecSeconds: number;
}

export interface Report {
  readonly peers: ReadonlyMap<string, PeerCounters>;
  readonly profiles: Readonly<Record<Direction, Profile>>;
  readonly services: readonly ServiceRow[];
}

function emptyProfile(): Profile {
  const sizes = new Float64Array(SIZE_BOUNDS.length + 1);
  const ratios = new Float64Array(RATIO_BOUNDS.length + 1);
  return { sizes, ratios, sizeSum: 0, ratioSum: 0, codecSeconds: 0 };
}

export class Counters {
  readonly profiles = { tx: emptyProfile(), rx: emptyProfile() };
  readonly unattributed = newPeerCounters();
  /** The time that is stamped on what is counted. The worker keeps it current. */
  now = 0;
  /** Only where the totals are kept. */
  usage: UsageCounter | undefined = undefined;
  private peers = new Map([[NO_PEER, this.unattributed]]);
  private former = this.peers;
  private readonly services = new ServiceTable();

  /**
   * Keeps the counters of these peers, and starts those that are new. The rest are remembered until the
   * next call, which may be undoing this one.
   */
  keep(names: readonly string[]): PeerCounters[] {
    const counters = names.map((name) => this.peers.get(name) ?? this.former.get(name) ?? newPeerCounters());
    this.former = this.peers;
    this.peers = new Map([
      [NO_PEER, this.unattributed],
      ...names.map((name, i) => [name, counters[i]] as const),
    ]);
    return counters;
  }

  /** Counts a packet that crossed. */
  count(
    peer: PeerCounters,
    direction: Direction,
    outcome: Verdict,
    service: number,
    innerBytes: number,
    wireBytes: number,
    usageSlots = 0,
  ): void {
    const counters = direction === 'tx' ? peer.tx : peer.rx;
    const profile = direction === 'tx' ? this.profiles.tx : this.profiles.rx;
    const ratio = innerBytes / wireBytes;
    counters.verdicts[outcome]++;
    counters.innerBytes += innerBytes;
    counters.outcomeBytes[outcome] += innerBytes;
    if (outcome === Verdict.compressed && ratio < MIN_GAIN_RATIO) counters.littleGainBytes += innerBytes;
    counters.wireBytes += wireBytes;
    counters.wireGuardBytes += wireGuardBytes(innerBytes);
    counters.lastAt = this.now;
    this.usage?.count(usageSlots, innerBytes, wireBytes);
    profile.sizes[bucketOf(SIZE_BOUNDS, innerBytes)]++;
    profile.ratios[bucketOf(RATIO_BOUNDS, ratio)]++;
    profile.sizeSum += innerBytes;
    profile.ratioSum += ratio;
    this.services.count(service, innerBytes, wireBytes);
  }

  /** Counts bytes on the link that carry no inner packet, such as a keepalive. */
  countOverhead(counters: DirectionCounters, wireBytes: number): void {
    counters.wireBytes += wireBytes;
    counters.ownBytes += wireBytes;
    counters.lastAt = this.now;
  }

  /** Counts a packet that came and was not let through. Its host has spent the bytes all the same. */
  countRefused(counters: DirectionCounters, wireBytes: number, usageSlots: number): void {
    counters.wireBytes += wireBytes;
    counters.lastAt = this.now;
    this.usage?.count(usageSlots, 0, wireBytes);
  }

  /** The report shares the live counters. */
  report(): Report {
    return { peers: this.peers, profiles: this.profiles, services: this.services.rows() };
  }
}

/** Returns a copy of each peer's counters, summed over the workers. */
export function mergePeers(reports: readonly Pick<Report, 'peers'>[]): Map<string, PeerCounters> {
  const peers = new Map<string, PeerCounters>();
  for (const report of reports)
    for (const [name, counters] of report.peers)
      peers.set(name, addPeerCounters(peers.get(name) ?? newPeerCounters(), counters));
  return peers;
}

/** A lone report is returned as it is, and so stays live. */
export function mergeReports(reports: readonly Report[]): Report {
  if (reports.length === 1) return reports[0];
  const profiles = { tx: emptyProfile(), rx: emptyProfile() };
  for (const report of reports) {
    for (const direction of DIRECTIONS) {
      const [total, part] = [profiles[direction], report.profiles[direction]];
      addInto(total.sizes, part.sizes);
      addInto(total.ratios, part.ratios);
      total.sizeSum += part.sizeSum;
      total.ratioSum += part.ratioSum;
      total.codecSeconds += part.codecSeconds;
    }
  }
  return {
    peers: mergePeers(reports),
    profiles,
    services: mergeServices(reports.flatMap(({ services }) => services)),
  };
}
