// Putting the kill switch in place, living beside it, and lifting it.
import { readFileSync, writeFileSync } from 'node:fs';
import { expect } from 'vitest';
import { parse } from 'yaml';
import {
  HUB_DNS,
  HUB_HOST,
  HUB_NAME,
  INSIDE_ANSWER,
  INTERNET,
  ROUTER_DNS,
  branch,
  chatter,
  hubConfig,
  neighboursWork,
  problem,
  reaches,
  session,
  siteOf,
  stateOf,
  watchUplink,
} from '../../support/branch.js';
import { noise, sha256 } from '../../support/data.js';
import { testWith } from '../../support/interop.js';
import { CLI, ROOT, until } from '../../support/lab.js';
import { transfer } from '../../support/live.js';
import { cliOf } from '../../support/releases.js';
import { INNER, OUTER } from '../../support/sites.js';

const test = testWith('nft', 'socat', 'tcpdump', 'ping', 'script', 'curl');
const FULL = { endpoint: HUB_NAME, allowed_ips: ['0.0.0.0/0'] };
const SPLIT = { allowed_ips: [INNER[4].to, '10.9.0.0/16'] };

const routeTo = async (host, to) => {
  const { stdout, code } = await host.run('ip', ['route', 'get', ...to.split(' ')]);
  return code === 0 ? /dev (\S+)/.exec(stdout)[1] : 'refused';
};

test('"down" leaves the host as it was, whether the gateway runs, has stopped or was killed', async () => {
  const { a } = await branch();
  const before = await stateOf(a);
  const site = await a.gateway(
    siteOf({ ...FULL, allowed_ips: ['0.0.0.0/0', '192.168.0.0/16'] }, { dns: [HUB_DNS] }),
  );
  for (const signal of [undefined, 'SIGTERM', 'SIGINT', 'SIGKILL']) {
    if (signal) {
      await (await site.start()).process.stop(signal);
      const { code, stderr } = await a.ipcomp('status');
      expect(code).toBe(1);
      expect(stderr).toEqual(expect.stringMatching(/blocks .*0\.0\.0\.0\/0.*::\/0.*"sudo ipcomp down"/));
    }
    expect(await a.sh('grep ^nameserver /etc/resolv.conf')).toBe(`nameserver ${HUB_DNS}\n`);
    expect(await a.ipcomp('down')).toMatchObject({
      code: 0,
      stdout: 'ipcomp0 is down, and blocks nothing.\n',
    });
    expect(await stateOf(a)).toBe(before);
    expect(await site.process.exited).toBe(signal === 'SIGKILL' ? signal : 0);
  }
  expect((await a.ipcomp('status')).stderr).not.toContain('kill switch');
});

test('"down" needs a name beside two gateways, and the right to lift it; and clears up after version 0.2', async () => {
  const { a } = await branch();
  const before = await stateOf(a);
  await (await a.gateway(siteOf(FULL), cliOf({ commit: '96eed33' }))).process.stop('SIGKILL');
  expect((await a.ipcomp('down')).code).toBe(0);
  expect(await stateOf(a)).toBe(before);

  await a.gateway(siteOf(SPLIT));
  await a.gateway({
    ...siteOf({ allowed_ips: ['10.8.0.0/16'] }, { name: 'second', listen_port: 5000, addresses: [] }),
    metrics: false,
  });
  expect(await a.ipcomp('down')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('ipcomp0, second'),
  });
  const unprivileged = await a.run('setpriv', [
    '--bounding-set=-all',
    process.execPath,
    CLI,
    'down',
    '--all',
  ]);
  expect(unprivileged).toMatchObject({ code: 1, stderr: expect.stringContaining('NET_ADMIN') });
  await a.ipcomp('down', '--interface', 'second');
  expect(await routeTo(a, '10.8.0.1')).toBe('eth0');
  expect(await routeTo(a, '10.9.0.1')).toBe('ipcomp0');
  await a.ipcomp('down', '--all');
  expect(await stateOf(a)).toBe(before);
});

