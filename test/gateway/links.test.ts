// What the monitor shows and stores of a peer's links.
import { expect, test } from 'vitest';
import { render, renderBriefly } from '../../src/cli/status-text.js';
import { readStatus } from '../../src/cli/status-client.js';
import { describePeer } from '../../src/gateway/peer-facts.js';
import { renderMetrics } from '../../src/monitor/metrics.js';
import { statusOf } from '../../src/monitor/snapshot.js';
import { MAX_LINK_NAMES } from '../../src/billing/meters.js';
import { wireIn } from '../../src/billing/row.js';
import { usageReport } from '../../src/billing/usage-report.js';
import { atOnce } from '../../src/slices.js';
import { peerStates, sparedByAnotherLink } from '../../src/monitor/words.js';
import { mergeReports } from '../../src/stats/counters.js';
import { START, ping, setLoss, vessel } from '../links/support.js';
import { Host, storeTotals } from '../support/books.js';
import { ipcomp, scratch } from '../support/cli.js';
import { encrypted } from '../support/encryption.js';
import { twoSites } from '../support/network.js';
import { siteConfig } from '../support/sites.js';

const SATELLITE = {
  rate: '240kbit',
  overhead: 14,
  keepalive: 40,
  only: ['udp/7', { protocol: 'tcp', port: '20-22', prefix: '10.1.0.0/16' }],
  quota: { bytes: '200MB', then: 'stop', reset_day: 15 },
};

/** What a gateway gives its monitor. */
function snapshotOf(gateway) {
  const { books } = gateway.host ?? new Host(gateway, START);
  const [{ worker, problems, net }, { quotas, totals, calendar }] = [gateway, books];
  books.update();
  const since = new Date(START).toISOString();
  return {
    problems: problems.map((problem) => ({ ...problem, since })),
    started_at: since,
    deflate_library: 'zlib',
    workers: 1,
    lost_log_lines: 0,
    clockOffset: START,
    totals,
    today: calendar.day,
    peers: () => worker.peers.all.map((peer) => describePeer(peer, quotas, net.now, START)),
    report: mergeReports([worker.report()]),
  };
}
function statusAt(gateway) {
  const peers = [];
  const rest = atOnce(
    statusOf(snapshotOf(gateway), START + gateway.net.now, true, (peer) => peers.push(peer)),
  );
  return { ...rest, peers };
}
const metricsAt = (gateway) => atOnce(renderMetrics(snapshotOf(gateway))).join('');
const peerAt = (gateway) => statusAt(gateway).peers[0];

/** A vessel whose LTE died at `diedAt`, 20 s ago. */
function onSatellite() {
  const net = vessel({ satellite: SATELLITE });
  ping(net, 3000);
  setLoss(net.lte, 1);
  net.diedAt = START + net.now;
  ping(net, 20_000);
  return net;
}

test.each([
  ['site', 'a'],
  ['hub', 'b'],
])('the %s gives each link, the one in use, since when, and why', (end, side) => {
  const net = onSatellite();
  const peer = peerAt(net[side]);
  expect(peer.link).toBe('satellite');
  expect(peer.link_reason).toBe('down');
  expect(peer.link_explanation).toBe('lte is down');
  expect(Date.parse(peer.link_since) - net.diedAt).toBeGreaterThan(0);
  expect(Date.parse(peer.link_since) - net.diedAt).toBeLessThan(4000);
  const [lte, satellite] = peer.links;
  expect(lte).toMatchObject({ name: 'lte', state: 'down', only: [], quota: null, on_trial: false });
  expect(satellite).toMatchObject({
    name: 'satellite',
    state: 'up',
    device: end === 'site' ? 'eth1' : null,
    mtu: 1500,
    overhead_bytes: 14,
    only: [['udp/7', 'tcp/20-22 with 10.1.0.0/16']],
    quota: { bytes: 200e6, then: 'stop', resets_on: '2026-03-15' },
  });
  expect(satellite.endpoint).toContain(end === 'site' ? '203.0.113.2' : '192.0.2.20');
  expect(satellite.round_trip_ms).toBeGreaterThanOrEqual(600);
  expect(satellite.wire_bytes).toBe(satellite.tx.wire_bytes + satellite.rx.wire_bytes);
  expect(satellite.wire_bytes / net.satellite.bytes[end]).toBeCloseTo(1, 1);
  expect(lte.wire_bytes + satellite.wire_bytes).toBe(peer.tx.wire_bytes + peer.rx.wire_bytes);
});

