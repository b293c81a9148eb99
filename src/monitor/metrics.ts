/** The Prometheus metrics. The packet path counts in plain arrays; they become series only at a scrape. */
import { keyOf } from '../billing/month.js';
import type { Steps } from '../slices.js';
import { NO_PEER, type Profile, RATIO_BOUNDS, SIZE_BOUNDS } from '../stats/counters.js';
import { type Direction, type DirectionCounters, newPeerCounters } from '../stats/peer-counters.js';
import { DROP_REASONS, OUTCOMES, Verdict } from '../stats/verdict.js';
import { VERSION } from '../version.js';
import { LongText } from './long-text.js';
import { type Snapshot, billing } from './snapshot.js';
import type { LinkFacts, PeerFacts, Usage } from './status.js';

export const METRICS_CONTENT_TYPE = 'text/plain; version=0.0.4; charset=utf-8';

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
/** As they stand between a sample's braces. */
type Labels = string;
/** Only a histogram's samples have a suffix, which follows the metric's name. */
type Sample = { labels: Labels; value: number; suffix?: string };

const one = (value: number, labels: Labels = ''): Sample[] => [{ labels, value }];

const seconds = (ms: number | null | undefined): number | null => (typeof ms === 'number' ? ms / 1000 : null);

/** A metric with no entry here, from the gateway or any peer, is left off the page. */
type Samples = Partial<Record<Name, Sample[]>>;
type Value = number | null | undefined;

/** A peer or a link has a series only where it has a value. */
const ifAny = (value: Value, labels: Labels): Sample[] | undefined =>
  typeof value === 'number' ? one(value, labels) : undefined;

