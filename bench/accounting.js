// What `ipcomp usage` and quotas cost: speed, and the size of a large hub's totals.
import { readFileSync, readdirSync } from 'node:fs';
import { dayOf } from '#gateway/billing/period.js';
import { Totals } from '#gateway/billing/totals.js';
import { ROUNDS, meanAndError, printTable } from './figures.js';
import { config, ours, smallPackets, through, withRig } from './rig.js';

const PEERS = 1000;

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

function yearOfTotals() {
  const heap = () => (globalThis.gc(), process.memoryUsage().heapUsed);
  const before = heap();
  const totals = new Totals(new Date(0).toISOString());
  const { breakdowns } = totals;
  breakdowns.setPeerCount(PEERS);
  for (let ago = 365; ago > 0; ago--) {
    const day = dayOf(Date.now() - ago * 86_400_000);
    for (let peer = 0; peer < PEERS; peer++) {
      totals.add(day, `site-${peer}`, [91_234_567, 41_234_567, 191_234_567, 81_234_567]);
      const { hosts, services } = breakdowns.open(`site-${peer}`, `${day.slice(0, 8)}01`, 1);
      for (let i = 0; i < 20; i++) {
        breakdowns.add(hosts, `10.${peer >> 8}.${peer & 255}.${i}`, 9_123_456, 4_123_456);
        breakdowns.add(services, `tcp/${8000 + i}`, 9_123_456, 4_123_456);
      }
    }
  }
  const fileBytes = totals.format().length;
  return [(fileBytes / 1e6).toFixed(1), ((heap() - before) / 1e6).toFixed(0), totals.byDay.size];
}

export async function accounting() {
  printTable(
    'The totals of 1,000 peers after a year',
    ['file, MB', 'memory, MB', 'days kept'],
    [yearOfTotals()],
  );
  printTable(
    '64-byte packets with state_dir and a quota at both ends, over the same without',
    ['speed', 'CPU time for a packet'],
    [await withRig((one) => withRig((other) => cost([one, other])))],
  );
}