test('a link that answers again is on trial, and then in use as the first choice', () => {
  const net = onSatellite();
  setLoss(net.lte, 0);
  let wasOnTrial = false;
  ping(net, 40_000, { each: (at) => at % 200 || (wasOnTrial ||= peerAt(net.a).links[0].on_trial) });
  expect(wasOnTrial).toBe(true);
  expect(peerAt(net.a)).toMatchObject({ link: 'lte', link_reason: 'first' });
  expect(peerAt(net.a).links[0].on_trial).toBe(false);
});

test("a peer without links has none, and both ends show the site's only", async () => {
  const net = twoSites({ peer: encrypted(), a: { only: ['tcp/22', 'icmp'] } });
  for (const gateway of [net.a, net.b]) {
    expect(peerAt(gateway)).toMatchObject({ link: null, link_since: null, link_reason: null, links: [] });
    expect(render(statusAt(gateway))).toContain('only: tcp/22, icmp\n');
    expect(metricsAt(gateway)).not.toContain('ipcomp_link_');
  }
});

test('status words the links, and does not take the one in use for the state of a PPP link', () => {
  const status = statusAt(onSatellite().a);
  const text = render(status);
  expect(text).toMatch(/link in use: satellite, for 1\d seconds, because lte is down\n/);
  expect(text).toContain('(carrier udp, tunnel mode, MTU ');
  expect(text).toContain('  link lte: down\n');
  expect(text).toMatch(
    /link satellite: up, in use\n +path: \S+ by eth1, path MTU 1500, round trip 6\d\d ms\n/,
  );
  expect(text).toContain('settings: rate 240 kbit/s, overhead 14 B, keepalive 40 s\n');
  expect(text).toMatch(/quota: [\d.]+ kB of 200 MB/);
  expect(renderBriefly(status)).toContain('links: lte down; satellite up');
});

test("a hub's table names each peer's link, and fits 80 columns when watched", () => {
  const status = statusAt(onSatellite().b);
  const [peer] = status.peers;
  const link = 'x'.repeat(32);
  const long = { ...peer, name: 'n'.repeat(40), link, links: [{ ...peer.links[1], name: link }] };
  const peers = [peer, long, { ...peer, name: 'c', link: null, links: [], last_heard: null }];
  const hub = { ...status, problems: [], peers };
  expect(renderBriefly(hub)).toMatch(/^a +up +satellite /m);
  const watched = renderBriefly(hub, { ...hub, now: new Date(START).toISOString() });
  expect(Math.max(...watched.split('\n').map(({ length }) => length))).toBeLessThanOrEqual(80);
});

test('a peer is down only when all its links are', () => {
  const net = onSatellite();
  const some = statusAt(net.a);
  expect(peerStates(some)(some.peers[0]).label).toBe('problem');
  expect(sparedByAnotherLink(some)(some.problems.find(({ kind }) => kind === 'link_down'))).toBe(true);
  setLoss(net.satellite, 1);
  ping(net, 60_000);
  const none = statusAt(net.a);
  expect(peerStates(none)(none.peers[0]).label).toBe('down');
  expect(none.problems.some(sparedByAnotherLink(none))).toBe(false);
});

test('status reads a gateway of a release that has no links', () => {
  const status = statusAt(twoSites().a);
  const body = JSON.stringify(status, (key, value) =>
    /^(links|only|link_.*)$/.test(key) ? undefined : value,
  );
  expect(render(readStatus('', { body }))).toBe(render(status));
});

test('the metrics are labelled by link', async () => {
  const net = onSatellite();
  const page = metricsAt(net.b);
  const peer = peerAt(net.b);
  const [lte, satellite] = ['lte', 'satellite'].map((link) => `peer="a",link="${link}"`);
  for (const line of [
    `up{${lte}} 0`,
    `up{${satellite}} 1`,
    `lossy{${satellite}} 0`,
    `in_use{${lte}} 0`,
    `in_use{${satellite}} 1`,
    `chosen_timestamp_seconds{${satellite},reason="down"} ${Date.parse(peer.link_since) / 1000}`,
    `wire_bytes_total{${lte},direction="rx"} ${peer.links[0].rx.wire_bytes}`,
    `inner_bytes_total{${satellite},direction="tx"} ${peer.links[1].tx.inner_bytes}`,
    `month_wire_bytes{${lte},direction="tx"} ${peer.links[0].tx.wire_bytes}`,
    `mtu_bytes{${satellite}} 1500`,
    `quota_bytes{${satellite}} 200000000`,
  ])
    expect(page).toContain(`\nipcomp_link_${line}\n`);
  expect(page).not.toContain(`ipcomp_link_quota_bytes{${lte}}`);
  expect(page).not.toContain(`ipcomp_link_chosen_timestamp_seconds{${lte}`);
});

