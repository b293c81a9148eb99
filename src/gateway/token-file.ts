/** Keeps in `state_dir` the token for scripts, which outlasts a restart. */
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { isToken, newToken } from '../monitor/access.js';
import { READ_IN_PLACE, replaceDurably } from './durable.js';

const MAX_FILE_BYTES = 256;
const OPEN_TO_OTHERS = 0o077;

/** Returns the stored token, or stores a new one. A token that another user may have chosen or read is replaced. */
export async function keepToken(stateDir: string, device: string): Promise<string> {
  const path = join(stateDir, `token-${device}`);
  const stored = await read(path).catch(() => undefined);
  if (stored !== undefined && isToken(stored)) return stored;
  const token = newToken();
  await replaceDurably(path, `${token}\n`);
  return token;
}

async function read(path: string): Promise<string | undefined> {
  const file = await open(path, READ_IN_PLACE);
  try {
    const found = await file.stat();
    const isPrivate = found.uid === process.geteuid?.() && (found.mode & OPEN_TO_OTHERS) === 0;
    if (!found.isFile() || !isPrivate || found.size > MAX_FILE_BYTES) return undefined;
    return (await file.readFile('utf8')).trim();
  } finally {
    await file.close();
  }
}
