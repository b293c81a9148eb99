/** The Prometheus metrics. The packet path counts in plain arrays; they become series only at a scrape. */
import { type Metric, Registry } from 'prom-client';
import { NO_PEER, type Profile, RATIO_BOUNDS, SIZE_BOUNDS } from '../stats/counters.js';
import { DIRECTIONS, type DirectionCounters } from '../stats/peer-counters.js';
import { DROP_REASONS, OUTCOMES, Verdict } from '../stats/verdict.js';
import { VERSION } from '../version.js';
import { type PeerFacts, type Snapshot, billing } from './status.js';

export const METRICS_CONTENT_TYPE = Registry.PROMETHEUS_CONTENT_TYPE;

type Labels = Record<string, string | number>;
type Sample = { labels: Labels; value: number; metricName?: string };

const one = (value: number, labels: Labels = {}): Sample[] => [{ labels, value }];

const seconds = (ms: number | null | undefined): number | null => (typeof ms === 'number' ? ms / 1000 : null);

type PeerMetric = [
  type: string,
  name: string,
  help: string,
  read: (peer: PeerFacts) => number | null | undefined,
];

/** A peer has a series only where it has a value. */
const PEER_METRICS: PeerMetric[] = [
  [
    'gauge',
    'ipcomp_peer_mtu_bytes',
    'The largest inner packet that reaches the peer whole; 0 without a route.',
    ({ mtu }) => mtu ?? 0,
  ],
  [
    'gauge',
    'ipcomp_peer_round_trip_seconds',
    "The link's round trip, from history's acknowledgements.",
    ({ history }) => seconds(history?.round_trip_ms),
  ],
  [
    'gauge',
    'ipcomp_peer_loss_ratio',
    "The share of history's recent frames that did not reach the peer.",
    ({ history }) => history?.loss,
  ],
  [
    'gauge',
    'ipcomp_history_active',
    '1 while history is in use; 0 while packets cross stateless.',
    ({ history }) => history && Number(history.active),
  ],
  [
    'gauge',
    'ipcomp_queue_rate_bytes_per_second',
    'The rate that the queue is paced to.',
    ({ queue }) => queue && queue.rate / 8,
  ],
  [
    'gauge',
    'ipcomp_queue_delay_seconds',
    'The mean wait in the queue, of late.',
    ({ queue }) => seconds(queue?.delay_ms),
  ],
  ['gauge', 'ipcomp_queue_bytes', 'Inner bytes that are waiting.', ({ queue }) => queue?.bytes],
  ['counter', 'ipcomp_queue_drops_total', 'Packets that the queue dropped.', ({ queue }) => queue?.drops],
  [
    'counter',
    'ipcomp_queue_marks_total',
    'Packets that the queue marked with ECN.',
    ({ queue }) => queue?.marks,
  ],
];

