// What the monitor shows and stores of a peer's links.
import { expect, test } from 'vitest';
import { render, renderBriefly } from '../../src/cli/status-text.js';
import { readStatus } from '../../src/cli/status-client.js';
import { LinkGrowth } from '../../src/gateway/link-growth.js';
import { describePeer } from '../../src/gateway/peer-facts.js';
import { QuotaFile } from '../../src/gateway/quota-file.js';
import { TotalsFile } from '../../src/gateway/totals-file.js';
import { MAX_LINKS_A_DAY } from '../../src/monitor/link-totals.js';
import { renderMetrics } from '../../src/monitor/metrics.js';
import { dayOf } from '../../src/monitor/period.js';
import { statusOf } from '../../src/monitor/snapshot.js';
import { MAX_DAYS, Totals } from '../../src/monitor/totals.js';
import { usageReport } from '../../src/monitor/usage-report.js';
import { peerStates, sparedByAnotherLink } from '../../src/monitor/words.js';
import { mergeReports } from '../../src/stats/counters.js';
import { START, ping, setLoss, vessel } from '../links/support.js';
import { ipcomp, scratch } from '../support/cli.js';
import { encrypted } from '../support/encryption.js';
import { twoSites } from '../support/network.js';
import { siteConfig } from '../support/sites.js';

const SINCE = '2026-02-01T00:00:00.000Z';
const SATELLITE = {
  rate: '240kbit',
  overhead: 14,
  keepalive: 40,
  only: ['udp/7', { protocol: 'tcp', port: '20-22', prefix: '10.1.0.0/16' }],
  quota: { bytes: '200MB', then: 'stop', reset_day: 15 },
};

/** What a gateway gives its monitor. */
function snapshotOf({ worker, quotas, problems, net }, totals) {
  const since = new Date(START).toISOString();
  return {
    problems: problems.map((problem) => ({ ...problem, since })),
    started_at: since,
    deflate_library: 'zlib',
    workers: 1,
    lost_log_lines: 0,
    clockOffset: START,
    totals,
    peers: () => worker.peers.all.map((peer) => describePeer(peer, quotas, net.now, START)),
    report: mergeReports([worker.report()]),
  };
}
const statusAt = (gateway, totals) => statusOf(snapshotOf(gateway, totals), START + gateway.net.now, true);
const peerAt = (gateway, totals) => statusAt(gateway, totals).peers[0];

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
    today: null,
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
    expect(await renderMetrics(snapshotOf(gateway))).not.toContain('ipcomp_link_');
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
  const totals = new Totals(SINCE);
  totals.links.add(dayOf(Date.now()), { peer: 'a', link: 'lte', resetDay: 1, bytes: [9, 7, 5, 3] });
  const page = await renderMetrics(snapshotOf(net.b, totals));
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
    `month_wire_bytes{${lte},direction="tx"} 7`,
    `mtu_bytes{${satellite}} 1500`,
    `quota_bytes{${satellite}} 200000000`,
  ])
    expect(page).toContain(`\nipcomp_link_${line}\n`);
  expect(page).not.toContain(`ipcomp_link_quota_bytes{${lte}}`);
  expect(page).not.toContain(`ipcomp_link_chosen_timestamp_seconds{${lte}`);
});

test.each(['a', 'b'])("at end %s, a link's totals follow its counts and its quota's reset day", (side) => {
  const net = onSatellite();
  const [totals, growth, day] = [new Totals(SINCE), new LinkGrowth(), dayOf(START)];
  const count = () => growth.take(net[side].worker.peers.all).forEach((row) => totals.links.add(day, row));
  count();
  ping(net, 3000);
  count();
  const peer = peerAt(net[side], totals);
  for (const link of peer.links) {
    expect(link.today.wire_bytes).toBe(link.wire_bytes);
    expect(link.this_month.rx.inner_bytes).toBe(link.rx.inner_bytes);
    expect(totals.wireBytes(peer.name, day, day, link.name)).toBe(link.wire_bytes);
  }
  const report = usageReport(totals, new Map(), {}, START, [peer]);
  const rowOf = (link) => report.links.find(({ name }) => name === link);
  expect(rowOf('lte')).toMatchObject({ from: '2026-03-01', to: '2026-03-31' });
  expect(rowOf('satellite')).toMatchObject({ from: '2026-02-15', to: '2026-03-14' });
  expect(report.links_in_use).toMatchObject([{ peer: peer.name, link: 'satellite', link_reason: 'down' }]);
});

