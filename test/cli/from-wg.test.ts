import { randomBytes } from 'node:crypto';
import { readFileSync, readdirSync, statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { fileText, hubText } from '../../src/cli/init/text.js';
import { convert } from '../../src/cli/init/wg/convert.js';
import { readWgText } from '../../src/cli/init/wg/sections.js';
import { loadConfig } from '../../src/config/load.js';
import { network, peerEndpoint } from '../../src/config/values.js';
import { yamlSource } from '../../src/config/yaml-source.js';
import { formatAddress, formatPrefix } from '../../src/wire/address.js';
import { ipcomp, scratch } from '../support/cli.js';

const newKey = () => randomBytes(32).toString('base64');
const SECRET = newKey();
const NOBODY = { canAsk: false, ask: async (_, read, proposal) => read(proposal) };
const ENDPOINT = { hubEndpoint: peerEndpoint('hub.example.net') };
const texts = (prefixes) => prefixes.map(formatPrefix);

const HEAD = '[Interface]\nAddress = 10.8.0.1/24\nListenPort = 51820\n';
const HUB = `[Interface]
PrivateKey = ${SECRET}
Address = 10.8.0.1/24
Address = fd00:8::1/64 # a second line adds up
ListenPort = 51820
MTU = 1420
PreUp =
PostUp = touch ran; wg set %i private-key <(echo ${SECRET})
FwMark = 0x1234
SaveConfig = true

### begin vessel ###
[Peer]
PublicKey = ${newKey()}
PresharedKey = ${SECRET}
AllowedIPs = 10.8.0.2/32,fd00:8::2/128
AllowedIPs = 10.2.0.0/24
Endpoint = 198.51.100.7:40123
### end vessel ###
### begin truck ###
[Peer]
PublicKey = ${newKey()}
AllowedIPs = 10.8.0.3
PersistentKeepalive = 15
### end truck ###
`;
const CLIENT = `[Interface]
PrivateKey = ${SECRET}
Address = 10.8.0.3/32, fd00:8::3/128
DNS = 10.8.0.1, corp.example
MTU = 1380

[Peer]
PublicKey = ${newKey()}
Endpoint = [2001:db8::1]:51820
AllowedIPs = 0.0.0.0/0, ::/0
PersistentKeepalive = 15
`;

/** Converts without the disk, and loads what would be written. */
async function converted(text, options = ENDPOINT, existing = undefined) {
  const context = { options: { fromWg: 'wg0.conf', ...options }, questions: NOBODY, existing };
  const result = await convert(text, context);
  const load = (yaml) => {
    const inline = yaml.replace(/key_file: \S+/g, () => `key: ${newKey()}`);
    const { config, warnings } = loadConfig(yamlSource('new.yaml', inline));
    expect(warnings).toEqual([]);
    return config;
  };
  return {
    ...result,
    hub: load(hubText(result.plans)),
    sites: result.plans.map((plan) => load(fileText(plan, plan.site, plan.hub))),
    lines: result.skipped.flatMap((note) => note.split(':')[1].split(',').map(Number)).sort((a, b) => a - b),
  };
}

test("a hub's file keeps every address, and gets the tunnel that init recommends", async () => {
  const { hub, sites, lines } = await converted(HUB, { ...ENDPOINT, hubNetworks: [network('10.2.0.0/24')] });
  const tunnel = { encrypt: true, history: 'full', holdMs: 'auto', rate: 'auto', carrier: 'udp' };
  expect(texts(hub.interface.addresses)).toEqual(['10.8.0.1/24', 'fd00:8::1/64']);
  expect(hub.interface).toMatchObject({ mtu: 1420, listenPort: 10108, routes: true });
  expect(hub.peers).toMatchObject([
    { name: 'vessel', endpoint: undefined, ...tunnel },
    { name: 'truck', keepaliveSeconds: 15, ...tunnel },
  ]);
  expect(hub.peers.map(({ allowedIps }) => texts(allowedIps))).toEqual([
    ['10.8.0.2/32', 'fd00:8::2/128', '10.2.0.0/24'],
    ['10.8.0.3/32'],
  ]);
  expect(sites.map((site) => [texts(site.interface.addresses), texts(site.peers[0].allowedIps)])).toEqual([
    [
      ['10.8.0.2/24', 'fd00:8::2/64'],
      ['10.8.0.0/24', 'fd00:8::/64'],
    ],
    [['10.8.0.3/24'], ['10.8.0.0/24', 'fd00:8::/64', '10.2.0.0/24']],
  ]);
  expect(lines).toEqual([2, 5, 8, 9, 10, 14, 15, 18, 22]);
});

test("a client's file gives a full tunnel with its name server, and a hub to match", async () => {
  const { hub, sites, lines, from } = await converted(CLIENT, { fromWg: 'a/wg0-client-truck.conf' });
  const [{ interface: device, peers }] = sites;
  expect(from).toBe('client');
  expect(texts(hub.interface.addresses)).toEqual(['10.8.0.1/24', 'fd00:8::1/64']);
  expect(hub.peers[0].name).toBe('truck');
  expect([device.dns.map(formatAddress), device.mtu]).toEqual([['10.8.0.1'], 1380]);
  expect(peers[0]).toMatchObject({ endpoint: { host: '2001:db8::1', port: 10108 }, keepaliveSeconds: 15 });
  expect(texts(peers[0].allowedIps)).toEqual(['10.8.0.0/24', 'fd00:8::/64', '0.0.0.0/0', '::/0']);
  expect(lines).toEqual([2, 4, 8, 9]);
});

test.each([
  ['a BOM and CRLF', (text) => `\ufeff${text.replaceAll('\n', '\r\n')}`],
  ['UTF-16', (text) => Buffer.from(`\ufeff${text}`, 'utf16le')],
  ['keys in upper case', (text) => text.replace(/^[[\w\]]+/gm, (key) => key.toUpperCase())],
  ['tabs and no spaces', (text) => text.replace(/^(\w+) = /gm, '\t$1=')],
  ['a comment on every line', (text) => text.replace(/^[[\w].*/gm, '$& # see: the wiki')],
])('%s make no difference', async (_, respell) => {
  const text = readWgText(scratch()('wg0.conf', respell(HUB)));
  const [ours, theirs] = [await converted(HUB), await converted(text)];
  expect([theirs.plans, theirs.skipped]).toEqual([ours.plans, ours.skipped]);
});

test.each([
  ['# BEGIN_PEER phone\n[Peer]', 'phone'],
  ['### Client phone\n[Peer]', 'phone'],
  ['# Client: My Phone (0b1c5e0a-7d0f-4c55-9a39-0f2f6f0c1d11)\n[Peer]', 'My-Phone'],
  ['# ID: c7\n# Name:   phone\n# Email: a@example.net\n[Peer]', 'phone'],
  ['# Clients\n[Peer]\n# friendly_name = phone', 'phone'],
  ['# phone\n[Peer]\n# its public key', 'phone'],
  ['[Peer] # phone', 'phone'],
  ["# Jörg's Büro\n[Peer]", 'Jorgs-Buro'],
  ['# Name = ../../etc/passwd\n[Peer]', 'etc-passwd'],
  ['# Name = -x: [$(id)] &a\n[Peer]', 'x-id-a'],
  ['# true\n[Peer]', 'true'],
  ['# Hub\n[Peer]', 'Hub-2'],
  ['# 東京\n[Peer]', 'site-1'],
  ['# old\n#[Peer]\n#AllowedIPs = 10.8.0.9\n[Peer]', 'site-1'],
  ['# added by the night shift last year\n[Peer]', 'site-1'],
  [`# ${SECRET}\n[Peer]`, 'site-1'],
  [`# Name = aB${SECRET.slice(0, 30)}\n[Peer]`, 'site-1'],
])('the peer of comment %# is named', async (heading, name) => {
  const { hub } = await converted(`${HEAD}\n${heading}\nAllowedIPs = 10.8.0.2/32\n`);
  expect(hub.peers[0].name).toBe(name);
});

test('a prefix goes to the last peer that lists it, and names are made distinct', async () => {
  const peers = ['10.2.0.9/24', '10.8.0.2/24', '10.8.0.3/24, 10.2.0.0/24'];
  const { hub, lines } = await converted(
    HEAD + peers.map((each) => `[Peer] # pi\nAllowedIPs = ${each}\n`).join(''),
  );
  expect(hub.peers.map(({ name, allowedIps }) => [name, ...texts(allowedIps)])).toEqual([
    ['pi', '10.8.0.2/32'],
    ['pi-2', '10.8.0.3/32', '10.2.0.0/24'],
  ]);
  expect(lines).toEqual([3, 4, 5, 7, 9]);
});

test.each([
  ['Table = off', { routes: false }, [4]],
  ['Table = 1234', { routes: false }, [4]],
  ['Table = auto', { routes: true }, []],
  ['MTU = 1400\nMTU = 1300', { mtu: 1300 }, [4]],
  ['MTU = 1200\nAddress = fd00::1', { mtu: 'auto' }, [4]],
  ['DNS = 10.0.0.1, 10.0.0.2\nDNS = 10.0.0.3, 10.0.0.4', { dns: { length: 3 } }, [5]],
  [`Jc = 4\n${SECRET.slice(20)}\nconstructor = 1\n[Other]\nMTU = 900`, { mtu: 'auto' }, [4, 5, 6, 7, 8]],
])('setting %# is carried over or named', async (setting, device, named) => {
  const { hub, lines, skipped } = await converted(`${HEAD}${setting}\n[Peer]\nAllowedIPs = 10.8.0.2\n`);
  expect(hub.interface).toMatchObject(device);
  expect(lines).toEqual([3, ...named]);
  expect(skipped.join()).not.toContain(SECRET.slice(20, 30));
});

test('a file with one peer is told apart by who listens, and by what it routes', async () => {
  const from = async (own, allowed) =>
    (await converted(`${HEAD.replace('.1/', own)}[Peer]\nEndpoint = 192.0.2.9:1\nAllowedIPs = ${allowed}`))
      .from;
  expect(await from('.1/', '10.8.0.2/32')).toBe('hub');
  expect(await from('.2/', '10.8.0.1/32')).toBe('client');
  expect(await from('.2/', '10.8.0.0/24')).toBe('client');
});

test("the hub's endpoint may come from an install script's comment", async () => {
  const { sites } = await converted(`# ENDPOINT 192.0.2.1\n${HUB}`, {});
  expect(sites[0].peers[0].endpoint.host).toBe('192.0.2.1');
});

test.each([
  ['peers: []', ENDPOINT, 'wg0.conf: it has no [Interface]'],
  [HEAD, ENDPOINT, 'wg0.conf: it has no [Peer]'],
  [HUB, {}, '--hub-endpoint is missing'],
  [HUB, { hubEndpoint: peerEndpoint('192.0.2.1:51820') }, 'WireGuard has port 51820'],
  [HUB, { ...ENDPOINT, site: 'one' }, 'wg0.conf has 2 sites'],
  [HUB + CLIENT, ENDPOINT, "wg0.conf:26: a second host's [Interface]"],
  [HUB.replace('10.8.0.3', '10.8.0.300'), ENDPOINT, 'wg0.conf:23: AllowedIPs: "10.8.0.300" is not an IP'],
  [HUB.replace('10.8.0.3', SECRET.slice(0, 43)), ENDPOINT, 'wg0.conf:23: AllowedIPs: "<key>" is not an IP'],
  [HUB.replace(/^Address.*/gm, ''), ENDPOINT, 'wg0.conf:1: there is no Address'],
  [`${CLIENT}[Peer]\nEndpoint = 192.0.2.9:1`, {}, 'wg0.conf:12: this client has a second hub'],
])('mistake %# is refused with its cause', async (text, options, message) => {
  await expect(converted(text, options)).rejects.toThrow(message);
});

test("--add-to refuses a hub's file, and another site's address", async () => {
  const { hub } = await converted(HUB);
  await expect(converted(HUB, ENDPOINT, hub)).rejects.toThrow("it takes a client's file");
  await expect(converted(CLIENT, { site: 'van' }, hub)).rejects.toThrow(`belongs to the hub's peer "truck"`);
  await expect(converted(CLIENT.replace('0.3/', '0.1/'), {}, hub)).rejects.toThrow("is the hub's own");
});

test('the command writes all files or none, adds clients, and lets no secret out', () => {
  const path = scratch();
  const read = (name) => readFileSync(path(name), 'utf8');
  const load = (name) => loadConfig(yamlSource(path(name)));
  const written = () => readdirSync(path('.')).filter((name) => !name.endsWith('.conf'));
  let output = '';
  const init = (flags) => {
    const { code, stdout, stderr } = ipcomp(['init', '--from-wg', ...flags.split(' ')], { cwd: path('.') });
    output += stdout + stderr;
    return code;
  };
  path('wg0.conf', HUB);
  path('known.conf', CLIENT);
  path('van.conf', CLIENT.replaceAll('3/', '4/'));
  path('truck.key', 'mine');
  expect(init('wg0.conf --hub-endpoint hub.example.net')).toBe(2);
  expect([written(), read('truck.key')]).toEqual([['truck.key'], 'mine']);
  expect(init('wg0.conf --hub-endpoint hub.example.net --force')).toBe(0);
  expect(output).toMatch(/wg0.conf:8: PostUp[^]*Sites are now kept apart/);

  const before = [read('hub.yaml'), read('truck.key')];
  expect(init('known.conf --add-to hub.yaml --force')).toBe(0);
  expect([read('hub.yaml'), read('truck.key')]).toEqual(before);
  expect(texts(load('truck.yaml').config.peers[0].allowedIps)).toContain('0.0.0.0/0');
  expect(init('van.conf --add-to hub.yaml')).toBe(0);

  const { config, warnings } = load('hub.yaml');
  expect(warnings).toEqual([]);
  expect(config.peers.map(({ name }) => name)).toEqual(['vessel', 'truck', 'van']);
  for (const { name, key } of config.peers) {
    expect(load(`${name}.yaml`).config.peers[0]).toMatchObject({
      key,
      endpoint: { host: 'hub.example.net' },
    });
    expect(statSync(path(`${name}.key`)).mode & 0o777).toBe(0o600);
  }
  expect(written()).toHaveLength(7);
  expect(output + written().map(read).join()).not.toContain(SECRET.slice(0, 12));
});
