import { expect } from 'vitest';
import { DATA, calgary, cut, noise, prose, sha256 } from '../support/data.js';
import { until } from '../support/lab.js';
import { network, test, transfer, tunnel, wire } from '../support/live.js';
import { join, payloadOf, protocolOf, sized, tosOf, udp } from '../support/packets.js';
import { INNER, OUTER, behind, siteConfig, startGateways } from '../support/sites.js';

const MIXED = Buffer.concat(Array.from({ length: 100 }, (_, i) => (i % 2 ? noise : prose)(10_000, i)));

// The ratio counts TCP's acknowledgements, and on a busy machine a run now and then has several times as many.
(DATA ? test : test.skip).each([
  ['lzs', 1.55],
  ['deflate', 1.75],
])(
  'Calgary arrives with %s at a ratio of %f, and the counters agree with the link',
  { retry: 1 },
  async (codec, ratio) => {
    const [net, corpus] = [await tunnel({ peer: { send: { codec } } }), calgary()];
    await net.b.call('serve', 80, corpus);
    expect(await net.a.call('exchange', INNER[4].to, 80)).toBe(sha256(corpus));
    let [bytes, compressed] = [0, 0];
    await until(async () => {
      const more = await wire(net);
      [bytes, compressed] = [bytes + more.bytes, compressed + more.count(108)];
      const peers = [await net.ga.peer(), await net.gb.peer()];
      return peers.every(
        ({ tx, rx }) =>
          tx.wire_bytes + rx.wire_bytes === bytes &&
          tx.packets.compressed + rx.packets.compressed === compressed,
      );
    });
    expect(corpus.length / bytes).toBeGreaterThanOrEqual(ratio);
  },
);

test.each([
  [4, 'ip'],
  [6, 'ip'],
  [4, 'udp'],
  [6, 'udp'],
])(
  'over IPv%i with carrier %s, both inner versions cross, with their DSCP and ECN',
  async (outer, carrier) => {
    const net = await tunnel({ outer, peer: { carrier }, a: { send: 'lzs' } });
    await net.b.call('sink', 7000);
    for (const version of [4, 6]) {
      await net.a.call(
        'inject',
        [89, 90].map((size) => sized(size, Buffer.alloc, { version, tos: 0xba })),
      );
      await net.b.collect('udp7000', 2);
      const seen = (await wire(net)).packets.filter((packet) => tosOf(packet) === 0xba);
      const nextHeader = version === 4 ? 4 : 41;
      if (carrier === 'ip') expect(seen.map(protocolOf)).toEqual([nextHeader, 108]);
      else {
        expect(seen.map(protocolOf)).toEqual([17, 17]);
        expect(payloadOf(seen[0])[8] >> 4).toEqual(version);
        expect(payloadOf(seen[1])[8]).toEqual(nextHeader);
      }
      await transfer(net, MIXED, INNER[version].to);
    }
    const { tx, rx } = await net.ga.peer();
    expect(Math.min(tx.ratio, rx.ratio)).toBeGreaterThan(1.1);

    await net.b.call('sniff', 4, 17);
    await net.router.call('impair', { congest: true });
    await net.a.call(
      'inject',
      [0, 2].map((tos) => udp(prose(200), { tos })),
    );
    await until(async () => (await net.gb.peer()).rx.drops.congestion > 0);
    expect((await net.b.collect('ip17', 1, (packet) => packet[12] === 198)).map(tosOf)).toEqual([3]);
  },
);

test.each([1, 3])(
  'with %i workers, each flow stays in order across protocols, and the counters are exact',
  async (workers) => {
    const net = await tunnel({ workers, wire: false, peer: { adaptive: false } });
    await net.b.call('sink', 7000);
    const packets = Array.from({ length: 6000 }, (_, i) =>
      udp(join([i % 8, i >> 8, i & 255], (i % 3 ? prose : noise)(i % 5 ? 600 : 9, i)), {
        sport: 5000 + (i % 8),
      }),
    );
    const numbers = [];
    for (const burst of cut(packets, 400)) {
      await net.a.call('inject', burst, { burst: 100 });
      numbers.push(
        ...(await net.b.collect('udp7000', burst.length)).map((payload) =>
          Buffer.from(payload).readUInt16BE(1),
        ),
      );
    }
    for (let flow = 0; flow < 8; flow++) {
      expect(numbers.filter((i) => i % 8 === flow)).toEqual(
        Array.from({ length: 750 }, (_, i) => 8 * i + flow),
      );
    }
    const [{ tx }, { rx }] = [await net.ga.peer(), await net.gb.peer()];
    expect(tx.inner_bytes).toEqual(Buffer.concat(packets).length);
    expect(rx.inner_bytes).toEqual(tx.inner_bytes);
    expect(rx.wire_bytes).toEqual(tx.wire_bytes);
    expect(tx.packets.below_threshold).toBe(1200);
    expect(rx.packets.compressed).toEqual(tx.packets.compressed);
    await transfer(net, MIXED);
    expect(await net.ga.process.stop()).toBe(0);
  },
);