test('a link that is renamed keeps its last bytes under its old name', () => {
  const net = vessel();
  const [totals, growth, day] = [new Totals(SINCE), new LinkGrowth(), dayOf(START)];
  const count = () => growth.take(net.b.worker.peers.all).forEach((row) => totals.links.add(day, row));
  count();
  ping(net, 3000);
  const before = peerAt(net.b).links[0].wire_bytes;
  net.a.change({ links: net.a.entries.peers[0].links.with(0, { name: '5g', device: 'wwan0' }) });
  ping(net, 20_000);
  count();
  const { tx, rx } = peerAt(net.b);
  const stored = ['lte', '5g', 'satellite'].map((link) => totals.wireBytes('a', day, day, link));
  expect(stored[0]).toBeGreaterThanOrEqual(before);
  expect(stored[1]).toBeGreaterThan(0);
  expect(stored[0] + stored[1] + stored[2]).toBe(tx.wire_bytes + rx.wire_bytes);
});

const row = (link, wire, resetDay = 1, peer = 'b') => ({
  peer,
  link,
  resetDay,
  bytes: [2 * wire, wire, 0, 0],
});

test("links are stored under a key of their own, and leave the peers' rows as they were", () => {
  const totals = new Totals(SINCE);
  totals.add('2026-03-09', 'b', [20, 10, 0, 0]);
  const without = JSON.parse(totals.format());
  totals.links.add('2026-03-09', row('lte', 10, 15));
  const { links, ...rest } = JSON.parse(totals.format());
  expect(rest).toEqual(without);
  expect(links).toEqual([['2026-03-09', 'b', 'lte', 15, 20, 10, 0, 0]]);
  expect(Totals.parse(totals.format()).format()).toBe(totals.format());
});

test("a link's totals outlive a restart, and a crash, and are counted once", async () => {
  const path = scratch();
  const open = async () => {
    const file = new TotalsFile(
      { stateDir: path('state'), runtimeDir: path(''), device: 'ipcomp0' },
      expect.fail,
    );
    await file.open();
    return file;
  };
  const stored = ({ totals }) => totals.wireBytes('b', dayOf(START), dayOf(START), 'lte');
  const first = await open();
  first.addLink(START, row('lte', 10));
  await first.close();
  const second = await open();
  expect(stored(second)).toBe(10);
  second.addLink(START, row('lte', 5));
  await second.tick(0);
  expect(stored(await open())).toBe(15);
});

test('a site that keeps renaming its links has a bounded number of rows, which lose no byte', () => {
  const totals = new Totals(SINCE);
  const dayAt = (i) => new Date(Date.UTC(2026, 0, 1 + i)).toISOString().slice(0, 10);
  for (let day = 0; day < MAX_DAYS + 10; day++)
    for (let i = 0; i < 40; i++) totals.links.add(dayAt(day), row(`link ${day} ${i}`, 1));
  const { links } = JSON.parse(Totals.parse(totals.format()).format());
  expect(links).toHaveLength(MAX_DAYS * (MAX_LINKS_A_DAY + 1));
  expect(links.reduce((total, each) => total + each[5], 0)).toBe(MAX_DAYS * 40);
  expect(links[0][0]).toBe(dayAt(10));
});

test("from the files, usage gives each link over its quota's period, as text, JSON and CSV", () => {
  const totals = new Totals(SINCE);
  for (const [day, each] of [
    ['2026-03-10', row('satellite', 1000, 15)],
    ['2026-03-20', row('satellite', 2000, 15)],
    ['2026-04-10', row('satellite', 4000, 15)],
    ['2026-03-20', row('lte', 8000)],
    ['2026-03-20', row('=1,2', 100, 1, 'c')],
  ]) {
    totals.add(day, each.peer, each.bytes);
    totals.links.add(day, each);
  }
  const file = scratch();
  file('totals-ipcomp0.json', totals.format());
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

test("the quota file keeps a link's account apart from its peer's", async () => {
  const file = new QuotaFile(scratch()('quota-ipcomp0.json'), expect.fail);
  const account = (usedBytes) => ({ resetDay: 1, period: 24_314, usedBytes });
  const accounts = new Map([
    ['b', account(3)],
    ['b\tlte', account(2)],
  ]);
  file.save(accounts);
  await file.close();
  expect(file.load()).toEqual(accounts);
});

test("a link's quota needs state_dir", () => {
  const config = siteConfig('a', { peer: { ...encrypted(), links: [{ name: 'lte', quota: '1GB' }] } });
  const { code, stderr } = ipcomp(['check', '-c', scratch()('gateway.yaml', JSON.stringify(config))]);
  expect(code).toBe(2);
  expect(stderr).toContain('the quota of "b" needs a folder to keep its count in');
});
