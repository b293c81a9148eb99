import { existsSync } from 'node:fs';
import { expect } from 'vitest';
import { noise, prose } from '../support/data.js';
import { encrypted } from '../support/encryption.js';
import { testWith } from '../support/interop.js';
import { until } from '../support/lab.js';
import { network, pppUp, transfer, wire } from '../support/live.js';
import { udp } from '../support/packets.js';
import { INNER, OUTER, siteConfig, startGateways } from '../support/sites.js';
import { wireguard } from '../support/wireguard.js';

testWith('nft')('carrier udp follows a peer through masquerading, from its address only', async () => {
  const net = await network({ wire: false });
  const masquerade = (port) =>
    net.router.sh(
      `nft "flush ruleset; table ip nat { chain out { type nat hook postrouting priority 100; oifname to-b ip saddr 192.0.2.1 meta l4proto udp masquerade to :${port}; }; }"`,
    );
  await masquerade(40001);
  await startGateways(net, {
    peer: { carrier: 'udp' },
    a: { keepalive: 1 },
    b: { endpoint: '203.0.113.254', keepalive: 0 },
  });
  const reachedFromOutside = async (port) => {
    await until(async () => (await net.gb.peer()).endpoint === `203.0.113.254:${port}`);
    await transfer({ a: net.b, b: net.a }, prose(100_000), INNER[4].from);
  };
  await reachedFromOutside(40001);

  // Masqueraded mappings are forgotten when the device goes down.
  await masquerade(40002);
  await net.router.sh('ip link set to-b down; ip link set to-b up');
  await reachedFromOutside(40002);

  await net.a.call('inject', [
    udp(udp(prose(99)), { from: '192.0.2.66', to: OUTER[4].to, sport: 5, dport: 10108 }),
  ]);
  await until(async () => (await net.gb.status()).unattributed_drops.rx.unknown_source === 1);
  const { endpoint, tx } = await net.gb.peer();
  expect(endpoint).toBe('203.0.113.254:40002');
  expect(tx.packets.compressed).toBeGreaterThan(100);
});

testWith('wireguard-go', 'wg')('over WireGuard, fewer encrypted bytes cross the link', async () => {
  const net = await network();
  await wireguard(net, { outer: [OUTER[4].from, OUTER[4].to], inner: ['10.99.0.1', '10.99.0.2'] });
  await startGateways(net, { a: { endpoint: '10.99.0.2' }, b: { endpoint: '10.99.0.1' } });
  expect((await net.ga.status()).mtu).toBe(1400);
  const crossing = async (to, content) => {
    await transfer(net, content, to);
    const { packets, count, bytes } = await wire(net);
    expect(count(17)).toBe(packets.length);
    return bytes;
  };
  const alone = await crossing('10.99.0.2', prose(500_000));
  expect(await crossing(INNER[4].to, prose(500_000))).toBeLessThan(0.6 * alone);
  await crossing(INNER[4].to, noise(100_000));
});

testWith('wireguard-go', 'wg')(
  'a prefix that WireGuard routes stays with it, until its route goes',
  async () => {
    const net = await network({ wire: false });
    const FAR = '10.9.0.1';
    await wireguard(net, {
      outer: [OUTER[4].from, OUTER[4].to],
      inner: ['10.99.0.1', '10.99.0.2'],
      routed: [[], ['10.9.0.0/16']],
    });
    await net.b.sh(`ip address add ${FAR} dev lo`);
    const ga = await net.a.gateway(
      siteConfig('a', { peer: { ...encrypted(), allowed_ips: ['10.9.0.0/16'] } }),
    );
    const isListed = async () => (await ga.status()).problems.some(({ kind }) => kind === 'route_taken');
    await transfer(net, prose(10_000), FAR);
    await until(isListed);

    await net.b.gateway(siteConfig('b', { peer: encrypted() }));
    await net.a.sh('ip route del 10.9.0.0/16 dev wg0');
    await until(async () => !(await isListed()));
    await transfer(net, prose(10_000), FAR);
    expect((await ga.peer()).tx.packets.compressed).toBeGreaterThan(5);
  },
);

testWith('socat').each(['deflate', 'lzs'])(
  'PPP with %s moves a file over a pty pair, and returns when the device does',
  async (compression) => {
    const net = await network({ wire: false });
    const [left, right] = ['left', 'right'].map((name) => `${net.lab.folder}/${name}`);
    const plug = () =>
      net.lab.spawn('socat', [`pty,link=${left},raw,echo=0`, `pty,link=${right},raw,echo=0`]);
    const end = (device) => ({
      endpoint: undefined,
      carrier: 'ppp',
      ppp: { device, compression, speed: 921_600, flow_control: compression === 'lzs' ? 'software' : 'none' },
    });
    await startGateways(net, { a: end(left), b: end(right) });
    await net.ga.process.says('no such file or folder; trying again');

    const cable = plug();
    await pppUp(net);
    expect(await net.a.sh(`stty -a -F ${left}`)).toMatch(
      compression === 'lzs' ? / ixon ixoff/ : /-ixon -ixoff/,
    );
    await transfer(net, Buffer.concat([prose(300_000), noise(30_000)]));
    expect(await net.ga.peer()).toMatchObject({
      send: { codec: compression },
      tx: { ratio: expect.toSatisfy((ratio) => ratio > 2) },
    });

    if (compression === 'lzs') {
      await net.b.sh(`printf '\\023' > ${right}`); // an XOFF that no XON follows
      await transfer(net, prose(5000));
    }

    await cable.stop();
    await net.ga.process.says('the PPP link is down');
    expect(existsSync(left)).toBe(false);
    plug();
    await until(async () => (await net.ga.peer()).link === 'up' && (await net.gb.peer()).link === 'up');
    await transfer(net, prose(50_000), INNER[6].to);
  },
);
