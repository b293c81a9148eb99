import { renameSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { formatDictionary } from '../../src/codec/dictionary.js';
import { cut, prose, reading } from '../support/data.js';
import { dictionaryFor } from '../support/dictionaries.js';
import { CLI, ENV, until } from '../support/lab.js';
import { network, test, transfer, tunnel, wire } from '../support/live.js';
import { payloadOf, protocolOf, udp } from '../support/packets.js';
import { INNER, OUTER, siteConfig, startGateways } from '../support/sites.js';

const cpisOn = async (net) => [
  ...new Set(
    (await wire(net)).packets
      .filter((each) => protocolOf(each) === 108)
      .map((each) => payloadOf(each).readUInt16BE(2)),
  ),
];

/** Takes the steps while datagrams flow from a to b, and checks that every one arrives. */
async function withoutLoss(net, payload, steps) {
  await net.b.call('sink', 7000);
  let [sent, going] = [0, true];
  const flow = (async () => {
    for (; going; sent += 10) await net.a.call('inject', [udp(payload)], { rounds: 10, burst: 1 });
  })();
  for (const step of [() => {}, ...steps]) {
    await step();
    const then = sent;
    await until(() => sent > then + 50);
  }
  going = false;
  await flow;
  expect(await net.b.collect('udp7000', sent)).toEqual(Array(sent).fill(payload));
  expect((await net.ga.peer()).tx.packets.compressed).toBe(sent);
}

test.each([1, 2])(
  'with %i workers, a CPI and codec change on a live tunnel loses no packet and no count',
  async (workers) => {
    const net = await tunnel({ workers });
    const next = { cpi: 4097, codec: 'lzs' };
    await withoutLoss(net, prose(500), [
      () => net.gb.change({ receive: [{ cpi: 2 }, next] }),
      () => net.ga.change({ send: next }),
      () => net.gb.change({ receive: [next] }),
    ]);
    expect(await cpisOn(net)).toEqual([2, 4097]);
  },
);

async function withDictionaries() {
  const net = await network();
  const [north, south] = ['north', 'south'].map((site) => ({
    dictionary: net.lab.file(site, formatDictionary(dictionaryFor(site))),
  }));
  return { net: await startGateways(net, { peer: { send: north } }), north, south };
}

/**
 * No step is more than the kernel's queues hold, so none is lost while a process waits for a core.
 * Returns what has arrived so far.
 */
async function sendInSteps({ a, b, ga, router }, payloads) {
  const sent = async () => Object.values((await ga.peer()).tx.packets).reduce((total, each) => total + each);
  const arrived = [];
  await router.call('take', 'wire');
  for (const step of cut(payloads, 100)) {
    const goal = (await sent()) + step.length;
    await a.call(
      'inject',
      step.map((payload) => udp(payload)),
    );
    await until(async () => (await sent()) >= goal);
    await router.collect('wire', step.length);
    arrived.push(...(await b.call('take', 'udp7000')));
  }
  return arrived;
}

test('a new dictionary rolls onto a live tunnel with no loss', async () => {
  const { net, north, south } = await withDictionaries();
  await withoutLoss(net, reading(1), [
    () => net.gb.change({ receive: [north, south] }),
    () => net.ga.change({ send: south }),
    () => net.gb.change({ receive: [south] }),
  ]);
  expect(await cpisOn(net)).toHaveLength(2);
});

test('a dictionary works under 5% loss; with a mismatch, nothing is delivered', async () => {
  const { net, north, south } = await withDictionaries();
  const payloads = Array.from({ length: 1000 }, (_, i) => reading(i));
  await net.b.call('sink', 7000);
  await net.router.call('impair', { loss: 0.05 });
  const arrived = await sendInSteps(net, payloads);
  arrived.push(...(await net.b.collect('udp7000', 900 - arrived.length)));
  expect(arrived.filter((each) => !payloads.some((payload) => payload.equals(each)))).toEqual([]);
  expect((await net.ga.peer()).tx.ratio).toBeGreaterThan(1.5);
  await transfer(net, Buffer.concat(payloads));

  await net.router.call('impair', {});
  await net.b.call('take', 'udp7000');
  for (const [i, cpi] of [undefined, 61440].entries()) {
    await net.ga.change({ send: { ...north, cpi } });
    await net.gb.change({ send: { ...south, cpi } });
    expect(await sendInSteps(net, payloads)).toEqual([]);
    await until(async () => (await net.gb.peer()).rx.drops.dictionary_mismatch >= 1000 * (i + 1));
  }
  expect(await net.b.call('take', 'udp7000')).toEqual([]);
  expect(net.gb.log).toEqual(expect.stringContaining('does not match a dictionary here'));
});

test('a reload changes peers, routes, rules and the carrier; a bad file changes nothing', async () => {
  const net = await tunnel();
  const { config } = net.ga;
  const routes = () => net.a.sh('ip route show dev ipcomp0');
  await net.ga.reload({
    ...config,
    peers: [...config.peers, { name: 'c', endpoint: '203.0.113.3', allowed_ips: '10.3.0.0/16' }],
  });
  expect(await routes()).toContain('10.3.0.0/16');

  await net.ga.reload('peers:\n  - name: b\n    endpiont: 203.0.113.2\n', 'the old settings stay');
  expect(net.ga.log).toContain('.yaml:3: peers[0].endpiont: unknown key; did you mean endpoint?');
  expect((await net.ga.status()).peers).toHaveLength(2);

  await net.ga.reload({
    ...config,
    workers: 2,
    peers: [{ ...config.peers[0], carrier: 'udp', exclude: { protocol: 'tcp' } }],
  });
  await net.gb.change({ carrier: 'udp' });
  expect(net.ga.log).toContain('the change to workers needs a restart');
  expect(await routes()).not.toContain('10.3.0.0/16');
  await transfer(net, prose(100_000));
  const { tx, rx } = await net.ga.peer();
  expect(tx.packets.compressed).toBe(0);
  expect(tx.packets.excluded).toBeGreaterThan(60);
  expect(rx.packets.compressed).toBeGreaterThan(60);
  expect((await wire(net)).count(108)).toBe(0);
});

test('a reload that the kernel refuses is undone, and the peer that it removed keeps its counters', async () => {
  const net = await tunnel({ a: { allowed_ips: INNER[4].to } });
  await net.ga.reload({ ...net.ga.config, interface: { addresses: [`${INNER[4].from}/24`] } });
  await transfer(net, prose(50_000));
  const before = (await net.ga.peer()).tx.packets.compressed;
  // The copy hides from the gateway that its device has lost IPv6.
  await net.a.sh(`cd /proc/sys/net/ipv6/conf/ipcomp0; echo 1 > disable_ipv6
    mount --bind ${net.lab.file('enabled', '0')} disable_ipv6`);
  await net.ga.reload(
    { ...net.ga.config, peers: [{ name: 'c', endpoint: '203.0.113.3', allowed_ips: 'fd00:3::/64' }] },
    'the old settings stay',
  );
  expect(net.ga.log).toContain('the kernel refuses to add the route fd00:3::/64');
  const { name, tx } = await net.ga.peer();
  expect(name).toBe('b');
  expect(before).toBeGreaterThan(0);
  expect(tx.packets.compressed).toBeGreaterThanOrEqual(before);
  await transfer(net, prose(50_000));
});

test("transport mode's route outlasts a flap of the link, and a reload mends a flap of the device", async () => {
  const net = await tunnel({ peer: { mode: 'transport' } });
  const route = () => net.a.sh(`ip route get ${OUTER[4].to} || true`);
  await net.a.sh('ip route delete default');
  await until(async () => !(await net.a.sh('ip route show table all dev ipcomp0')).includes('src'));
  await net.a.sh('ip route add default via 192.0.2.254');
  await until(async () => (await net.ga.peer()).mtu === 1500);
  await sleep(500); // time for a wrong removal to follow
  expect(await route()).toContain('dev ipcomp0');

  await net.a.sh('ip link set ipcomp0 down');
  await net.ga.change({});
  await transfer(net, prose(50_000), OUTER[4].to);
  expect((await net.ga.peer()).tx.packets.compressed).toBeGreaterThan(30);
});

test('a SIGHUP during the start is a reload; neither a bad TZ nor an absent service manager stops the start', async () => {
  const { a, lab } = await network({ wire: false });
  const named = (name) => JSON.stringify(siteConfig('a', { peer: { name } }));
  const file = `${lab.folder}/site.yaml`;
  await a.sh(`mkfifo ${file}`);
  const env = { ...ENV, TZ: 'Asia/Tokio', NOTIFY_SOCKET: `${lab.folder}/absent` };
  const gateway = a.spawn(process.execPath, [CLI, 'run', '-c', file], { env });
  const pipe = await open(file, 'w'); // settles once the gateway is reading
  renameSync(lab.file('next.yaml', named('second')), file);
  gateway.child.kill('SIGHUP');
  await pipe.writeFile(named('first'));
  await pipe.close();
  await gateway.says('reloaded the configuration');
  expect(gateway.stderr).toContain('cannot report to the service manager');
  expect(JSON.parse((await a.ipcomp('status', '--json')).stdout)).toMatchObject({
    peers: [{ name: 'second' }],
    problems: [{ kind: 'time_zone', remedy: expect.stringContaining('Asia/Tokyo') }],
  });
  expect(await gateway.stop()).toBe(0);
});

test('a host name is resolved again when it changes, and its name server is inside a default route', async () => {
  const net = await network();
  const hosts = net.lab.file('hosts', '203.0.113.9 far.test\n');
  await net.a.sh(
    `mount --bind ${hosts} /etc/hosts; mount --bind ${net.lab.file('resolv.conf', 'nameserver 203.0.113.254\n')} /etc/resolv.conf`,
  );
  await startGateways(net, {
    peer: { carrier: 'udp' },
    a: { endpoint: 'far.test', allowed_ips: '0.0.0.0/0' },
  });
  expect(await net.a.sh('ip route get 203.0.113.254')).toContain('dev ipcomp0');
  expect((await net.ga.peer()).address).toBe('203.0.113.9');
  net.lab.file('hosts', `${OUTER[4].to} far.test\n`);
  await until(async () => (await net.ga.peer()).address === OUTER[4].to);
  await transfer(net, prose(50_000));
});
