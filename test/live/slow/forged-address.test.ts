// No key covers an outer source address, or an answer from DNS. Here the router makes site b seem to be at an address
// that site a routes into the tunnel, and relays the tunnel's packets so that all looks well.
import { readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { prose } from '../../support/data.js';
import { encrypted } from '../../support/encryption.js';
import { testWith } from '../../support/interop.js';
import { ROOT, until } from '../../support/lab.js';
import { network, transfer } from '../../support/live.js';
import { udp } from '../../support/packets.js';
import { INNER, OUTER, siteConfig, startGateways } from '../../support/sites.js';

const test = testWith('nft');
/** Both are behind site b, in the same network. */
const VICTIM = { 4: '10.9.0.1', 6: 'fd00:9::1' };
const NAME_SERVER = '10.9.0.53';
const NAME = { endpoint: 'hub.example.net' };

test.each([
  ["a packet's source, in a full tunnel", 4, '0.0.0.0/0', {}],
  ["a packet's source, in a full tunnel over IPv6", 6, '::/0', {}],
  ["a packet's source, in a routed network", 4, '10.9.0.0/24', {}],
  ["a packet's source, at a hub", 4, '10.9.0.0/24', { endpoint: undefined }],
  ['a name, in a full tunnel', 4, '0.0.0.0/0', NAME],
  ['a name, in a routed network', 4, '10.9.0.0/24', NAME],
])('%s takes no address out of an encrypted tunnel', async (_, outer, prefix, own) => {
  const net = await network({ wire: false });
  const { a, b, router, lab } = net;
  const [victim, real, ip] = [VICTIM[outer], OUTER[outer].to, outer === 4 ? 'ip' : 'ip6'];
  await b.sh(`ip address add ${victim} dev lo; ip address add ${NAME_SERVER} dev lo`);
  if (own === NAME)
    await a.sh(`mount --bind ${lab.file('hosts', `${victim} ${NAME.endpoint}\n`)} /etc/hosts
      mount --bind ${lab.file('resolv.conf', `nameserver ${NAME_SERVER}\n`)} /etc/resolv.conf
      echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter`);

  // The two ports differ, so that a rule which names the wrong one fails.
  const peer = { ...encrypted(), allowed_ips: [INNER[4].to, prefix], ...own };
  const ga = await a.gateway(siteConfig('a', { outer, peer, interface: { listen_port: 5000 } }));
  const endpoint = `${outer === 4 ? OUTER[4].from : `[${OUTER[6].from}]`}:5000`;
  await b.gateway(siteConfig('b', { peer: { ...encrypted(), endpoint } }));
  if (own !== NAME) await transfer(net, prose(100));
  await router.sh(`nft 'table inet relay {
    counter clear {}
    chain in { type filter hook prerouting priority -300;
      ${ip} daddr ${victim} udp dport 10108 ${ip} daddr set ${real} accept;
      ${ip} daddr ${victim} meta l4proto tcp counter name clear reject with tcp reset; }
    chain out { type filter hook postrouting priority 0; ${ip} saddr ${real} ${ip} saddr set ${victim}; }; }'`);
  b.spawn('ping', ['-i0.2', INNER[4].from]);
  await until(async () => (await ga.peer()).encryption.active && (await ga.peer()).address === victim);
  await ga.reload(ga.config); // by the end of which the routes have followed the peer

  expect(await a.sh(`ip route get ${victim}`)).toContain('dev ipcomp0');
  if (prefix.endsWith('/24')) expect(await a.sh(`ip route get ${NAME_SERVER}`)).toContain('dev ipcomp0');
  await transfer(net, prose(20_000), victim);
  expect((await ga.peer()).tx.packets.compressed).toBeGreaterThan(10);
  expect(await router.sh('nft list counter inet relay clear')).toContain('packets 0 ');
});

test("the security page's firewall rule lets the tunnel work, and nothing out once it has stopped", async () => {
  const net = await network();
  const [, rule] = /^sudo (nft .*)/m.exec(readFileSync(`${ROOT}docs/security.md`, 'utf8'));
  await net.b.sh('ip address add 10.2.0.1 dev lo');
  await net.a.sh(rule);
  await startGateways(net, { peer: encrypted(), a: { allowed_ips: ['0.0.0.0/0'] } });
  await transfer(net, prose(1000), '10.2.0.1');
  await net.ga.process.stop();
  const probes = ['10.2.0.1', '10.3.0.1'].map((to) =>
    udp(Buffer.from('after the stop'), { from: OUTER[4].from, to }),
  );
  await net.a.call('inject', probes);
  const [first] = await net.router.collect('wire', 1, (packet) => packet.includes('after the stop'));
  expect([...first.subarray(16, 20)]).toEqual([10, 3, 0, 1]);
});
