// `rate: auto` on links whose speed changes, and on steady ones.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Lab, ROOT, until } from '../test/support/lab.js';
import { recording, recordingNames } from '../test/support/link-model.js';
import { overRecording } from '../test/support/loaded-link.js';
import { INNER, sites, startGateways } from '../test/support/sites.js';
import { median, printTable } from './figures.js';
import { FAR, equip, iperf } from './rig.js';

const SIMULATED_MS = 120_000;
const [WARM_UP_S, LOADED_S] = [3, 40];
const ONE_WAY_MS = 25;
const CROWD = { rate: 2e6, oneWayMs: 12, warmUpS: 20, loadedS: 20 };

/** The real queue and channels, on a simulated clock. */
export function recordings() {
  const rows = recordingNames().map((name) => [50, 600].map((ms) => overRecording(name, ms, SIMULATED_MS)));
  const mean = (i, key) => rows.reduce((total, row) => total + row[i][key], 0) / rows.length;
  const cells = (figures) => figures.map(({ used, waitMs }) => `${used.toFixed(2)}, ${waitMs.toFixed(0)} ms`);
  printTable(
    'The share of the link that is used, and the median wait in its buffer',
    ['recording', 'round trip 50 ms', '600 ms'],
    [
      ...rows.map((row, i) => [recordingNames()[i], ...cells(row)]),
      ['mean', ...cells([0, 1].map((i) => ({ used: mean(i, 'used'), waitMs: mean(i, 'waitMs') })))],
    ],
  );
}

/** The round trips of ten pings a second. */
async function ping(host, to, seconds, from = INNER[4].from) {
  const { stdout } = await host.run('ping', ['-c', 10 * seconds, '-i0.1', '-W5', '-I', from, to]);
  return [...stdout.matchAll(/time=([\d.]+)/g)].map(([, ms]) => Number(ms));
}

/** Four CUBIC streams of random bytes, and a ping beside them. */
async function loaded(rate, { both = false, seconds = LOADED_S, laterOneWayMs, ...faults }) {
  const lab = new Lab();
  try {
    const net = await equip(await sites(lab));
    await net.router.call('impair', { delay: ONE_WAY_MS });
    await startGateways(net, {
      peer: { history: 'full' },
      a: { rate },
      b: { rate: both ? rate : undefined },
    });
    await until(async () => (await net.ga.peer()).history.active);
    await net.router.call('impair', { delay: ONE_WAY_MS, ...faults });
    const reroute = async () => {
      await sleep(1000 * WARM_UP_S);
      await net.router.call('impair', { delay: laterOneWayMs, ...faults });
    };
    const pings = async () => {
      await sleep(1000 * WARM_UP_S);
      return median(await ping(net.a, FAR.inner, seconds - 1));
    };
    const load = ['--parallel', 4, '--congestion', 'cubic', '--omit', WARM_UP_S, '--time', seconds];
    const [end, pingMs] = await Promise.all([
      iperf(net, FAR.inner, ...load, ...(both ? ['--bidir'] : [])),
      pings(),
      laterOneWayMs && reroute(),
    ]);
    return {
      kbits: end.sum_received.bits_per_second / 1000,
      addedMs: pingMs - 2 * (laterOneWayMs ?? ONE_WAY_MS),
    };
  } finally {
    await lab.close();
  }
}

const cell = ({ kbits, addedMs }) => `${kbits.toFixed(0)}, +${addedMs.toFixed(0)} ms`;

export async function varying() {
  const rows = [];
  for (const name of (
    process.env.IPCOMP_BENCH_LINKS ??
    'ATT-LTE-driving-2016.down TMobile-UMTS-driving.down Verizon-EVDO-driving.up'
  ).split(' ')) {
    const { slots } = recording(name);
    const meanRate =
      (12_000 * slots.filter((ms) => ms < 1000 * (WARM_UP_S + LOADED_S)).length) / (WARM_UP_S + LOADED_S);
    const fixed = [0.95, 0.7, 0.45].map((share) => `${Math.round(share * meanRate)}bit`);
    rows.push([
      name,
      ...(
        await Promise.all([undefined, 'auto', ...fixed].map((rate) => loaded(rate, { links: [{ slots }] })))
      ).map(cell),
    ]);
  }
  printTable(
    'Goodput in kbit/s, and the median rise of ping',
    ['recording', 'no `rate`', '`auto`', '95% of the mean', '70%', '45%'],
    rows,
  );
}

