// Three sites behind one masquerading NAT, on the files that `ipcomp init` wrote. The cases share one lab,
// in any order: each puts back what it changes, and one that moves the NAT takes an address of its own.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, beforeEach, expect, onTestFinished } from 'vitest';
import { parse } from 'yaml';
import { noise, prose, sha256 } from '../../support/data.js';
import { Lab, canMakeLabs, until } from '../../support/lab.js';
import { test, transfer } from '../../support/live.js';
import {
  HUB,
  STRANGER,
  behindNat,
  hideStateFolders,
  crowdPeers,
  renumber,
  startCrowd,
  strangePackets,
} from '../../support/nat.js';
import { payloadOf, protocolOf, udp } from '../../support/packets.js';

const NAMES = ['vessel', 'truck', 'mast'];
const HUB_LAN = '10.1.0.1';
const lanOf = (i) => `10.2.${i}.1`;
const [HELLO, CHALLENGE, PROOF, WELCOME] = [0x11, 0x12, 0x13, 0x14];

let net, hub, gateways;
const read = (name) => readFileSync(join(net.lab.folder, name), 'utf8');
const places = async () => (await hub.status()).peers.slice(0, 3).map(({ endpoint }) => endpoint);
const allAt = (address) =>
  until(async () => (await places()).every((place) => place.startsWith(`${address}:`)));
const carry = (i, size = 50_000) => transfer({ a: net.sites[i], b: net.hub }, prose(size), HUB_LAN, lanOf(i));
const carryAll = () => Promise.all(NAMES.map((_, i) => carry(i)));

/** The UDP payloads that have crossed since the last look, with their source addresses and ports. */
async function datagrams() {
  return (await net.router.call('take', 'wire'))
    .filter((packet) => protocolOf(packet) === 17)
    .map((packet) => ({
      from: packet.subarray(12, 16).join('.'),
      sport: payloadOf(packet).readUInt16BE(),
      payload: payloadOf(packet).subarray(8),
    }));
}

function keepMastAlive(seconds) {
  onTestFinished(() => gateways[2].reload(read('mast.yaml')));
  return gateways[2].reload(`${read('mast.yaml')}    keepalive: ${seconds}\n`);
}

let nextPort = 9000;

/** Holds a transfer from the vessel to a trickle until `event` is over, so that the event falls within it. */
async function transferAcross(event) {
  const [content, port] = [prose(1_000_000), nextPort++];
  const received = async () => (await hub.peer()).rx.packets.compressed;
  await net.hub.call('serve', port, content);
  await net.sites[0].sh('tc qdisc add dev eth0 root tbf rate 100kbit burst 3000 latency 1s');
  const before = await received();
  const answer = net.sites[0].call('exchange', HUB_LAN, port, content, lanOf(0));
  await until(async () => (await received()) > before + 5);
  await event();
  expect(await net.hub.call('take', `tcp${port}`)).toEqual([]);
  await net.sites[0].sh('tc qdisc del dev eth0 root');
  expect(await answer).toBe(sha256(content));
  expect(await net.hub.call('take', `tcp${port}`)).toEqual([sha256(content)]);
}

beforeAll(async () => {
  if (!(process.env.CI || canMakeLabs())) return;
  net = await behindNat(new Lab(), 3);
  await net.hub.sh(`ip address add ${HUB_LAN}/16 dev lo`);
  await hideStateFolders(net);
  for (const [i, name] of NAMES.entries()) {
    const flags = `--hub-endpoint ${HUB} --hub-networks 10.1.0.0/16 --site ${name} --site-networks 10.2.${i}.0/24`;
    const more = i === 0 ? '--history full' : '--history off --add-to hub.yaml';
    expect(
      await net.hub.ipcomp('init', ...`${flags} --encrypt false --rate none ${more}`.split(' ')),
    ).toMatchObject({ code: 0 });
    await net.sites[i].sh(`ip address add ${lanOf(i)}/24 dev lo`);
  }
  [hub, ...gateways] = await Promise.all([
    net.hub.gateway(read('hub.yaml')),
    ...NAMES.map((name, i) => net.sites[i].gateway(read(`${name}.yaml`))),
  ]);
});

// It has the hub find each site, wherever the last case left them.
beforeEach(carryAll);

afterAll(() => net?.lab.close());

test('three sites share one address, on the files from init', async () => {
  expect(new Set(await places()).size).toBe(3);
  await allAt(/inet ([\d.]+)/.exec(await net.nat.sh('ip -4 address show dev eth0'))[1]);
  await transfer({ a: net.hub, b: net.sites[1] }, prose(50_000), lanOf(1));
  expect((await net.sites[1].run('ping', ['-c1', '-W1', '10.108.0.4'])).stdout).toMatch(
    /filtered|prohibited/i,
  );
  await hub.reload(readFileSync(hub.file, 'utf8').replace(/ *isolate:.*\n(?![^]*isolate:)/, ''));
  await transfer({ a: net.sites[1], b: net.sites[2] }, prose(50_000), '10.108.0.4');
  const { peers, problems } = await hub.status();
  for (const { tx, rx } of peers)
    expect(Math.min(tx.packets.compressed, rx.packets.compressed)).toBeGreaterThan(10);
  expect(problems.filter(({ kind }) => kind === 'wrong_key')).toEqual([]);
});

