// What history saves: on captures, on the same captures through live gateways, with real programs, and on bulk.
import { execFileSync } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { RANGES, mappedTraffic, trafficNames } from '../test/support/captures.js';
import { DATA, cut, prose, seeded } from '../test/support/data.js';
import { encrypted } from '../test/support/encryption.js';
import { CLI, Lab, until } from '../test/support/lab.js';
import { be32, join, pcap, udp } from '../test/support/packets.js';
import { INNER, OUTER, sites, startGateways } from '../test/support/sites.js';
import { wireguard } from '../test/support/wireguard.js';
import { printTable } from './figures.js';
import * as rigs from './rig.js';

const report = (file, ...args) =>
  JSON.parse(execFileSync(process.execPath, [CLI, 'analyze', file, '--json', ...args], { stdio: 'pipe' }));
const analyze = (...args) => report(...args).results;
const deflateRow = (results, wanted) =>
  results.find((row) =>
    Object.entries({ codec: 'deflate', level: 'default', ...wanted }).every(
      ([key, value]) => row[key] === value,
    ),
  );

async function withSites(job) {
  const lab = new Lab();
  try {
    return await job(await sites(lab));
  } finally {
    await lab.close();
  }
}

/** Prints a row for each capture, and the geometric means. `ratiosOf` takes a file, and gives ratios by column. */
function ratioTable(title, ratiosOf) {
  const rows = trafficNames().map((name) => ratiosOf(`${DATA}/traffic/${name}.pcap`));
  const columns = Object.keys(rows[0]);
  const mean = (key) => Math.exp(rows.reduce((total, row) => total + Math.log(row[key]), 0) / rows.length);
  printTable(
    title,
    ['capture', ...columns],
    [
      ...trafficNames().map((name, i) => [name, ...columns.map((key) => rows[i][key].toFixed(2))]),
      ['geometric mean', ...columns.map((key) => mean(key).toFixed(3))],
    ],
  );
}

export function traffic() {
  const [headers, full] = ['headers', 'full'].map((history) => ({ history, hold_ms: 0 }));
  const ratio = (results, wanted) => deflateRow(results, wanted).ratio;
  const usual = (results, file, ...flags) => ({
    stateless: ratio(results, { mode: 'tunnel' }),
    headers: ratio(results, headers),
    full: ratio(results, full),
    'full, hold auto': ratio(analyze(file, '--hold', 'auto', ...flags), { history: 'full', hold_auto: true }),
    'full, hold 20 ms': ratio(results, { ...full, hold_ms: 20 }),
  });
  ratioTable('Inner bytes over wire bytes, on carrier ip', (file) => {
    const results = analyze(file, '--hold', '20ms');
    return {
      ...usual(results, file),
      'full, 5% loss': ratio(analyze(file, '--loss', '5%'), full),
      'full, 600 ms': ratio(analyze(file, '--rtt', '600ms'), full),
      'full, LZS': ratio(results, { ...full, codec: 'lzs' }),
    };
  });
  ratioTable('The same, encrypted', (file) => {
    const { results, wireguard_wire_bytes: wireGuardBytes } = report(file, '--encrypt', '--hold', '20ms');
    return {
      WireGuard: results[0].inner_bytes / wireGuardBytes,
      'headers, codec none': results.find(({ codec, hold_ms: hold }) => codec === 'none' && !hold).ratio,
      ...usual(results, file, '--encrypt'),
    };
  });
}

/**
 * The captures last up to three hours, so pauses are cut short and only the start is replayed. A pause of
 * 150 ms would end just as a lone acknowledgement arrives, which the simulation would always see first.
 */
const [MAX_PAUSE_MS, REPLAY_MS] = [180, 8000];

/** Returns the start of a capture, as packets and as a file. */
async function excerpt({ lab }, name) {
  let [last, elapsed] = [0, 0];
  const packets = (await mappedTraffic(name))
    .map(({ ms, ...rest }) => ({ ...rest, ms: (elapsed += Math.min(-last + (last = ms), MAX_PAUSE_MS)) }))
    .filter(({ ms }) => ms < REPLAY_MS);
  const records = packets.map(({ bytes, ms }) =>
    join(be32(ms / 1000), be32(1000 * (ms % 1000)), be32(bytes.length), be32(bytes.length), bytes),
  );
  return { packets, file: lab.file('replay.pcap', Buffer.concat([pcap([]), ...records])) };
}

async function play({ a, b }, packets) {
  const startAt = Date.now() + 300;
  const from = (side) => packets.filter((packet) => packet.side === side);
  await Promise.all([a, b].map((host, side) => host.call('replay', from(side), startAt)));
  await sleep(400);
}