test('Ctrl-C in a terminal lifts it, and so do a reload that drops the prefix and a first start that fails', async () => {
  const { a, lab } = await branch();
  const before = await stateOf(a);
  const file = lab.file('site.yaml', JSON.stringify(siteOf(FULL)));
  const terminal = a.spawn('script', ['-qec', `exec ${process.execPath} ${CLI} run -c ${file}`, '/dev/null']);
  await terminal.says('the gateway is up');
  terminal.child.stdin.write('\x03');
  await terminal.exited;
  expect(await stateOf(a)).toBe(before);

  const site = await a.gateway(siteOf(SPLIT));
  await site.change({ allowed_ips: [INNER[4].to] });
  await site.process.stop('SIGKILL');
  expect(await routeTo(a, '10.9.0.1')).toBe('eth0');
  expect(await routeTo(a, INNER[4].to)).toBe('refused');

  await a.call('sink', 10108); // so that each start fails
  expect((await a.ipcomp('run', '-c', file)).code).toBe(1);
  expect(await routeTo(a, INNER[4].to)).toBe('refused');
  await a.ipcomp('down');
  expect((await a.ipcomp('run', '-c', file)).code).toBe(1);
  expect(await stateOf(a)).toBe(before);
});

test('a site that is blocked before its network is up takes a lease, and finds its hub later', async () => {
  const net = await branch();
  const { a, b, lan, router, lab, resolvConf } = net;
  await router.call('nameServer', ROUTER_DNS);
  writeFileSync(resolvConf, '');
  await a.sh('for device in eth0 lan docker0; do ip -4 address flush dev $device; done');
  const config = siteOf(FULL, { dns: [HUB_DNS] });
  await a.ipcomp('block', '-c', lab.file('site.yaml', JSON.stringify(config)));
  await a.sh(`ip address add 192.0.2.1/24 dev eth0; ip address add 192.168.1.2/24 dev eth0
    ip route add 10.9.0.0/17 via 192.0.2.254; ip route add default via 192.0.2.254`);
  await chatter(a, [HUB_HOST[4], INTERNET[4]]);
  const uplink = await watchUplink(net);
  await a.gateway(config);
  await a.sh(
    'ip address add 10.1.0.1/24 dev lan; ip address add 10.2.0.1/24 dev lan; ip address add 172.17.0.1/16 dev docker0',
  );
  writeFileSync(resolvConf, `nameserver ${ROUTER_DNS}\n`); // as a DHCP client does, over our lines
  await until(async () => (await a.sh('cat /etc/resolv.conf')).includes(HUB_DNS));
  await neighboursWork(net);

  await Promise.all([router.call('nameServer', ROUTER_DNS, OUTER[4].to), b.gateway(hubConfig())]);
  await reaches(lan);
  expect(await a.sh('getent ahostsv4 intranet.example')).toContain(INSIDE_ANSWER);
  expect(await uplink.leaks()).toEqual([]);
  await a.ipcomp('down');
  expect(readFileSync(resolvConf, 'utf8')).toBe(`nameserver ${ROUTER_DNS}\n`);
});

test("the firewall stops a program that is bound to the uplink, and a rule of the host's; a saved copy loads", async () => {
  const net = await branch();
  const { a, lan, router, lab } = net;
  const site = await a.gateway(siteOf({ allowed_ips: ['0.0.0.0/0'] }));
  const saved = lab.file('saved', `flush ruleset\n${await a.sh('nft list ruleset')}`);
  await site.process.stop();
  await a.sh(`nft -f ${saved}; ip rule add priority 100 iif lan lookup main`);
  await router.sh('ip route add 10.1.0.0/24 via 192.0.2.1');
  const uplink = await watchUplink(net);
  const pings = [
    [a, '-I', 'eth0', INTERNET[4]],
    [a, '-I', OUTER[4].from, INTERNET[4]],
    [a, '-I', 'eth0', INTERNET[6]],
    [lan, INTERNET[4]],
  ];
  const answered = () =>
    Promise.all(
      pings.map(async ([host, ...args]) => (await host.run('ping', ['-c1', '-W1', ...args])).code === 0),
    );
  expect(await answered()).toEqual([false, false, false, false]);
  expect(await uplink.leaks()).toEqual([]);
  await a.ipcomp('down');
  expect(await answered()).toEqual([true, true, true, true]);
  await a.sh(`sed s/ipcomp0/vpn0/ ${saved} | nft -f -`);
  expect((await a.ipcomp('down')).stdout).toContain('vpn0 is down');
  expect(await a.sh('nft list tables')).toBe('');
});