const link = (rate) => ({ rate, bufferBytes: rate / 8 });

export const steady = () =>
  compare([
    ['2 Mbit/s', 2e6, { links: [link(2e6)] }],
    ['2 Mbit/s, 2% loss', 2e6, { links: [link(2e6)], loss: 0.02 }],
    ['2 Mbit/s, both ways full', 2e6, { links: [link(2e6), link(2e6)], both: true }],
  ]);

/** Links whose delay changes by itself. */
export const delays = () =>
  compare([
    ['1 Mbit/s, 0 to 100 ms at random each way', 1e6, { links: [link(1e6)], delay: 0, jitter: 100 }],
    ['2 Mbit/s, the round trip rises to 250 ms', 2e6, { links: [link(2e6)], laterOneWayMs: 125 }],
  ]);

async function compare(cases) {
  const rows = [];
  for (const [name, rate, options] of cases) {
    const rates = [undefined, 'auto', `${0.95 * rate}bit`];
    rows.push([
      name,
      ...(await Promise.all(rates.map((each) => loaded(each, { ...options, seconds: 20 })))).map(cell),
    ]);
  }
  printTable(
    'Goodput in kbit/s, and the median rise of ping',
    ['link', 'no `rate`', '`auto`', '95% of the link'],
    rows,
  );
}

/**
 * Host a is a hub, with a stream to each of `busy` sites and a ping to one more. One gateway on host b plays all the
 * sites, and tells them apart by giving the hub another address for each.
 */
async function crowd(busy) {
  const { rate, oneWayMs, warmUpS, loadedS } = CROWD;
  const lab = new Lab();
  try {
    const { a, b, router } = await sites(lab);
    const pairs = Array.from({ length: busy + 1 }, (_, i) => ({
      outer: [`192.0.2.${10 + i}`, `203.0.113.${10 + i}`],
      inner: [`10.1.0.${10 + i}`, `10.2.0.${10 + i}`],
    }));
    const start = async (host, own, via, keys) => {
      for (const { outer } of pairs)
        await host.sh(`ip address add ${outer[own]} dev eth0
          ip route add ${outer[1 - own]} via ${via} src ${outer[own]}`);
      return host.gateway({
        interface: { addresses: pairs.map(({ inner }) => `${inner[own]}/32`) },
        peers: pairs.map(({ outer, inner }, i) => ({
          name: `site${i}`,
          endpoint: outer[1 - own],
          allowed_ips: [inner[1 - own]],
          history: 'full',
          ...keys,
        })),
      });
    };
    await router.call('impair', { delay: oneWayMs });
    const [hub] = await Promise.all([
      start(a, 0, '192.0.2.254', { rate: 'auto' }),
      start(b, 1, '203.0.113.254'),
    ]);
    await until(async () => (await hub.status()).peers.every(({ history }) => history.active));
    await router.call('impair', { delay: oneWayMs, links: [{ rate }] });

    const pingIdle = (seconds) => ping(a, pairs[busy].inner[1], seconds, pairs[busy].inner[0]);
    const streams = (host, ...args) =>
      host.spawn(process.execPath, [join(ROOT, 'test/support/streams.js'), ...args]);
    const idleMs = Math.min(...(await pingIdle(2)));
    const receiver = await streams(b, 'receive', loadedS, warmUpS).says('ready');
    streams(a, 'send', ...pairs.slice(0, busy).map(({ inner }) => inner.join()));
    await sleep(1000 * warmUpS);
    const rises = (await pingIdle(loadedS)).map((ms) => ms - idleMs).sort((x, y) => x - y);
    await receiver.exited;
    const kbits = JSON.parse(receiver.stdout).map((bytes) => (8 * bytes) / loadedS / 1000);
    return [
      busy,
      ...[0.5, 0.95].map((share) => `+${rises[Math.floor(share * rises.length)].toFixed(0)} ms`),
      kbits.reduce((total, each) => total + each).toFixed(0),
      `${Math.min(...kbits).toFixed(0)} to ${Math.max(...kbits).toFixed(0)}`,
    ];
  } finally {
    await lab.close();
  }
}

export async function crowded() {
  printTable(
    "A hub on 2 Mbit/s: the rise of an idle site's ping, and goodput in kbit/s",
    ['busy sites', 'median', '95th percentile', 'in all', 'each site'],
    [await crowd(8), await crowd(50)],
  );
}
