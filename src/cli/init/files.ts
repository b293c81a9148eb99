/** Puts the files on disk: all of them, or none. */
import {
  chownSync,
  statSync,
  lstatSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { dirname } from 'node:path';
import { InputError, withFileErrors } from '../../errors.js';

export interface NewFile {
  readonly path: string;
  readonly text: string;
  readonly secret?: boolean;
}

/** Whether the path is taken, even by a dangling link. Throws if it is a folder. */
export function isTaken({ path }: NewFile): boolean {
  const found = withFileErrors(path, () => lstatSync(path, { throwIfNoEntry: false }));
  if (found?.isDirectory())
    throw new InputError(`${path}: it is a folder; move it, or write elsewhere with --out`);
  return found !== undefined;
}

/** Rewrites a file in place, so that it keeps its owner, its mode and any bind mount in a container. */
function rewrite({ path, text }: NewFile): void {
  const before = readFileSync(path);
  const write = (bytes: Buffer): void => {
    writeFileSync(path, bytes, { flag: 'r+' });
    truncateSync(path, bytes.length);
  };
  try {
    write(Buffer.from(before.includes('\r\n') ? text.replaceAll('\n', '\r\n') : text));
  } catch (error) {
    write(before);
    throw error;
  }
}

/** Writes temporary files, and renames them only once every one has been written. */
export function writeAll(files: readonly NewFile[], changed: NewFile | undefined): void {
  const temporaries: string[] = [];
  try {
    for (const { path, text, secret } of files) {
      const temporary = `${path}.${process.pid}.new`;
      withFileErrors(dirname(path), () => mkdirSync(dirname(path), { recursive: true }));
      temporaries.push(temporary);
      const mode = secret ? 0o600 : 0o666;
      withFileErrors(path, () => writeFileSync(temporary, text, { flag: 'wx', mode }));
      // The running hub has to read its new key.
      if (secret && changed && process.getuid?.() === 0) {
        const { uid, gid } = statSync(changed.path);
        withFileErrors(path, () => chownSync(temporary, uid, gid));
      }
    }
    if (changed) withFileErrors(changed.path, () => rewrite(changed));
    files.forEach(({ path }, i) => withFileErrors(path, () => renameSync(temporaries[i], path)));
  } finally {
    for (const temporary of temporaries) rmSync(temporary, { force: true });
  }
}
