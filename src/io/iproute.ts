/** Runs iproute2's `ip`. Arguments never pass through a shell. */
import { execFile } from 'node:child_process';
import { codeOf } from '../errors.js';

/** `ip` is often outside an ordinary user's PATH. */
export const SYSTEM_PATH = `${process.env.PATH}:/usr/sbin:/sbin`;

export function ip(args: readonly string[], input = ''): Promise<string> {
  return new Promise((resolve, reject) => {
    const options = { env: { ...process.env, PATH: SYSTEM_PATH }, maxBuffer: 64 << 20 };
    const child = execFile('ip', args, options, (error, stdout, stderr) => {
      if (error === null) return resolve(stdout);
      if (codeOf(error) === 'ENOENT') {
        return reject(
          new Error('the "ip" command is missing; install iproute2 (Debian: apt install iproute2)'),
        );
      }
      const [, line] = /Command failed -:(\d+)/.exec(stderr) ?? [];
      const command = line ? input.split('\n')[Number(line) - 1] : args.join(' ');
      reject(new Error(`"ip ${command}" failed: ${stderr.split('\n')[0]}`));
    });
    child.stdin?.on('error', () => {}).end(input);
  });
}

/** Runs the commands in one process, and stops at the first that fails. */
export async function ipBatch(version: 4 | 6, commands: readonly string[]): Promise<void> {
  if (commands.length > 0) await ip([`-${version}`, '-batch', '-'], `${commands.join('\n')}\n`);
}

/** Runs all the commands, for tidying up what may already be gone. */
export async function ipBestEffort(version: 4 | 6, commands: readonly string[]): Promise<void> {
  if (commands.length > 0)
    await ip([`-${version}`, '-force', '-batch', '-'], `${commands.join('\n')}\n`).catch(() => {});
}
