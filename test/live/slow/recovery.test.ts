// A site that finds its way back by itself, on a real kernel. test/recovery has the same on a simulated clock.
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect } from 'vitest';
import { noise, prose } from '../../support/data.js';
import { encrypted } from '../../support/encryption.js';
import { until } from '../../support/lab.js';
import { network, newLab, test, transfer, tunnel } from '../../support/live.js';
import { behindNat } from '../../support/nat.js';
import { udp } from '../../support/packets.js';
import { INNER, OUTER, siteConfig, startGateways } from '../../support/sites.js';

const NAME_SERVER = '203.0.113.254';
const keyed = (encrypt) => ({ ...encrypted(), encrypt: encrypt || undefined });

/** Pings through the tunnel, with packets that are compressed, until one is answered. */
async function answersWithin(host, seconds, to = INNER[4].to) {
  const { code } = await host.run('ping', ['-qc1', '-i0.2', '-s500', `-w${seconds}`, to]);
  expect(code, `an answer within ${seconds} s`).toBe(0);
}

async function useNameServer(net, host, server, ...addresses) {
  await host.sh(`mount --bind ${net.lab.file('resolv.conf', `nameserver ${server}\n`)} /etc/resolv.conf`);
  await net.router.call('nameServer', NAME_SERVER, ...addresses);
}

async function siteBehindNat(peer, hubSettings = {}) {
  const net = await behindNat(newLab(), 1, { wire: false });
  const [site] = net.sites;
  const gb = await net.hub.gateway(
    siteConfig('b', { peer: { ...peer, endpoint: undefined }, ...hubSettings }),
  );
  const ga = await site.gateway(siteConfig('a', { peer }));
  await answersWithin(site, 5);
  return { ...net, site, ga, gb };
}

describe.each([false, true])('with encrypt: %s', (encrypt) => {
  test('a name is not looked up while the hub answers, and its other address is used when one fails', async () => {
    const net = await network({ wire: false });
    await useNameServer(net, net.a, NAME_SERVER, OUTER[6].to, OUTER[4].to);
    await startGateways(net, {
      peer: keyed(encrypt),
      a: { endpoint: 'hub.test' },
      b: { endpoint: undefined },
    });
    await answersWithin(net.a, 5);
    await net.router.call('take', 'queries');
    await sleep(11_000);
    expect(await net.router.call('take', 'queries')).toEqual([]);
    const { address } = await net.ga.peer();
    await net.router.sh(`ip route add blackhole ${address}`);
    await answersWithin(net.a, 20);
    expect((await net.ga.peer()).address).not.toBe(address);
  });

  test('a dead NAT mapping is left for another port, and a new address is announced', async () => {
    const { nat, router, site, hub, ga, gb } = await siteBehindNat(keyed(encrypt));
    await nat.sh(
      `ip address add 192.0.2.7/24 dev eth0; nft insert rule ip nat out oifname eth0 snat to 192.0.2.7`,
    );
    await router.sh(`ip route add blackhole ${OUTER[4].from}`);
    await answersWithin(site, 20);
    await transfer({ a: site, b: hub }, prose(100_000));
    await site.sh(
      'ip -4 address flush dev eth0; ip address add 100.64.0.9/24 dev eth0; ip route add default via 100.64.0.1',
    );
    await answersWithin(hub, 3, INNER[4].from);
    expect(gb.log + ga.log).not.toContain('dropped a packet: 192');
  });

  test('a hub that is killed remembers its idle site, and starts with no warning', async () => {
    const { hub, gb } = await siteBehindNat(keyed(encrypt), { state_dir: 'state' });
    await until(
      async () => (await hub.run('grep', ['-q', OUTER[4].from, 'state/endpoints-ipcomp0.json'])).code === 0,
    );
    await gb.process.stop('SIGKILL');
    await gb.start();
    await answersWithin(hub, 2, INNER[4].from);
    expect(gb.process.stderr).not.toMatch(/"warn".*dropped/);
  });

  test('with keepalive: 0, a NAT that forgets loses no reading', async () => {
    const { nat, site, hub } = await siteBehindNat({ ...keyed(encrypt), keepalive: 0 });
    await nat.sh('nft flush chain ip nat out; nft add rule ip nat out oifname eth0 masquerade random');
    await hub.call('sink', 7000);
    for (let i = 0; i < 3; i++) {
      await nat.sh('conntrack -F');
      await site.call('inject', [udp(prose(200, i))]);
      expect(await hub.collect('udp7000', 1)).toEqual([prose(200, i)]);
    }
  });

  test('on a path that drops what is over 1,300 bytes, TCP flows, and so does what must be fragmented', async () => {
    const net = await tunnel({ peer: encrypt ? keyed(true) : {} });
    await net.router.call('impair', { mtu: 1300 });
    await transfer(net, noise(200_000));
    expect([(await net.ga.peer()).mtu, (await net.gb.peer()).mtu]).toEqual(
      Array(2).fill(encrypt ? 1247 : 1280),
    );
    await net.b.call('sink', 7000);
    await net.a.call('inject', [udp(noise(1232), INNER[6])]);
    expect(await net.b.collect('udp7000', 1)).toEqual([noise(1232)]);
  });
});

test.each([
  ['a local stub, in a full tunnel', '127.0.0.1', ['0.0.0.0/0'], false],
  ['a local stub, in an encrypted one', '127.0.0.1', ['0.0.0.0/0'], true],
  ['a server within allowed_ips', NAME_SERVER, [INNER[4].to, '203.0.113.128/25'], false],
])('a hub that has moved is found, though DNS goes by %s', async (_, server, allowed, encrypt) => {
  const net = await network({ wire: false });
  await useNameServer(net, net.a, server, OUTER[4].to);
  await net.a.call('stubResolver', NAME_SERVER);
  await startGateways(net, {
    peer: keyed(encrypt),
    a: { endpoint: 'hub.test', allowed_ips: allowed },
    b: { endpoint: undefined },
  });
  await answersWithin(net.a, 5);
  await net.b.sh(
    'ip -4 address flush dev eth0; ip address add 203.0.113.9/24 dev eth0; ip route add default via 203.0.113.254',
  );
  await net.router.call('nameServer', NAME_SERVER, '203.0.113.9');
  await answersWithin(net.a, 20);
  expect(await net.a.sh(`ip route get ${NAME_SERVER} ipproto udp dport 53`)).toContain('dev ipcomp0');
});

test('with the name server silent, a site starts from the address that it knew, and stops at once', async () => {
  const net = await network({ wire: false });
  await useNameServer(net, net.a, NAME_SERVER, OUTER[4].to);
  await startGateways(net, { a: { endpoint: 'hub.test' }, state_dir: 'state' });
  await net.ga.process.stop();
  await net.router.call('nameServer', NAME_SERVER);
  await net.ga.start();
  await answersWithin(net.a, 2);
  const began = Date.now();
  expect(await net.ga.process.stop()).toBe(0);
  expect(Date.now() - began).toBeLessThan(3000);
});
