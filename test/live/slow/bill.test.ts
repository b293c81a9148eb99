import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { noise, prose } from '../../support/data.js';
import { encrypted } from '../../support/encryption.js';
import { until } from '../../support/lab.js';
import { isFromA, network, test, transfer, wire } from '../../support/live.js';
import { protocolOf, udp } from '../../support/packets.js';
import { INNER, OUTER, siteConfig, startGateways } from '../../support/sites.js';

/** Only site `a` keeps totals. `device` and `own` are keys for its interface and its peer. */
async function metered(peer, own, device) {
  const net = await network();
  const stateDir = `${net.lab.folder}/state`;
  net.gb = await net.b.gateway(siteConfig('b', { peer: { ...peer, allowed_ips: ['198.51.100.0/24'] } }));
  net.ga = await net.a.gateway(
    siteConfig('a', { peer: { ...peer, ...own }, interface: device, state_dir: stateDir }),
  );
  const usage = async () => JSON.parse((await net.a.ipcomp('usage', '-c', net.ga.file, '--json')).stdout);
  return { ...net, usage };
}

test('a quota of 2 MB stops a 20 MB upload, and is still spent after a kill', async () => {
  const net = await metered({ carrier: 'udp' }, { quota: { bytes: '2MB', then: 'stop' } });
  const { a, b, ga, lab } = net;
  await b.call('serve', 8000, '');
  lab.file('upload', noise(20_000_000));
  const upload = () => a.spawn('socat', ['-u', 'open:upload', `tcp:${INNER[4].to}:8000`]);
  upload();
  await ga.process.says('the quota of 2.00 MB for b is spent, and its traffic is stopped');
  // The log does not wait for the disk, and a kill in between may forget the last 1%.
  const stored = async () =>
    JSON.parse((await a.ipcomp('usage', '--state-dir', 'state', '--json')).stdout).total.wire_bytes;
  await until(async () => (await stored().catch(() => 0)) >= 2_000_000);
  await ga.process.stop('SIGKILL');
  await a.sh(`ping -c1 -w20 ${OUTER[4].to}`); // it follows whatever still waits at the router
  const { bytes } = await wire(net);
  expect(bytes).toBeGreaterThan(1_950_000);
  expect(bytes).toBeLessThan(2_100_000);

  await ga.start();
  upload();
  await until(async () => (await ga.peer()).tx.drops.over_quota > 1);
  // The other end has no quota, and may check; until the gateway is back, this end's kernel refuses that.
  const sent = (await wire(net)).packets.filter((packet) => isFromA(packet) && protocolOf(packet) !== 1);
  expect(sent.filter(({ length }) => length > 60)).toEqual([]);
  expect((await a.ipcomp('status')).stdout).toMatch(/quota: 2\.\d\d MB of 2\.00 MB, spent \(then: stop\)/);
  expect((await ga.get('/metrics')).body).toMatch(/^ipcomp_quota_used_bytes\{peer="b"\} 20\d{5}$/m);

  expect((await a.ipcomp('probe', '--timeout', '100')).stdout).toContain('The quota for this peer is spent');
  await ga.change({ quota: { bytes: '1GB', then: 'stop' } });
  await b.call('serve', 8001, '');
  await a.call('exchange', INNER[4].to, 8001, prose(10_000));
});

