// A full link: the delay and goodput that `rate` gives, the pacer's accuracy, and `level: auto` at each speed.
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { noise } from '../test/support/data.js';
import { Lab, until } from '../test/support/lab.js';
import { sized } from '../test/support/packets.js';
import { sites, startGateways } from '../test/support/sites.js';
import { ROUNDS, inTurn, median, printTable, spread, times } from './figures.js';
import { FAR, bare, equip, fileOf, goodput, iperf, openvpn, ours, shape, through, withRig } from './rig.js';

const WARM_UP_SECONDS = 3;
const LOADED_SECONDS = 15;
const OUTER_HEADER_BYTES = 20;

/**
 * Takes the measures at the same time, each on a rig of its own, which only a slow link's light load allows.
 * Each is a `prepare` that returns the measure itself, so that none is timed while another is starting.
 */
async function sideBySide(cases) {
  const rounds = [];
  for (let round = 0; round < ROUNDS; round++) {
    const ready = [];
    const withNext = () =>
      ready.length === cases.length
        ? Promise.all(ready.map((measure) => measure()))
        : withRig(async (rig) => ready.push(await cases[ready.length](rig)) && withNext(), 0.02);
    rounds.push(await withNext());
  }
  return cases.map((_, i) => rounds.map((figures) => figures[i]));
}

/** A ping that is lost counts as one that took for ever. */
async function pings({ a }, to, seconds = LOADED_SECONDS, args = []) {
  const count = 20 * (seconds - 1);
  await sleep(1000 * WARM_UP_SECONDS);
  const { stdout } = await a.run('ping', ['-c', count, '-i', '0.05', '-W', '2', ...args, to]);
  const answered = [...stdout.matchAll(/time=([\d.]+)/g)].map(([, ms]) => Number(ms)).sort((x, y) => x - y);
  const percentile = (share) => answered[Math.ceil(share * count) - 1] ?? Infinity;
  return { p50: percentile(0.5), p99: percentile(0.99) };
}

export async function latency() {
  const streams = (content, congestion) => async (rig) => [
    ...['--parallel', 4, '--congestion', congestion],
    ...['--file', await fileOf(rig, content)],
  ];
  const loads = {
    'text, CUBIC': streams('text', 'cubic'),
    'random bytes, CUBIC': streams('random', 'cubic'),
    'text, BBR': streams('text', 'bbr'),
    'a 10 Mbit/s UDP flood': () => ['--udp', '--bitrate', '10M', '--length', 1400],
  };
  const loaded = (load, peer) => async (rig) => {
    await shape(rig, 2, 'burst 4k latency 1s');
    const [{ to }, args] = await Promise.all([ours({ peer })(rig), load(rig)]);
    return async () => {
      const timing = ['--omit', WARM_UP_SECONDS, '--time', LOADED_SECONDS];
      const [end, delays] = await Promise.all([iperf(rig, to, ...timing, ...args), pings(rig, to)]);
      return { ...delays, kbits: end.sum_received.bits_per_second / 1000 };
    };
  };
  const figures = await sideBySide(
    Object.values(loads).flatMap((load) => [loaded(load, {}), loaded(load, { rate: '1900kbit' })]),
  );
  const of = (i, key) => figures[i].map((figure) => figure[key]);
  printTable(
    'Ping beside a load, on a 2 Mbit/s link that buffers a second',
    ['load', '`rate`', 'median, ms', '99th percentile, ms', 'goodput, kbit/s', '× without'],
    figures.map((_, i) => [
      Object.keys(loads)[i >> 1],
      i % 2 ? '1900kbit' : 'none',
      spread(of(i, 'p50'), i % 2),
      spread(of(i, 'p99'), i % 2),
      spread(of(i, 'kbits')),
      i % 2 ? times(of(i, 'kbits'), of(i - 1, 'kbits')) : '',
    ]),
  );
}

/** Uploads of 45 seconds, slow start included. All of them run at the same time. */
export async function satellite() {
  const upload = async (streams, peer) => {
    const lab = new Lab();
    try {
      const net = await equip(await sites(lab));
      await shape(net, 4, 'burst 4k latency 1s');
      await net.router.call('impair', { delay: 300 });
      await startGateways(net, { peer });
      const end = await iperf(net, FAR.inner, '--time', 45, '--congestion', 'cubic', '--parallel', streams);
      return end.sum_received.bits_per_second / 1000;
    } finally {
      await lab.close();
    }
  };
  const rounds = (...args) => Promise.all(Array.from({ length: ROUNDS }, () => upload(...args)));
  const row = async (streams) => {
    const [without, paced] = await Promise.all([rounds(streams, {}), rounds(streams, { rate: '3800kbit' })]);
    return [streams, spread(without), spread(paced), times(paced, without)];
  };
  printTable(
    'Random bytes on a 4 Mbit/s link with a 600 ms round trip: kbit/s',
    ['CUBIC streams', 'without `rate`', '3800kbit', '×'],
    await Promise.all([1, 4].map(row)),
  );
}