test('while no gateway runs, pings from outside, a server on a high port and DHCP are answered', async () => {
  const net = await branch();
  const { a, router } = net;
  await a.call('serve', 40_022, '');
  await (await a.gateway(siteOf({ allowed_ips: ['0.0.0.0/0'] }))).process.stop('SIGKILL');
  await router.sh('ip neighbour flush all; echo 2 > /proc/sys/net/ipv4/conf/all/arp_announce');
  await router.call('exchange', OUTER[4].from, 40_022, '', INTERNET[4]);
  for (const version of [4, 6])
    await router.sh(`ping -c1 -W2 -I ${INTERNET[version]} ${OUTER[version].from}`);
  await router.call('sink', 67);
  await a.sh(`echo renew | socat - UDP-SENDTO:${INTERNET[4]}:67,sourceport=68`);
  expect(String(await router.collect('udp67', 1))).toBe('renew\n');
});

test("a connection that the site had opened before the start does not go on outside, though the hub's address may call", async () => {
  const net = await branch();
  const { a, router } = net;
  const server = await router.spawn('socat', ['-d', '-d', 'TCP-LISTEN:443', '-']).says('listening');
  const client = a.spawn('socat', ['-', `TCP:${INTERNET[4]}:443,sourceport=790`]);
  await server.says('starting data transfer');
  const stream = `const socket = require('dgram').createSocket('udp4').bind(443, '${INTERNET[4]}', () => console.log('listening'));
    socket.once('message', (_, { port, address }) => setInterval(() => socket.send('a stream', port, address), 1))`;
  await router.spawn(process.execPath, ['-e', stream]).says('listening');
  const call = a.spawn('socat', ['-', `UDP:${INTERNET[4]}:443`]);
  call.child.stdin.write('hello\n');
  await call.says('a stream');
  await a.gateway(siteOf({ endpoint: `${INTERNET[4]}`, allowed_ips: ['203.0.113.0/24'] }));
  const uplink = await watchUplink(net, 'port 443');
  call.child.stdin.write('a secret\n');
  server.child.stdin.write('the server speaks first\n');
  client.child.stdin.write('a secret\n');
  await (
    await session(net)
  )();
  expect(await uplink.leaks()).toEqual([]);
});

