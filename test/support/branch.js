// A branch office whose uplink is watched. It adds these to sites.js:
//
//     lan ─────── a ─────────────── router ─────────── b
//     container ──┘ 192.168.1.2     192.168.1.1        10.9.0.1, fd00:9::1    the hub's networks
//                                   and a name server  10.9.0.53              their name server
import { expect } from 'vitest';
import { sha256 } from './data.js';
import { encrypted } from './encryption.js';
import { ROOT, until } from './lab.js';
import { network } from './live.js';
import { INNER, OUTER, behind, siteConfig } from './sites.js';

export const HUB_NAME = 'hub.example.net';
export const HUB_HOST = { 4: '10.9.0.1', 6: 'fd00:9::1' };
export const HUB_NETWORKS = ['10.9.0.0/16', 'fd00:9::/48'];
export const HUB_DNS = '10.9.0.53';
/** What that name server gives for every name. */
export const INSIDE_ANSWER = '10.9.9.9';
export const ROUTER_DNS = '192.168.1.1';
/** The router's addresses beyond the uplink, which stand for the internet. */
export const INTERNET = { 4: '203.0.113.254', 6: '2001:db8:b::fe' };
const [LAN_HOST, CONTAINER] = ['10.2.0.2', '172.17.0.2'];

/** `filter` is the site's rp_filter. */
export async function branch({ filter = 2 } = {}) {
  const net = await network({ wire: false });
  const { a, b, router, lab } = net;
  const [lan, container] = await Promise.all([behind(net, 'a'), lab.host()]);
  await lab.link([container, 'eth0', `${CONTAINER}/16`], [a, 'docker0', '172.17.0.1/16']);
  const resolvConf = lab.file('resolv.conf', `nameserver ${ROUTER_DNS}\n`);
  await Promise.all([
    container.sh('ip route add default via 172.17.0.1'),
    lan.sh(
      `ip address add ${LAN_HOST}/24 dev eth0; mount --bind ${lab.file('lan.conf', `nameserver ${ROUTER_DNS}\n`)} /etc/resolv.conf`,
    ),
    a.sh(`ip address add 192.168.1.2/24 dev eth0; ip address add 10.2.0.1/24 dev lan
      mount --bind ${resolvConf} /etc/resolv.conf; echo ${filter} > /proc/sys/net/ipv4/conf/all/rp_filter`),
    router.sh(`ip address add ${ROUTER_DNS}/24 dev to-a`),
    b.sh(
      [...Object.values(HUB_HOST), HUB_DNS].map((address) => `ip address add ${address} dev lo`).join('\n'),
    ),
  ]);
  await Promise.all([
    router.call('nameServer', ROUTER_DNS, OUTER[4].to),
    b.call('nameServer', HUB_DNS, INSIDE_ANSWER),
    ...[a, lan, container].map((host) => host.call('serve', 22, 'hello')),
  ]);
  return { ...net, lan, container, resolvConf };
}

export const siteOf = (peer, device) =>
  siteConfig('a', { interface: device, peer: { ...encrypted(), keepalive: 1, ...peer } });

export const hubConfig = () =>
  siteConfig('b', {
    peer: {
      ...encrypted(),
      endpoint: undefined,
      allowed_ips: [INNER[4].from, INNER[6].from, '10.1.0.0/24', 'fd00:1::/64'],
    },
  });

export async function chatter(host, targets) {
  return host.spawn(process.execPath, [`${ROOT}test/support/chatter.js`, ...targets]).says('sending');
}

/** Watches what the site sends on its uplink. `leaks` returns a line for each packet since that may not be there. */
export async function watchUplink({ router, a }, covered = '') {
  const allowed = [
    'arp',
    `udp dst port 10108 and dst ${OUTER[4].to}`,
    'tcp src port 22 or tcp src port 2222',
    'icmp6 and ip6[40] >= 130',
    'ip6 multicast or igmp',
  ];
  const filter = `not (${allowed.map((each) => `(${each})`).join(' or ')})`;
  const END = '192.168.1.1.7';
  const wanted = covered ? `${filter} and (${covered} or udp dst port 7)` : filter;
  const tcpdump = router.spawn('tcpdump', [
    '-ln',
    '--immediate-mode',
    '-Z',
    'root',
    '-Q',
    'in',
    '-i',
    'to-a',
    wanted,
  ]);
  await tcpdump.says('listening on');
  let seen = 0;
  return {
    async leaks() {
      // A last packet, which a neighbour may be sent, shows that the capture works and has caught up.
      await until(async () => {
        await a.sh('echo end | socat - UDP-SENDTO:192.168.1.1:7');
        return tcpdump.stdout.slice(seen).includes(`${END}:`);
      });
      const end = tcpdump.stdout.lastIndexOf('\n') + 1;
      const lines = tcpdump.stdout.slice(seen, end).trim().split('\n');
      seen = end;
      return lines
        .filter((line) => !line.includes(`${END}:`) && !line.includes(`? ${HUB_NAME}. `))
        .slice(0, 5);
    },
  };
}

/** Opens a session from the internet to the site, as an administrator does. Returns a check that it is still there. */
export async function session({ a, router }, version = 4, port = 2222) {
  const [host, from] = [OUTER[version].from, INTERNET[version]].map((each) =>
    version === 6 ? `[${each}]` : each,
  );
  const server = a.spawn('socat', ['-d', '-d', `TCP${version}-LISTEN:${port},reuseaddr`, 'PIPE']);
  await server.says('listening');
  const client = router.spawn('socat', ['-', `TCP:${host}:${port},bind=${from}`]);
  let count = 0;
  const check = async () => {
    client.child.stdin.write(`line ${++count}.\n`);
    await client.says(`line ${count}.`, { timeoutMs: 10_000 });
  };
  await check();
  return check;
}

/** Checks the LAN, the containers' network, and new connections from outside. */
export async function neighboursWork({ a, lan, router, container }) {
  const exchanges = [
    [a, LAN_HOST],
    [a, 'fd00:1::2'],
    [a, CONTAINER],
    [lan, '10.1.0.1'],
    [container, '10.1.0.2'],
    [router, OUTER[4].from, INTERNET[4]],
    [router, OUTER[6].from, INTERNET[6]],
  ];
  for (const [host, to, from] of exchanges)
    expect(await host.call('exchange', to, 22, '', from), to).toBe(sha256('hello'));
}

export const reaches = (host, to = HUB_HOST[4]) =>
  until(async () => (await host.run('ping', ['-c1', '-W1', to])).code === 0, `an answer from ${to}`, 60_000);

export const problem = (gateway, kind) =>
  until(
    async () => (await gateway.status()).problems.find((each) => each.kind === kind),
    `the problem ${kind}`,
  );

/** All that a gateway could leave behind. */
export async function stateOf(host) {
  return host.sh(
    'ip rule; ip -6 rule; ip route show table all | sort; nft list ruleset; cat /etc/resolv.conf; ip -brief link',
  );
}