export function renderMetrics(snapshot: Snapshot): Promise<string> {
  const { peers, profiles } = snapshot.report;
  const registry = new Registry();
  const add = (type: string, name: string, help: string, values: Sample[]): void =>
    registry.registerMetric({ name, get: () => ({ name, help, type, values }) } as unknown as Metric);

  const known = [...peers].filter(([peer]) => peer !== NO_PEER);
  const byPeer = (read: (counters: DirectionCounters, labels: Labels) => Sample[], among = known): Sample[] =>
    among.flatMap(([peer, counters]) =>
      DIRECTIONS.flatMap((direction) => read(counters[direction], { peer, direction })),
    );
  const histogram = (
    name: string,
    help: string,
    bounds: number[],
    read: (profile: Profile) => [Float64Array, number],
  ): void =>
    add(
      'histogram',
      name,
      help,
      DIRECTIONS.flatMap((direction) => buckets(name, { direction }, bounds, ...read(profiles[direction]))),
    );

  add(
    'counter',
    'ipcomp_inner_bytes_total',
    'IP bytes before compression.',
    byPeer((counters, labels) => one(counters.innerBytes, labels)),
  );
  add(
    'counter',
    'ipcomp_wire_bytes_total',
    'IP bytes on the link, outer headers included.',
    byPeer((counters, labels) => one(counters.wireBytes, labels)),
  );
  add(
    'counter',
    'ipcomp_packets_total',
    'Packets carried, by outcome.',
    byPeer(({ verdicts }, labels) =>
      OUTCOMES.flatMap((outcome) => one(verdicts[Verdict[outcome]], { ...labels, outcome })),
    ),
  );
  // Twenty reasons for each of a thousand peers would be mostly zeros, so a series starts at its first drop.
  add(
    'counter',
    'ipcomp_dropped_total',
    'Packets dropped, by reason. The peer is empty where it is not known.',
    byPeer(
      ({ verdicts }, labels) =>
        DROP_REASONS.filter((reason) => reason === 'queue_full' || verdicts[Verdict[reason]] > 0).flatMap(
          (reason) => one(verdicts[Verdict[reason]], { ...labels, reason }),
        ),
      [...peers],
    ),
  );
  add(
    'gauge',
    'ipcomp_peer_last_heard_timestamp_seconds',
    'When a good packet last came from the peer; 0 for never.',
    known.flatMap(([peer, { rx }]) => one(rx.lastAt / 1000, { peer })),
  );
  const facts = snapshot.peers();
  for (const [type, name, help, read] of PEER_METRICS) {
    const values = facts.flatMap((peer) => {
      const value = read(peer) ?? null;
      return value === null ? [] : one(value, { peer: peer.name });
    });
    if (values.length > 0) add(type, name, help, values);
  }
  const billOf = billing(snapshot.totals, Date.now());
  if (snapshot.totals) {
    add(
      'gauge',
      'ipcomp_month_wire_bytes',
      'Bytes on the link in this calendar month, across restarts.',
      facts.flatMap(({ name: peer }) => {
        const month = billOf(peer).this_month;
        return DIRECTIONS.flatMap((direction) =>
          one(month?.[direction].wire_bytes ?? 0, { peer, direction }),
        );
      }),
    );
  }
  const problems = new Map(
    snapshot.problems.map(({ kind, peer }) => [`${kind} ${peer ?? ''}`, { kind, peer: peer ?? '' }]),
  );
  add(
    'gauge',
    'ipcomp_problem',
    '1 while a problem lasts. The peer is empty where it concerns none.',
    [...problems.values()].flatMap((labels) => one(1, labels)),
  );
  add(
    'counter',
    'ipcomp_log_lines_lost_total',
    'Log lines that could not be written.',
    one(snapshot.lostLogLines),
  );

  histogram('ipcomp_packet_size_bytes', 'Sizes of inner packets.', SIZE_BOUNDS, ({ sizes, sizeSum }) => [
    sizes,
    sizeSum,
  ]);
  histogram(
    'ipcomp_packet_ratio',
    'Inner bytes over wire bytes, packet by packet.',
    RATIO_BOUNDS,
    ({ ratios, ratioSum }) => [ratios, ratioSum],
  );
  add(
    'counter',
    'ipcomp_codec_seconds_total',
    'Time spent in the packet path, over all threads.',
    DIRECTIONS.flatMap((direction) => one(profiles[direction].codecSeconds, { direction })),
  );

  const { user, system } = process.cpuUsage();
  const build = { version: VERSION, node: process.versions.node, deflate_library: snapshot.deflateLibrary };
  add('gauge', 'ipcomp_build_info', 'Always 1; the labels say what is running.', one(1, build));
  add('gauge', 'ipcomp_workers', 'Threads that carry packets.', one(snapshot.workers));
  add('counter', 'process_cpu_seconds_total', 'User and system CPU time.', one((user + system) / 1e6));
  add('gauge', 'process_resident_memory_bytes', 'Resident memory.', one(process.memoryUsage.rss()));
  add('gauge', 'process_start_time_seconds', 'When the gateway started.', one(snapshot.startedAt / 1000));
  return registry.metrics();
}

function buckets(
  name: string,
  labels: Labels,
  bounds: number[],
  counts: Float64Array,
  sum: number,
): Sample[] {
  let total = 0;
  const cumulative = [...bounds, '+Inf'].map((le, i) => ({
    metricName: `${name}_bucket`,
    labels: { ...labels, le },
    value: (total += counts[i]),
  }));
  return [
    ...cumulative,
    { metricName: `${name}_sum`, labels, value: sum },
    { metricName: `${name}_count`, labels, value: total },
  ];
}