test.each([
  ['stateless', { carrier: 'udp' }],
  ['encrypted, with history and hold', { ...encrypted(), history: 'full', hold: '5ms' }],
])(
  "usage agrees with the link's bytes and ranks the hosts, also from the stored totals: %s",
  async (_, peer) => {
    const hosts = ['198.51.100.11', '198.51.100.12', '198.51.100.13'];
    const net = await metered(peer, {}, { addresses: [INNER[4].from, ...hosts].map((each) => `${each}/24`) });
    // The second sends the most inner bytes, and the fewest on the wire.
    const loads = [noise(300_000), Buffer.alloc(900_000), prose(400_000)];
    await Promise.all(loads.map((content, i) => transfer(net, content, INNER[4].to, hosts[i])));
    await sleep(1200);
    const live = await net.usage();
    expect(live.hosts.slice(0, 3).map(({ name }) => name)).toEqual([hosts[0], hosts[2], hosts[1]]);
    expect((await net.ga.get('/metrics')).body).not.toContain(hosts[0]);

    await net.ga.process.stop();
    const stored = await net.usage();
    const { bytes } = await wire(net);
    expect(Math.abs(stored.total.wire_bytes / bytes - 1)).toBeLessThan(0.01);
    expect(stored.hosts.slice(0, 3)).toEqual(live.hosts.slice(0, 3));
    expect(stored.hosts.find(({ name }) => name === '(other)')?.wire_bytes ?? 0).toBeLessThan(0.01 * bytes);

    net.ga.write({ ...net.ga.config, usage: { hosts: 'off' } });
    await (await net.ga.start()).process.stop();
    expect(await net.a.sh('cat state/*')).not.toContain(hosts[0]);
  },
);

test("a hub's quota stops a site that floods, and a site on a full disk keeps its own through a kill", async () => {
  const net = await network();
  const { a, b, lab } = net;
  await a.sh(
    'mkdir full; mount -t tmpfs -o size=4k tmpfs full; fallocate -l 4k full/filler; mount -t tmpfs tmpfs /run',
  );
  const start = (host, site, own, stateDir) =>
    host.gateway(
      siteConfig(site, { peer: { ...encrypted(), ...own }, state_dir: `${lab.folder}/${stateDir}` }),
    );
  const gb = await start(b, 'b', { endpoint: undefined, quota: { bytes: '1MB', then: 'stop' } }, 'hub');
  const ga = await start(a, 'a', { quota: { bytes: '2MB', then: 'stop' } }, 'full');
  const flood = async () => {
    for (let i = 0; i < 60; i++) {
      await a.call('inject', [udp(noise(972), { dport: 7000 })], { rounds: 50 });
      await sleep(10);
    }
    return (await wire(net)).bytes;
  };
  await b.call('sink', 7000);
  expect(await flood()).toBeCloseTo(1.05e6, -5.4);
  const listed = async (wanted) => (await ga.status()).problems.some(({ kind }) => kind === wanted);
  await until(() => listed('totals_not_stored'));
  await until(() => listed('quota_spent'));

  await gb.change({ quota: undefined });
  await until(async () => (await ga.peer()).quota.bytes === 2e6);
  expect(await flood()).toBeCloseTo(0.95e6, -5.4);
  await Promise.all([ga, gb].map(({ process }) => sleep(1100).then(() => process.stop('SIGKILL'))));
  await Promise.all([ga.start(), gb.start()]);
  expect(await flood()).toBeLessThan(5000);
});

test('two gateways with one folder and one device name keep their counts apart', async () => {
  const net = await network();
  const { ga, gb } = await startGateways(net, {
    peer: { carrier: 'udp' },
    state_dir: `${net.lab.folder}/shared`,
  });
  await net.a.call('inject', [udp(noise(972))], { rounds: 50 });
  await until(async () => (await gb.peer()).rx.inner_bytes >= 50_000);
  await Promise.all([ga.process.stop(), gb.process.stop()]);
  for (const [gateway, peer] of [
    [gb, 'a'],
    [ga, 'b'],
  ]) {
    const { peers } = JSON.parse((await net.a.ipcomp('usage', '-c', gateway.file, '--json')).stdout);
    expect(peers).toMatchObject([{ name: peer, wire_bytes: expect.closeTo(55_000, -4) }]);
  }
  for (const gateway of [gb, ga]) await gateway.start();
  expect((await ga.peer()).this_month.tx.inner_bytes).toBeGreaterThanOrEqual(50_000);
  expect((await gb.peer()).this_month.rx.inner_bytes).toBeGreaterThanOrEqual(50_000);
});
