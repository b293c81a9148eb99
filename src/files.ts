/** Reading what a user names as a file, which may be a pipe, a device or standard input. */
import { closeSync, openSync, readSync } from 'node:fs';
import { codeOf } from './errors.js';

/** Matches each of its names, since standard input may be a socket, which cannot be opened again. */
export function isStandardInput(file: string): boolean {
  return ['-', '/dev/stdin', '/dev/fd/0'].includes(file);
}

/** How a message names a file that is read. */
export function nameOf(file: string): string {
  return isStandardInput(file) ? 'standard input' : file;
}

const RETRY_MS = 5;

/** Reads or writes as if the descriptor were blocking, which an inherited pipe need not be. */
export function whenReady(transfer: () => number): number {
  for (;;) {
    try {
      return transfer();
    } catch (error) {
      if (codeOf(error) !== 'EAGAIN') throw error;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, RETRY_MS);
    }
  }
}

/** Reads at most `max + 1` bytes, so that the wrong file, or a device, is refused quickly. */
export function readBounded(file: string, max: number): Buffer {
  const bytes = Buffer.allocUnsafe(max + 1);
  const fd = isStandardInput(file) ? 0 : openSync(file, 'r');
  try {
    let length = 0;
    for (let read = 1; read > 0 && length <= max; length += read) {
      read = whenReady(() => readSync(fd, bytes, length, bytes.length - length, null));
    }
    return bytes.subarray(0, length);
  } finally {
    if (!isStandardInput(file)) closeSync(fd);
  }
}
