// A large hub, as `ipcomp init` writes it. One more gateway plays all its sites but one, each from an address of its own.
// The last site is a host that pings the hub, and so shows how long packets wait there.
//
//     a  the sites ══ b  the hub ══ c  the site that pings
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { mappedTraffic, readdress, trafficNames } from '../test/support/captures.js';
import { keyOf } from '../test/support/encryption.js';
import { CLI, until } from '../test/support/lab.js';
import { ROUNDS, inTurn, median, printTable, spread } from './figures.js';
import { withRig } from './rig.js';

const TUNNEL = { carrier: 'udp', encrypt: true, history: 'full', hold: 'auto', rate: 'auto' };
const HUB = '10.108.0.1';
/** A hub of 10,000 sites takes a while to start, and to meet them all. */
const START_MS = 180_000;
const IDLE_SECONDS = 30;
const PACKETS_PER_SITE = 400;

const hostAt = (second, i) => `10.${second}.${i >> 8}.${i & 255}`;
/** Behind each site is a LAN, which talks to a network of its own behind the hub. */
const lanOf = (side, i) => `10.${128 * side + (i >> 8)}.${i & 255}`;

function peer(lab, i, more) {
  const keyFile = lab.file(`site-${i}.key`, `${keyOf(i)}\n`);
  return { name: `site-${i}`, ...TUNNEL, send: { level: 'auto' }, key_file: keyFile, ...more };
}

function hubConfig(lab, count) {
  const site = (_, i) =>
    peer(lab, i, { allowed_ips: [hostAt(108, i + 2), `${lanOf(0, i)}.0/24`], isolate: true });
  return {
    interface: { addresses: [`${HUB}/16`] },
    state_dir: `${lab.folder}/state`,
    peers: Array.from({ length: count }, site),
  };
}

/** The hub has `count` sites, of which `calling` are there. Site 0 is the one that pings. */
function withFleet(count, calling, job) {
  return withRig(async ({ lab, a, b }) => {
    const c = await lab.host();
    await lab.link([c, 'eth0', '203.0.113.1/24'], [b, 'eth1', '203.0.113.2/24']);
    await a.sh(`ip route add local 10.240.0.0/16 dev lo; ip route add 10.241.0.0/16 via 192.0.2.2
      ip route add blackhole 10.0.0.0/10`);
    await b.sh(`ip route add local 10.241.0.0/16 dev lo; ip route add 10.240.0.0/16 via 192.0.2.1
      ip route add blackhole 10.128.0.0/10`);
    const hub = await b.gateway(hubConfig(lab, count), CLI, START_MS);
    await c.gateway({
      interface: { addresses: [`${hostAt(108, 2)}/32`] },
      peers: [peer(lab, 0, { endpoint: '203.0.113.2', allowed_ips: [HUB] })],
    });
    const others = Array.from({ length: calling - 1 }, (_, i) => i + 1).map((i) =>
      peer(lab, i, {
        endpoint: hostAt(241, i),
        local_address: hostAt(240, i),
        allowed_ips: [`${lanOf(1, i)}.0/24`],
      }),
    );
    if (others.length > 0) await a.gateway({ peers: others }, CLI, START_MS);
    const active = async () =>
      (await hub.status()).peers.filter(({ encryption }) => encryption.active).length;
    await until(async () => (await sleep(2000), (await active()) === calling), 'the sites', START_MS);
    return job({ lab, a, b, c, hub });
  });
}

/** The round trips of a ping every 2 ms while the job runs, in order of length. */
async function pingsDuring({ c }, job) {
  const ping = c.spawn('ping', ['-i0.002', HUB]);
  await sleep(200);
  await job();
  await sleep(200);
  await ping.stop('SIGINT');
  return [...ping.stdout.matchAll(/time=([\d.]+)/g)].map(([, ms]) => Number(ms)).sort((x, y) => x - y);
}

/** The share of a core that the hub takes while the job runs, in percent. */
async function cpuDuring({ hub }, job) {
  const ticks = () => {
    const fields = readFileSync(`/proc/${hub.process.child.pid}/stat`, 'utf8').split(' ');
    return Number(fields[13]) + Number(fields[14]);
  };
  const [before, began] = [ticks(), performance.now()];
  await job();
  return (1000 * (ticks() - before)) / (performance.now() - began);
}

function residentMb({ hub }) {
  return (
    (1024 * /^VmRSS:\s*(\d+)/m.exec(readFileSync(`/proc/${hub.process.child.pid}/status`, 'utf8'))[1]) / 1e6
  );
}

