// Who may read what from the HTTP server, and from the files that a gateway writes.
import { readFileSync, statSync } from 'node:fs';
import { expect } from 'vitest';
import { stringify } from 'yaml';
import { prose } from '../support/data.js';
import { journalName } from '../support/books.js';
import { CLI, ROOT, until } from '../support/lab.js';
import { network, test, transfer, tunnel } from '../support/live.js';
import { INNER, siteConfig } from '../support/sites.js';

const LINK = /http:\/\/127\.0\.0\.1:10108\/#token=(\w+)/;
const SERVICE = /tcp\/8\d\d\d/;
const BROWSER = { 'accept-encoding': 'gzip, deflate', 'accept-language': 'en' };
const PROMETHEUS = { 'user-agent': 'Prometheus/2.53.0', 'x-prometheus-scrape-timeout-seconds': '5' };

const bearer = (token) => ({ headers: { authorization: `Bearer ${token}` } });
const linkToken = async (host) => LINK.exec((await host.ipcomp('status')).stdout)[1];
const modeOf = (path) => (statSync(path).mode & 0o777).toString(8);

/** Site a keeps totals, and has counted a transfer. */
async function counted(more) {
  const net = await network({ wire: false });
  const stateDir = `${net.lab.folder}/state`;
  net.gb = await net.b.gateway(siteConfig('b'));
  net.ga = await net.a.gateway({
    ...siteConfig('a'),
    state_dir: stateDir,
    usage: { hosts: 'local' },
    ...more,
  });
  await transfer(net, prose(50_000));
  await until(async () => (await net.a.ipcomp('usage')).stdout.includes(INNER[4].from));
  return { ...net, stateDir };
}

async function firstEvent(host, token) {
  const script = `const [, url, authorization] = process.argv;
    require('http').get(url, { headers: { authorization } }, (feed) =>
      require('readline').createInterface(feed).once('line', (line) => (console.log(line.slice(6)), process.exit())))`;
  const args = ['-e', script, 'http://127.0.0.1:10108/dashboard/feed', `Bearer ${token}`];
  return JSON.stringify(JSON.parse((await host.run(process.execPath, args)).stdout));
}