const escape = (text: string): string => text.replace(/[\\"]/g, '\\$&').replaceAll('\n', '\\n');

function labelsOf(values: Record<string, string>): Labels {
  return Object.entries(values).reduce((labels, [key, text]) => and(labels, key, escape(text)), '');
}

/** Adds a label whose value needs no escaping. */
const and = (labels: Labels, key: string, word: string | number): Labels =>
  `${labels && `${labels},`}${key}="${word}"`;

function lineOf(name: string, { labels, value, suffix = '' }: Sample): string {
  return `${name}${suffix}${labels && `{${labels}}`} ${value}\n`;
}

/** In Prometheus's text format, which keeps each metric's samples together. */
export function* renderMetrics(snapshot: Snapshot): Steps<Buffer[]> {
  const texts = new Map<string, LongText>();
  const add = (collected: Samples): void => {
    for (const [name, samples] of Object.entries<Sample[] | undefined>(collected)) {
      if (samples === undefined) continue;
      let text = texts.get(name);
      if (text === undefined) {
        const type = samples.at(0)?.suffix ? 'histogram' : name.endsWith('_total') ? 'counter' : 'gauge';
        texts.set(name, (text = new LongText()));
        text.add(`# HELP ${name} ${HELP[name as Name]}\n# TYPE ${name} ${type}\n`);
      }
      text.add(samples.reduce((lines, sample) => lines + lineOf(name, sample), ''));
    }
  };
  add(ofGateway(snapshot));
  for (const peer of snapshot.peers()) {
    add(ofPeer(snapshot, peer));
    for (const link of peer.links) add(ofLink(snapshot, peer, link));
    yield;
  }
  const listed = new Set<string>();
  for (const { kind, peer } of snapshot.problems) {
    if (!listed.has(`${kind} ${peer}`)) add({ ipcomp_problem: one(1, labelsOf({ kind, peer: peer ?? '' })) });
    listed.add(`${kind} ${peer}`);
    yield;
  }
  return Object.keys(HELP).flatMap((name) => texts.get(name)?.pieces ?? []);
}

function eachWay(labels: Labels, read: (direction: Direction, labels: Labels) => Sample[]): Sample[] {
  return read('tx', and(labels, 'direction', 'tx')).concat(read('rx', and(labels, 'direction', 'rx')));
}

function ofGateway(snapshot: Snapshot): Samples {
  const { peers, profiles } = snapshot.report;
  const unattributed = peers.get(NO_PEER) ?? newPeerCounters();
  const { user, system } = process.cpuUsage();
  const build = { version: VERSION, node: process.versions.node, deflate_library: snapshot.deflate_library };
  const ofProfiles = (read: (profile: Profile, labels: Labels) => Sample[]): Sample[] =>
    eachWay('', (direction, labels) => read(profiles[direction], labels));
  return {
    ipcomp_dropped_total: eachWay(labelsOf({ peer: NO_PEER }), (direction, labels) =>
      drops(unattributed[direction], labels),
    ),
    ipcomp_problem: [],
    ipcomp_log_lines_lost_total: one(snapshot.lost_log_lines),
    ipcomp_packet_size_bytes: ofProfiles(({ sizes, sizeSum }, labels) =>
      histogram(SIZE_BOUNDS, sizes, sizeSum, labels),
    ),
    ipcomp_packet_ratio: ofProfiles(({ ratios, ratioSum }, labels) =>
      histogram(RATIO_BOUNDS, ratios, ratioSum, labels),
    ),
    ipcomp_codec_seconds_total: ofProfiles(({ codecSeconds }, labels) => one(codecSeconds, labels)),
    ipcomp_build_info: one(1, labelsOf(build)),
    ipcomp_workers: one(snapshot.workers),
    process_cpu_seconds_total: one((user + system) / 1e6),
    process_resident_memory_bytes: one(process.memoryUsage.rss()),
    process_start_time_seconds: one(Date.parse(snapshot.started_at) / 1000),
  };
}

function ofPeer(
  snapshot: Snapshot,
  { name: peer, mtu, history, encryption, queue, quota }: PeerFacts,
): Samples {
  const counters = snapshot.report.peers.get(peer) ?? newPeerCounters();
  const { lastAt } = counters.rx;
  const named = labelsOf({ peer });
  const gauge = (value: Value): Sample[] | undefined => ifAny(value, named);
  const ofCounters = (read: (counters: DirectionCounters, labels: Labels) => Sample[]): Sample[] =>
    eachWay(named, (direction, labels) => read(counters[direction], labels));
  return {
    ipcomp_inner_bytes_total: ofCounters(({ innerBytes }, labels) => one(innerBytes, labels)),
    ipcomp_wire_bytes_total: ofCounters(({ wireBytes }, labels) => one(wireBytes, labels)),
    ipcomp_packets_total: ofCounters(outcomes),
    ipcomp_dropped_total: ofCounters(drops),
    ipcomp_peer_last_heard_timestamp_seconds: gauge(
      lastAt && Math.floor(lastAt + snapshot.clockOffset) / 1000,
    ),
    ipcomp_peer_mtu_bytes: gauge(mtu ?? 0),
    ipcomp_peer_round_trip_seconds: gauge(seconds(history?.round_trip_ms)),
    ipcomp_peer_loss_ratio: gauge(history?.loss),
    ipcomp_history_active: gauge(history && Number(history.active)),
    ipcomp_encryption_active: gauge(encryption && Number(encryption.active)),
    ipcomp_encryption_handshakes_total: gauge(encryption?.handshakes),
    ipcomp_encryption_key_age_seconds: gauge(encryption?.key_age_seconds),
    ipcomp_queue_rate_bytes_per_second: gauge(queue && queue.rate / 8),
    ipcomp_queue_delay_seconds: gauge(seconds(queue?.delay_ms)),
    ipcomp_queue_bytes: gauge(queue?.bytes),
    ipcomp_queue_drops_total: gauge(queue?.drops),
    ipcomp_queue_marks_total: gauge(queue?.marks),
    ipcomp_month_wire_bytes: bytesOf(billing(snapshot, peer).this_month, 'wire_bytes', named),
    ipcomp_quota_bytes: gauge(quota?.bytes),
    ipcomp_quota_used_bytes: gauge(quota?.used_bytes),
    ipcomp_quota_forecast_bytes: gauge(quota?.forecast_bytes),
  };
}

function ofLink(snapshot: Snapshot, peer: PeerFacts, link: LinkFacts): Samples {
  const { name, state, lossy, mtu, rate, quota } = link;
  const labels = labelsOf({ peer: peer.name, link: name });
  const gauge = (value: Value): Sample[] | undefined => ifAny(value, labels);
  const chosenAt = name === peer.link && peer.link_since ? Date.parse(peer.link_since) : null;
  const month = billing(snapshot, keyOf(peer.name, name)).this_month;
  return {
    ipcomp_link_up: gauge(Number(state !== 'down')),
    ipcomp_link_lossy: gauge(Number(lossy)),
    ipcomp_link_in_use: gauge(Number(name === peer.link)),
    ipcomp_link_chosen_timestamp_seconds: ifAny(
      seconds(chosenAt),
      and(labels, 'reason', peer.link_reason ?? ''),
    ),
    ipcomp_link_inner_bytes_total: bytesOf(link, 'inner_bytes', labels),
    ipcomp_link_wire_bytes_total: bytesOf(link, 'wire_bytes', labels),
    ipcomp_link_month_wire_bytes: bytesOf(month, 'wire_bytes', labels),
    ipcomp_link_round_trip_seconds: gauge(seconds(link.round_trip_ms)),
    ipcomp_link_mtu_bytes: gauge(mtu ?? 0),
    ipcomp_link_rate_bytes_per_second: gauge(rate && rate / 8),
    ipcomp_link_quota_bytes: gauge(quota?.bytes),
    ipcomp_link_quota_used_bytes: gauge(quota?.used_bytes),
    ipcomp_link_quota_forecast_bytes: gauge(quota?.forecast_bytes),
  };
}

function bytesOf(
  usage: Usage | null,
  key: 'inner_bytes' | 'wire_bytes',
  labels: Labels,
): Sample[] | undefined {
  return usage ? eachWay(labels, (direction, each) => one(usage[direction][key], each)) : undefined;
}

function outcomes({ verdicts }: DirectionCounters, labels: Labels): Sample[] {
  return OUTCOMES.map((outcome) => ({
    labels: and(labels, 'outcome', outcome),
    value: verdicts[Verdict[outcome]],
  }));
}

/** Twenty reasons for each of a thousand peers would be mostly zeros, so a series starts at its first drop. */
function drops({ verdicts }: DirectionCounters, labels: Labels): Sample[] {
  const reasons = DROP_REASONS.filter((reason) => reason === 'queue_full' || verdicts[Verdict[reason]] > 0);
  return reasons.map((reason) => ({
    labels: and(labels, 'reason', reason),
    value: verdicts[Verdict[reason]],
  }));
}

function histogram(bounds: number[], counts: Float64Array, sum: number, labels: Labels): Sample[] {
  let total = 0;
  const buckets = [...bounds, '+Inf'].map((le, i) => ({
    suffix: '_bucket',
    labels: and(labels, 'le', le),
    value: (total += counts[i]),
  }));
  return [...buckets, { suffix: '_sum', labels, value: sum }, { suffix: '_count', labels, value: total }];
}
