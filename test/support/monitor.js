// The built Monitor on loopback, serving a simulated gateway or a made-up fleet.
import { onTestFinished } from 'vitest';
import { Monitor } from '../../dist/monitor/server.js';
import { keyOf } from '#gateway/billing/month.js';
import { rowOf } from '#gateway/billing/row.js';
import { Totals } from '#gateway/billing/totals.js';
import { usageReport } from '#gateway/billing/usage-report.js';
import { describePeer } from '#gateway/gateway/peer-facts.js';
import { mergeReports } from '#gateway/stats/counters.js';
import { newPeerCounters } from '#gateway/stats/peer-counters.js';

/** Returns the dashboard's link, and the function that stops the server. */
export async function serve(snapshot) {
  const gateway = { snapshot: async () => snapshot(), names: () => [], userOf: () => -1, log: () => {} };
  const monitor = await Monitor.start({ host: '127.0.0.1', port: 0 }, gateway);
  const stop = () => monitor.stop();
  onTestFinished(stop);
  return { link: monitor.link.replace(':0/', `:${monitor.server.address().port}/`), stop };
}

function snapshotWith({ problems, peers, totals, today, ...rest }) {
  const since = new Date(Date.now() - 3_600_000).toISOString().replace(/:\d\d\.\d+/, ':00');
  return {
    version: '0.3.0',
    host: 'hub',
    interface: 'ipcomp0',
    addresses: ['10.108.0.1'],
    mtu: 1400,
    deflate_library: 'zlib',
    started_at: since,
    lost_log_lines: 0,
    samplesSince: () => [],
    *usage(query) {
      return (
        totals && (yield* usageReport(totals, new Map(peers.map(({ name }) => [name, 1])), query, today))
      );
    },
    problems: problems.map((problem) => ({ ...problem, peer: problem.peer ?? null, since })),
    peers: () => peers,
    totals,
    today,
    ...rest,
  };
}

/** Of a gateway of network.js, as if its clock were the wall's. */
export function snapshotOf({ worker, problems, net, host }) {
  const clockOffset = Date.now() - net.now;
  return snapshotWith({
    problems: [...problems, ...(host?.problems ?? [])],
    peers: worker.peers.all.map((peer) => describePeer(peer, host?.books.quotas, net.now, clockOffset)),
    totals: host?.books.totals,
    today: host?.books.calendar.day,
    report: mergeReports([worker.report()]),
    clockOffset,
  });
}

/** A hub whose sites are copies of one peer's facts, for a test to change. */
export class Fleet {
  problems = [];
  totals = new Totals('2026-01-01T00:00:00.000Z');
  today = '2026-03-10';
  /** How long ago each site was heard, where that is not a second; or null for never. */
  silentMs = new Map();

  constructor(count, facts) {
    this.peers = Array.from({ length: count }, (_, i) => ({
      ...structuredClone(facts),
      name: `site-${i + 1}`,
      allowed_ips: [`10.108.${(i + 2) >> 8}.${(i + 2) & 255}/32`],
    }));
  }

  site(number) {
    return this.peers[number - 1];
  }

  /** Books encrypted traffic that was halved, and for which WireGuard would have sent 2.2 times as much. */
  book(day, { name, link }, wire) {
    const row = rowOf([2 * wire, wire, 0, 0, 0, 0, wire, 2.2 * wire]);
    for (const key of link ? [name, keyOf(name, link)] : [name]) this.totals.add(day, key, row, 1);
  }

  snapshot = () => {
    const countersOf = ({ name }) => {
      const [counters, silentMs] = [newPeerCounters(), this.silentMs.get(name)];
      for (const way of silentMs === null ? [] : [counters.tx, counters.rx])
        Object.assign(way, { innerBytes: 2e6, wireBytes: 1e6, lastAt: Date.now() - (silentMs ?? 1000) });
      return [name, counters];
    };
    const { problems, peers, totals, today } = this;
    const report = { peers: new Map(peers.map(countersOf)), services: [] };
    return snapshotWith({ problems, peers, totals, today, report, clockOffset: 0 });
  };
}
