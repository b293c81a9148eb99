/** Puts the files on disk: all of them, or none. */
import { lstatSync, mkdirSync, readFileSync, renameSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { InputError, withFileErrors } from '../../errors.js';

export interface NewFile {
  readonly path: string;
  readonly text: string;
  readonly secret?: boolean;
}

/** Whether the path is taken, even by a dangling link. Throws if it is a folder. */
export function isInTheWay({ path }: NewFile): boolean {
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
  const drafts: string[] = [];
  try {
    for (const { path, text, secret } of files) {
      const draft = `${path}.${process.pid}.new`;
      withFileErrors(dirname(path), () => mkdirSync(dirname(path), { recursive: true }));
      drafts.push(draft);
      withFileErrors(path, () => writeFileSync(draft, text, { flag: 'wx', mode: secret ? 0o600 : 0o666 }));
    }
    if (changed) withFileErrors(changed.path, () => rewrite(changed));
    files.forEach(({ path }, i) => withFileErrors(path, () => renameSync(drafts[i], path)));
  } finally {
    for (const draft of drafts) rmSync(draft, { force: true });
  }
}