test('hosts are shown only with a token, on every route', async () => {
  const { a, ga, stateDir } = await counted();
  expect(await ga.get('/usage')).toMatchObject({ status: 401, body: expect.stringContaining('sudo') });
  const token = await linkToken(a);
  for (const wrong of [undefined, '', 'undefined', token.slice(1), `${token}0`, '0'.repeat(64)]) {
    const options = wrong === undefined ? {} : bearer(wrong);
    expect((await ga.get('/usage', options)).status).toBe(401);
    for (const path of ['/', '/status', '/metrics', '/healthz']) {
      const answer = await ga.get(path, options);
      expect(answer.status).toBe(200);
      expect(JSON.stringify(answer)).not.toMatch(new RegExp(`"host":|${token}`));
    }
  }
  expect(await ga.status()).toMatchObject({
    usage_hidden: true,
    services: expect.arrayContaining([expect.objectContaining({ service: expect.stringMatching(SERVICE) })]),
    today: { ratio: expect.any(Number) },
  });
  const shown = await firstEvent(a, 'wrong');
  expect(shown).toContain('"hosts":[]');
  expect(await firstEvent(a, token)).toMatch(/tcp\/8\d\d\d.*"hosts":\[.*198\.51\.100\.1/);

  // Requests that wait together share one answer, which must not cross from one client to another.
  const mixed = await Promise.all(
    Array.from({ length: 12 }, (_, i) => ga.get('/status', i % 2 ? {} : bearer(token))),
  );
  expect(mixed.map(({ body }) => !JSON.parse(body).usage_hidden)).toEqual(mixed.map((_, i) => i % 2 === 0));

  const stored = readFileSync(`${stateDir}/token-ipcomp0`, 'utf8').trim();
  const codes = () =>
    Promise.all([token, stored].map(async (each) => (await ga.get('/usage', bearer(each))).status));
  expect(await codes()).toEqual([200, 200]);
  expect(ga.process.stderr + (await a.ipcomp('status', '--json')).stdout).not.toMatch(
    new RegExp(`${token}|${stored}`),
  );
  await ga.process.stop('SIGKILL');
  await ga.start();
  expect(await codes()).toEqual([401, 200]);
  expect((await a.ipcomp('usage')).stdout).toMatch(LINK);

  await ga.process.stop();
  await a.sh('chmod 644 state/token-ipcomp0');
  await ga.start();
  expect(await codes()).toEqual([401, 401]);
});

test('each gateway has its own token, with no state_dir, on one host or on the same port of two', async () => {
  const net = await tunnel({ wire: false });
  await net.a.gateway({
    interface: { name: 'second' },
    metrics: { listen: 10109 },
    peers: [{ name: 'c', endpoint: '203.0.113.9', allowed_ips: ['10.9.0.0/16'] }],
  });
  await transfer(net, prose(50_000));
  const [ofA, ofB] = await Promise.all([net.a, net.b].map(linkToken));
  const second = (await net.a.ipcomp('status', '--metrics', '10109')).stdout;
  expect(new Set([ofA, ofB, /:10109\/#token=(\w+)/.exec(second)[1]]).size).toBe(3);
  expect((await net.gb.get('/status', bearer(ofB))).body).toContain('"usage_hidden":false');
  expect((await net.gb.get('/status', bearer(ofA))).body).toContain('"usage_hidden":true');
});

test('a remote client needs IPCOMP_TOKEN', async () => {
  const { b, stateDir } = await counted({ metrics: { listen: ':10108' } });
  const usage = (token) =>
    b.run('env', [`IPCOMP_TOKEN=${token}`, process.execPath, CLI, 'usage', '--metrics', INNER[4].from]);
  for (const wrong of ['', 'wrong'])
    expect(await usage(wrong)).toMatchObject({ code: 1, stderr: expect.stringContaining('IPCOMP_TOKEN') });
  expect((await usage(readFileSync(`${stateDir}/token-ipcomp0`, 'utf8'))).stdout).toMatch(SERVICE);
});

test.skipIf(process.getuid() !== 0)(
  "root and the gateway's user are shown usage, and others are told to use sudo",
  async () => {
    const net = await network({ wire: false });
    const { a, lab } = net;
    const config = lab.file(
      'a.yaml',
      stringify({ ...siteConfig('a'), state_dir: `${lab.folder}/own/state` }),
    );
    await a.sh(`mount -t tmpfs none /dev/net; mknod -m 666 /dev/net/tun c 10 200
    mkdir app; mount --bind ${ROOT} app; chmod 755 .; chmod 644 a.yaml; install -d -o 4001 own`);
    const as = (user, capabilities, ...args) => [
      ...[`--reuid=${user}`, `--regid=${user}`, '--clear-groups'],
      ...['inh-caps', 'ambient-caps', 'bounding-set'].map((set) => `--${set}=-all${capabilities}`),
      ...[process.execPath, 'app/dist/cli/main.js', ...args],
    ];
    const run = (user, ...args) => a.run('setpriv', as(user, '', ...args, '-c', config));
    const gateway = await a
      .spawn('setpriv', as(4001, ',+net_admin,+net_raw', 'run', '-c', config))
      .says('the gateway is up');
    await net.b.gateway(siteConfig('b'));
    await transfer(net, prose(50_000));

    // Root has no capabilities here, as in a container.
    for (const user of [0, 4001]) {
      await until(async () => SERVICE.test((await run(user, 'usage')).stdout));
      expect((await run(user, 'status')).stdout).toMatch(new RegExp(`${LINK.source}[^]*${SERVICE.source}`));
    }
    const refused = { stdout: '', stderr: expect.stringContaining('sudo') };
    expect(await run(4002, 'usage')).toMatchObject({ code: 1, ...refused });
    const status = await run(4002, 'status');
    expect(status.code).toBe(0);
    expect(status.stdout).toEqual(expect.stringMatching(/peer: b/));
    expect(status.stdout).not.toContain('token');
    await gateway.stop();
    expect(await run(4002, 'usage')).toMatchObject({ code: 2, ...refused });
  },
);

test("another server on the port is sent no token, and cannot name a socket that is not a gateway's", async () => {
  const { a, ga, lab } = await counted();
  await ga.process.stop('SIGKILL');
  const script = `const serve = (where) => require('http').createServer((request, response) => {
      console.log(where, request.url, Object.keys(request.headers).join());
      response.writeHead(401, { 'ipcomp-socket': 'other' }).end();
    });
    serve('unix').listen('\\0other');
    serve('tcp').listen(10108, '127.0.0.1', () => console.log('ready'));`;
  const server = await a.spawn(process.execPath, [lab.file('server.cjs', script)]).says('ready');
  expect((await a.ipcomp('usage', '-c', ga.file)).stderr).toContain('only to root');
  await server.stop();
  expect(server.stdout).toBe('ready\ntcp /usage host,connection\n');
});

test('the log has the link with its token only on a terminal', async () => {
  const { a, ga } = await tunnel({ wire: false });
  expect(ga.process.stderr).toContain('"http://127.0.0.1:10108/"');
  await ga.process.stop();
  const terminal = a.spawn('script', [
    '-qec',
    `exec ${process.execPath} ${CLI} run -c ${ga.file}`,
    '/dev/null',
  ]);
  await terminal.says('the gateway is up');
  const token = await linkToken(a);
  terminal.child.stdin.write('\x03');
  await terminal.exited;
  expect(LINK.exec(terminal.stdout)[1]).toBe(token);
});

test('a Host that a rebinding page could have is refused on every route', async () => {
  const { a, ga } = await tunnel({ wire: false });
  const code = async (path, host, more) => (await ga.get(path, { headers: { host, ...more } })).status;
  const paths = [
    '/',
    '/status',
    '/usage',
    '/metrics',
    '/healthz',
    '/dashboard/feed',
    '/dashboard/main.js',
    '/x',
  ];
  for (const path of paths) expect(await code(path, 'evil.example:10108'), path).toBe(403);
  expect((await ga.get('/', { headers: { host: 'evil.example' } })).body).toMatch(
    /rebinding.*metrics\.names/,
  );
  const own = (await a.sh('uname -n')).trim();
  for (const host of [
    'localhost.evil.example',
    '127.0.0.1.evil.example',
    `${own}.evil.example`,
    'evil',
    'evillocalhost',
  ])
    expect(await code('/status', host), host).toBe(403);
  for (const host of ['127.0.0.1:8080', '[::1]:8080', '192.0.2.1', 'LocalHost.:9', 'gw.localhost', own])
    expect(await code('/status', host, BROWSER), host).toBe(200);
  expect(await code('/metrics', 'bastion.example.net:9000', PROMETHEUS)).toBe(200);
  expect(await code('/metrics', 'evil.example', { ...PROMETHEUS, ...BROWSER })).toBe(403);
  await ga.reload({ ...ga.config, metrics: { names: ['Proxy.example.net'] } });
  expect(await code('/', 'proxy.example.net', BROWSER)).toBe(200);

  await ga.process.stop();
  ga.write({ ...ga.config, metrics: { listen: ':10108' } });
  await ga.start();
  for (const path of ['/metrics', '/healthz']) expect(await code(path, 'gw.example.net')).toBe(200);
  for (const host of ['near:10108', 'gw.local']) expect(await code('/', host, BROWSER)).toBe(200);
  expect(await code('/status', 'evil.example')).toBe(403);
  for (const [name, value] of Object.entries(BROWSER))
    expect(await code('/metrics', 'evil.example', { ...PROMETHEUS, [name]: value }), name).toBe(403);

  await a.sh(`echo '127.0.0.1 gw.example.net' > hosts; mount --bind hosts /etc/hosts`);
  for (const flag of ['--health', '--json'])
    expect((await a.ipcomp('status', flag, '--metrics', 'gw.example.net')).code).toBe(0);
  await ga.process.stop();
  ga.write({ ...ga.config, metrics: { listen: 'gw.example.net' } });
  await a.sh(`echo '127.0.1.1 full.example.net ${own}' >> hosts`);
  await ga.start();
  for (const host of ['gw.example.net', 'full.example.net']) expect(await code('/', host, BROWSER)).toBe(200);
});

test.each(['000', '277'])('with umask %s, files are 0600 and new folders 0700', async (umask) => {
  const net = await network({ wire: false });
  const { a, lab } = net;
  const [state, run] = [`${lab.folder}/new/state`, `${lab.folder}/run`];
  const peer = { endpoint: 'b.example.net', quota: { bytes: '1MB' } };
  lab.file('a.yaml', stringify({ ...siteConfig('a', { peer }), state_dir: state }));
  await a.sh(`mkdir run; echo '203.0.113.2 b.example.net' > hosts; mount --bind hosts /etc/hosts`);
  await net.b.gateway(siteConfig('b'));
  const script = `umask ${umask}; RUNTIME_DIRECTORY=${run} exec ${process.execPath} ${CLI} run -c a.yaml`;
  await a.spawn('sh', ['-c', script]).says('the gateway is up');
  await transfer(net, prose(50_000));
  const files = [
    ...[journalName(), 'lock-ipcomp0', 'endpoints-ipcomp0.json'].map((name) => `${state}/${name}`),
    `${run}/unsaved-ipcomp0.journal`,
  ];
  await until(() => files.every((file) => statSync(file, { throwIfNoEntry: false })));
  expect([...files, state, `${lab.folder}/new`].map(modeOf)).toEqual([
    ...files.map(() => '600'),
    '700',
    '700',
  ]);
  expect(modeOf(`${state}/token-ipcomp0`)).toBe('600');
});
