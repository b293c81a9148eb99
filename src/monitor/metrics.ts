/** The Prometheus metrics. The packet path counts in plain arrays; they become series only at a scrape. */
import { keyOf } from '../billing/month.js';
import { type Metric, Registry } from 'prom-client';
import { NO_PEER, type Profile, RATIO_BOUNDS, SIZE_BOUNDS } from '../stats/counters.js';
import { DIRECTIONS, type DirectionCounters } from '../stats/peer-counters.js';
import { DROP_REASONS, OUTCOMES, Verdict } from '../stats/verdict.js';
import { VERSION } from '../version.js';
import { type Snapshot, billing } from './snapshot.js';
import type { Billing, LinkFacts, PeerFacts, Usage } from './status.js';

export const METRICS_CONTENT_TYPE = Registry.PROMETHEUS_CONTENT_TYPE;

/** Every metric, in the order of the page. As Prometheus has it, a counter's name ends in `_total`. */
const HELP = {
  ipcomp_inner_bytes_total: 'IP bytes before compression.',
  ipcomp_wire_bytes_total: 'IP bytes on the link, outer headers included.',
  ipcomp_packets_total: 'Packets carried, by outcome.',
  ipcomp_dropped_total: 'Packets dropped, by reason. The peer is empty where it is not known.',
  ipcomp_peer_last_heard_timestamp_seconds: 'When a good packet last came from the peer; 0 for never.',
  ipcomp_peer_mtu_bytes: 'The largest inner packet that reaches the peer whole; 0 without a route.',
  ipcomp_peer_round_trip_seconds: "The link's round trip, from history's acknowledgements.",
  ipcomp_peer_loss_ratio: "The share of history's recent frames that did not reach the peer.",
  ipcomp_history_active: '1 while history is in use; 0 while packets cross stateless.',
  ipcomp_encryption_active: '1 while an encrypted peer has keys; 0 while nothing can be sent to it.',
  ipcomp_encryption_handshakes_total: 'Handshakes completed.',
  ipcomp_encryption_key_age_seconds: 'The age of the keys in use.',
  ipcomp_queue_rate_bytes_per_second:
    "The rate that the queue is paced to; under auto, the link's estimated speed.",
  ipcomp_queue_delay_seconds: 'The mean wait in the queue, of late.',
  ipcomp_queue_bytes: 'Inner bytes that are waiting.',
  ipcomp_queue_drops_total: 'Packets that the queue dropped.',
  ipcomp_queue_marks_total: 'Packets that the queue marked with ECN.',
  ipcomp_month_wire_bytes: 'Bytes on the link in this calendar month, across restarts.',
  ipcomp_quota_bytes: "A billing period's quota.",
  ipcomp_quota_used_bytes: 'What has been used of it.',
  ipcomp_quota_forecast_bytes: 'What will have been used by its reset, at the present pace.',
  ipcomp_link_up: '1 while a link is up or suspect; 0 while it is down.',
  ipcomp_link_lossy: '1 while a link loses too many packets to be chosen.',
  ipcomp_link_in_use: '1 for the link that carries the traffic; 0 for the others.',
  ipcomp_link_chosen_timestamp_seconds: 'Since when the link in use is; the reason says why.',
  ipcomp_link_inner_bytes_total: 'IP bytes before compression, by link.',
  ipcomp_link_wire_bytes_total: 'IP bytes on each link, outer headers included.',
  ipcomp_link_month_wire_bytes: 'Bytes on each link in this calendar month, across restarts.',
  ipcomp_link_round_trip_seconds: "Each link's round trip.",
  ipcomp_link_mtu_bytes: 'The largest outer packet that a link takes; 0 without a route.',
  ipcomp_link_rate_bytes_per_second: 'The rate that a link is paced to; under auto, its estimated speed.',
  ipcomp_link_quota_bytes: "A link's quota for a billing period.",
  ipcomp_link_quota_used_bytes: "What has been used of a link's quota.",
  ipcomp_link_quota_forecast_bytes: "What will have been used of a link's quota by its reset.",
  ipcomp_problem: '1 while a problem lasts. The peer is empty where it concerns none.',
  ipcomp_log_lines_lost_total: 'Log lines that could not be written.',
  ipcomp_packet_size_bytes: 'Sizes of inner packets.',
  ipcomp_packet_ratio: 'Inner bytes over wire bytes, packet by packet.',
  ipcomp_codec_seconds_total: 'Time spent in the packet path, over all threads.',
  ipcomp_build_info: 'Always 1; the labels say what is running.',
  ipcomp_workers: 'Threads that carry packets.',
  process_cpu_seconds_total: 'User and system CPU time.',
  process_resident_memory_bytes: 'Resident memory.',
  process_start_time_seconds: 'When the gateway started.',
};

type Name = keyof typeof HELP;
type Labels = Record<string, string | number>;
/** Only a histogram's samples have a suffix, which follows the metric's name. */
type Sample = { labels: Labels; value: number; suffix?: string };

