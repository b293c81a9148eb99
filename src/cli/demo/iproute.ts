/** Runs iproute2's `ip`. Arguments never pass through a shell. */
import { type SpawnSyncReturns, spawnSync } from 'node:child_process';
import { codeOf } from '../../errors.js';

/** `ip` is often outside an ordinary user's PATH. */
export const SYSTEM_PATH = `${process.env.PATH}:/usr/sbin:/sbin`;

const REMEDY = 'install iproute2 (Debian: apt install iproute2; Alpine: apk add iproute2)';

function run(args: string[], input = ''): SpawnSyncReturns<string> {
  return spawnSync('ip', args, { input, encoding: 'utf8', env: { ...process.env, PATH: SYSTEM_PATH } });
}

/** Runs the commands in one process, and stops at the first that fails. Returns what they print. */
export function ipBatch(commands: readonly string[], ...flags: string[]): string {
  const { status, error, stdout, stderr } = run([...flags, '-batch', '-'], `${commands.join('\n')}\n`);
  if (status === 0) return stdout;
  if (codeOf(error) === 'ENOENT') throw new Error(`the "ip" command is missing; ${REMEDY}`);
  if (error && status === null) throw error;

  const [reason] = stderr.split('\n');
  const line = /Command failed -:(\d+)/.exec(stderr)?.[1];
  if (line) throw new Error(`"ip ${commands[Number(line) - 1]}" failed: ${reason}`);
  if (run(['-V']).stdout.includes('iproute2')) throw new Error(`"ip" failed: ${reason}`);
  const whose = stderr.includes('BusyBox') ? "BusyBox's, and " : '';
  throw new Error(`the "ip" command is ${whose}not iproute2's; ${REMEDY}`);
}
