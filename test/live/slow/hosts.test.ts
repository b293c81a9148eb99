// The host changes under the gateway, or is set up against it.
import { writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { noise, prose } from '../../support/data.js';
import { CLI, until } from '../../support/lab.js';
import { network, newLab, test, transfer } from '../../support/live.js';
import { ip, udp } from '../../support/packets.js';
import { INNER, OUTER, siteConfig, startGateways } from '../../support/sites.js';

const EVERYTHING = ['0.0.0.0/0', '::/0'];
const FAR = '10.99.0.1';
const health = async (gateway) => (await gateway.get('/healthz')).status;
const kinds = async (gateway) => (await gateway.status()).problems.map(({ kind }) => kind);
const count = (text, part) => text.split(part).length - 1;

async function fullTunnel(prepare = '', a = {}) {
  const net = await network({ wire: false });
  await Promise.all([net.a.sh(prepare), net.b.sh(`ip address add ${FAR} dev lo`)]);
  return startGateways(net, { a: { allowed_ips: EVERYTHING, ...a } });
}

async function carriesCompressed(net, to = FAR) {
  const before = (await net.ga.peer()).tx.packets.compressed;
  await transfer(net, prose(50_000), to);
  expect((await net.ga.peer()).tx.packets.compressed).toBeGreaterThan(before + 30);
}

test('what others take away comes back by itself, and health follows the device', async () => {
  const net = await fullTunnel();
  const routing = async () =>
    (
      await net.a.sh(
        `ip -d rule; ip -d -6 rule; ip route show table all; ip -brief address; ip link show ipcomp0`,
      )
    )
      .split('\n')
      .sort();
  const whole = await routing();
  const restored = async (times) => {
    await until(() => count(net.ga.log, 'restored the') >= times);
    await until(async () => (await routing()).join() === whole.join());
  };

  for (const [i, harm] of [
    'ip rule del priority 10103',
    'ip -6 rule del priority 10091',
    `ip route flush table ${/lookup (\d+)/.exec(whole.join())[1]}`,
    'ip -4 address flush dev ipcomp0',
    'ip link set ipcomp0 mtu 1000',
  ].entries()) {
    await net.a.sh(harm);
    await restored(i + 1);
  }

  await net.a.sh('ip link set ipcomp0 down');
  expect(await net.ga.get('/healthz')).toMatchObject({ status: 503, body: expect.stringMatching(/is down/) });
  await until(async () => (await kinds(net.ga)).includes('device_down'));
  expect(await net.a.ipcomp('probe')).toMatchObject({ code: 1, stdout: expect.stringMatching(/ipcomp0 up/) });
  await net.a.sh('ip link set ipcomp0 up');
  await restored(6);
  expect(await health(net.ga)).toBe(200);
  expect(count(net.ga.log, 'restored the')).toBe(6);
  await carriesCompressed(net);

  await net.a.sh('ip link set eth0 down');
  await until(async () => (await health(net.ga)) === 503);
});

test('a name resolves once resolv.conf is written, though everything is routed into the tunnel', async () => {
  const net = await network({ wire: false });
  const resolvConf = net.lab.file('resolv.conf', '');
  await net.a.sh(`mount --bind ${resolvConf} /etc/resolv.conf`);
  await net.b.sh(`ip address add ${FAR} dev lo`);
  await net.router.call('nameServer', '203.0.113.254', OUTER[4].to);
  await startGateways(net, { a: { endpoint: 'far.test', allowed_ips: ['0.0.0.0/1', '128.0.0.0/1'] } });
  expect(await health(net.ga)).toBe(503);
  writeFileSync(resolvConf, 'nameserver 203.0.113.254\n');
  await until(async () => (await health(net.ga)) === 200);
  await carriesCompressed(net);
});

test('the outer source stays while it is good, and moves when it is not', async () => {
  const net = await network({ wire: false });
  await net.lab.link([net.a, 'eth1', '192.0.3.1/24'], [net.router, 'to-a1', '192.0.3.254/24']);
  await net.a
    .sh(`cd /proc/sys/net; echo 1 > ipv4/fib_multipath_hash_policy; echo 2 > ipv6/conf/eth0/use_tempaddr
    ip route replace default nexthop via 192.0.2.254 nexthop via 192.0.3.254 weight 3
    ip address change ${OUTER[6].from}/64 dev eth0 mngtmpaddr`);
  await until(async () => (await net.a.sh('ip address show dev eth0')).includes('temporary'));
  const peers = Array.from({ length: 21 }, (_, i) => ({
    name: `p${i}`,
    endpoint: i < 20 ? `203.0.113.${100 + i}` : OUTER[6].to,
    allowed_ips: [`10.5.0.${i}`],
  }));
  await net.b.sh('ip route add local 203.0.113.96/27 dev lo');
  await Promise.all([4, 6].map((version) => net.b.call('sniff', version, 108)));
  await net.a.gateway({ peers });
  const sources = async () => {
    await net.a.call(
      'inject',
      peers.map(({ allowed_ips: [to] }) => udp(prose(500), { to })),
    );
    const packets = await net.b.collect('ip108', peers.length);
    const hex = packets.map((packet) =>
      packet[0] === 0x45 ? packet.subarray(12, 16) : packet.subarray(20, 24),
    );
    return [...new Set(hex.map((bytes) => bytes.join('.')))].sort().join(' ');
  };
  expect(await sources()).toBe('0.0.0.1 192.0.2.1');
  await net.a.sh('ip address add 2001:db8:b::3/128 dev eth0'); // nearer to the peer, so the kernel's choice
  await sleep(1500);
  expect(await sources()).toBe('0.0.0.1 192.0.2.1');

  await net.a.sh(`ip route replace default via 192.0.3.254
    ip address change ${OUTER[6].from}/64 dev eth0 preferred_lft 0`);
  await until(async () => (await sources()) === '0.0.0.3 192.0.3.1');
});

test('a full tunnel learns the path MTU under strict rp_filter, and carries IPv4 without IPv6', async () => {
  const net = await fullTunnel(
    'cd /proc/sys/net; echo 1 > ipv4/conf/all/rp_filter; echo 1 > ipv6/conf/all/disable_ipv6',
  );
  expect(net.ga.log).toMatch(/IPv6 is disabled on this host[^]*the gateway is up/);
  expect(await kinds(net.ga)).toEqual(['ipv6_disabled']);
  expect((await net.a.ipcomp('check', net.ga.file)).stderr).toMatch(/IPv6 is disabled/);

  // The router's ICMP errors come from an address that is routed into the tunnel.
  await net.router.sh(`ip address add 10.8.0.1 dev lo; ip route replace 192.0.2.0/24 dev to-a src 10.8.0.1
    ip route replace 203.0.113.0/24 dev to-b mtu lock 1300`);
  await transfer(net, noise(200_000), FAR);
  expect((await net.ga.peer()).mtu).toBe(1280);
  expect((await net.a.ipcomp('probe', '--to', FAR)).stdout).toMatch(/IPv6 is disabled[^]*The tunnel works/);

  await net.a.sh('echo 0 > /proc/sys/net/ipv6/conf/all/disable_ipv6');
  await until(async () => (await net.a.sh('ip -6 route show table all dev ipcomp0')).includes('default'));
  await net.ga.process.stop();
  expect(await net.a.sh('ip rule')).not.toContain('fwmark');
});

test('an overlap with the LAN is told by check, the log and probe; routes can be left to others', async () => {
  const net = await network({ wire: false });
  const untouched = await net.a.sh('ip rule; ip -6 rule');
  await startGateways(net, { a: { allowed_ips: [INNER[4].to, '192.0.2.128/25'] } });
  const overlap =
    /192.0.2.128\/25 in allowed_ips overlaps .* 192.0.2.0\/24 on eth0.*gateway 192.0.2.254.*narrow/;
  const [check, probe] = await Promise.all([net.a.ipcomp('check', net.ga.file), net.a.ipcomp('probe')]);
  for (const text of [check.stderr, net.ga.log, probe.stdout]) expect(text).toMatch(overlap);
  expect(check.code).toBe(0);

  const config = siteConfig('a', { interface: { routes: false }, peer: { allowed_ips: EVERYTHING } });
  await net.ga.reload(config);
  const routes = () => net.a.sh('ip route show table all dev ipcomp0 | grep -v "proto kernel" || true');
  expect(await net.a.sh('ip rule; ip -6 rule')).toEqual(untouched);
  expect(await routes()).toBe('');
  await net.b.sh(`ip address add ${FAR} dev lo`);
  await net.a.sh(`ip route add ${FAR} dev ipcomp0`);
  // A health check makes the gateway look at what has changed, and mend what it takes to be its own.
  expect(await health(net.ga)).toBe(200);
  expect(await net.a.sh('ip rule; ip -6 rule')).toBe(untouched);
  expect((await routes()).trim()).toBe(`${FAR} scope link`);
  await carriesCompressed(net);
  expect(await kinds(net.ga)).not.toContain('routing_failed');

  // The user's own route may lead our outer packets back in. Without DF, each turn would make more of them.
  await net.a.sh(`ip route add ${OUTER[4].to} dev ipcomp0 src ${OUTER[4].from}`);
  await net.a.call('inject', [udp(noise(1000), { to: FAR, flags: 0 })]);
  await until(async () => (await net.ga.peer()).tx.drops.looped > 0);
});

test('what the kernel refuses is an outage, until it takes it', async () => {
  const net = await network({ wire: false });
  const gateway = await net.a.gateway(siteConfig('a'));
  // The gateway reads this setting for itself. The copy hides the change, so it asks for an address that is refused.
  const setting = '/proc/sys/net/ipv6/conf/ipcomp0/disable_ipv6';
  await net.a.sh(`mount --bind ${net.lab.file('enabled', '0')} ${setting}
    echo 1 > /proc/sys/net/ipv6/conf/all/disable_ipv6`);
  expect(await gateway.get('/healthz')).toMatchObject({
    status: 503,
    body: expect.stringContaining(INNER[6].from),
  });
  await until(async () => (await kinds(gateway)).includes('routing_failed'));

  await net.a.sh('echo 0 > /proc/sys/net/ipv6/conf/all/disable_ipv6; ip address add 10.98.0.1 dev lo');
  await until(async () => (await health(gateway)) === 200);
  expect(await net.a.sh(`ip route get ${INNER[6].to}`)).toContain('dev ipcomp0');
  await until(async () => !(await kinds(gateway)).includes('routing_failed'));
});

test('a hub sends no redirects to the peers that it joins', async () => {
  const net = await network({ wire: false });
  const hub = siteConfig('a');
  hub.peers.push({ name: 'c', endpoint: '203.0.113.3', allowed_ips: ['198.51.100.3', '2001:db8:100::3'] });
  const gateway = await net.a.gateway(hub);
  await net.b.call('inject', [
    ip(4, udp(prose(500), { from: INNER[4].to, to: '198.51.100.3' }), {
      from: OUTER[4].to,
      to: OUTER[4].from,
    }),
    ip(41, udp(prose(500), { from: INNER[6].to, to: '2001:db8:100::3' }), {
      from: OUTER[4].to,
      to: OUTER[4].from,
    }),
  ]);
  await until(async () => (await gateway.peer(1)).tx.packets.compressed === 2);
  expect(await net.a.sh('nstat --ignore --noupdate IcmpOutRedirects')).toContain('IcmpOutRedirects');
  expect((await gateway.peer()).tx.inner_bytes).toBe(0);
});

test('a gateway needs no other program, and status reaches a port that browsers refuse', async () => {
  const host = await newLab().host();
  const flags = ['--endpoint', '127.0.0.2', '--allowed-ips', INNER[4].to, '--metrics', '127.0.0.1:10080'];
  await host
    .spawn('env', ['PATH=/nowhere', process.execPath, CLI, 'run', ...flags])
    .says('the gateway is up');
  expect(await host.sh(`ip route get ${INNER[4].to}`)).toContain('dev ipcomp0');
  expect((await host.ipcomp('status', '--metrics', '127.0.0.1:10080')).code).toBe(0);
});
