import { spawnSync } from 'node:child_process';
import { chmodSync, readFileSync, readdirSync, statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { planOf } from '../../src/cli/init/plan.js';
import { withSite } from '../../src/cli/init/text.js';
import { loadConfig } from '../../src/config/load.js';
import { network, peerEndpoint } from '../../src/config/values.js';
import { yamlSource } from '../../src/config/yaml-source.js';
import { formatAddress, formatPrefix } from '../../src/wire/address.js';
import { ipcomp, scratch } from '../support/cli.js';
import { CLI } from '../support/lab.js';

const terminalTest = test.skipIf(process.platform !== 'linux' || spawnSync('script', ['--version']).error);

function folder() {
  const path = scratch();
  return {
    path,
    init: (flags) => ipcomp(['init', ...flags.split(' ')], { cwd: path('.') }),
    /** Runs init on a terminal, and types the lines. */
    answer: (flags, lines) =>
      spawnSync('script', ['-qec', `'${process.execPath}' '${CLI}' init ${flags}`, '/dev/null'], {
        input: `${lines.join('\n')}\n`,
        cwd: path('.'),
        encoding: 'utf8',
        timeout: 50_000,
      }).stdout,
    load: (name) => loadConfig(yamlSource(path(name))),
    contents: () =>
      Object.fromEntries(readdirSync(path('.')).map((name) => [name, readFileSync(path(name), 'utf8')])),
  };
}

const texts = (prefixes) => prefixes.map(formatPrefix);
const FACTS = { hub: 'hub', site: 'new', hubEndpoint: peerEndpoint('192.0.2.1') };
const FIXED = { ...FACTS, siteEndpoint: peerEndpoint('192.0.2.9') };
const hubOf = (text) => loadConfig(yamlSource('hub.yaml', text)).config;

test('genkey prints 32 fresh bytes', () => {
  const [first, second] = [ipcomp(['genkey']).stdout, ipcomp(['genkey']).stdout];
  expect(first).toMatch(/^[\w+/]{43}=\n$/);
  expect(first).not.toBe(second);
});

test('the two files mirror each other, and share a key that is private and not printed', () => {
  const { path, init, load } = folder();
  const { code, stdout } = init(
    '--hub-endpoint [2001:db8::1]:4500 --hub-networks 10.1.0.0/16,::/0 --site vessel --site-networks 10.2.0.0/24 --history full --uplink 900kbit --rate 4mbit',
  );
  const [hub, site] = [load('hub.yaml'), load('vessel.yaml')];
  const [[vessel], [office]] = [hub.config.peers, site.config.peers];
  expect(code).toBe(0);
  expect(hub.warnings).toEqual([]);
  expect(site.warnings).toEqual([]);
  expect(vessel).toMatchObject({
    name: 'vessel',
    endpoint: undefined,
    carrier: 'udp',
    history: 'full',
    rate: 4e6,
  });
  expect(office).toMatchObject({
    endpoint: { host: '2001:db8::1', port: 4500 },
    key: vessel.key,
    history: 'full',
    rate: 9e5,
  });
  expect(hub.config.interface.listenPort).toBe(4500);
  expect(texts(vessel.allowedIps)).toEqual(['10.108.0.2/32', '10.2.0.0/24']);
  expect(texts(office.allowedIps)).toEqual(['10.108.0.0/22', '10.1.0.0/16', '::/0']);
  expect(statSync(path('vessel.key')).mode & 0o777).toBe(0o600);
  expect(stdout).toMatch(/UDP port 4500[^]*ipcomp run -c hub.yaml[^]*ipcomp run -c vessel.yaml/);
  expect(stdout).not.toContain(Buffer.from(vessel.key).toString('base64'));
});

test('a plain tunnel between two fixed addresses needs no key', () => {
  const { init, load, contents } = folder();
  init('--encrypt false --hub-endpoint 192.0.2.1 --site-endpoint 192.0.2.2');
  expect(Object.keys(contents())).toEqual(['hub.yaml', 'site.yaml']);
  expect(load('hub.yaml').config.peers).toMatchObject([{ carrier: 'ip', endpoint: { host: '192.0.2.2' } }]);
});

test('nothing is overwritten unasked, and a key that is replaced is private again', () => {
  const { path, init, contents } = folder();
  path('site.key', 'precious');
  chmodSync(path('site.key'), 0o644);
  expect(init('--hub-endpoint 192.0.2.1')).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/site.key.*--force/),
  });
  expect(contents()).toEqual({ 'site.key': 'precious' });
  expect(init('--hub-endpoint 192.0.2.1 --force').code).toBe(0);
  expect(statSync(path('site.key')).mode & 0o777).toBe(0o600);
});