async function replayWireGuard(net, name) {
  const { packets, file } = await excerpt(net, name);
  const [outer, inner] = [OUTER[4], INNER[4]].map(({ from, to }) => [from, to]);
  await net.router.call('impair', { delay: 50 });
  const processes = await wireguard(net, { outer, inner, routed: RANGES, mtu: 1520 });
  await net.router.call('take', 'wire');
  await play(net, packets);
  const crossed = await net.router.call('take', 'wire');
  await Promise.all(processes.map((each) => each.stop()));
  return (
    crossed.reduce((total, { length }) => total + length, 0) / report(file).wireguard_wire_bytes
  ).toFixed(3);
}

async function replayOne(net, name, { loss = 0, ...peer }) {
  const { packets, file } = await excerpt(net, name);
  const results = analyze(file, '--loss', `${100 * loss}%`, ...(peer.encrypt ? ['--encrypt'] : []));
  const predicted = deflateRow(results, { history: peer.history }).wire_bytes;

  await net.router.call('impair', { delay: 50 });
  const { ga, gb } = await startGateways(net, {
    peer,
    interface: { clamp_mss: false },
    a: { allowed_ips: RANGES[1] },
    b: { allowed_ips: RANGES[0], ...(peer.encrypt && { endpoint: undefined }) },
  });
  await until(async () => (await ga.peer()).history.active && (await gb.peer()).history.active);
  await sleep(1200);
  const counts = async () => {
    const [a, b] = [await ga.peer(), await gb.peer()];
    const [{ stats64 }] = JSON.parse(await net.router.sh('ip -json -s link show wire'));
    const drops = [a, b]
      .flatMap(({ rx }) => Object.values(rx.drops))
      .reduce((total, each) => total + each, 0);
    // What the router's relay wrote back is what the link delivered.
    return [a.tx.wire_bytes + b.tx.wire_bytes, stats64.rx.bytes - a.rx.wire_bytes - b.rx.wire_bytes, drops];
  };
  const before = await counts();
  await net.router.call('impair', { delay: 50, loss });
  await play(net, packets);
  const [wireBytes, undelivered, drops] = (await counts()).map((count, i) => count - before[i]);
  await Promise.all([ga.process.stop(), gb.process.stop(), net.router.call('take', 'wire')]);
  return `${(wireBytes / predicted).toFixed(3)}${undelivered || drops ? `; ${drops} drops, ${undelivered} bytes undelivered` : ''}`;
}

/** A replay waits for no answer, so it cannot judge a hold; the suite `answers` does. */
export async function replay() {
  const settings = {
    headers: { history: 'headers' },
    full: { history: 'full' },
    'full, 5% loss': { history: 'full', loss: 0.05 },
    'encrypt, full': { ...encrypted(), history: 'full' },
    'wireguard-go': undefined,
  };
  // The links are mostly idle, so three run at a time.
  const column = (peer) =>
    withSites(async (net) => {
      // Room for the captures' 1,500-byte packets; and what arrives goes no further, and draws no answer.
      await net.router.sh('for each in to-a to-b wire; do ip link set $each mtu 1600; done');
      for (const [side, host] of [net.a, net.b].entries())
        await host.sh(
          [
            'ip link set eth0 mtu 1600',
            ...RANGES[side].map((range) => `ip route add blackhole ${range}`),
          ].join('\n'),
        );
      const cells = [];
      for (const name of trafficNames())
        cells.push(await (peer ? replayOne : replayWireGuard)(net, name, peer));
      return cells;
    });
  const columns = [];
  for (const some of cut(Object.values(settings), 3)) columns.push(...(await Promise.all(some.map(column))));
  printTable(
    "Live wire bytes over analyze's",
    ['capture', ...Object.keys(settings)],
    trafficNames().map((name, i) => [name, ...columns.map((cells) => cells[i])]),
  );
}

const [CLIENTS, MQTT_SECONDS] = [50, 30];

/** Returns the IP bytes a second that the link carried, in both directions. */
function publish(tunnel) {
  return withSites(async (net) => {
    const { a, b, router, lab } = net;
    await router.call('impair', { delay: 50 });
    const broker = await tunnel(net);
    const conf = lab.file('mosquitto.conf', 'listener 1883\nallow_anonymous true\nuser root\n');
    await b.spawn('mosquitto', ['-c', conf]).says('running');
    const subscriber = b.spawn('mosquitto_sub', ['-t', '#']);
    const random = seeded(1);
    const clients = Array.from({ length: CLIENTS }, (_, i) => ({
      name: `sensor-${String(i).padStart(3, '0')}`,
      phaseMs: 1000 * random(),
      values: [15 + 10 * random(), 40 + 30 * random(), 1000 + 20 * random()],
    }));
    for (const client of clients)
      client.input = a.spawn('mosquitto_pub', ['-h', broker, '-t', `site/${client.name}`, '-l']).child.stdin;
    await sleep(2000);
    await router.call('impair', { delay: 50, loss: 0.01 });

    const WARM_SECONDS = 3;
    const began = performance.now();
    const publishing = clients.map(async ({ name, phaseMs, values, input }) => {
      for (let second = 0; second < WARM_SECONDS + MQTT_SECONDS; second++) {
        await sleep(began + 1000 * second + phaseMs - performance.now());
        const [temperature, humidity, pressure] = values.map((_, i) =>
          Number((values[i] += random() - 0.5).toFixed(1)),
        );
        const time = Math.floor(Date.now() / 1000);
        input.write(`${JSON.stringify({ device: name, time, temperature, humidity, pressure })}\n`);
      }
    });
    await sleep(1000 * WARM_SECONDS);
    await router.call('take', 'wire');
    await Promise.all(publishing);
    await until(() => subscriber.stdout.split('\n').length > CLIENTS * (WARM_SECONDS + MQTT_SECONDS));
    return (
      (await router.call('take', 'wire')).reduce((total, { length }) => total + length, 0) / MQTT_SECONDS
    );
  });
}