test("the manual's way to log in to a captive portal works", async () => {
  const net = await branch();
  const { a, b, router } = net;
  const page = readFileSync(`${ROOT}docs/kill-switch.md`, 'utf8').split('## Logging in')[1];
  const [settings, command] = [...page.matchAll(/```\w+\n([^`]*)```/g)].map(([, text]) => text);
  await router.sh(`nft 'table ip portal { chain in { type filter hook forward priority 0; drop; }; }'`);
  await router.call('nameServer', ROUTER_DNS, INTERNET[4]);
  const portal = `require('http').createServer((request, response) => {
    if (request.url === '/login') require('child_process').execSync('nft delete table ip portal');
    response.writeHead(302, { location: 'http://portal.example/login' }).end();
  }).listen(80, () => console.log('listening'))`;
  await router.spawn(process.execPath, ['-e', portal]).says('listening');
  await b.gateway(hubConfig());
  const config = siteOf({ allowed_ips: ['0.0.0.0/0'] }, { dns: [HUB_DNS] });
  const site = await a.gateway(config);
  const withOutside = (outside) => site.reload(siteOf({ allowed_ips: ['0.0.0.0/0'] }, { outside }));
  const curl = 'curl() { command curl --noproxy \'*\' -m 5 "$@"; }\n';

  const { outside } = parse(settings).interface;
  await withOutside(outside);
  const url = new URL(/http\S+/.exec(await a.sh(curl + command))[0]);
  const [found] = (await a.sh(`getent hosts ${url.hostname}`)).split(' ');
  await withOutside([...outside, found]);
  await a.sh(`${curl}curl -s ${url}`);
  await site.reload(config);
  await reaches(a);
  expect(await routeTo(a, found)).toBe('ipcomp0');
});

test("a full tunnel leaves multicast and broadcast on the LAN, and lets the peer's fragments past strict rp_filter", async () => {
  const net = await branch({ filter: 1 });
  const { a, b, router } = net;
  await b.gateway(hubConfig());
  const site = await a.gateway(siteOf({ endpoint: HUB_NAME, allowed_ips: [INNER[4].to, '203.0.113.0/24'] }));
  await reaches(a, INNER[4].to);
  await router.sh('ip route replace 192.0.2.0/24 dev to-a mtu lock 700');
  await b.sh('echo 1 > /proc/sys/net/ipv4/ip_no_pmtu_disc'); // without DF, the hub's packets are fragmented on the way
  await transfer(net, noise(50_000));
  expect(await a.sh('nstat -asz IpReasmOKs')).toMatch(/IpReasmOKs +[1-9]/);

  await site.change(FULL);
  for (const to of ['239.255.255.250', '224.0.0.251', '255.255.255.255'])
    expect(await routeTo(a, to), to).toBe('eth0');
});

test("a peer with local_address follows the host's own source routing", async () => {
  const net = await branch();
  const { a, b, router, lab } = net;
  await lab.link([a, 'eth1', '192.0.3.1/24'], [router, 'to-a1', '192.0.3.254/24']);
  await a.sh(
    'ip route add default via 192.0.3.254 table 100; ip rule add priority 30000 from 192.0.3.1 lookup 100',
  );
  await router.sh(
    `nft 'table ip isp { chain in { type filter hook prerouting priority 0; iifname to-a ip saddr 192.0.3.1 drop; }; }'`,
  );
  await b.gateway(hubConfig());
  await a.gateway(siteOf({ allowed_ips: ['0.0.0.0/0'], local_address: '192.0.3.1' }));
  await reaches(a);
  await router.call('exchange', '192.0.3.1', 22, '', INTERNET[4]);
  expect(await routeTo(a, `${INTERNET[4]} from 192.0.3.1 ipproto tcp sport 22`)).toBe('eth1');
});

test('a second gateway whose endpoint is behind the hub sends nothing outside while the first is down', async () => {
  const net = await branch();
  const { a, b } = net;
  await b.gateway(hubConfig());
  const site = await a.gateway(siteOf({ allowed_ips: ['0.0.0.0/0', HUB_HOST[4]] }));
  await a.gateway({
    interface: { name: 'inner0', listen_port: 5000, addresses: ['10.8.0.1/24'] },
    metrics: false,
    peers: [{ name: 'far', endpoint: HUB_HOST[4], carrier: 'udp', allowed_ips: ['10.8.0.2'] }],
  });
  const uplink = await watchUplink(net);
  await chatter(a, ['10.8.0.2']);
  await until(async () => (await site.status()).services.some(({ service }) => service === 'udp/5000'));
  await site.process.stop('SIGKILL');
  await a.sh('sleep 1.5');
  expect(await uplink.leaks()).toEqual([]);
});

test('a name server behind the hub is reached, and the hub is found while it is away, without encrypt too', async () => {
  const { a, b, router, resolvConf } = await branch();
  writeFileSync(resolvConf, `nameserver ${HUB_DNS}\n`);
  await router.call('nameServer', '192.0.2.254', OUTER[4].to);
  const plain = { encrypt: false };
  const hub = hubConfig();
  const site = await a.gateway(siteOf({ ...SPLIT, ...plain, endpoint: HUB_NAME }));
  await b.gateway({ ...hub, peers: [{ ...hub.peers[0], ...plain }] });
  await reaches(a);
  expect(await a.sh('getent ahostsv4 intranet.example')).toContain(INSIDE_ANSWER);
  expect((await site.peer()).address).toBe(OUTER[4].to);
});

test('a port that is forwarded to a host behind the hub goes through the tunnel, and is answered outside', async () => {
  const net = await branch();
  const { a, b, router } = net;
  await Promise.all([
    b.gateway(hubConfig()),
    b.call('serve', 80, 'hello'),
    a.gateway(siteOf({ allowed_ips: ['0.0.0.0/0'] })),
  ]);
  await a.sh(`nft 'table ip host { chain in { type nat hook prerouting priority -100; tcp dport 8080 dnat to ${HUB_HOST[4]}:80; }
    chain out { type nat hook postrouting priority 100; oifname ipcomp0 masquerade; }; }'`);
  await reaches(a);
  expect(await router.call('exchange', OUTER[4].from, 8080, '', INTERNET[4])).toBe(sha256('hello'));
});

