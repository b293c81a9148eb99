import { randomBytes } from 'node:crypto';
import { protectStandardOutput } from '../capture/output.js';
import { weaknessOf } from '../config/weak-key.js';
import { KEY_BYTES } from '../session/mac.js';
import type { CliCommand } from './command.js';

/** Returns a new key that a gateway accepts, in the form of a key file. */
export function generateKey(): string {
  const key = randomBytes(KEY_BYTES);
  return weaknessOf(key) ? generateKey() : `${key.toString('base64')}\n`;
}

export function define(command: CliCommand): void {
  command
    .summary('make a key, to encrypt a tunnel or let a site roam')
    .description(
      'Print a new key: 32 random bytes, in base64. Give it to both ends of one tunnel, as key or key_file.',
    )
    .examples({ 'a file that only you can read': '(umask 077; ipcomp genkey > branch.key)' })
    .action(() => {
      protectStandardOutput();
      process.stdout.write(generateKey());
    });
}