const one = (value: number, labels: Labels = {}): Sample[] => [{ labels, value }];

const seconds = (ms: number | null | undefined): number | null => (typeof ms === 'number' ? ms / 1000 : null);

export function renderMetrics(snapshot: Snapshot): Promise<string> {
  const registry = new Registry();
  const collected = collect(snapshot);
  for (const [name, help] of Object.entries(HELP)) {
    const samples = collected[name as Name];
    if (samples === undefined) continue;
    const type = samples.at(0)?.suffix ? 'histogram' : name.endsWith('_total') ? 'counter' : 'gauge';
    const values = samples.map(({ labels, value, suffix = '' }) => ({
      labels,
      value,
      metricName: name + suffix,
    }));
    registry.registerMetric({ name, get: () => ({ name, help, type, values }) } as unknown as Metric);
  }
  return registry.metrics();
}

/** Returns each metric's samples; undefined for a metric that is left off the page. */
function collect(snapshot: Snapshot): Record<Name, Sample[] | undefined> {
  const { peers, profiles } = snapshot.report;
  const known = [...peers].filter(([peer]) => peer !== NO_PEER);
  const facts = snapshot.peers();
  const billOf = (peer: string): Billing => billing(snapshot, peer);
  const problems = new Map(
    snapshot.problems.map(({ kind, peer }) => [`${kind} ${peer ?? ''}`, { kind, peer: peer ?? '' }]),
  );
  const { user, system } = process.cpuUsage();
  const build = { version: VERSION, node: process.versions.node, deflate_library: snapshot.deflate_library };

  const ofCounters = (
    read: (counters: DirectionCounters, labels: Labels) => Sample[],
    among = known,
  ): Sample[] =>
    among.flatMap(([peer, counters]) =>
      DIRECTIONS.flatMap((direction) => read(counters[direction], { peer, direction })),
    );
  const ofProfiles = (read: (profile: Profile, labels: Labels) => Sample[]): Sample[] =>
    DIRECTIONS.flatMap((direction) => read(profiles[direction], { direction }));
  /** A peer has a series only where it has a value. */
  const ofFacts = (read: (peer: PeerFacts) => number | null | undefined): Sample[] | undefined => {
    const samples = facts.flatMap((peer) => {
      const value = read(peer) ?? null;
      return value === null ? [] : one(value, { peer: peer.name });
    });
    return samples.length > 0 ? samples : undefined;
  };
  const monthOf = ({ name: peer }: PeerFacts): Sample[] => {
    const month = billOf(peer).this_month;
    return DIRECTIONS.flatMap((direction) => one(month?.[direction].wire_bytes ?? 0, { peer, direction }));
  };

  return {
    ipcomp_inner_bytes_total: ofCounters(({ innerBytes }, labels) => one(innerBytes, labels)),
    ipcomp_wire_bytes_total: ofCounters(({ wireBytes }, labels) => one(wireBytes, labels)),
    ipcomp_packets_total: ofCounters(outcomes),
    ipcomp_dropped_total: ofCounters(drops, [...peers]),
    ipcomp_peer_last_heard_timestamp_seconds: known.flatMap(([peer, { rx }]) =>
      one(rx.lastAt && Math.floor(rx.lastAt + snapshot.clockOffset) / 1000, { peer }),
    ),
    ipcomp_peer_mtu_bytes: ofFacts(({ mtu }) => mtu ?? 0),
    ipcomp_peer_round_trip_seconds: ofFacts(({ history }) => seconds(history?.round_trip_ms)),
    ipcomp_peer_loss_ratio: ofFacts(({ history }) => history?.loss),
    ipcomp_history_active: ofFacts(({ history }) => history && Number(history.active)),
    ipcomp_encryption_active: ofFacts(({ encryption }) => encryption && Number(encryption.active)),
    ipcomp_encryption_handshakes_total: ofFacts(({ encryption }) => encryption?.handshakes),
    ipcomp_encryption_key_age_seconds: ofFacts(({ encryption }) => encryption?.key_age_seconds),
    ipcomp_queue_rate_bytes_per_second: ofFacts(({ queue }) => queue && queue.rate / 8),
    ipcomp_queue_delay_seconds: ofFacts(({ queue }) => seconds(queue?.delay_ms)),
    ipcomp_queue_bytes: ofFacts(({ queue }) => queue?.bytes),
    ipcomp_queue_drops_total: ofFacts(({ queue }) => queue?.drops),
    ipcomp_queue_marks_total: ofFacts(({ queue }) => queue?.marks),
    ipcomp_month_wire_bytes: snapshot.totals && facts.flatMap(monthOf),
    ipcomp_quota_bytes: ofFacts(({ quota }) => quota?.bytes),
    ipcomp_quota_used_bytes: ofFacts(({ quota }) => quota?.used_bytes),
    ipcomp_quota_forecast_bytes: ofFacts(({ quota }) => quota?.forecast_bytes),
    ...collectLinks(facts, snapshot),
    ipcomp_problem: [...problems.values()].flatMap((labels) => one(1, labels)),
    ipcomp_log_lines_lost_total: one(snapshot.lost_log_lines),
    ipcomp_packet_size_bytes: ofProfiles(({ sizes, sizeSum }, labels) =>
      histogram(SIZE_BOUNDS, sizes, sizeSum, labels),
    ),
    ipcomp_packet_ratio: ofProfiles(({ ratios, ratioSum }, labels) =>
      histogram(RATIO_BOUNDS, ratios, ratioSum, labels),
    ),
    ipcomp_codec_seconds_total: ofProfiles(({ codecSeconds }, labels) => one(codecSeconds, labels)),
    ipcomp_build_info: one(1, build),
    ipcomp_workers: one(snapshot.workers),
    process_cpu_seconds_total: one((user + system) / 1e6),
    process_resident_memory_bytes: one(process.memoryUsage.rss()),
    process_start_time_seconds: one(Date.parse(snapshot.started_at) / 1000),
  };
}