test.each([true, false])(
  'with offloads %s, forwarded traffic arrives whole under loss, reordering and duplication',
  async (offloads) => {
    const net = await network();
    const [client, server] = [await behind(net, 'a'), await behind(net, 'b')];
    await startGateways(net, {
      interface: { offloads },
      a: { allowed_ips: ['10.2.0.0/24', 'fd00:2::/64'] },
      b: { allowed_ips: ['10.1.0.0/24', 'fd00:1::/64'] },
    });
    await net.router.call('impair', { loss: 0.05, reorder: 0.05, duplicate: 0.05 });
    await Promise.all(['10.2.0.2', 'fd00:2::2'].map((to) => transfer({ a: client, b: server }, MIXED, to)));
    expect((await wire(net)).count(108)).toBeGreaterThan(1000);
    expect((await net.ga.status()).offloads).toBe(offloads);
  },
);

test('a transfer outlives a kill and a restart of either gateway', async () => {
  const net = await tunnel();
  await net.a.sh('tc qdisc add dev eth0 root tbf rate 8mbit burst 16k latency 200ms');
  // On the loopback, the addresses outlive the device.
  for (const [host, address] of [
    [net.a, INNER[4].from],
    [net.b, INNER[4].to],
  ])
    await host.sh(`ip address add ${address} dev lo`);
  const done = transfer(net, prose(4_000_000));
  for (const gateway of [net.ga, net.gb]) {
    await until(async () => (await net.ga.peer()).tx.packets.compressed > 100);
    await gateway.process.stop('SIGKILL');
    await gateway.start();
  }
  await done;
  expect((await net.gb.peer()).rx.packets.compressed).toBeGreaterThan(100);
});

test.each([4, 6])(
  'transport mode over IPv%i compresses in place, and cleans its routing up',
  async (outer) => {
    const net = await network();
    const routing = () =>
      net.a.sh(`ip -${outer} rule; ip -${outer} route show table all | grep -v '^local\\|^anycast'`);
    const before = await routing();
    await startGateways(net, { outer, peer: { mode: 'transport' } });
    await transfer(net, MIXED, OUTER[outer].to);
    expect((await wire(net)).count(108)).toBeGreaterThan(500);

    const fields = {
      ...OUTER[outer],
      tos: 0x28,
      id: 99,
      flow: 0x12345,
      options: '01010100',
      extensions: [
        [0, '010400000000'],
        [60, '010400000000'],
      ],
    };
    await net.b.call('sniff', outer, 17);
    await net.a.call('inject', [udp(prose(900), fields)]);
    expect(await net.b.collect('ip17', 1)).toEqual([udp(prose(900), { ...fields, ttl: 62 })]);
    expect((await wire(net)).packets.find((packet) => tosOf(packet) === 0x28).length).toBeLessThan(600);

    expect(await net.ga.process.stop('SIGINT')).toBe(0);
    expect(await routing()).toBe(before);
  },
);

test.each([4, 6])(
  'a default route through the tunnel over IPv%i does not loop, even after a kill',
  async (outer) => {
    const net = await network();
    await net.a.sh('echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter');
    await net.b.sh('ip address add 10.99.0.1 dev lo; ip address add fd99::1 dev lo');
    const rules = () => net.a.sh('ip rule; ip -6 rule');
    const before = await rules();
    await startGateways(net, { outer, a: { allowed_ips: ['0.0.0.0/0', '::/0', '203.0.0.0/16'] } });
    const during = await rules();
    await net.ga.process.stop('SIGKILL');
    await net.ga.start();
    expect(await rules()).toBe(during);
    for (const to of ['10.99.0.1', 'fd99::1']) await transfer(net, prose(100_000), to);
    expect((await net.ga.peer()).tx.packets.compressed).toBeGreaterThan(100);
    expect(await net.a.sh('ip route get 192.0.2.77')).toContain('dev eth0');
    await net.ga.process.stop();
    expect(await rules()).toBe(before);
  },
);

