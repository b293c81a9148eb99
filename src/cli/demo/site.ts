/** One end of the live demo, run inside its namespace: `near` leads, `far` serves, `trial` tests the kernel. */
import { type ChildProcess, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { messageOf } from '../../errors.js';
import { ipBatch } from './iproute.js';
import { openTun } from '../../io/tun.js';
import { ETHERNET_BYTES, FAR, NEAR, measure, pingBeside, sendReadings, serve } from './loads.js';
import { LINK_MBITS, RATE, type Step } from './plan.js';

const CLI = fileURLToPath(new URL('../main.js', import.meta.url));
const PACED = `--rate ${RATE} --overhead ${ETHERNET_BYTES}`;
const ENCRYPTED = '--carrier udp --encrypt true';

function shape(device: string): void {
  const queue = ['tbf', 'rate', `${LINK_MBITS}mbit`, 'burst', '4k', 'latency', '1s'];
  execFileSync('tc', ['qdisc', 'add', 'dev', device, 'root', ...queue], { stdio: 'pipe' });
}

/** With one segment to a packet, the device's counters are those of a real wire. */
function joinLink(end: number): void {
  ipBatch([
    'link set lo up',
    `address add 192.0.2.${end}/24 dev link${end}`,
    `link set link${end} gso_max_segs 1 up`,
  ]);
  shape(`link${end}`);
}

let gateway: ChildProcess | undefined;

async function restartGateway(end: number, settings: string): Promise<void> {
  if (gateway?.kill()) await once(gateway, 'exit');
  const other = NEAR + FAR - end;
  const flags = `--addresses 198.51.100.${end}/24 --endpoint 192.0.2.${other} --allowed-ips 198.51.100.${other}`;
  const args = [CLI, 'run', ...flags.split(' '), ...settings.split(' ')];
  const env = { ...process.env, IPCOMP_KEY: settings.includes(ENCRYPTED) ? process.env.DEMO_KEY : undefined };
  const child = (gateway = spawn(process.execPath, args, { env, stdio: ['ignore', 'ignore', 'pipe'] }));
  let last = '';
  for await (last of createInterface(child.stderr))
    if (last.includes('the gateway is up')) return void child.stderr.resume();
  throw new Error(`a gateway did not start: ${last}`);
}

/** The gateways' flags for a step; undefined if it uses the bare link. */
function settingsOf(step: Step): string | undefined {
  const carrier = step.encrypt ? ENCRYPTED : '--carrier ip';
  switch (step.kind) {
    case 'fetch':
      return step.codec && `${carrier} --codec ${step.codec} ${PACED}`;
    case 'readings':
      return `${carrier} --history ${step.history} --hold ${step.holdMs}ms`;
    case 'pings':
      if (step.rate === 'auto') return `${carrier} --history full --rate auto`;
      return `${carrier} --codec deflate${step.rate === RATE ? ` ${PACED}` : ''}`;
  }
}

async function near(steps: readonly Step[]): Promise<void> {
  const far = spawn('unshare', ['--net', process.execPath, process.argv[1], 'far'], {
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  const answers = createInterface(far.stdout)[Symbol.asyncIterator]();
  const tell = async (command: string): Promise<void> => {
    far.stdin.write(`${command}\n`);
    if ((await answers.next()).done) throw new Error('the far end stopped');
  };
  await tell('hello');
  ipBatch([`link add link${NEAR} type veth peer name link${FAR} netns ${far.pid}`]);
  joinLink(NEAR);
  await tell('join');
  let running = '';
  for (const step of steps) {
    const settings = settingsOf(step);
    if (settings && settings !== running) {
      await Promise.all([restartGateway(NEAR, settings), tell(settings)]);
      running = settings;
    }
    const result =
      step.kind === 'fetch'
        ? measure(step)
        : step.kind === 'pings'
          ? pingBeside(step)
          : sendReadings(() => tell('check'));
    console.log(JSON.stringify(await result));
  }
}

async function far(): Promise<void> {
  const checkReadings = await serve();
  for await (const command of createInterface(process.stdin)) {
    if (command === 'join') joinLink(FAR);
    else if (command === 'check') await checkReadings();
    else if (command !== 'hello') await restartGateway(FAR, command);
    console.log('done');
  }
}

function trial(): void {
  openTun('trial', 1, false);
  ipBatch(['link add link1 type veth peer name link2']);
  shape('link1');
}

const role = process.argv[2];
// Standard input closes when the demo's process ends. We are PID 1, so our exit kills all the others.
if (role === 'near') process.stdin.on('end', () => process.exit(1)).resume();
try {
  if (role === 'trial') trial();
  else await (role === 'near' ? near(JSON.parse(process.argv[3]) as Step[]) : far());
  process.exit(0);
} catch (error) {
  console.error(messageOf(error));
  process.exit(1);
}