/** Sends random bytes over each FROM>TO that is given, for as long as it runs. */
const SOURCE = `const block = require('crypto').randomBytes(1 << 16);
  for (const pair of process.argv.slice(1)) {
    const [localAddress, host] = pair.split('>');
    const socket = require('net').connect({ port: 7000, host, localAddress }).on('error', () => {});
    const fill = () => { while (socket.write(block)); };
    socket.on('connect', fill).on('drain', fill);
  }`;
/** Counts the bytes that reach each address after the warm-up, and prints them. */
const SINK = `const bytes = {};
  require('net').createServer((socket) => {
    const to = socket.localAddress;
    socket.on('error', () => {}).on('data', ({ length }) => (bytes[to] = (bytes[to] ?? 0) + length));
  }).listen(7000, '0.0.0.0');
  setTimeout(() => Object.keys(bytes).forEach((to) => (bytes[to] = 0)), ${1000 * WARM_UP_SECONDS});
  setTimeout(() => (console.log(JSON.stringify(bytes)), process.exit()), ${1000 * (WARM_UP_SECONDS + LOADED_SECONDS)});`;

/** The wire kbit/s that a gateway sends to each peer, after the warm-up. */
async function sendingRates(gateway) {
  const sample = async (seconds) => {
    await sleep(1000 * seconds);
    const { peers } = await gateway.status();
    return { bytes: peers.map(({ tx }) => tx.wire_bytes), ms: performance.now() };
  };
  const [before, after] = [await sample(WARM_UP_SECONDS), await sample(LOADED_SECONDS - 1)];
  return after.bytes.map((bytes, i) => (8 * (bytes - before.bytes[i])) / (after.ms - before.ms));
}

const total = (figures) => figures.reduce((sum, each) => sum + each);

/** One far gateway plays every site: it has an outer and an inner address for each, and each is a peer of the hub. */
async function sharedUplink(count, rate) {
  const lab = new Lab();
  try {
    const { a: hub, b: far } = await sites(lab, { wire: false });
    const [idle, ...busy] = Array.from({ length: count + 1 }, (_, i) => ({
      outer: `203.0.113.${100 + i}`,
      inner: `10.200.0.${1 + i}`,
      hubOuter: `192.0.2.${100 + i}`,
      hubInner: `10.201.0.${1 + i}`,
    }));
    const all = [idle, ...busy];
    const start = async (host, [outer, inner], [farOuter, farInner], device) => {
      await host.sh(all.map((site) => `ip address add ${site[outer]}/24 dev eth0`).join(';'));
      return host.gateway({
        interface: { addresses: all.map((site) => `${site[inner]}/32`), ...device },
        peers: all.map((site, i) => ({
          name: `site${i}`,
          endpoint: site[farOuter],
          local_address: site[outer],
          allowed_ips: [site[farInner]],
          overhead: 14, // tbf counts the Ethernet header
        })),
      });
    };
    const ends = [
      ['hubOuter', 'hubInner'],
      ['outer', 'inner'],
    ];
    const [gateway] = await Promise.all([start(hub, ...ends, { rate }), start(far, ...ends.toReversed())]);
    await hub.sh('tc qdisc replace dev eth0 root tbf rate 2mbit burst 4k latency 1s');
    const ping = (seconds) => pings({ a: hub }, idle.inner, seconds, ['-I', idle.hubInner]);
    const quiet = await ping(2);
    const sink = far.run(process.execPath, ['-e', SINK]);
    await until(async () => (await far.run('ss', ['-ltn'])).stdout.includes(':7000'));
    // Every other site has four streams.
    const streams = busy.flatMap((site, i) => Array(i % 2 ? 4 : 1).fill(`${site.hubInner}>${site.inner}`));
    hub.spawn(process.execPath, ['-e', SOURCE, ...streams]);
    const [loaded, { stdout }, wire] = await Promise.all([ping(LOADED_SECONDS), sink, sendingRates(gateway)]);
    const bytes = JSON.parse(stdout);
    const kbits = busy.map(({ inner }) => (bytes[inner] ?? 0) / 125 / LOADED_SECONDS);
    return [
      count,
      rate,
      ...[
        loaded.p50 - quiet.p50,
        loaded.p99 - quiet.p50,
        total(kbits),
        total(wire),
        Math.min(...wire.slice(1)),
        Math.max(...wire.slice(1)),
      ].map((figure) => figure.toFixed(1)),
    ];
  } finally {
    await lab.close();
  }
}

