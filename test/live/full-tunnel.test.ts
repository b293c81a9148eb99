// A gateway with a default route, on a host that has other things to do.
import { expect } from 'vitest';
import { prose, sha256 } from '../support/data.js';
import { testWith } from '../support/interop.js';
import { until } from '../support/lab.js';
import { network, transfer } from '../support/live.js';
import { INNER, OUTER, behind, siteConfig, startGateways } from '../support/sites.js';

const test = testWith('nft', 'socat');
const TEXT = prose(20_000);
const EVERYTHING = ['0.0.0.0/0', '::/0'];
/** An address of the router's, to which site a has no route but the default. */
const CLIENT = { 4: '203.0.113.254', 6: '2001:db8:b::fe' };
const FAR = '10.9.0.1';

test('connections to the public address are answered the way that they came', async () => {
  const net = await network({ wire: false });
  const { a, b, router } = net;
  const container = await behind(net, 'a');
  await b.sh(`ip address add ${FAR} dev lo`);
  const server = a.spawn('socat', ['-d', '-d', 'TCP-LISTEN:22', '-']);
  await server.says('listening');
  const session = router.spawn('socat', ['-', `TCP:${OUTER[4].from}:22,bind=${CLIENT[4]}`]);
  await server.says('starting data transfer');

  await startGateways(net, {
    outer: 6,
    a: { allowed_ips: EVERYTHING },
    b: { allowed_ips: [INNER[4].from, OUTER[4].from] },
  });
  server.child.stdin.write('still here\n');
  await session.says('still here');

  await a.sh(
    `nft 'table ip host { chain in { type nat hook prerouting priority -100; tcp dport 8080 dnat to 10.1.0.2:80; }; }'`,
  );
  await Promise.all([a, container].map((host) => host.call('serve', 80, TEXT)));
  for (const [version, port] of [
    [4, 80],
    [6, 80],
    [4, 8080],
  ])
    expect(await router.call('exchange', OUTER[version].from, port, TEXT, CLIENT[version])).toBe(
      sha256(TEXT),
    );
  expect((await net.ga.peer()).tx.packets.compressed).toBe(0);

  // Only the tunnel leads to this address.
  expect(await b.call('exchange', OUTER[4].from, 80, TEXT, FAR)).toBe(sha256(TEXT));
  for (const from of [undefined, OUTER[4].from]) await transfer(net, TEXT, FAR, from);

  // The saved ruleset loads, now and on a host with no gateway; and what it replaces is put back.
  const saved = net.lab.file('saved', `flush ruleset\n${await a.sh('nft list ruleset')}`);
  await Promise.all([a, router].map((host) => host.sh(`nft -f ${saved}`)));
  await a.sh('nft flush ruleset');
  await until(async () => (await a.sh('nft list tables')).includes('ipcomp'));
  await net.ga.process.stop();
  expect(await a.sh('nft list tables; ip rule; ip -6 rule')).not.toMatch(/ipcomp|fwmark/);
});

test("two gateways with default routes leave each other's packets alone, and so do others' marks", async () => {
  const net = await network({ wire: false });
  await net.a.sh(`ip address add 192.0.2.9/24 dev eth0
    nft 'table ip cni { chain out { type nat hook postrouting priority 100; meta mark & 0xffffff80 != 0 snat to 192.0.2.9; }; }'`);
  await net.b.sh('ip address add 203.0.113.9/24 dev eth0');
  await startGateways(net, { a: { allowed_ips: EVERYTHING } });
  const second = await net.a.gateway({
    interface: { name: 'ipcomp1', addresses: ['10.8.0.1/24'] },
    metrics: false,
    peers: [{ name: 'other', endpoint: '203.0.113.9', carrier: 'udp', allowed_ips: EVERYTHING }],
  });
  await transfer(net, TEXT);
  expect((await net.ga.status()).services.map(({ service }) => service)).not.toContain('udp/10108');
  await second.process.stop();
  await transfer(net, TEXT);
});

test('a host that does not forward for its LAN says so, and the remedy works', async () => {
  const net = await network({ wire: false });
  await behind(net, 'a');
  await net.a
    .sh(`nft 'table ip filter { chain forward { type filter hook forward priority 0; policy drop; }; }'
    echo 0 > /proc/sys/net/ipv4/ip_forward`);
  const ga = await net.a.gateway(siteConfig('a'));
  await net.b.gateway(siteConfig('b', { peer: { allowed_ips: [INNER[4].from, '10.1.0.0/24'] } }));
  const ping = net.b.spawn('ping', ['-i0.2', '10.1.0.2']);
  const problem = (cause) =>
    until(async () => (await ga.status()).problems.find((each) => each.cause.includes(cause)));
  expect((await problem('does not forward')).remedy).toContain('net.ipv4.ip_forward=1');
  await net.a.sh('echo 1 > /proc/sys/net/ipv4/ip_forward');
  for (const [, command] of (await problem('drops by default')).remedy.matchAll(/"(.*?)"/g))
    await net.a.sh(command);
  await ping.says('bytes from');
  await until(async () => (await ga.status()).problems.length === 0);
});
