import { fstatSync, statSync } from 'node:fs';
import type { Format } from '../capture/formats.js';
import { type Visitor, readCapture } from '../capture/reader.js';
import { InputError } from '../errors.js';
import { formatBytes } from '../monitor/words.js';
import { Progress } from './terminal.js';

/** Reads a capture with a progress bar, and passes on its warning. */
export async function readWithProgress(
  file: string,
  frame: Visitor['frame'],
): Promise<{ format: Format; warning?: string }> {
  if (file === '-' && process.stdin.isTTY)
    throw new InputError('standard input is a terminal; pipe a capture in, or name a file');
  const bar = new Progress();
  const progress: Visitor['progress'] = (done, total) =>
    bar.show(`read ${formatBytes(done)}`, total && done / total);
  const reading = await readCapture(file, { frame, progress }).finally(() => bar.clear());
  if (reading.warning) console.error(`warning: ${reading.warning}`);
  return reading;
}

/** Refuses to write over an input. */
export function checkDistinct(output: string, inputs: readonly string[]): void {
  const identity = (file: string): string | undefined => {
    try {
      const stats = file === '-' ? fstatSync(0) : statSync(file);
      return stats.isFile() ? `${stats.dev} ${stats.ino}` : undefined;
    } catch {
      return undefined;
    }
  };
  const written = output === '-' ? undefined : identity(output);
  if (written && inputs.some((input) => identity(input) === written)) {
    throw new InputError(`${output} is also an input, and would be lost; write to another file`);
  }
}