test("a site is added to a hub's file, whose every byte stays", () => {
  const { path, init, load } = folder();
  const before = readFileSync('config/hub.yaml', 'utf8').replaceAll('\n', '\r\n');
  path('office.yaml', before);
  expect(init('--add-to office.yaml --hub-endpoint 192.0.2.1 --site truck --out truck').code).toBe(0);
  expect(readFileSync(path('office.yaml'), 'utf8').slice(0, before.length)).toBe(before);
  const [truck, [office]] = [load('office.yaml').config.peers.at(-1), load('truck/truck.yaml').config.peers];
  expect(truck.name).toBe('truck');
  expect(office.name).toBe('office');
  expect(office.key).toEqual(truck.key);
});

test('a hub that the site would make invalid is left alone', () => {
  const { path, init, contents } = folder();
  path(
    'hub.yaml',
    'interface: { addresses: 10.0.0.1/24 }\npeers: [{ name: a, endpoint: 192.0.2.2, allowed_ips: 10.0.0.2 }]\n',
  );
  const before = contents();
  expect(
    init('--add-to hub.yaml --carrier ip --hub-endpoint 192.0.2.1 --site-endpoint 192.0.2.2').stderr,
  ).toContain('already belongs');
  expect(contents()).toEqual(before);
});

test("a site cannot take over another's key file, even by force", () => {
  const { path, init, contents } = folder();
  init('--hub-endpoint 192.0.2.1 --site truck');
  path('hub.yaml', contents()['hub.yaml'].replace('name: truck', 'name: lorry'));
  const before = contents();
  expect(init('--add-to hub.yaml --hub-endpoint 192.0.2.1 --site truck --force').stderr).toContain(
    'the key of "lorry"',
  );
  expect(contents()).toEqual(before);
});

const PEER = '{ name: a, endpoint: 192.0.2.2, allowed_ips: 10.0.0.2 }';

test.each([
  ['a list that is not last', `peers:\n  - ${PEER} # one\n\n# two\nworkers: 1 # three\n`],
  [
    'a list that is not indented',
    `peers:\n- name: a # one\n  endpoint: 192.0.2.2\n  allowed_ips:\n  - 10.0.0.2\n  # two\nworkers: 1 # three`,
  ],
  ['no last line end', `# one\npeers: # two\n    - ${PEER} # three`],
  ['a list in brackets', `# one\npeers: [\n  ${PEER} # two\n  ] # three\n`],
  [
    'one peer with no list',
    `# one\npeers:\n  name: a # two\n  endpoint: 192.0.2.2\n  allowed_ips: 10.0.0.2 # three\n`,
  ],
])('a site is added, and the comments stay, with %s', (_, peers) => {
  const before = `interface: { addresses: 10.0.0.1/24 }\n${peers}`;
  const after = withSite(before, planOf(FIXED, hubOf(before)));
  expect(hubOf(after).peers.map(({ allowedIps }) => texts(allowedIps))).toEqual([
    ['10.0.0.2/32'],
    ['10.0.0.3/32'],
  ]);
  expect(after).toMatch(/# one[^]*# two[^]*# three/);
});

test.each([
  ['10.0.0.1/23', '10.0.0.0/24, 10.0.1.0, 0.0.0.0/0', '10.0.1.1/23'],
  ['10.0.0.1/30, 2001:db8::1/64', '10.0.0.2, 2001:db8::/65', '2001:db8:0:0:8000::/64'],
])('a hub at %s, with %s taken, gives the site %s', (addresses, taken, expected) => {
  const hub = hubOf(
    `interface: { addresses: "${addresses}" }\npeers: { name: a, endpoint: 192.0.2.2, allowed_ips: "${taken}" }`,
  );
  expect(formatPrefix(planOf(FACTS, hub).site.addresses[0])).toBe(expected);
});

test.each([
  [{ site: 'hub' }, '--site: "hub" is the hub\'s name'],
  [{ carrier: 'ip' }, '--carrier: a site with no --site-endpoint needs udp'],
  [{ subnet: network('10.0.0.0/31') }, '--subnet: 10.0.0.0/31 has no room'],
  [{ siteNetworks: [network('10.108.1.0/24')] }, 'move the tunnel with --subnet'],
  [{ siteNetworks: [network('10.1.0.0/16')], hubNetworks: [network('10.1.0.0/16')] }, 'already behind "hub"'],
  [{ siteEndpoint: peerEndpoint('2001:db8::2') }, 'the same IP version'],
])('facts that cannot work are refused: %#', (facts, message) => {
  expect(() => planOf({ ...FACTS, ...facts })).toThrow(message);
});

test('away from a terminal, a missing fact is an error', () => {
  expect(folder().init('--site vessel')).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('--hub-endpoint is missing'),
  });
});

