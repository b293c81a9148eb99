// npm run bench [-- SUITE...]. docs/reference/performance.md has the method and the current figures.
import { spawnSync } from 'node:child_process';
import { cpus } from 'node:os';
import { DATA } from '../test/support/data.js';
import { ENV } from '../test/support/lab.js';
import { accounting, totals } from './accounting.js';
import { answers } from './answers.js';
import * as auto from './auto.js';
import * as codecs from './codecs.js';
import * as history from './history.js';
import * as hosts from './hosts.js';
import * as hub from './hub.js';
import { idle } from './idle.js';
import { links } from './links.js';
import * as rate from './rate.js';
import { roaming } from './roaming.js';
import { training } from './training.js';
import * as tunnels from './tunnels.js';

const SUITES = {
  ...codecs,
  training,
  ...tunnels,
  ...history,
  answers,
  ...rate,
  ...auto,
  roaming,
  links,
  idle,
  accounting,
  totals,
  ...hosts,
  ...hub,
};
/** These take minutes each, and run only by name. */
const SLOW = [
  'memory',
  'loss',
  'satellite',
  'mqtt',
  'replay',
  'answers',
  'intact',
  'privately',
  'idle',
  'links',
  'accounting',
  'totals',
  'uplink',
  ...Object.keys(auto),
  ...Object.keys(hub),
];
const USUAL = Object.keys(SUITES).filter((name) => !SLOW.includes(name));

function refuse(message) {
  console.error(message);
  process.exit(2);
}

const names = process.argv.length > 2 ? process.argv.slice(2) : USUAL;
if (names.some((name) => !(name in SUITES))) refuse(`the suites are: ${Object.keys(SUITES).join(', ')}`);
if (!DATA) refuse('set IPCOMP_TEST_DATA to a folder that holds the Calgary corpus in calgary/');
for (const tool of names.some(
  (name) =>
    name in tunnels || name in rate || name in hosts || name in hub || ['mqtt', 'accounting'].includes(name),
)
  ? ['iperf3', 'openvpn', 'wg', 'ping']
  : []) {
  if (spawnSync(tool, ['-h'], { env: ENV }).error) refuse(`the tunnel suites need ${tool}`);
}

for (const tool of names.includes('links') ? ['socat', 'nft', 'ping'] : [])
  if (spawnSync(tool, ['-h'], { env: ENV }).error) refuse(`links needs ${tool}`);
if (names.includes('mqtt') && spawnSync('mosquitto_pub', { env: ENV }).error)
  refuse('mqtt needs Mosquitto and its clients');
for (const tool of names.includes('answers') ? ['mosquitto_pub', 'tcpdump', 'curl'] : [])
  if (spawnSync(tool, ['--help'], { env: ENV }).error) refuse(`answers needs ${tool}`);

console.log(`${cpus().length} × ${cpus()[0].model}, Node ${process.versions.node}`);
for (const name of names) await SUITES[name]();