async function measureIdle(fleet) {
  const { lab, b, hub } = fleet;
  const url = (path) => `http://127.0.0.1:10108${path}`;
  const get = (path) => b.sh(`curl --silent --fail --compressed --output /dev/null ${url(path)}`);
  const reload = async (times) => {
    const skip = hub.process.stderr.length;
    for (let i = 0; i < times; i++) await sleep(20, hub.process.child.kill('SIGHUP'));
    await hub.process.says('reloaded the configuration', { skip, timeoutMs: START_MS });
  };
  const stall = (job) => async () => (await pingsDuring(fleet, job)).at(-1);
  await sleep(1000 * IDLE_SECONDS);
  const cpu = await cpuDuring(fleet, () => sleep(1000 * IDLE_SECONDS));
  const memory = residentMb(fleet);
  const stalls = await inTurn(ROUNDS, {
    'nothing going on': stall(() => sleep(5000)),
    '/metrics': stall(() => get('/metrics')),
    '/status': stall(() => get('/status')),
    'ipcomp usage': stall(() => b.sh(`${process.execPath} ${CLI} usage --json > /dev/null`)),
    'an open dashboard': stall(() =>
      b.run('curl', ['--compressed', '-m8', '-o/dev/null', url('/dashboard/feed')]),
    ),
    'a reload of an unchanged file': stall(() => reload(1)),
  });
  const reloaded = residentMb(fleet);
  const flooded = await stall(() => reload(20).then(() => sleep(10_000)))();
  hub.write(hubConfig(lab, hub.config.peers.length + 1));
  const grown = await stall(() => reload(1))();
  return {
    ...Object.fromEntries(
      Object.entries(stalls).map(([name, ms]) => [`longest ping, ms: ${name}`, spread(ms)]),
    ),
    'longest ping, ms: 20 SIGHUPs': flooded.toFixed(0),
    'longest ping, ms: a reload that adds a site': grown.toFixed(0),
    'idle CPU, %': cpu.toFixed(1),
    'MB resident, and after the reloads': `${memory.toFixed(0)}, ${reloaded.toFixed(0)}`,
  };
}

/** IPCOMP_BENCH_FLEETS lists the cases, each as sites/calling. */
export async function idleHub() {
  const cases = (process.env.IPCOMP_BENCH_FLEETS ?? '1000/1000 10000/1 10000/10000').split(' ');
  const columns = [];
  for (const each of cases) columns.push(await withFleet(...each.split('/').map(Number), measureIdle));
  printTable(
    'An idle hub',
    ['sites/calling', ...cases],
    Object.keys(columns[0]).map((row) => [row, ...columns.map((column) => column[row])]),
  );
}

/** Each site has a stretch of one capture's IPv4 packets. The sites take turns, so no packet finds its peer in the CPU's cache. */
async function trafficOf(count) {
  const captures = await Promise.all(trafficNames().map(mappedTraffic));
  const usable = captures.map((packets) =>
    packets.filter(({ bytes }) => bytes[0] >> 4 === 4 && bytes.length <= 1400),
  );
  const sides = [[], []];
  for (let n = 0; n < PACKETS_PER_SITE; n++)
    for (let i = 1; i < count; i++) {
      const packets = usable[i % usable.length];
      const { bytes, side } = packets[(7 * i + n) % packets.length];
      const [from, to] = [`${lanOf(side, i)}.${bytes[15] || 1}`, `${lanOf(1 - side, i)}.${bytes[19] || 1}`];
      sides[side].push(readdress(bytes, from, to));
    }
  return sides;
}

export function busyHub() {
  const SITES = 1000;
  return withFleet(SITES, SITES, async (fleet) => {
    const { a, b, hub } = fleet;
    const sides = await trafficOf(SITES);
    const total = sides[0].length + sides[1].length;
    await Promise.all([a, b].map((host, side) => host.call('load', sides[side])));
    const carried = async () => {
      const { tx, rx } = await hub.status();
      const packets = [tx, rx].flatMap((way) => Object.values(way.packets)).reduce((x, y) => x + y);
      return [packets, tx.inner_bytes + rx.inner_bytes];
    };
    const rows = [];
    // In the first run the code is cold, and every site sets up its history at once.
    for (const perSecond of [10_000, 10_000, 20_000, 30_000, 40_000]) {
      const seconds = total / perSecond;
      const play = () => Promise.all([a, b].map((host) => host.call('play', seconds)));
      const before = await carried();
      let cpu;
      const pings = await pingsDuring(fleet, async () => (cpu = await cpuDuring(fleet, play)));
      const [packets, inner] = (await carried()).map((count, i) => count - before[i]);
      rows.push([
        perSecond,
        ((packets - 2 * pings.length) / total).toFixed(3),
        ((8 * inner) / seconds / 1e6).toFixed(0),
        cpu.toFixed(0),
        `${median(pings).toFixed(1)}, ${pings[Math.floor(0.99 * pings.length)].toFixed(0)}`,
        residentMb(fleet).toFixed(0),
      ]);
    }
    printTable(
      'A hub whose 1,000 sites replay the captures',
      ['packets a second', 'carried', 'inner Mbit/s', 'CPU, %', 'ping, ms: median, 99%', 'MB'],
      rows,
    );
  });
}
