/** The folders that the totals are kept in: `state_dir`, and one in memory. */
import { createHash } from 'node:crypto';
import { closeSync, constants, fstatSync, openSync, readSync, readdirSync } from 'node:fs';
import { copyFile, rm } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import type { Folder } from '../billing/folder.js';
import type { Place } from '../billing/store.js';
import { codeOf } from '../errors.js';
import { appendDurably, replaceDurably } from './durable.js';

/** A month of 10,000 peers has a fifth of this. */
const MAX_FILE_BYTES = 400 << 20;
const PART_BYTES = 64 << 10;
/** With no folder at the path, there is nothing to read; a write says what is wrong. */
const MISSING = ['ENOENT', 'ENOTDIR'];

function unlessMissing<Result>(read: () => Result): Result | undefined {
  try {
    return read();
  } catch (error) {
    if (!MISSING.includes(codeOf(error) ?? '')) throw error;
    return undefined;
  }
}

export class DiskFolder implements Folder {
  constructor(private readonly path: string) {}

  pathOf(name = ''): string {
    return join(this.path, name);
  }

  list(): string[] {
    return unlessMissing(() => readdirSync(this.path)) ?? [];
  }

  read(name: string, lastBytes = Infinity): string | undefined {
    const parts = [...this.readParts(name, lastBytes)];
    return parts.length > 0 ? parts.join('') : undefined;
  }

  *readParts(name: string, lastBytes = Infinity): Generator<string> {
    const fd = unlessMissing(() => openSync(this.pathOf(name), constants.O_RDONLY | constants.O_NONBLOCK));
    if (fd === undefined) return;
    try {
      const found = fstatSync(fd);
      if (!found.isFile()) throw new Error(`${name} is not an ordinary file`);
      if (found.size > MAX_FILE_BYTES) throw new Error(`${name} is too large to be a file of totals`);
      const [bytes, decoder] = [Buffer.allocUnsafe(PART_BYTES), new TextDecoder()];
      for (let at = Math.max(found.size - lastBytes, 0), length = 1; length > 0; at += length) {
        length = readSync(fd, bytes, 0, PART_BYTES, at);
        yield decoder.decode(bytes.subarray(0, length), { stream: length > 0 });
      }
    } finally {
      closeSync(fd);
    }
  }

  append(name: string, parts: Iterable<string>): Promise<number> {
    return appendDurably(this.pathOf(name), parts);
  }

  replace(name: string, parts: Iterable<string>): Promise<number> {
    return replaceDurably(this.pathOf(name), parts);
  }

  copy(name: string, to: string): Promise<void> {
    return copyFile(this.pathOf(name), this.pathOf(to));
  }

  remove(name: string): Promise<void> {
    return rm(this.pathOf(name), { force: true });
  }
}

/** A service manager may name the folder in memory. Without one, the gateway has one of its own under /run. */
export function placeOf(stateDir: string, device: string): Place {
  const given = process.env.RUNTIME_DIRECTORY?.split(':')[0];
  const own = `/run/ipcomp-${createHash('sha256').update(resolve(stateDir)).digest('hex').slice(0, 12)}`;
  return {
    device,
    folder: new DiskFolder(stateDir),
    memory: new DiskFolder(given || own),
    isMemoryBorrowed: !given,
  };
}
