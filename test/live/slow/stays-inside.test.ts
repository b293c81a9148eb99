// The host's routes must keep an encrypted peer's traffic inside the tunnel, whatever happens on the link.
import { expect } from 'vitest';
import { noise, prose } from '../../support/data.js';
import { encrypted } from '../../support/encryption.js';
import { testWith } from '../../support/interop.js';
import { until } from '../../support/lab.js';
import { network, transfer, wire } from '../../support/live.js';
import { udp } from '../../support/packets.js';
import { INNER, OUTER, behind, siteConfig, startGateways } from '../../support/sites.js';

const test = testWith('nft');
/** Both are behind site b, in the same network. */
const VICTIM = { 4: '10.9.0.1', 6: 'fd00:9::1' };
const NAME_SERVER = '10.9.0.53';
const NAME = { endpoint: 'hub.example.net' };

// No key covers an outer source address, or an answer from DNS. Here the router makes site b seem to be at an address
// that site a routes into the tunnel, and relays the tunnel's packets so that all looks well.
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
  const startB = () => b.gateway(siteConfig('b', { peer: { ...encrypted(), endpoint } }));
  if (own !== NAME) await startB().then(() => transfer(net, prose(100)));
  await router.sh(`nft 'table inet relay {
    counter clear {}
    chain in { type filter hook prerouting priority -300;
      ${ip} daddr ${victim} udp dport 10108 ${ip} daddr set ${real} accept;
      ${ip} daddr ${victim} meta l4proto tcp counter name clear reject with tcp reset; }
    chain out { type filter hook postrouting priority 0; ${ip} saddr ${real} ${ip} saddr set ${victim}; }; }'`);
  if (own === NAME) await startB();
  b.spawn('ping', ['-i0.2', INNER[4].from]);
  await until(async () => (await ga.peer()).encryption.active && (await ga.peer()).address === victim);
  await ga.reload(ga.config); // by the end of which the routes have followed the peer

  const flows = [victim, `${victim} ipproto udp dport 10108`];
  if (prefix.endsWith('/24')) flows.push(NAME_SERVER, `${victim} from ${OUTER[4].from} ipproto icmp`);
  for (const flow of flows) expect(await a.sh(`ip route get ${flow}`), flow).toContain('dev ipcomp0');
  await transfer(net, prose(20_000), victim);
  expect((await ga.peer()).tx.packets.compressed).toBeGreaterThan(10);
  expect(await router.sh('nft list counter inet relay clear')).toContain('packets 0 ');
});

test('under strict rp_filter, a site whose hub is a name is answered on another port of its own too', async () => {
  const net = await network({ wire: false });
  await net.a.sh(`mount --bind ${net.lab.file('hosts', `${OUTER[4].to} ${NAME.endpoint}\n`)} /etc/hosts
    echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter`);
  await net.router.sh(`nft 'table ip dead { chain in { type filter hook prerouting priority 0;
    ip saddr ${OUTER[4].from} udp sport 10108 drop; }; }'`);
  await startGateways(net, {
    peer: encrypted(),
    a: { ...NAME, allowed_ips: [INNER[4].to, '203.0.113.0/24'] },
    b: { endpoint: undefined },
  });
  await net.a.spawn('ping', ['-i0.2', INNER[4].to]).says('bytes from', { timeoutMs: 60_000 });
});

test("under strict rp_filter, a full tunnel still gets routers' ICMP errors", async () => {
  const net = await network({ wire: false });
  await net.a.sh('echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter');
  await net.router.sh(`ip address add 10.8.0.1 dev lo; ip route replace 192.0.2.0/24 dev to-a src 10.8.0.1
    ip route replace 203.0.113.0/24 dev to-b mtu lock 1400`);
  await startGateways(net, { peer: encrypted(), a: { allowed_ips: ['0.0.0.0/0', '::/0'] } });
  await transfer(net, noise(200_000));
  expect(await net.a.sh(`ip route get ${OUTER[4].to} mark 0x68`)).toContain('mtu 1400'); // the kernel's, which no probe sets
});

test('a reload that changes or removes the inner address lets no forwarded packet out in the clear', async () => {
  const net = await network();
  const lan = await behind(net, 'a');
  await startGateways(net, { peer: encrypted(), a: { allowed_ips: ['10.9.0.0/24'] } });
  await lan.call('flood', [udp(Buffer.from('forwarded'), { from: '10.1.0.2', to: VICTIM[4] })], 20, false);
  for (const address of ['198.51.100.3/24', '198.51.100.4/24', '198.51.100.4/32', '198.51.100.4/24']) {
    await net.ga.reload({ ...net.ga.config, interface: { addresses: [address] } });
    expect((await net.a.sh('ip -4 address show ipcomp0')).match(/(?<=inet )\S+/g)).toEqual([address]);
  }
  for (const addresses of [[], ['198.51.100.1/24'], []])
    await net.ga.reload({ ...net.ga.config, interface: { addresses } });
  expect(await net.a.sh(`ip route get ${VICTIM[4]}`)).toContain('dev ipcomp0');
  const { packets } = await wire(net);
  expect(packets.length).toBeGreaterThan(100);
  expect(packets.filter((packet) => packet.includes('forwarded'))).toEqual([]);
});