test.each(['a', 'b'])("at end %s, a link's totals follow its counts and its quota's reset day", (side) => {
  const net = onSatellite();
  const { totals, calendar } = net[side].host.books;
  const peer = peerAt(net[side]);
  for (const link of peer.links) {
    expect(link.today.wire_bytes).toBe(link.wire_bytes);
    expect(link.this_month.rx.inner_bytes).toBe(link.rx.inner_bytes);
  }
  const report = atOnce(usageReport(totals, new Map(), {}, calendar.day, [peer]));
  const rowOf = (link) => report.links.find(({ name }) => name === link);
  expect(rowOf('lte')).toMatchObject({ from: '2026-03-01', to: '2026-03-31' });
  expect(rowOf('satellite')).toMatchObject({ from: '2026-02-15', to: '2026-03-14' });
  expect(report.links_in_use).toMatchObject([{ peer: peer.name, link: 'satellite', link_reason: 'down' }]);
});

function storedAt({ host: { books } }, key) {
  return wireIn(books.totals.sum(key, { from: books.calendar.day, to: books.calendar.day }));
}

test('a link that is renamed keeps its last bytes under its old name', () => {
  const net = vessel();
  ping(net, 3000);
  const before = peerAt(net.b).links[0].wire_bytes;
  net.a.change({ links: net.a.entries.peers[0].links.with(0, { name: '5g', device: 'wwan0' }) });
  ping(net, 20_000);
  const { tx, rx } = peerAt(net.b);
  const stored = ['lte', '5g', 'satellite'].map((link) => storedAt(net.b, `a\t${link}`));
  expect(stored[0]).toBeGreaterThanOrEqual(before);
  expect(stored[1]).toBeGreaterThan(0);
  expect(stored[0] + stored[1] + stored[2]).toBe(tx.wire_bytes + rx.wire_bytes);
});

test('a site that keeps renaming its links has a bounded number of accounts, which lose no byte', () => {
  const net = vessel();
  for (let i = 0; i < 30; i++) {
    net.a.change({ links: net.a.entries.peers[0].links.with(1, { name: `link ${i}`, device: 'eth1' }) });
    net.wait(3000);
  }
  const { tx, rx } = peerAt(net.b);
  const [{ accounts }] = net.b.host.books.totals.months.values();
  const links = [...accounts.keys()].filter((key) => key !== 'a');
  expect(links).toHaveLength(MAX_LINK_NAMES + 1);
  expect(links.reduce((total, key) => total + storedAt(net.b, key), 0)).toBe(tx.wire_bytes + rx.wire_bytes);
});

test("from the files, usage gives each link over its quota's period, as text, JSON and CSV", async () => {
  const file = scratch();
  await storeTotals(file(''), (add) => {
    for (const [day, link, wire, resetDay, peer = 'b'] of [
      ['2026-03-10', 'satellite', 1000, 15],
      ['2026-03-20', 'satellite', 2000, 15],
      ['2026-04-10', 'satellite', 4000, 15],
      ['2026-03-20', 'lte', 8000],
      ['2026-03-20', '=1,2', 100, 1, 'c'],
    ]) {
      add(day, peer, [2 * wire, wire]);
      add(day, `${peer}\t${link}`, [2 * wire, wire], resetDay);
    }
  });
  const usage = (...args) =>
    ipcomp(['usage', '--state-dir', file(''), '--period', '2026-03', ...args]).stdout;
  const report = JSON.parse(usage('b', '--json'));
  expect(report.total.wire_bytes).toBe(11_000);
  expect(report.links_in_use).toEqual([]);
  expect(report.links).toMatchObject([
    { name: 'lte', peer: 'b', wire_bytes: 8000 },
    { name: 'satellite', peer: 'b', from: '2026-03-15', to: '2026-04-14', wire_bytes: 6000 },
  ]);
  expect(usage()).toMatch(/^satellite \(b\) +2026-03-15 to 2026-04-14 +6\.00 kB/m);
  const csv = usage('--csv');
  expect(csv).toContain('\nlink,satellite,b,12000,6000,6000\n');
  expect(csv).toContain(`\nlink,"'=1,2",c,200,100,100\n`);
});

test("a link's quota needs state_dir", () => {
  const config = siteConfig('a', { peer: { ...encrypted(), links: [{ name: 'lte', quota: '1GB' }] } });
  const { code, stderr } = ipcomp(['check', '-c', scratch()('gateway.yaml', JSON.stringify(config))]);
  expect(code).toBe(2);
  expect(stderr).toContain('the quota of "b" needs a folder to keep its count in');
});
