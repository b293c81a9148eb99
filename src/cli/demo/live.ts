/**
 * The demo with a real kernel.
 *
 *     client ─ gateway ─ 192.0.2.1 ══ slow veth ══ 192.0.2.2 ─ gateway ─ web server
 *              198.51.100.1                                    198.51.100.2
 *
 * The namespaces have no names, and every process is in one PID namespace that dies with us. So however
 * the demo ends, nothing is left behind.
 */
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { codeOf, messageOf } from '../../errors.js';
import { SYSTEM_PATH } from './iproute.js';
import { generateKey } from '../genkey.js';
import type { Step } from './plan.js';

const SITE = fileURLToPath(new URL('./site.js', import.meta.url));
const TIMEOUT_MS = 90_000;

function inNamespaces(...roleAndArguments: string[]): string[] {
  const asRoot = process.getuid?.() === 0 ? [] : ['--user', '--map-root-user'];
  return [...asRoot, '--net', '--pid', '--fork', '--kill-child', process.execPath, SITE, ...roleAndArguments];
}

/** The user's own IPCOMP_ variables are not for these gateways. */
const env = { PATH: SYSTEM_PATH };

/** Returns the reason why the live demo cannot run here, if there is one. */
export async function whyUnavailable(): Promise<string | undefined> {
  if (process.platform !== 'linux') return 'a TUN device needs Linux';
  try {
    await promisify(execFile)('unshare', inNamespaces('trial'), { env, timeout: TIMEOUT_MS });
    return undefined;
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return 'the "unshare" command is missing';
    return (error as { stderr?: string }).stderr?.trim().split('\n')[0] || messageOf(error);
  }
}

/** Returns a result for each step. `announce` is called as each step begins. */
export async function live(steps: readonly Step[], announce: (step: number) => void): Promise<unknown[]> {
  const site = spawn('unshare', inNamespaces('near', JSON.stringify(steps)), {
    env: { ...env, DEMO_KEY: generateKey() },
    stdio: ['pipe', 'pipe', 'inherit'],
    timeout: TIMEOUT_MS,
    killSignal: 'SIGKILL',
  });
  const closed = once(site, 'close');
  const results: unknown[] = [];
  announce(0);
  for await (const line of createInterface(site.stdout)) {
    results.push(JSON.parse(line));
    if (results.length < steps.length) announce(results.length);
  }
  await closed;
  if (results.length < steps.length)
    throw new Error('the demo did not finish; "ipcomp demo --in-memory" needs nothing of the kernel');
  return results;
}
