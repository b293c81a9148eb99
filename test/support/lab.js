// Hosts in network namespaces of their own, for tests and benchmarks. The namespaces have no names: each
// lasts as long as its processes, which `close` ends. Without root, all are inside one user namespace.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { stringify } from 'yaml';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const SHIPPED_CLI = join(ROOT, 'dist/cli/main.js');
/** The same code, and quicker to start where bundle.js has been at work. */
export const CLI = process.env.IPCOMP_TEST_CLI ?? SHIPPED_CLI;
const AGENT = join(ROOT, 'test/support/agent.js');
export const ENV = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
if (process.env.IPCOMP_TEST_PRELOAD) delete ENV.LD_PRELOAD; // PRELOAD gives it to those that need it
/** For programs that use no TLS. Node would parse these certificates at every start. */
export const NO_CERTIFICATES = { NODE_EXTRA_CA_CERTS: undefined };
const AS_ROOT = process.getuid?.() === 0 ? [] : ['--user', '--map-root-user'];

/** IPCOMP_TEST_FAST_PATHS=off runs every gateway without offloads and libdeflate. */
export const FAST_PATHS = process.env.IPCOMP_TEST_FAST_PATHS !== 'off';

/** For `env`, before a program that loads the addon. scripts/asan sets it. */
const PRELOAD = process.env.IPCOMP_TEST_PRELOAD ? [`LD_PRELOAD=${process.env.IPCOMP_TEST_PRELOAD}`] : [];

export function canMakeLabs() {
  return (
    spawnSync('unshare', [...AS_ROOT, '--net', 'ip', 'tuntap', 'add', 'mode', 'tun'], { env: ENV }).status ===
    0
  );
}

/**
 * Whether links merge what they receive, as real cards do. IPCOMP_TEST_GRO=off leaves veth as it comes. The root of
 * a user namespace may not set the timeout that this needs.
 */
export const GRO =
  process.env.IPCOMP_TEST_GRO !== 'off' &&
  AS_ROOT.length === 0 &&
  (Boolean(process.env.CI) || spawnSync('ethtool', ['--version'], { env: ENV }).status === 0);

// A veth merges only what its other end sends with TSO off, and only if it waits a moment for more.
const groOn = (device) => `ethtool -K ${device} tso off gro on
  unshare --mount sh -ec 'mount -t sysfs sysfs /sys; echo 50000 > /sys/class/net/${device}/gro_flush_timeout'`;

/** Returns the first truthy result of `check`. */
export async function until(check, what = String(check), timeoutMs = 20_000) {
  const began = Date.now();
  // A look may cost a process or a request, so a long wait looks less often.
  const pause = () => sleep(Math.min(Math.max((Date.now() - began) / 10, 20), 200));
  // It looks once more when the time is up, since this thread may have been too busy to see what came.
  for (let late = false; ; await pause()) {
    const result = await check();
    if (result) return result;
    if (late) break;
    late = Date.now() - began >= timeoutMs;
  }
  throw new Error(`timed out waiting for ${typeof what === 'function' ? what() : what}`);
}

/** With IPCOMP_TEST_JITTER_MS, waits up to that long, so that a step may fall anywhere in a gateway's second. */
export async function jitter() {
  const maxMs = Number(process.env.IPCOMP_TEST_JITTER_MS ?? 0);
  if (maxMs > 0) await sleep(Math.random() * maxMs);
}

class Process {
  stdout = '';
  stderr = '';

  constructor(child) {
    this.child = child;
    this.exited = new Promise((resolve) =>
      child.on('close', (code, signal) => resolve((this.code = code ?? signal))),
    );
    for (const name of ['stdout', 'stderr'])
      child[name]?.on('data', (data) => (this[name] = (this[name] + data).slice(-(4 << 20))));
    child.stdin?.on('error', () => {});
  }

  /** Waits until the output has the text, after the first `skip` characters of standard error. */
  async says(text, { skip = 0, timeoutMs } = {}) {
    const output = () => this.stdout + this.stderr.slice(skip);
    const what = () =>
      `"${text}" from ${this.child.spawnargs.join(' ')}, which said:\n${output().slice(-3000)}`;
    await until(() => output().includes(text) || this.code !== undefined, what, timeoutMs);
    if (!output().includes(text)) throw new Error(`no ${what()}`);
    return this;
  }

  stop(signal = 'SIGTERM') {
    this.child.kill(signal);
    return this.exited;
  }
}

class Host {
  calls = new Map();
  nextId = 0;

  constructor(lab) {
    this.lab = lab;
    const options = { stdio: ['ignore', 'inherit', 'inherit', 'ipc'], serialization: 'advanced' };
    const command = ['--net', '--mount', 'env', ...PRELOAD, process.execPath, AGENT];
    const [first] = lab.hosts;
    this.agent = first
      ? lab.spawn('nsenter', [...first.entry(), 'unshare', ...command], options)
      : lab.spawn('unshare', [...AS_ROOT, ...command], options);
    this.agent.child.on('message', ({ id, result, error }) => this.calls.get(id)(result, error));
    this.pid = this.agent.child.pid;
  }

  entry(...namespaces) {
    return [
      '--target',
      String(this.pid),
      ...(AS_ROOT.length > 0 ? ['--user', '--preserve-credentials'] : []),
      ...namespaces,
    ];
  }

  /** Runs one of agent.js's operations. */
  call(name, ...args) {
    const id = this.nextId++;
    this.agent.child.send({ id, name, args });
    return new Promise((resolve, reject) =>
      this.calls.set(id, (result, error) => (error ? reject(new Error(error)) : resolve(result))),
    );
  }

