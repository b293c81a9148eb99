/** The files that a gateway writes. They are for its user alone, and those in `state_dir` must outlast a power cut. */
import { type Stats, constants } from 'node:fs';
import { type FileHandle, chmod, mkdir, open, readdir, rename, rm, stat, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { codeOf } from '../errors.js';

export const DEFAULT_STATE_DIR = '/var/lib/ipcomp';

export const FILE_MODE = 0o600;
const FOLDER_MODE = 0o700;
const SHARED_FOLDER_MODE = 0o755;
const OWN_FILE = /^(totals|today|quota|endpoints)-.+\.(json|journal)(\.new|\.damaged)?$/;

/** For `open`: it neither follows a link nor waits for a pipe. */
export const READ_IN_PLACE = constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK;

const APPEND_IN_PLACE = READ_IN_PLACE | constants.O_WRONLY | constants.O_APPEND;

export function ignoring(code: string): (error: unknown) => undefined {
  return (error) => {
    if (codeOf(error) !== code) throw error;
  };
}

/** A file system without modes, such as FAT, refuses to change them, and can still keep the files. */
const ignoreModeError = (): void => {};

/** Node's own recursive mkdir never returns where the parent exists and refuses, as /proc does. */
export async function makeFolder(path: string, mode = FOLDER_MODE): Promise<void> {
  if (await stat(path).catch(ignoring('ENOENT'))) return;
  const parent = dirname(path);
  // Every service has its folder in the default one, so the services' user must be able to pass through that.
  await makeFolder(parent, parent === DEFAULT_STATE_DIR ? SHARED_FOLDER_MODE : FOLDER_MODE);
  await mkdir(path, mode).then(() => chmod(path, mode).catch(ignoreModeError), ignoring('EEXIST'));
}

/** Returns the file's size, once the text has reached the disk. */
async function writeAndClose(file: FileHandle, text: string | Iterable<string>): Promise<number> {
  try {
    await writeFile(file, text);
    await file.datasync();
    return (await file.stat()).size;
  } finally {
    await file.close();
  }
}

/** Replaces a file whole, with the owner and mode of `like`, and makes its folder if need be. The bytes and the name have reached the disk when this returns. */
export async function replaceDurably(
  path: string,
  text: string | Iterable<string>,
  like?: Pick<Stats, 'uid' | 'gid' | 'mode'>,
): Promise<number> {
  const temporary = `${path}.new`;
  await makeFolder(dirname(path));
  await rm(temporary, { force: true }); // one that was left behind may be a link, or open in another process
  const file = await open(temporary, 'wx', FILE_MODE);
  let size;
  try {
    await file.chmod(like?.mode ?? FILE_MODE).catch(ignoreModeError); // the umask may have taken the owner's bits
    if (like) await file.chown(like.uid, like.gid);
    size = await writeAndClose(file, text);
    await rename(temporary, path);
  } catch (error) {
    await file.close();
    await rm(temporary); // the disk may be full
    throw error;
  }
  const folder = await open(dirname(path), 'r');
  await folder.sync().finally(() => folder.close());
  return size;
}

export async function appendDurably(path: string, text: Iterable<string>): Promise<number> {
  const file = await open(path, APPEND_IN_PLACE).catch(ignoring('ENOENT'));
  return file ? writeAndClose(file, text) : replaceDurably(path, text);
}

/** Closes a folder's gateway files to other users. The folder may be shared, so it and its other files stay as they are. */
export async function tightenFiles(folder: string): Promise<void> {
  const names = await readdir(folder).catch(() => []);
  for (const name of names.filter((each) => OWN_FILE.test(each))) {
    const file = await open(join(folder, name), READ_IN_PLACE).catch(() => undefined);
    if (file === undefined) continue;
    await file
      .stat()
      .then((found) => (found.isFile() ? file.chmod(FILE_MODE) : undefined))
      .catch(ignoreModeError)
      .finally(() => file.close());
  }
}