export async function uplink() {
  const rows = [];
  for (const count of [8, 50])
    for (const rate of ['none', '1900kbit']) rows.push(await sharedUplink(count, rate));
  printTable(
    "Busy sites on a hub's 2 Mbit/s uplink that buffers a second, and the ping of an idle one",
    [
      'sites',
      '`interface.rate`',
      'median rise, ms',
      '99th percentile, ms',
      'goodput, kbit/s',
      'wire, kbit/s',
      'least',
      'greatest',
    ],
    rows,
  );
}

/** How many packets the far end's kernel has received, and when. */
function received({ b }) {
  const [, packets] = /eth0: *\d+ +(\d+)/.exec(readFileSync(`/proc/${b.pid}/net/dev`, 'utf8'));
  return { packets: Number(packets), seconds: performance.now() / 1000 };
}

export async function pacer() {
  const flooded = (rate, size, seconds) => async (rig) => {
    await rig.a.sh('echo 1 > /proc/sys/net/ipv6/conf/eth0/disable_ipv6');
    await ours({ peer: { rate: `${rate}bit` } })(rig);
    return async () => {
      // A burst each millisecond or so comes to about twice the rate. It ends with the rig.
      const burst = Math.ceil(rate / 4000 / size);
      void rig.a.call('inject', [sized(size, noise)], { burst, rounds: 1000 * burst * (seconds + 2) });
      await sleep(1000);
      const before = received(rig);
      await sleep(1000 * seconds);
      const after = received(rig);
      const bits = 8 * (size + OUTER_HEADER_BYTES) * (after.packets - before.packets);
      return (100 * bits) / (after.seconds - before.seconds) / rate;
    };
  };
  const idle = (peer) => async (rig) => {
    const { processes } = await ours({ peer })(rig);
    await rig.a.call('inject', [sized(1400, noise)], { rounds: 20 });
    const status = `/proc/${processes[0].child.pid}/status`;
    const wakes = () => Number(/^voluntary_ctxt_switches:\s+(\d+)/m.exec(readFileSync(status, 'utf8'))[1]);
    return async () => {
      await sleep(2000);
      const before = wakes();
      await sleep(10_000);
      return (wakes() - before) / 10;
    };
  };
  const slow = [9600, 64e3, 2e6, 20e6];
  const [unpaced, paced, ...figures] = await sideBySide([
    idle({}),
    idle({ rate: '2mbit' }),
    ...slow.map((rate) => flooded(rate, rate < 1e6 ? 64 : 1400, 12)),
  ]);
  figures.push(...(await sideBySide([flooded(200e6, 1400, 4)])));
  printTable(
    'What arrives of a flood',
    ['`rate`, bit/s', '% of it'],
    [...slow, 200e6].map((rate, i) => [rate.toLocaleString('en'), spread(figures[i], 1)]),
  );
  printTable(
    'An idle gateway: wake-ups a second',
    ['without `rate`', 'with'],
    [[spread(unpaced, 1), spread(paced, 1)]],
  );
}

const at = (level) => ours({ peer: { send: { codec: 'deflate', level } } });

async function againstOpenvpn(rig, title, speeds) {
  const rows = [];
  for (const mbits of speeds) {
    await shape(rig, mbits);
    const { link, theirs, auto } = await inTurn(ROUNDS, {
      link: through(rig, bare, goodput('text')),
      theirs: through(rig, openvpn, goodput('text')),
      auto: through(rig, at('auto'), goodput('text')),
    });
    const digits = mbits < 100 ? 1 : 0;
    rows.push([mbits, spread(theirs, digits), spread(auto, digits), times(auto, theirs), times(auto, link)]);
  }
  printTable(title, ['link', 'OpenVPN', 'deflate auto', '× OpenVPN', '× bare link'], rows);
}

export function sweep() {
  return withRig((rig) => againstOpenvpn(rig, 'Text at each speed: Mbit/s', [10, 100, 300, 500, 1000]), 1);
}

/** Links a little slower than this machine compresses, where neither all nor nothing is the best share. */
export function contested() {
  return withRig(async (rig) => {
    const { fast } = await inTurn(3, { fast: through(rig, at('fast'), goodput('text')) });
    const speeds = [0.6, 0.8].map((share) => 10 * Math.round((share * median(fast)) / 10));
    const title = `Text on links of 0.6 and 0.8 times the ${spread(fast)} that deflate fast carries: Mbit/s`;
    await againstOpenvpn(rig, title, speeds);
  }, 1);
}