test("on a bridged uplink, other machines' frames pass; and a LAN there that is not private is a problem until it is listed", async () => {
  const net = await branch({ filter: 0 });
  const { a, b, lab } = net;
  const machine = await lab.host();
  await lab.link([machine, 'eth0', '192.0.2.7/24'], [a, 'tap0']);
  await machine.sh(`ip route add default via 192.0.2.254; ip route add ${HUB_HOST[4]} via 192.0.2.1`);
  await a.sh(`ip link add br0 type bridge nf_call_iptables 1; ip link set eth0 master br0; ip link set tap0 master br0
    ip address flush dev eth0; ip address add 192.0.2.1/24 dev br0; ip link set br0 up; ip route add default via 192.0.2.254`);
  const hub = hubConfig();
  await b.gateway({ ...hub, peers: [{ ...hub.peers[0], allowed_ips: [INNER[4].from, '192.0.2.7'] }] });
  await b.sh(
    `ip rule add priority 100 from ${OUTER[4].to} lookup 100; ip route add default via 203.0.113.254 table 100`,
  );
  const site = await a.gateway(siteOf({ allowed_ips: ['0.0.0.0/0'] }));
  await reaches(machine, INTERNET[4]);

  const ping = machine.spawn('ping', ['-i0.2', HUB_HOST[4]]);
  expect((await problem(site, 'forwarding_blocked')).remedy).toContain('interface.outside: 192.0.2.0/24');
  await site.reload(siteOf({ allowed_ips: ['0.0.0.0/0'] }, { outside: ['192.0.2.0/24'] }));
  await ping.says('bytes from');
});

test('a start drops a name server that the settings have lost, and takes a listener on the last port', async () => {
  const { a } = await branch();
  await a.sh('echo 1024 65535 > /proc/sys/net/ipv4/ip_local_port_range');
  await a.call('serve', 65_535, '');
  await (await a.gateway(siteOf(FULL, { dns: ['10.9.0.54', HUB_DNS] }))).process.stop();
  await a.gateway(siteOf(FULL, { dns: [HUB_DNS] }));
  expect(await a.sh('grep ^nameserver /etc/resolv.conf')).toBe(`nameserver ${HUB_DNS}\n`);
});

test('name servers that cannot be set are a problem', async () => {
  const { a } = await branch();
  await a.sh('mount -o remount,bind,ro /etc/resolv.conf');
  const site = await a.gateway(siteOf(SPLIT, { dns: [HUB_DNS] }));
  expect((await problem(site, 'dns_not_set')).cause).toContain(
    '/etc/resolv.conf: the file system is read-only',
  );
});