test('a data packet grows by no byte', async () => {
  await net.hub.call('sink', 7000);
  await datagrams();
  const packet = udp(Buffer.from('hello'), { from: lanOf(1), to: HUB_LAN });
  await net.sites[1].call('inject', [packet]);
  await net.hub.collect('udp7000', 1);
  expect((await datagrams()).map(({ payload }) => payload)).toContainEqual(packet);
});

test('a transfer survives a change of public address, with its history', async () => {
  const histories = async () =>
    (await Promise.all([hub.peer(), gateways[0].peer()])).map(({ history, rx }) => [
      history.active,
      rx.drops.out_of_sync,
    ]);
  await until(async () => (await histories()).every(([active]) => active));
  const before = await histories();
  await transferAcross(() => renumber(net, '192.0.2.7'));
  expect(await histories()).toEqual(before);
  await carryAll();
  await allAt('192.0.2.7');
});

test('sites that swap ports in the NAT are told apart again', async () => {
  onTestFinished(() =>
    net.nat.sh('nft flush chain ip nat out; nft add rule ip nat out oifname eth0 masquerade'),
  );
  for (const [round, order] of [
    [0, 1, 2],
    [1, 2, 0],
  ].entries()) {
    await net.nat.sh('nft flush chain ip nat out');
    for (const i of order)
      await net.nat.sh(
        `nft add rule ip nat out ip saddr 100.64.${i}.2 meta l4proto udp masquerade to :${5000 + order[i]}`,
      );
    await renumber(net, '192.0.2.8');
    await carryAll();
    expect(await places(), `round ${round}`).toEqual(order.map((i) => `192.0.2.8:${5000 + i}`));
  }
});

test('a transfer survives a restart of the hub, and an idle site is back by its keepalive', async () => {
  await keepMastAlive(1);
  await transferAcross(async () => {
    await hub.process.stop('SIGKILL');
    await hub.start();
  });
  await until(async () => (await hub.peer(2)).address);
  await transfer({ a: net.hub, b: net.sites[2] }, prose(50_000), lanOf(2));
});

test('a hub that is stopped in good order has even a silent site back', async () => {
  await keepMastAlive(0);
  await carry(2);
  await hub.process.stop();
  await hub.start();
  await until(async () => (await hub.peer(2)).address);
  await transfer({ a: net.hub, b: net.sites[2] }, prose(50_000), lanOf(2));
});

test('a replayed exchange is refused, from its own place and from another', async () => {
  await datagrams();
  await renumber(net, '192.0.2.9');
  await carryAll();
  const recorded = (await datagrams()).filter(({ payload }) => [HELLO, PROOF].includes(payload[0]));
  await renumber(net, '192.0.2.10');
  await carryAll();
  const before = await places();
  await datagrams();

  const replays = ['192.0.2.9', '192.0.2.10'].flatMap((from, i) =>
    recorded.map(({ payload, sport }) =>
      udp(payload, { from, to: HUB, sport: sport ^ (i << 12), dport: 10108 }),
    ),
  );
  expect(replays.length).toBeGreaterThanOrEqual(12);
  await net.router.call('inject', replays);
  const answers = [];
  await until(async () => {
    answers.push(...(await datagrams()).filter(({ from }) => from === HUB).map(({ payload }) => payload[0]));
    return answers.filter((type) => type === CHALLENGE).length >= replays.length;
  });
  expect(answers).not.toContain(WELCOME);
  expect(await places()).toEqual(before);
});

test('a key is replaced with no loss, and no key is ever shown', async () => {
  const keys = [read('truck.key'), (await net.hub.ipcomp('genkey')).stdout];
  await net.hub.call('sink', 7001);
  let [sent, streaming] = [0, true];
  const stream = (async () => {
    for (; streaming; sent += 10)
      await net.sites[1].call('inject', [udp(prose(200), { from: lanOf(1), to: HUB_LAN, dport: 7001 })], {
        rounds: 10,
        burst: 1,
      });
  })();
  net.lab.file('truck.key', keys[1]);
  const skip = gateways[1].process.stderr.length;
  await gateways[1].reload(read('truck.yaml'));
  await hub.reload(read('hub.yaml'));
  await gateways[1].process.says('the peer accepts our key', { skip });
  streaming = false;
  await stream;
  expect(await net.hub.collect('udp7001', sent)).toHaveLength(sent);

  const shown = [hub.log, gateways[1].log, (await hub.get('/status')).body, (await hub.get('/metrics')).body];
  shown.push((await net.hub.ipcomp('check', '-c', 'hub.yaml')).stdout);
  for (const key of keys) expect(shown.join()).not.toContain(key.trim());
});