function collectLinks(
  peers: readonly PeerFacts[],
  snapshot: Snapshot,
): Record<Extract<Name, `ipcomp_link_${string}`>, Sample[] | undefined> {
  const billOf = (peer: string, link: string): Billing => billing(snapshot, keyOf(peer, link));
  type Read<Result> = (link: LinkFacts, peer: PeerFacts) => Result;
  /** A link has a series only where it has a value. */
  const ofLinks = (read: Read<number | null | undefined>, more: Read<Labels> = () => ({})): Sample[] =>
    peers.flatMap((peer) =>
      peer.links.flatMap((link) => {
        const value = read(link, peer) ?? null;
        return value === null ? [] : one(value, { peer: peer.name, link: link.name, ...more(link, peer) });
      }),
    );
  const eachWay = (read: Read<Usage | null>, key: 'inner_bytes' | 'wire_bytes'): Sample[] =>
    DIRECTIONS.flatMap((direction) =>
      ofLinks(
        (link, peer) => read(link, peer)?.[direction][key],
        () => ({ direction }),
      ),
    );
  const some = (samples: Sample[]): Sample[] | undefined => (samples.length > 0 ? samples : undefined);
  return {
    ipcomp_link_up: some(ofLinks(({ state }) => Number(state !== 'down'))),
    ipcomp_link_lossy: some(ofLinks(({ lossy }) => Number(lossy))),
    ipcomp_link_in_use: some(ofLinks(({ name }, { link }) => Number(name === link))),
    ipcomp_link_chosen_timestamp_seconds: some(
      ofLinks(
        ({ name }, { link, link_since: since }) => (name === link && since ? Date.parse(since) / 1000 : null),
        (_, { link_reason: reason }) => ({ reason: reason ?? '' }),
      ),
    ),
    ipcomp_link_inner_bytes_total: some(eachWay((link) => link, 'inner_bytes')),
    ipcomp_link_wire_bytes_total: some(eachWay((link) => link, 'wire_bytes')),
    ipcomp_link_month_wire_bytes: some(
      eachWay((link, peer) => billOf(peer.name, link.name).this_month, 'wire_bytes'),
    ),
    ipcomp_link_round_trip_seconds: some(ofLinks((link) => seconds(link.round_trip_ms))),
    ipcomp_link_mtu_bytes: some(ofLinks(({ mtu }) => mtu ?? 0)),
    ipcomp_link_rate_bytes_per_second: some(ofLinks(({ rate }) => rate && rate / 8)),
    ipcomp_link_quota_bytes: some(ofLinks(({ quota }) => quota?.bytes)),
    ipcomp_link_quota_used_bytes: some(ofLinks(({ quota }) => quota?.used_bytes)),
    ipcomp_link_quota_forecast_bytes: some(ofLinks(({ quota }) => quota?.forecast_bytes)),
  };
}

function outcomes({ verdicts }: DirectionCounters, labels: Labels): Sample[] {
  return OUTCOMES.flatMap((outcome) => one(verdicts[Verdict[outcome]], { ...labels, outcome }));
}

/** Twenty reasons for each of a thousand peers would be mostly zeros, so a series starts at its first drop. */
function drops({ verdicts }: DirectionCounters, labels: Labels): Sample[] {
  const reasons = DROP_REASONS.filter((reason) => reason === 'queue_full' || verdicts[Verdict[reason]] > 0);
  return reasons.flatMap((reason) => one(verdicts[Verdict[reason]], { ...labels, reason }));
}

function histogram(bounds: number[], counts: Float64Array, sum: number, labels: Labels): Sample[] {
  let total = 0;
  const buckets = [...bounds, '+Inf'].map((le, i) => ({
    suffix: '_bucket',
    labels: { ...labels, le },
    value: (total += counts[i]),
  }));
  return [...buckets, { suffix: '_sum', labels, value: sum }, { suffix: '_count', labels, value: total }];
}