export async function mqtt() {
  const ours = (peer) => (net) => startGateways(net, { peer }).then(() => INNER[4].to);
  const tunnels = {
    'no tunnel': () => OUTER[4].to,
    'OpenVPN with LZ4': async (net) => (await rigs.openvpn(net, [OUTER[4].to, OUTER[4].from])).to,
    'wireguard-go': async (net) => (await rigs.wireguardGo(net, [OUTER[4].from, OUTER[4].to])).to,
    stateless: ours({}),
    '`history: headers`': ours({ history: 'headers' }),
    '`history: full`': ours({ history: 'full' }),
    '`history: full`, `hold: 100ms`': ours({ history: 'full', hold: '100ms' }),
    '`encrypt`, `history: full`': ours({ ...encrypted(), history: 'full' }),
    '`encrypt`, `history: full`, `hold: auto`': ours({ ...encrypted(), history: 'full', hold: 'auto' }),
    '`encrypt`, `history: full`, `hold: 100ms`': ours({ ...encrypted(), history: 'full', hold: '100ms' }),
  };
  const figures = [];
  for (const tunnel of Object.values(tunnels)) figures.push(await publish(tunnel));
  printTable(
    `${CLIENTS} MQTT clients, a 100 ms round trip, 1% loss`,
    ['tunnel', 'bytes a second', 'times fewer'],
    Object.keys(tunnels).map((name, i) => [
      name,
      figures[i].toFixed(0),
      (figures[0] / figures[i]).toFixed(2),
    ]),
  );
}

/** A hub with 1,000 peers, which are the channels of a second gateway's. Each is filled to its bound, both ways. */
export function historyMemory() {
  const PEERS = 1000;
  const address = (second, peer) => `10.${second}.${peer >> 8}.${peer & 255}`;
  // At end 1, peer i is reached at 10.2.i from 10.1.i and has 10.4.i behind it; end 2 is the mirror image.
  const configure = (end) => ({
    peers: Array.from({ length: PEERS }, (_, i) => ({
      name: `p${i}`,
      endpoint: address(3 - end, i),
      local_address: address(end, i),
      allowed_ips: [address(5 - end, i)],
      history: 'full',
    })),
  });
  return rigs.withRig(async (rig) => {
    const hosts = [rig.a, rig.b];
    for (const [i, host] of hosts.entries()) {
      await host.sh(`ip route add local 10.${1 + i}.0.0/16 dev lo; ip route add 10.${2 - i}.0.0/16 via 192.0.2.${2 - i}
        ip route add blackhole 10.${3 + i}.0.0/16`);
    }
    const { gateways } = await rigs.ours({}, configure)(rig);
    const active = async (gateway) =>
      (await gateway.status()).peers.filter(({ history }) => history.active).length;
    await until(async () => (await active(gateways[0])) === PEERS);
    const resident = async () =>
      Math.max(...(await Promise.all(gateways.map((each) => each.residentBytes()))));
    const idle = await resident();
    const text = prose(1 << 18);
    // One peer at a time, so that as much is unacknowledged as may be.
    for (let peer = 0; peer < PEERS; peer++) {
      const packets = (i) =>
        [1400, 1400, 50, 50, 50, 50, 50, 50].map((size, n) =>
          udp(text.subarray(1400 * n, 1400 * n + size), {
            from: address(3 + i, peer),
            to: address(4 - i, peer),
          }),
        );
      await Promise.all(hosts.map((host, i) => host.call('inject', packets(i), { rounds: 100, burst: 40 })));
    }
    const { rx } = await gateways[0].status();
    printTable(
      'A hub with 1,000 peers under history: full',
      ['peers active', 'kB received from each', 'MB resident, idle', 'MB resident, after'],
      [
        [
          await active(gateways[0]),
          ...[rx.inner_bytes / PEERS / 1e3, idle / 1e6, (await resident()) / 1e6].map(Math.round),
        ],
      ],
    );
  });
}