test('the longest prefix picks the peer, and a peer that is down or slow costs counted drops', async () => {
  const net = await network();
  const config = siteConfig('a', { peer: { allowed_ips: ['10.1.0.0/16'] } });
  config.peers.push(
    { name: 'narrow', endpoint: '203.0.113.3', allowed_ips: ['10.1.2.0/24'] },
    { name: 'lost', endpoint: '192.0.2.200', allowed_ips: ['10.3.0.0/16'] },
  );
  await net.a.sh('ip route add unreachable 192.0.2.200');
  const gateway = await net.a.gateway(config);
  await net.a.call(
    'inject',
    ['10.1.3.1', '10.1.2.1', '10.3.0.1', '198.51.100.9'].map((to) => udp(prose(500), { to })),
  );
  const seen = await net.router.collect('wire', 2, (packet) => protocolOf(packet) === 108);
  expect(seen.map((packet) => packet[19])).toEqual([2, 3]);

  await net.a.sh('tc qdisc add dev eth0 root tbf rate 100kbit burst 4k limit 4k');
  await net.a.call('inject', [udp(noise(1000), { to: '10.1.3.1' })], { rounds: 300 });
  await until(async () => (await gateway.peer()).tx.drops.queue_full > 200);
  const { peers, unattributed_drops: strays } = await gateway.status();
  expect(peers[2].tx.drops).toEqual({ unreachable: 1 });
  expect(strays.tx).toEqual({ no_peer: 1 });
});

test('two replicas behind ECMP share the flows, and every transfer survives the loss of one', async () => {
  //   client ─ site ═ replica 1, replica 2 ═ router ─ b          Both replicas are 10.0.0.1 to b.
  const net = await network({ wire: false });
  const [site, ...replicas] = [await net.lab.host(), await net.lab.host(), await net.lab.host()];
  for (const [i, replica] of replicas.entries()) {
    await net.lab.link([site, `r${i}`, `10.1.${i}.1/24`], [replica, 'lan', `10.1.${i}.2/24`]);
    await net.lab.link([net.router, `r${i}`, `10.2.${i}.1/24`], [replica, 'wan', `10.2.${i}.2/24`]);
    await replica.sh(
      `ip address add 10.0.0.1 dev lo; ip route add default via 10.2.${i}.1; ip route add 10.9.0.0/24 via 10.1.${i}.1`,
    );
  }
  await site.sh(`ip address add 10.9.0.1 dev lo; echo 1 > /proc/sys/net/ipv4/fib_multipath_hash_policy
    ip route add 198.51.100.2 nexthop via 10.1.0.2 nexthop via 10.1.1.2`);
  await net.router.sh(`ip route add 10.0.0.1 nexthop via 10.2.0.2 nexthop via 10.2.1.2
    tc qdisc add dev to-b root tbf rate 500kbit burst 32k latency 2s`); // so that no transfer ends early
  const gateways = await Promise.all(
    replicas.map((replica) =>
      replica.gateway({
        peers: [{ name: 'b', endpoint: OUTER[4].to, local_address: '10.0.0.1', allowed_ips: [INNER[4].to] }],
      }),
    ),
  );
  await net.b.gateway(siteConfig('b', { peer: { endpoint: '10.0.0.1', allowed_ips: ['10.9.0.0/24'] } }));

  const content = prose(500_000);
  const transfers = Array.from({ length: 24 }, () =>
    transfer({ a: site, b: net.b }, content, INNER[4].to, '10.9.0.1'),
  );
  for (const gateway of gateways) await until(async () => (await gateway.peer()).tx.packets.compressed > 100);
  await gateways[0].process.stop('SIGKILL');
  const before = (await gateways[1].peer()).tx.inner_bytes;
  await site.sh('ip route replace 198.51.100.2 via 10.1.1.2');
  await net.router.sh('ip route replace 10.0.0.1 via 10.2.1.2; tc qdisc delete dev to-b root');
  await Promise.all(transfers);
  expect((await gateways[1].peer()).tx.inner_bytes - before).toBeGreaterThan(content.length);
});
