/** Runs iproute2's `ip`. Arguments never pass through a shell. */
import { execFile } from 'node:child_process';
import { codeOf } from '../../errors.js';
import type { IpVersion } from '../../wire/address.js';

/** `ip` is often outside an ordinary user's PATH. */
export const SYSTEM_PATH = `${process.env.PATH}:/usr/sbin:/sbin`;

/** There is no `ip`, or it is some other program of that name. */
class NoIproute2 extends Error {
  static readonly remedy = 'install iproute2 (Debian: apt install iproute2; Alpine: apk add iproute2)';

  constructor(readonly what: string) {
    super(`${what}; ${NoIproute2.remedy}`);
  }
}

interface Failure {
  readonly command: string;
  readonly message: string;
}

function run(args: string[], input = ''): Promise<{ ok: boolean; stdout: string; stderr: string }> {
  return new Promise((resolve, reject) => {
    const options = { env: { ...process.env, PATH: SYSTEM_PATH }, maxBuffer: 64 << 20 };
    const child = execFile('ip', args, options, (error, stdout, stderr) => {
      if (codeOf(error) === 'ENOENT') reject(new NoIproute2('the "ip" command is missing'));
      else resolve({ ok: error === null, stdout, stderr: stderr || (error?.message ?? '') });
    });
    child.stdin?.on('error', () => {}).end(input);
  });
}

async function batch(
  flags: string[],
  commands: readonly string[],
): Promise<{ stdout: string; failures: Failure[] }> {
  if (commands.length === 0) return { stdout: '', failures: [] };
  const { ok, stdout, stderr } = await run([...flags, '-batch', '-'], `${commands.join('\n')}\n`);
  const failures = [...stderr.matchAll(/([^]*?)Command failed -:(\d+)\n/g)].map(([, output, line]) => ({
    command: commands[Number(line) - 1],
    message: output.split('\n')[0],
  }));
  if (ok || failures.length > 0) return { stdout, failures };
  if ((await run(['-V'])).stdout.includes('iproute2'))
    throw new Error(`"ip" failed: ${stderr.split('\n')[0]}`);
  throw new NoIproute2(
    `the "ip" command is ${stderr.includes('BusyBox') ? "BusyBox's, and " : ''}not iproute2's`,
  );
}

function explainFailure({ command, message }: Failure): string {
  return `"ip ${command}" failed: ${message}`;
}

async function batchOrThrow(flags: string[], commands: readonly string[]): Promise<string> {
  const { stdout, failures } = await batch(flags, commands);
  if (failures.length > 0) throw new Error(explainFailure(failures[0]));
  return stdout;
}

/** Runs the commands in one process, and stops at the first that fails. Returns what they print. */
export function ipBatch(version: IpVersion, commands: readonly string[]): Promise<string> {
  return batchOrThrow([`-${version}`], commands);
}

/** Runs the commands with `-json`, and returns the parsed output of each. */
export async function ipJson(commands: readonly string[], ...flags: string[]): Promise<unknown[]> {
  const lines = (await batchOrThrow(['-json', ...flags], commands)).trim().split('\n');
  return lines.map((line): unknown => JSON.parse(line));
}
