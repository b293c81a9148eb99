/** The Prometheus metrics. The packet path counts in plain arrays; they become series only at a scrape. */
import { type Metric, Registry } from 'prom-client';
import { NO_PEER, type Profile, RATIO_BOUNDS, SIZE_BOUNDS } from '../tunnel/ledger.js';
import { DIRECTIONS, type Tally } from '../tunnel/tally.js';
import { DROP_REASONS, OUTCOMES, Verdict } from '../tunnel/verdict.js';
import { VERSION } from '../version.js';
import type { Snapshot } from './status.js';

export const METRICS_CONTENT_TYPE = Registry.PROMETHEUS_CONTENT_TYPE;

type Labels = Record<string, string | number>;
type Sample = { labels: Labels; value: number; metricName?: string };

const one = (value: number, labels: Labels = {}): Sample[] => [{ labels, value }];

export function renderMetrics(snapshot: Snapshot): Promise<string> {
  const { peers, profiles } = snapshot.report;
  const registry = new Registry();
  const add = (type: string, name: string, help: string, values: Sample[]): void =>
    registry.registerMetric({ name, get: () => ({ name, help, type, values }) } as unknown as Metric);

  const known = [...peers].filter(([peer]) => peer !== NO_PEER);
  const byPeer = (read: (tally: Tally, labels: Labels) => Sample[], among = known): Sample[] =>
    among.flatMap(([peer, tallies]) =>
      DIRECTIONS.flatMap((direction) => read(tallies[direction], { peer, direction })),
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
    byPeer((tally, labels) => one(tally.innerBytes, labels)),
  );
  add(
    'counter',
    'ipcomp_wire_bytes_total',
    'IP bytes on the link, outer headers included.',
    byPeer((tally, labels) => one(tally.wireBytes, labels)),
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
  add(
    'gauge',
    'ipcomp_peer_mtu_bytes',
    'The largest inner packet that reaches the peer whole; 0 without a route.',
    snapshot.peers().flatMap(({ name, mtu }) => one(mtu ?? 0, { peer: name })),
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
