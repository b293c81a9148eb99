// What `ipcomp usage` and quotas cost: speed, and the size of a large hub's totals.
import { mkdtempSync, readFileSync, readdirSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { addDays, formatPeriod, periodOn } from '#gateway/billing/period.js';
import { rowOf } from '#gateway/billing/row.js';
import { Store } from '#gateway/billing/store.js';
import { usageReport } from '#gateway/billing/usage-report.js';
import { atOnce } from '#gateway/slices.js';
import { DiskFolder } from '#gateway/gateway/state-folder.js';
import { ROUNDS, meanAndError, printTable } from './figures.js';
import { config, ours, smallPackets, through, withRig } from './rig.js';

const PEERS = 10_000;
const TODAY = '2026-03-28';

/** `state_dir` turns on the totals and the counts by host and service. The quota is never reached. */
const counting = (end) =>
  config(end, { state_dir: `state-${end}`, peer: { quota: { bytes: '100000GB', then: 'stop' } } });

function cpuNanoseconds({ child: { pid } }) {
  const of = (task) => Number(readFileSync(`/proc/${pid}/task/${task}/schedstat`, 'utf8').split(' ')[0]);
  return readdirSync(`/proc/${pid}/task`).reduce((total, task) => total + of(task), 0);
}

/** The speed of a flood of 64-byte packets, and the CPU time that the two gateways take for each byte that arrives. */
async function speedAndCpu(rig, running) {
  const read = async () => {
    const { rx } = await running.gateways[1].status();
    const [near, far] = running.processes.map(cpuNanoseconds);
    return { cpu: near + far, bytes: rx.inner_bytes };
  };
  await smallPackets(rig, running); // so that the code is compiled
  const before = await read();
  const speed = await smallPackets(rig, running);
  const after = await read();
  return { speed, cpu: (after.cpu - before.cpu) / (after.bytes - before.bytes) };
}

/**
 * A shared machine's speed drifts by more than this cost. So two tunnels carry the load at the same time, one with
 * accounting and one without, and change places every round.
 */
async function cost(rigs) {
  const rounds = [];
  for (let round = 0; round < ROUNDS; round++, rigs.reverse())
    rounds.push(
      await Promise.all([config, counting].map((each, i) => through(rigs[i], ours({}, each), speedAndCpu)())),
    );
  return ['speed', 'cpu'].map((key) =>
    meanAndError(rounds.map(([without, counted]) => counted[key] / without[key])),
  );
}

/** Stores 14 months, a day at a time, and reads the last 13 back. */
async function monthsOfTotals(path) {
  const memory = () => (globalThis.gc(), process.memoryUsage().heapUsed + process.memoryUsage().arrayBuffers);
  const open = () =>
    new Store({ device: 'ipcomp0', folder: new DiskFolder(path) }, Date.now(), console.error);
  const before = memory();
  const store = open();
  const row = rowOf([91_234_567, 41_234_567, 191_234_567, 81_234_567, 234_567, 0, 122_469_134, 301_234_567]);
  for (let day = '2025-02-01'; day <= TODAY; day = addDays(day, 1)) {
    for (let i = 0; i < PEERS; i++) {
      const peer = `site-${i}`;
      store.totals.add(day, peer, row);
      for (let n = 0; n < 8 && day.endsWith('28'); n++)
        for (const [kind, name] of Object.entries({
          hosts: `10.${i >> 8}.${i & 255}.${n}`,
          services: `tcp/${n}`,
        }))
          store.totals.addUsage(
            day,
            { peer, kind, name, innerBytes: 9_123_456, wireBytes: 4_123_456 },
            PEERS,
          );
    }
    await store.save({ time: Date.parse(day), day });
  }
  const memoryBytes = memory() - before;
  const fileBytes = readdirSync(path).reduce((total, name) => total + statSync(join(path, name)).size, 0);
  const months = Array.from({ length: 13 }, (_, i) => {
    const [began, period] = [performance.now(), formatPeriod(periodOn(TODAY) - 1 - i)];
    const { total, to } = atOnce(usageReport(open().totals, new Map(), { period }, TODAY));
    const isRight = total.wire_bytes === PEERS * Number(to.slice(8)) * (row[1] + row[3]);
    return { isRight, ms: performance.now() - began };
  });
  const seconds = Math.max(...months.map(({ ms }) => ms)) / 1000;
  const right = months.filter(({ isRight }) => isRight).length;
  return [(fileBytes / 1e6).toFixed(0), (memoryBytes / 1e6).toFixed(0), right, seconds.toFixed(1)];
}

export async function totals() {
  const path = mkdtempSync(join(tmpdir(), 'ipcomp-totals-'));
  try {
    printTable(
      'The totals of 10,000 peers after 14 months',
      ['files, MB', 'memory, MB', 'months of 13 that add up', 'to read one, s'],
      [await monthsOfTotals(path)],
    );
  } finally {
    rmSync(path, { recursive: true });
  }
}

export async function accounting() {
  printTable(
    '64-byte packets with state_dir and a quota at both ends, over the same without',
    ['speed', 'CPU time for a packet'],
    [await withRig((one) => withRig((other) => cost([one, other])))],
  );
}
