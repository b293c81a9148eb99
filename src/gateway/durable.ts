/** Files in `state_dir`, which must outlast a power cut. */
import { mkdir, open, rename, stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { codeOf } from '../errors.js';

export function ignoring(code: string): (error: unknown) => undefined {
  return (error) => {
    if (codeOf(error) !== code) throw error;
  };
}

/** Node's own recursive mkdir never returns where the parent exists and refuses, as /proc does. */
async function makeFolder(path: string): Promise<void> {
  if (await stat(path).catch(ignoring('ENOENT'))) return;
  await makeFolder(dirname(path));
  await mkdir(path).catch(ignoring('EEXIST'));
}

/** The bytes reach the disk before the name does, and the name before this returns. */
export async function replaceDurably(path: string, text: string): Promise<void> {
  await makeFolder(dirname(path));
  const file = await open(`${path}.new`, 'w');
  await file
    .writeFile(text)
    .then(() => file.sync())
    .finally(() => file.close());
  await rename(`${path}.new`, path);
  const folder = await open(dirname(path), 'r');
  await folder.sync().finally(() => folder.close());
}
