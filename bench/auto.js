// `rate: auto` on links whose speed changes, and on steady ones.
import { setTimeout as sleep } from 'node:timers/promises';
import { Lab, until } from '../test/support/lab.js';
import { recording, recordingNames } from '../test/support/link-model.js';
import { overRecording } from '../test/support/loaded-link.js';
import { sites, startGateways } from '../test/support/sites.js';
import { median, printTable } from './figures.js';
import { FAR, equip, iperf } from './rig.js';

const SIMULATED_MS = 120_000;
const [WARM_UP_S, LOADED_S] = [3, 40];
const ONE_WAY_MS = 25;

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

/** Four CUBIC streams of random bytes, and a ping beside them. */
async function loaded(rate, { links, loss = 0, both = false, seconds = LOADED_S }) {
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
    await net.router.call('impair', { delay: ONE_WAY_MS, links, loss });
    const pings = async () => {
      await sleep(1000 * WARM_UP_S);
      const { stdout } = await net.a.run('ping', ['-c', 10 * (seconds - 1), '-i0.1', '-W5', FAR.inner]);
      return median([...stdout.matchAll(/time=([\d.]+)/g)].map(([, ms]) => Number(ms)));
    };
    const load = ['--parallel', 4, '--congestion', 'cubic', '--omit', WARM_UP_S, '--time', seconds];
    const [end, pingMs] = await Promise.all([
      iperf(net, FAR.inner, ...load, ...(both ? ['--bidir'] : [])),
      pings(),
    ]);
    return { kbits: end.sum_received.bits_per_second / 1000, addedMs: pingMs - 2 * ONE_WAY_MS };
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

export async function steady() {
  const link = (rate) => ({ rate, bufferBytes: rate / 8 });
  const cases = [
    ['2 Mbit/s', 2e6, { links: [link(2e6)] }],
    ['2 Mbit/s, 2% loss', 2e6, { links: [link(2e6)], loss: 0.02 }],
    ['2 Mbit/s, both ways full', 2e6, { links: [link(2e6), link(2e6)], both: true }],
  ];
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
