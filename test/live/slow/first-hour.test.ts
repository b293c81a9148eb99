// What a new user sees when it does not work, and the manual's recipe for the internet.
import { readFileSync } from 'node:fs';
import { stripVTControlCharacters } from 'node:util';
import { expect } from 'vitest';
import { noise, prose } from '../../support/data.js';
import { encrypted } from '../../support/encryption.js';
import { CLI, until } from '../../support/lab.js';
import { historyActive, network, newLab, test, transfer, tunnel } from '../../support/live.js';
import { follow } from '../../support/manual.js';
import { HUB, behindNat, hideStateFolders } from '../../support/nat.js';
import { siteConfig } from '../../support/sites.js';

test.each([
  ['a key', { carrier: 'udp', key: noise(32).toString('base64'), history: 'full' }, 'never_answered'],
  ['history', { history: 'full' }, 'never_answered'],
  ['keepalives', { carrier: 'udp' }, 'never_answered'],
  ['encrypt', { ...encrypted(), history: 'full' }, 'handshake_unanswered'],
])('an idle site with %s says first that its hub is down, until it is up', async (_, peer, kind) => {
  const net = await network({ wire: false });
  const site = await net.a.gateway(siteConfig('a', { peer }));
  const problems = async () => (await site.status()).problems.map((each) => each.kind);
  await until(async () => (await problems()).join() === kind, kind, 15_000);
  const { stdout } = await net.a.ipcomp('status');
  expect(stdout).toMatch(
    /^problem: b (has not answered|does not answer).*\n {2}remedy: check that its gateway is running/,
  );
  expect(stdout).not.toContain('set history');
  await net.b.gateway(siteConfig('b', { peer }));
  await until(async () => (await problems()).length === 0);
});

test('a CPI that history hides is named by check and status, and found by probe from either end', async () => {
  const net = await tunnel({
    wire: false,
    peer: { history: 'full' },
    a: { send: { cpi: 4097, codec: 'deflate' } },
  });
  await historyActive(net);
  await transfer(net, prose(50_000));
  expect((await net.a.ipcomp('check', net.ga.file)).stderr).toContain(
    'CPI 65352 while history is active, and CPI 4097 only',
  );
  expect((await net.a.ipcomp('status', 'b')).stdout).toMatch(
    /^peer: b\n[^]*CPI 65352, level default\); CPI 4097 without/,
  );
  expect(await net.a.ipcomp('probe')).toMatchObject({
    code: 1,
    stdout: expect.stringContaining('does not accept CPI 4097. There, add'),
  });
  expect(await net.b.ipcomp('probe')).toMatchObject({
    code: 1,
    stdout: expect.stringContaining('a CPI that this gateway does not accept'),
  });
  // The line about the drop always comes. A problem is raised only in a second with more drops than traffic.
  expect(net.gb.log).toContain('"- { cpi: 4097, codec: deflate }" or "- { cpi: 4097, codec: lzs }"');
  await net.gb.change({ receive: [2, { cpi: 4097, codec: 'deflate' }] });
  expect((await net.a.ipcomp('probe')).code).toBe(0);
});

test.each([1, 200])('with %i peers, --watch fits 80 by 24', async (count) => {
  const net = await network({ wire: false });
  const peers = Array.from({ length: count }, (_, i) => ({
    name: `a-site-with-a-long-name-${i}`,
    ...encrypted(),
    key: noise(32, i).toString('base64'),
    endpoint: i === count - 1 ? '203.0.113.2' : undefined,
    allowed_ips: [`10.0.0.${i + 1}`],
    history: 'full',
    rate: 'auto',
    quota: '5GB',
  }));
  const hub = await net.a.gateway({ peers, state_dir: net.lab.folder });
  await hub.process.says('does not answer our handshakes');
  const command = `stty rows 24 cols 80; ${process.execPath} ${CLI} status --watch`;
  const watch = await net.a.spawn('script', ['-qec', command, '/dev/null']).says('receiving');
  await until(() => watch.stdout.endsWith('leave.\r\n'));
  const screen = stripVTControlCharacters(watch.stdout.split('\x1b[H').at(-1)).split('\r\n');
  expect(screen.reduce((rows, line) => rows + (Math.ceil(line.length / 80) || 1), 0)).toBeLessThanOrEqual(24);
  expect(screen.join('\n')).toMatch(/^problem: [^]*\npeer +state +sending +receiving.*\na-site-\S+ +down /);
  expect(screen.at(-2)).toMatch(count === 1 ? /^Press q/ : /more lines/);
  if (count > 1) expect((await net.a.ipcomp('status')).stdout.split('\n').length).toBeLessThan(220);
});

test("a site reaches the internet through its hub, by the manual's recipe", async () => {
  const net = await behindNat(newLab(), 1, { wire: false });
  const {
    hub,
    router,
    sites: [site],
  } = net;
  await hideStateFolders(net);
  await hub.sh('echo 0 > /proc/sys/net/ipv4/ip_forward');
  await router.sh('ip address add 198.18.0.53/32 dev lo');
  await router.call('nameServer', '198.18.0.53', '198.18.0.53');
  await hub.ipcomp(
    'init',
    ...`--hub-endpoint ${HUB} --hub-networks 0.0.0.0/0 --encrypt --history full`.split(' '),
  );
  const start = (host, name) => host.gateway(readFileSync(`${net.lab.folder}/${name}.yaml`, 'utf8'));
  const [gateway] = await Promise.all([start(site, 'site'), start(hub, 'hub')]);
  await follow(
    { hub: { sh: (script) => hub.sh(script.replaceAll('sudo ', '')) } },
    'The internet through the hub',
    'deployment.md',
  );

  await site.sh(`mount --bind ${net.lab.file('resolv.conf', 'nameserver 198.18.0.53\n')} /etc/resolv.conf`);
  expect(await site.sh('getent ahostsv4 www.example.net')).toContain('198.18.0.53');
  await transfer({ a: site, b: router }, prose(100_000), '198.18.0.53');
  const { services, rx } = await gateway.status();
  expect(services.some(({ service }) => service === 'udp/53')).toBe(true);
  expect(rx.ratio).toBeGreaterThan(1.5);
});

test('a reload that fails is a problem until one succeeds', async () => {
  const { ga } = await tunnel({ wire: false });
  const { config } = ga;
  await ga.reload({ ...config, receive: [2] }, 'problem: the last reload failed');
  expect((await ga.status()).problems).toMatchObject([
    { kind: 'reload_failed', cause: expect.stringContaining('it belongs under a peer') },
  ]);
  await ga.reload(config, 'problem ended');
});
