import { type Reading, type Visitor, readCapture } from '../capture/reader.js';
import { isStandardInput } from '../files.js';
import { InputError } from '../errors.js';
import { formatBytes } from '../monitor/words.js';
import { Progress } from './terminal.js';

export const CAPTURE_HELP = 'pcap or pcapng, perhaps gzipped; - for standard input';
export const FORCE_HELP = 'replace the output even if it is a capture';

/** Reads a capture with a progress bar, and prints its warning. `afterChunk` is called after each chunk. */
export async function readWithProgress(
  file: string,
  frame: Visitor['frame'],
  afterChunk?: () => void,
): Promise<Reading> {
  if (isStandardInput(file) && process.stdin.isTTY)
    throw new InputError('standard input is a terminal; pipe a capture in, or name a file');
  const bar = new Progress();
  const progress: Visitor['progress'] = (done, total) => {
    bar.show(`read ${formatBytes(done)}`, total && done / total);
    afterChunk?.();
  };
  const reading = await readCapture(file, { frame, progress }).finally(() => bar.clear());
  if (reading.warning) console.error(`warning: ${reading.warning}`);
  return reading;
}

export function checkOneStandardInput(inputs: readonly (string | undefined)[]): void {
  if (inputs.filter((input) => input && isStandardInput(input)).length > 1)
    throw new InputError(
      'standard input is named twice, and can be read only once; name a file for the other',
    );
}
