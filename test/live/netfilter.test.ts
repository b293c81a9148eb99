import { expect } from 'vitest';
import { noise, prose, sha256 } from '../support/data.js';
import { testWith } from '../support/interop.js';
import { until } from '../support/lab.js';
import { network, transfer } from '../support/live.js';
import { udp } from '../support/packets.js';
import { OUTER, behind, siteConfig, startGateways } from '../support/sites.js';

const test = testWith('nft').each([4, 6]);
const MIXED = Buffer.concat([prose(100_000), noise(100_000)]);

test('transport mode over IPv%i leaves published ports, redirects and masquerading working', async (outer) => {
  const net = await network({ wire: false });
  const { a, b } = net;
  const container = await behind(net, 'a');
  const [family, inside] = outer === 4 ? ['ip', '10.1.0.2'] : ['ip6', '[fd00:1::2]'];
  const rules = net.lab.file(
    'rules',
    `flush ruleset
    table ${family} host {
      chain in { type nat hook prerouting priority -100; tcp dport 8080 dnat to ${inside}:80; tcp dport 8081 redirect to 81; }
      chain out { type nat hook postrouting priority 100; iifname lan oifname eth0 masquerade; }
      chain strict { type filter hook output priority 0; tcp sport 82 ct state != established drop; }
    }`,
  );
  await a.sh(`echo 2 > /proc/sys/net/ipv4/conf/all/rp_filter; nft -f ${rules}`);
  await startGateways(net, { outer, peer: { mode: 'transport' } });
  // As a firewall's reload does, from the host's own file and then from what it saved.
  await a.sh(`nft -f ${rules}`);
  await until(async () => (await a.sh('nft list ruleset')).includes('notrack'));
  await a.sh('(echo flush ruleset; nft list ruleset) > saved; nft -f saved');

  for (const [server, port, published] of [
    [container, 80, 8080],
    [a, 81, 8081],
    [a, 82, 82],
  ]) {
    const before = await net.ga.peer();
    await server.call('serve', port, MIXED);
    expect(await b.call('exchange', OUTER[outer].from, published, MIXED)).toBe(sha256(MIXED));
    const after = await net.ga.peer();
    for (const way of ['tx', 'rx'])
      expect(after[way].packets.compressed - before[way].packets.compressed).toBeGreaterThan(30);
  }
  await transfer({ a: container, b }, MIXED, OUTER[outer].to);

  // A host without NAT gets no table, and what a killed gateway leaves goes at its next start.
  expect(await b.sh('nft list tables')).toBe('');
  expect(await a.sh('nft list ruleset')).toEqual(expect.stringContaining('notrack'));
  await net.ga.process.stop('SIGKILL');
  await a.gateway(siteConfig('a'));
  expect(await a.sh('nft list tables')).not.toContain('ipcomp');
});

test('over IPv%i, packets whose mark a firewall overwrites are dropped, counted and explained', async (outer) => {
  const net = await startGateways(await network({ wire: false }), { outer, peer: { mode: 'transport' } });
  await net.b.call('sink', 7000);
  const same = udp(noise(500), OUTER[outer]);
  await net.a.call('inject', [same], { rounds: 100 });
  await net.b.collect('udp7000', 100);

  await net.a.sh(
    'nft "table inet host { chain out { type route hook output priority -150; udp dport 7000 meta mark set 1; meta l4proto 108 meta mark set 1; }; }"',
  );
  const packets = Array.from({ length: 60 }, (_, i) => udp((i % 2 ? noise : prose)(500, i), OUTER[outer]));
  await net.a.call('inject', packets);
  await until(async () => (await net.ga.peer()).tx.drops.looped === packets.length);
  await net.ga.process.says('overwriting the mark');

  await net.a.sh('nft flush ruleset');
  await transfer(net, MIXED, OUTER[outer].to);
});