test('a wrong key is refused and named, and probe tells it from a dead path', async () => {
  const probe = async () => (await net.sites[1].ipcomp('probe', 'hub', '--timeout', '100')).stdout;
  const truck = gateways[1];
  await truck.process.stop();
  const before = await hub.peer(1);
  await renumber(net, '192.0.2.11');
  truck.write(read('truck.yaml').replace(/key_file: \S+/, `key: ${noise(32, 'another').toString('base64')}`));
  await net.router.call('impair', { block: [17] });
  await truck.start();
  onTestFinished(async () => {
    await net.router.call('impair', {});
    await truck.reload(read('truck.yaml'));
    await carry(1);
    await hub.reload(read('hub.yaml')); // or it would go on naming the wrong key
    await until(async () => (await hub.status()).problems.every(({ kind }) => kind !== 'wrong_key'));
  });
  expect(await probe()).not.toContain('key is wrong');
  await net.router.call('impair', {});
  await truck.process.says('the key is wrong');
  await hub.process.says('the key is wrong: 192.0.2.11');
  expect(await probe()).toContain('the key is wrong');

  // Nothing that it sends is delivered. The mast's packet follows the truck's, and shows that they have come.
  await net.hub.call('sink', 7002);
  const send = (i) =>
    net.sites[i].call('inject', [udp(Buffer.from(NAMES[i]), { from: lanOf(i), to: HUB_LAN, dport: 7002 })]);
  await carry(2);
  await send(1);
  await net.router.collect('wire', 1, (packet) => packet.subarray(-5).toString() === 'truck');
  await send(2);
  expect((await net.hub.collect('udp7002', 1)).map(String)).toEqual(['mast']);
  // The hub still has the truck where it last proved to be.
  const after = await hub.peer(1);
  expect(before.endpoint).toMatch(/^192\.0\.2\.\d+:\d+$/);
  expect(after.endpoint).toEqual(before.endpoint);
  expect(after.rx.inner_bytes).toEqual(before.rx.inner_bytes);
  expect(after.endpoint).not.toContain('192.0.2.11');
});

test('under a flood the hub carries its sites and follows one, in flat memory', async () => {
  onTestFinished(() => net.router.sh('nft delete table ip count'));
  await net.router
    .sh(`nft add table ip count; nft 'add chain ip count in { type filter hook input priority 0; }'
    nft add rule ip count in ip saddr ${HUB} ip daddr ${STRANGER} meta l4proto udp counter drop`);
  const packets = strangePackets();
  const turnedAway = async () => (await hub.status()).unattributed_drops.rx.unknown_source ?? 0;
  const floodBy = async (count) => {
    const goal = (await turnedAway()) + count;
    await until(
      async () =>
        (await net.router.call('inject', packets, { rounds: 20, burst: 200 })) === 0 &&
        (await turnedAway()) >= goal,
      `${count} packets`,
      100_000,
    );
    return hub.residentBytes();
  };
  const began = performance.now();
  const early = await floodBy(100_000);
  const [late] = await Promise.all([floodBy(400_000), renumber(net, '192.0.2.12').then(carryAll)]);
  await allAt('192.0.2.12');
  // The smallest record of a stranger would show.
  expect(late - early).toBeLessThan(12e6);
  const answers = Number(/packets (\d+)/.exec(await net.router.sh('nft list table ip count'))[1]);
  expect(answers).toBeGreaterThan(0);
  expect(answers).toBeLessThanOrEqual(23 * (1 + (performance.now() - began) / 1000));
});

test('a hub with two workers learns 1,000 more sites, and one over IPv6', async () => {
  let overIpv6 = undefined;
  onTestFinished(async () => {
    await Promise.all([hub, gateways[2], overIpv6].map((gateway) => gateway?.process.stop()));
    hub.write(read('hub.yaml'));
    await Promise.all([hub.start(), gateways[2].start()]);
  });
  await hub.process.stop();
  const config = parse(read('hub.yaml'));
  const peers = [...config.peers.slice(1), ...crowdPeers(1000)];
  hub.write({ ...config, workers: 2, peers });
  await net.hub.sh('ip address add 2001:db8:b::3/64 dev eth0 preferred_lft 0');
  const [crowd] = await Promise.all([
    startCrowd(net.sites[0], 1000),
    hub.start(),
    gateways[2].process.stop(),
  ]);
  await until(async () => (await hub.status()).peers.slice(2).every(({ address }) => address));
  expect(new Set((await hub.status()).peers.slice(2).map(({ endpoint }) => endpoint)).size).toBe(1000);
  await crowd.stop();

  overIpv6 = await net.nat.gateway(read('mast.yaml').replace(HUB, '2001:db8:b::3'));
  await transfer({ a: net.nat, b: net.hub }, prose(50_000), HUB_LAN);
  await carry(1);
  expect((await hub.peer(1)).address).toBe('2001:db8:a::1');
});
