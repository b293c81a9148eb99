// A gateway on Debian's kernel, which has tunnels and queues of its own.
import { readFileSync } from 'node:fs';
import { afterAll, expect } from 'vitest';
import { noise, prose } from '../support/data.js';
import { GUEST_TOOLS, bootGuestGateway } from '../support/guest.js';
import { testWith } from '../support/interop.js';
import { Lab, ROOT, until } from '../support/lab.js';
import { ip, udp } from '../support/packets.js';
import { INNER, OUTER, siteConfig, sites } from '../support/sites.js';

const test = testWith(...GUEST_TOOLS);
const lab = new Lab();
let booted;
afterAll(() => lab.close());

async function boot() {
  const net = await sites(lab, { wire: false });
  const config = siteConfig('b', { peer: { adaptive: false } });
  config.peers.push({ name: 'a6', endpoint: OUTER[6].from, allowed_ips: ['2001:db8:100::6'] });
  const guest = await bootGuestGateway(net, config);
  await net.a.gateway(siteConfig('a'));
  return { ...net, guest };
}

test("with the kernel's catch-all tunnels loaded and down, a plain packet draws no ICMP error", async () => {
  const { a, guest } = await (booted ??= boot());
  for (const version of [4, 6]) await a.sh(`ping -c2 -i0.2 -w20 ${INNER[version].to}`);
  await a.call('inject', [ip(41, udp(noise(100), { ...INNER[6], from: '2001:db8:100::6' }), OUTER[6])]);
  await guest.sh('sleep 1');
  expect(await a.sh('nstat -asz IcmpInDestUnreachs Icmp6InDestUnreachs')).toMatch(
    /Unreachs +0 [^]*Unreachs +0 /,
  );
}, 300_000);

test("with the kernel's catch-all tunnels up, a plain packet is delivered once, and others' tunnels work", async () => {
  const { a, guest } = await (booted ??= boot());
  await guest.sh('for each in tunl0 sit0 ip6tnl0; do ip link set $each up; done');
  await until(async () => (await guest.sh('cat /tmp/log')).includes('ip6tnl0 is up'));
  const delivered = async () =>
    [...(await guest.run('nstat -asz UdpNoPorts Udp6NoPorts')).matchAll(/NoPorts +(\d+)/g)].reduce(
      (total, [, count]) => total + Number(count),
      0,
    );
  const before = await delivered();
  await a.call('inject', [
    ip(4, udp(noise(100)), OUTER[4]),
    ip(41, udp(noise(100), INNER[6]), OUTER[4]),
    ip(41, udp(noise(100), { ...INNER[6], from: '2001:db8:100::6' }), OUTER[6]),
    ip(4, udp(noise(100), { from: '192.0.2.77' }), { ...OUTER[4], from: '192.0.2.77' }), // not a peer's
  ]);
  await until(async () => (await delivered()) >= before + 4);
  await guest.sh('sleep 1');
  expect(await delivered()).toBe(before + 4);
}, 300_000);

test('fq_codel reorders the plain and the compressed packets of a flow, but not with the filter that the docs give', async () => {
  const { a, guest } = await (booted ??= boot());
  await guest.run('tc qdisc add dev eth0 root handle 1: tbf rate 100kbit burst 2k limit 100k');
  await guest.run('tc qdisc add dev eth0 parent 1:1 handle 10: fq_codel target 20s interval 40s');
  await a.call('sink', 7000);
  const payloads = Array.from({ length: 30 }, (_, i) => (i % 2 ? noise : prose)(1000, i));
  const file = lab.file('datagrams', Buffer.concat(payloads));
  const order = async () => {
    await guest.run(`bash -c 'dd if=${file} bs=1000 > /dev/udp/${INNER[4].from}/7000'`);
    const arrived = await a.collect('udp7000', payloads.length);
    return arrived.map((each) => payloads.findIndex((payload) => payload.equals(each)));
  };
  expect(await order()).not.toEqual([...payloads.keys()]);
  const [, filter] = /^sudo (tc filter .*)/m.exec(readFileSync(`${ROOT}docs/hosts.md`, 'utf8'));
  await guest.run(filter);
  expect(await order()).toEqual([...payloads.keys()]);
}, 300_000);