terminalTest('on a terminal it asks, and asks again after a bad answer', () => {
  const { path, load, answer } = folder();
  path('hub.yaml', 'old');
  const stdout = answer('', [
    'not a host',
    'hub.example.net',
    '',
    'vessel',
    '10.1.0.0/16',
    '',
    '',
    '',
    '',
    'y',
  ]);
  expect(stdout).toMatch(/is not an address or host name[^]*Overwrite hub.yaml\?/);
  expect(load('vessel.yaml').config.peers).toMatchObject([{ endpoint: { host: 'hub.example.net' } }]);
  expect(load('hub.yaml').config.peers).toMatchObject([
    { name: 'vessel', endpoint: undefined, encrypt: true, history: 'full', rate: 'auto' },
  ]);
});

test('a roaming site is added to a list in brackets, and told of a port that must be forwarded', () => {
  const { path, init, load } = folder();
  path('hub.yaml', `interface: { addresses: 10.0.0.1/24 }\npeers: [${PEER}]\n`);
  expect(init('--add-to hub.yaml --hub-endpoint 192.0.2.1:443').stdout).toContain('UDP port 443 forwarded');
  expect(load('hub.yaml').config.peers[1].key).toHaveLength(32);
});

const RECOMMENDED = {
  carrier: 'udp',
  encrypt: true,
  history: 'full',
  holdMs: 'auto',
  rate: 'auto',
  level: 'auto',
};

test('away from a terminal it makes the recommended tunnel, also for a site that is added', () => {
  const { init, load } = folder();
  const { stdout } = init('--hub-endpoint hub.example.net');
  init('--add-to hub.yaml --site truck --site-endpoint 192.0.2.2');
  const peers = ['hub.yaml', 'site.yaml', 'truck.yaml'].flatMap((name) => load(name).config.peers);
  expect(peers).toMatchObject(Array(4).fill(RECOMMENDED));
  expect(load('site.yaml').config.stateDir).toBe('/var/lib/ipcomp/site');
  expect(stdout).toMatch(/IPCOMP_CONFIG=hub.yaml docker compose up -d[^]*Copy site.yaml and site.key/);
  expect(stdout).toContain('This tunnel is encrypted');
  expect(stdout).not.toContain('name server');
});

terminalTest.each([
  ['--hub-endpoint hub.example.net'],
  ['--hub-endpoint 192.0.2.1 --site-endpoint 192.0.2.2 --carrier ip --uplink 1mbit'],
  [
    '--hub-endpoint 192.0.2.1 --hub-networks ::/0 --dns fd00::53',
    '--add-to hub.yaml --hub-endpoint 192.0.2.1 --site truck',
  ],
])('Enter on a terminal writes what is written without one: %s', (...runs) => {
  const [asked, unasked] = [folder(), folder()];
  for (const flags of runs) {
    asked.answer(flags, Array(10).fill(''));
    unasked.init(flags);
  }
  const files = ({ contents }) =>
    Object.entries(contents()).map(([name, text]) => (name.endsWith('.key') ? name : text));
  expect(files(asked).length).toBeGreaterThan(1);
  expect(files(unasked)).toEqual(files(asked));
});