  /** Waits until the agent has kept `count` wanted things under a name, and returns all of those that it has. */
  async collect(name, count, wanted = () => true) {
    const items = [];
    await until(
      async () => items.push(...(await this.call('take', name)).filter(wanted)) >= count,
      () => `${count} of ${name}, with ${items.length}`,
    );
    return items;
  }

  spawn(command, args = [], options = {}) {
    const preload = [command, ...args].join(' ').includes(process.execPath) ? PRELOAD : [];
    return this.lab.spawn(
      'nsenter',
      [
        ...this.entry('--net', '--mount'),
        'env',
        '-C',
        options.cwd ?? this.lab.folder,
        ...preload,
        command,
        ...args,
      ],
      options,
    );
  }

  async run(command, args, options) {
    const child = this.spawn(command, args, options);
    child.child.stdin.end();
    await child.exited;
    return child;
  }

  /** Runs a script, and fails if any of its commands does. */
  async sh(script, options) {
    const { code, stdout, stderr } = await this.run('sh', ['-ec', script], options);
    if (code !== 0) throw new Error(`${script}\nexited with ${code}: ${stderr}${stdout.slice(-2000)}`);
    return stdout;
  }

  async ipcomp(...args) {
    await jitter();
    return this.run(process.execPath, [CLI, ...args]);
  }

  /** `cli` is the command to run, for a gateway of another release. */
  async gateway(config, cli = CLI, timeoutMs) {
    return new Gateway(this, config, cli).start(timeoutMs);
  }
}

class Gateway {
  constructor(host, config, cli) {
    this.cli = cli;
    this.host = host;
    this.file = join(host.lab.folder, `gateway-${host.lab.nextId++}.yaml`);
    this.write(config);
  }

  write(config) {
    if (typeof config === 'string') return writeFileSync(this.file, config);
    this.config = config;
    const slow = FAST_PATHS
      ? {}
      : { deflate_library: 'zlib', interface: { offloads: false, ...config.interface } };
    writeFileSync(this.file, stringify({ ...config, ...slow }, { aliasDuplicateObjects: false }));
  }

  async start(timeoutMs) {
    await jitter();
    this.process = this.host.spawn(process.execPath, [this.cli, 'run', '-c', this.file]);
    await this.process.says('the gateway is up', { timeoutMs });
    await jitter();
    return this;
  }

  /** Without `config`, the file stays as it is. */
  async reload(config, expected = 'reloaded the configuration') {
    const skip = this.process.stderr.length;
    if (config !== undefined) this.write(config);
    this.process.child.kill('SIGHUP');
    await this.process.says(expected, { skip });
    await jitter();
  }

  /** Reloads with these keys changed in the first peer. */
  change(keys) {
    return this.reload({
      ...this.config,
      peers: this.config.peers.with(0, { ...this.config.peers[0], ...keys }),
    });
  }

  get log() {
    return this.process.stderr
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line).msg)
      .join('\n');
  }

  get(path, options) {
    return this.host.call('get', `http://127.0.0.1:10108${path}`, options);
  }

  async status() {
    return JSON.parse((await this.get('/status')).body);
  }

  async peer(index = 0) {
    return (await this.status()).peers[index];
  }

  async residentBytes() {
    return Number(/^process_resident_memory_bytes (\d+)/m.exec((await this.get('/metrics')).body)[1]);
  }
}

export class Lab {
  hosts = [];
  processes = [];
  nextId = 0;
  folder = mkdtempSync(join(tmpdir(), 'ipcomp-'));

  spawn(command, args, options) {
    const child = new Process(spawn(command, args, { env: { ...ENV, ...NO_CERTIFICATES }, ...options }));
    this.processes.push(child);
    return child;
  }

  async host() {
    const host = new Host(this);
    await host.call('ready');
    this.hosts.push(host);
    await host.sh(`ip link set lo up; cd /proc/sys/net
      echo 1 > ipv4/ip_forward; echo 1 > ipv6/conf/all/forwarding; echo 0 > ipv6/conf/default/accept_dad
      echo 0 > ipv4/conf/all/rp_filter; echo 0 > ipv4/conf/default/rp_filter`);
    return host;
  }

  /** Joins two hosts with a veth pair. Each end is a host, a device name, and its addresses. */
  async link(...ends) {
    const [[a, aName], [b, bName]] = ends;
    await a.sh(`ip link add name ${aName} type veth peer name ${bName} netns ${b.pid}`);
    for (const [host, name, ...addresses] of ends) {
      await host.sh(
        [
          ...addresses.map((address) => `ip address add ${address} dev ${name}`),
          ...(GRO ? [groOn(name)] : []),
          `ip link set dev ${name} up`,
        ].join('\n'),
      );
    }
    // Until the kernel notices the carrier, it drops what is sent.
    for (const [host, name] of ends)
      await until(async () => (await host.sh(`ip link show dev ${name}`)).includes('state UP'));
  }

  file(name, content) {
    writeFileSync(join(this.folder, name), content);
    return join(this.folder, name);
  }

  async close() {
    const running = this.processes.filter(
      ({ child }) => child.exitCode === null && child.signalCode === null && child.pid,
    );
    await Promise.all(running.map(({ child }) => child.kill('SIGKILL') && once(child, 'exit')));
    rmSync(this.folder, { recursive: true, force: true });
  }
}
