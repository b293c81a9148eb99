// Whether `analyze` agrees with a live tunnel, for programs that wait for their answers. Each is captured at the
// client with no tunnel, and then does the same work through encrypting gateways, at a round trip of 100 ms.
import { execFile } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { cut, reading, seeded } from '../test/support/data.js';
import { encrypted } from '../test/support/encryption.js';
import { CLI, Lab, until } from '../test/support/lab.js';
import { INNER, OUTER, sites, startGateways } from '../test/support/sites.js';
import { printTable } from './figures.js';

const PROGRAMS = fileURLToPath(new URL('programs.js', import.meta.url));
const HOLDS = ['0', 'auto', '20ms'];
const ONE_WAY_MS = 50;
/** Long enough for the last acknowledgements to cross. */
const SETTLE_MS = 600;

const poll =
  (...args) =>
  ({ a }, host) =>
    a.sh(`'${process.execPath}' '${PROGRAMS}' poll ${host} ${args.join(' ')}`);

/** 20 clients each publish twice a second, and have each message acknowledged. */
async function publish({ a }, host) {
  const random = seeded(1);
  const client = async (_, i) => {
    await sleep(500 * random());
    const { child, exited } = a.spawn('mosquitto_pub', ['-h', host, '-q', '1', '-t', `site/${i}`, '-l']);
    const began = performance.now();
    for (let n = 0; n < 20; n++) {
      await sleep(began + 500 * (n + 1) - performance.now());
      child.stdin.write(`${String(reading(20 * i + n)).trim()}\n`);
    }
    child.stdin.end();
    await exited;
  };
  await Promise.all(Array.from({ length: 20 }, client));
}

const curl =
  (pages, flags = '') =>
  ({ a }, host) =>
    a.sh(`curl -sSf --noproxy '*' ${flags} 'http://${host}/pages/[1-${pages}]' > /dev/null`);

const WORKLOADS = [
  { name: 'Modbus, one client', run: poll(1, 100) },
  // Under a hold these fall into step, and when they do is chance. A short run is mostly that chance, live too.
  { name: 'Modbus, 8 clients, 80 polls each', run: poll(8, 80) },
  { name: 'Modbus, 8 clients, 600 polls each', run: poll(8, 600) },
  { name: 'Modbus, 8 clients, each every 250 ms', run: poll(8, 40, 250) },
  { name: 'MQTT, 20 clients', run: publish },
  { name: 'HTTP, one connection', run: curl(80) },
  { name: 'HTTP, a connection for each request', run: curl(40, "-H 'Connection: close'") },
  { name: 'HTTP, 4 connections', run: curl(120, '--parallel --parallel-immediate --parallel-max 4') },
  { name: 'Modbus, one client, captured on a LAN', run: poll(1, 100), capturedAtMs: 0 },
];

async function capture(net, { run, capturedAtMs = ONE_WAY_MS }) {
  const file = net.lab.file('capture.pcap', '');
  await net.router.call('impair', { delay: capturedAtMs });
  const tcpdump = net.a.spawn('tcpdump', ['-Z', 'root', '-U', '-i', 'eth0', '-w', file, 'tcp']);
  await tcpdump.says('listening');
  await run(net, OUTER[4].to);
  await sleep(1000 + SETTLE_MS); // tcpdump takes its packets from the kernel once a second
  await tcpdump.stop();
  return file;
}

async function analyzed(file, hold) {
  const args = [CLI, 'analyze', file, '--json', '--encrypt', '--hold', hold];
  const { results } = JSON.parse((await promisify(execFile)(process.execPath, args)).stdout);
  return results.findLast(({ codec, history }) => codec === 'deflate' && history === 'full');
}

async function live(net, { run }, hold) {
  await net.router.call('impair', { delay: ONE_WAY_MS });
  const peer = { ...encrypted(), history: 'full', hold };
  const { ga, gb } = await startGateways(net, { peer, b: { endpoint: undefined } });
  const peers = () => Promise.all([ga.peer(), gb.peer()]);
  await until(async () => (await peers()).every(({ history }) => history.active));
  await sleep(SETTLE_MS);
  const before = await peers();
  await run(net, INNER[4].to);
  await sleep(SETTLE_MS);
  const after = await peers();
  await Promise.all([ga.process.stop(), gb.process.stop(), net.router.call('take', 'wire')]);
  const sent = (key) => after.reduce((total, { tx }, i) => total + tx[key] - before[i].tx[key], 0);
  return { wire_bytes: sent('wire_bytes'), ratio: sent('inner_bytes') / sent('wire_bytes') };
}

/** Returns the capture's file, and the live tunnel's figures for each hold. */
async function measure(lab, workload) {
  const net = await sites(lab);
  const conf = lab.file('mosquitto.conf', 'listener 1883\nallow_anonymous true\nuser root\n');
  await net.b.spawn('mosquitto', ['-c', conf]).says('running');
  await net.b.spawn(process.execPath, [PROGRAMS, 'servers']).says('listening');
  const file = await capture(net, workload);
  const tunnels = [];
  for (const hold of HOLDS) tunnels.push(await live(net, workload, hold));
  return { file, tunnels };
}

async function rowOf({ name }, { file, tunnels }) {
  const cells = [];
  for (const [i, { ratio, wire_bytes: wireBytes }] of tunnels.entries()) {
    const predicted = await analyzed(file, HOLDS[i]);
    const error = 100 * (predicted.wire_bytes / wireBytes - 1);
    cells.push(`${predicted.ratio.toFixed(2)}; ${ratio.toFixed(2)}; ${error.toFixed(1)}%`);
  }
  return [name, ...cells];
}

export async function answers() {
  const rows = [];
  // The links are mostly idle, so several run at a time. `analyze` is not, so it waits for them.
  for (const some of cut(WORKLOADS, 5)) {
    const labs = some.map(() => new Lab());
    try {
      const measured = await Promise.all(some.map((workload, i) => measure(labs[i], workload)));
      for (const [i, workload] of some.entries()) rows.push(await rowOf(workload, measured[i]));
    } finally {
      await Promise.all(labs.map((lab) => lab.close()));
    }
  }
  printTable(
    "analyze's ratio; the live tunnel's; and by how much analyze's wire bytes exceed the live ones",
    ['programs', ...HOLDS.map((hold) => `hold ${hold}`)],
    rows,
  );
}