test.each([
  ['--encrypt false', { carrier: 'udp', history: 'full', rate: 'auto' }],
  ['--carrier ip --site-endpoint 192.0.2.2', { carrier: 'ip', key: undefined }],
  ['--encrypt false --history off', { history: 'off', holdMs: 0, rate: 0 }],
  ['--encrypt false --hold 0', { history: 'full', holdMs: 0 }],
  ['--encrypt false --hold 20ms', { holdMs: 20 }],
])('%s makes a plain tunnel, and both the output and the files say so', (flags, peer) => {
  const { init, load, contents } = folder();
  expect(init(`--hub-endpoint 192.0.2.1 ${flags}`).stdout).toContain('This tunnel is not encrypted');
  for (const name of ['hub.yaml', 'site.yaml']) {
    expect(load(name).config.peers).toMatchObject([{ ...peer, encrypt: false }]);
    expect(contents()[name]).toContain('# Not encrypted');
  }
});

test('a hub with several workers gains a plain site only when that is asked for', () => {
  const { path, init } = folder();
  path('hub.yaml', `workers: 2\ninterface: { addresses: 10.0.0.1/24 }\npeers: [${PEER}]\n`);
  const flags = '--add-to hub.yaml --hub-endpoint 192.0.2.1';
  expect(init(flags)).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('--encrypt false --history off'),
  });
  expect(init(`${flags} --encrypt false --history off`).code).toBe(0);
});

const FULL = '--hub-endpoint 192.0.2.1 --hub-networks 0.0.0.0/0';
const dnsOf = ({ config }) => config.interface.dns.map((address) => formatAddress(address));

test("--dns goes in the site's file and not the hub's, and a later site gets it too", () => {
  const { init, load } = folder();
  expect(init(`${FULL} --dns 10.1.0.53,10.1.0.54`).stdout).not.toContain('name server');
  expect(init('--add-to hub.yaml --site truck').stdout).not.toContain('name server');
  const both = ['10.1.0.53', '10.1.0.54'];
  expect(['hub.yaml', 'site.yaml', 'truck.yaml'].map(load).map(dnsOf)).toEqual([[], both, both]);
});

test.each(['0.0.0.0/0', '::/0', '0.0.0.0/1,128.0.0.0/1'])(
  'a tunnel for %s with no --dns says how to set one',
  (networks) => {
    const { init, load } = folder();
    const { stdout } = init(`--hub-endpoint 192.0.2.1 --hub-networks ${networks}`);
    expect(stdout).toMatch(/site needs a name server that it can reach through the tunnel.*dns: .*--dns/);
    expect(dnsOf(load('site.yaml'))).toEqual([]);
  },
);

test('a hold without history is refused', () => {
  const { init, contents } = folder();
  expect(init('--hub-endpoint 192.0.2.1 --history off --hold auto').stderr).toContain(
    '--hold: a hold needs history',
  );
  expect(contents()).toEqual({});
});

test('a name server that the tunnel does not reach is pointed out, and a fourth is refused', () => {
  const { init } = folder();
  expect(init(`${FULL} --dns 10.0.0.1,10.0.0.2,10.0.0.3,10.0.0.4`).stderr).toMatch(/--dns.*at most 3/);
  expect(init(`${FULL} --dns fd00::53`).stdout).toContain("fd00::53 is not in the hub's networks");
});

terminalTest('on a terminal it asks for the name server of a full tunnel', () => {
  const { answer, load } = folder();
  expect(answer(`${FULL} --site site`, ['10.1.0.53', '', '', '', ''])).toContain("The site's name servers");
  expect(dnsOf(load('site.yaml'))).toEqual(['10.1.0.53']);
});

test("--add-to knows the hub's endpoint and networks from the hub's file", () => {
  const { path, init, load } = folder();
  init('--hub-endpoint [2001:db8::1]:4500 --hub-networks 10.1.0.0/16');
  path('site.yaml', '');
  expect(init('--add-to hub.yaml --site truck').code).toBe(0);
  const [hub] = load('truck.yaml').config.peers;
  expect(hub.endpoint).toMatchObject({ host: '2001:db8::1', port: 4500 });
  expect(texts(hub.allowedIps)).toEqual(['10.108.0.0/22', '10.1.0.0/16']);
});

test("--add-to asks for the hub's endpoint if the hub's file does not have it", () => {
  const { path, init, contents } = folder();
  init('--hub-endpoint 192.0.2.1');
  path('hub.yaml', contents()['hub.yaml'].replace(/^x-init.*/m, ''));
  expect(init('--add-to hub.yaml --site truck').stderr).toContain('--hub-endpoint is missing');
});
