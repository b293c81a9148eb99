import { renameSync, rmSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import type { Command } from 'commander';
import { stringify } from 'yaml';
import { PacketFinder, censusNotes } from '../capture/packets.js';
import { Sampler } from '../capture/sampler.js';
import { type Training, train } from '../capture/training.js';
import { CODEC_NAMES } from '../codec/coder.js';
import { type Dictionary, MAX_DICTIONARY_BYTES, formatDictionary } from '../codec/dictionary.js';
import { integer } from '../config/values.js';
import { fileFault } from '../errors.js';
import { formatCount, formatRatio } from '../monitor/words.js';
import { defaultCpi } from '../tunnel/settings.js';
import * as ipv4 from '../wire/ipv4.js';
import { checkDistinct, readWithProgress } from './captures.js';
import { parsedBy } from './options.js';
import { Progress, examples, table } from './terminal.js';

/** Below this, the ratios rest on few packets. */
const ENOUGH_PACKETS = 1000;
const WORTHWHILE_GAIN = 1.05;

/** Bytes, or with a `k` kibibytes. */
function size(text: string): number {
  const [, kibibytes] = /^(\d+) ?k(?:i?b)?$/i.exec(text) ?? [];
  return integer(256, MAX_DICTIONARY_BYTES)(kibibytes ? String(1024 * Number(kibibytes)) : text);
}

export function define(command: Command): void {
  command
    .summary('build a dictionary from captures')
    .description(
      'Build a dictionary that makes small packets compress, from captures of the traffic that the tunnel will carry.',
    )
    .argument('<capture...>', 'pcap or pcapng, perhaps gzipped; - for standard input')
    .requiredOption('-o, --output <file>', 'where to write the dictionary')
    .option(
      '--size <bytes>',
      'the most that it may hold, such as 16k; LZS uses the last 2k',
      parsedBy(size),
      MAX_DICTIONARY_BYTES,
    )
    .addHelpText(
      'after',
      examples([
        'ipcomp train monday.pcap tuesday.pcap -o telemetry.dict',
        'then copy the file to both ends',
      ]),
    )
    .action(async (files: string[], options: { output: string; size: number }) => {
      checkDistinct(options.output, files);
      const [finder, sampler, progress] = [new PacketFinder(), new Sampler(), new Progress()];
      for (const [i, file] of files.entries()) {
        await readWithProgress(file, (frame) =>
          finder.each(frame, ({ bytes, start, end }) => sampler.add(i, bytes.subarray(start, end))),
        );
      }
      for (const note of censusNotes(finder.census)) console.error(`left out ${note}`);
      const training = train(
        files.map((_, i) => sampler.packetsOf(i)),
        options.size,
        (share) => progress.show('training', share),
      );
      progress.clear();
      save(options.output, training.dictionary);
      console.log(report(training, options.output, sampler.seen));
      console.error(
        '\nwarning: a dictionary holds pieces of the captured traffic, secrets included; guard it as you would the capture',
      );
    });
}

/** By way of another name, so that a gateway which reloads meanwhile never reads half a file. */
function save(file: string, dictionary: Dictionary): void {
  const draft = `${file}.${process.pid}.tmp`;
  try {
    writeFileSync(draft, formatDictionary(dictionary));
    renameSync(draft, file);
  } catch (error) {
    rmSync(draft, { force: true });
    throw new Error(`cannot write ${file}: ${fileFault(error)}`, { cause: error });
  }
}

function report(
  { dictionary, trainedOn, judgedOn, innerBytes, sent }: Training,
  file: string,
  seen: number,
): string {
  const ratios = (outerBytes: number, { without, with: withIt }: Training['sent']['lzs']): string[] =>
    [without, withIt].map((bytes) => formatRatio(innerBytes / (bytes + outerBytes * judgedOn)));
  const rows = CODEC_NAMES.map((codec) => [
    codec,
    ...ratios(ipv4.HEADER_BYTES, sent[codec]),
    ...ratios(0, sent[codec]),
  ]);
  const association = `cpi: ${defaultCpi('deflate', dictionary)}, codec: deflate, dictionary: ${stringify(
    [resolve(file)],
    { collectionStyle: 'flow', lineWidth: 0 },
  )
    .trim()
    .slice(2, -2)}`;
  const lines = [
    `Wrote ${file}: ${formatCount(dictionary.content.length)} bytes, from ${formatCount(seen)} packets, hash ${dictionary.hash.slice(0, 12)}.`,
    `Trained on ${formatCount(trainedOn)} packets and judged on ${formatCount(judgedOn)} later ones, which the file now takes in too:\n`,
    table([['codec', 'tunnel ratio without', 'with', 'payload ratio without', 'with'], ...rows]),
    '',
  ];
  if (seen < ENOUGH_PACKETS)
    lines.push('That is little data, so the figures are rough; a few thousand packets would do better.');
  if (sent.deflate.without < WORTHWHILE_GAIN * sent.deflate.with) {
    return [
      ...lines,
      'There is nothing to gain: these packets have too little in common for a dictionary to help.',
    ].join('\n');
  }
  const config = [
    `    send: { ${association} }`,
    '    receive:',
    `      - { ${association} }`,
    '      - { cpi: 2, codec: deflate }',
  ];
  return [...lines, 'Copy the file to both ends, and at each put this under the peer:\n', ...config].join(
    '\n',
  );
}
