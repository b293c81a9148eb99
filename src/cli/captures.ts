import { type FrameCounters, PacketFinder, bareIpNote, checkReadable } from '../capture/packets.js';
import { type Reading, type Visitor, readCapture } from '../capture/reader.js';
import { Survey } from '../capture/survey.js';
import { InputError } from '../errors.js';
import { isStandardInput, nameOf } from '../files.js';
import { formatBytes } from '../monitor/words.js';
import type { Packet } from '../wire/packet.js';
import { Progress } from './terminal.js';

export const CAPTURE_HELP = 'pcap or pcapng, perhaps gzipped; - for standard input';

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

/** Throws if no frame could be read, and prints a note if any was not what the capture says. */
export function checkFrames(counters: FrameCounters, file: string): void {
  checkReadable(counters, nameOf(file));
  const note = bareIpNote(counters);
  if (note) console.error(`note: ${nameOf(file)}: ${note}`);
}

/** Visits a capture's IP packets, and returns what was learned of it. Throws if none can be read. */
export async function readPackets(
  file: string,
  mtu: number,
  visit: (packet: Packet, nowMs: number) => void,
): Promise<{ counters: FrameCounters; survey: Survey; complete: boolean }> {
  const [finder, survey] = [new PacketFinder(mtu), new Survey()];
  const { warning } = await readWithProgress(file, (frame) =>
    finder.each(frame, (packet, nowMs) => {
      survey.add(packet, nowMs);
      visit(packet, nowMs);
    }),
  );
  checkFrames(finder.counters, file);
  return { counters: finder.counters, survey, complete: !warning };
}

export function checkOneStandardInput(inputs: readonly (string | undefined)[]): void {
  if (inputs.filter((input) => input && isStandardInput(input)).length > 1)
    throw new InputError(
      'standard input is named twice, and can be read only once; name a file for the other',
    );
}
