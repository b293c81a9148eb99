import { resolve } from 'node:path';
import { stringify } from 'yaml';
import { Output } from '../capture/output.js';
import { DEFAULT_CAPTURE_MTU, skippedFrameNotes } from '../capture/packets.js';
import { Sampler } from '../capture/sampler.js';
import { type Training, train } from '../capture/training.js';
import { defaultCpi } from '../channel/policy.js';
import { CODEC_NAMES } from '../codec/coder.js';
import { MAX_DICTIONARY_BYTES, formatDictionary, hasDictionaryMagic } from '../codec/dictionary.js';
import { integer } from '../config/values.js';
import { nameOf } from '../files.js';
import { formatCount, formatRatio } from '../monitor/words.js';
import * as ipv4 from '../wire/ipv4.js';
import { CAPTURE_HELP, checkOneStandardInput, readPackets } from './captures.js';
import type { CliCommand } from './command.js';
import { parsedBy, warnOfRepeats } from './options.js';
import { Progress, table } from './terminal.js';

/** Below this, the ratios rest on few packets. */
const ENOUGH_PACKETS = 1000;
const WORTHWHILE_GAIN = 1.05;

/** Parses a size in bytes, or with a `k` in kibibytes. */
function size(text: string): number {
  const [, kibibytes] = /^(\d+) ?k(?:i?b)?$/i.exec(text) ?? [];
  return integer(256, MAX_DICTIONARY_BYTES)(kibibytes ? String(1024 * Number(kibibytes)) : text);
}

export function define(command: CliCommand): void {
  command
    .summary('build a dictionary from captures')
    .description(
      'Build a dictionary that makes small packets compress, from captures of the traffic that the tunnel will carry.',
    )
    .argument('<capture...>', CAPTURE_HELP)
    .requiredOption('-o, --output <file>', 'where to write the dictionary; - for standard output')
    .option('-f, --force', 'replace the output even if it is not a dictionary')
    .option(
      '--size <bytes>',
      'the most that it may hold, such as 16k; LZS uses the last 2k',
      parsedBy(size),
      MAX_DICTIONARY_BYTES,
    )
    .examples({
      'then copy the file to both ends': 'ipcomp train monday.pcap tuesday.pcap -o telemetry.dict',
    })
    .action(run);
  warnOfRepeats(command);
}

async function run(
  files: string[],
  options: { output: string; size: number; force?: boolean },
): Promise<void> {
  checkOneStandardInput(files);
  const output = new Output(options.output, {
    inputs: files,
    force: options.force,
    replaces: { name: 'a dictionary', matches: hasDictionaryMagic },
  });
  const [sampler, progress] = [new Sampler(), new Progress()];
  for (const [i, file] of files.entries()) await sample(file, (packet) => sampler.add(i, packet));
  const training = train(
    files.map((_, i) => sampler.packetsOf(i)),
    options.size,
    (share) => progress.show('training', share),
  );
  progress.clear();
  await output.fill(() => output.write(formatDictionary(training.dictionary)));
  (output.isStandard ? console.error : console.log)(report(training, output, sampler.seen));
  console.error(
    '\nwarning: a dictionary holds pieces of the captured traffic, secrets included; guard it as you would the capture',
  );
}

async function sample(file: string, keep: (packet: Uint8Array) => void): Promise<void> {
  const { counters, survey } = await readPackets(file, DEFAULT_CAPTURE_MTU, ({ bytes, start, end }) =>
    keep(bytes.subarray(start, end)),
  );
  for (const note of skippedFrameNotes(counters)) console.error(`${nameOf(file)}: left out ${note}`);
  // Whether there are enough packets is a question about all the captures together.
  const caveats = survey.caveats(counters).filter(({ kind }) => kind !== 'few_packets');
  for (const { cause, remedy } of caveats) console.error(`warning: ${nameOf(file)}: ${cause}; ${remedy}`);
}

function report(
  { dictionary, trainedOn, judgedOn, innerBytes, sent }: Training,
  output: Output,
  seen: number,
): string {
  const ratios = (outerBytes: number, { without, with: withIt }: Training['sent']['lzs']): string[] =>
    [without, withIt].map((bytes) => formatRatio(innerBytes / (bytes + outerBytes * judgedOn)));
  const rows = CODEC_NAMES.map((codec) => [
    codec,
    ...ratios(ipv4.HEADER_BYTES, sent[codec]),
    ...ratios(0, sent[codec]),
  ]);
  const file = output.isStandard ? 'FILE' : resolve(output.name);
  const quoted = stringify([file], { collectionStyle: 'flow', lineWidth: 0 }).trim().slice(2, -2);
  const association = `cpi: ${defaultCpi('deflate', dictionary)}, codec: deflate, dictionary: ${quoted}`;
  const lines = [
    `Wrote ${output.name}: ${formatCount(dictionary.content.length)} bytes, from ${formatCount(seen)} packets, hash ${dictionary.hash.slice(0, 12)}.`,
    `Trained on ${formatCount(trainedOn)} packets and judged on ${formatCount(judgedOn)} later ones, which the file now takes in too:\n`,
    table([['codec', 'tunnel ratio without', 'with', 'payload ratio without', 'with'], ...rows]),
    '',
  ];
  if (seen < ENOUGH_PACKETS)
    lines.push('That is little data, so the figures are rough; a few thousand packets would do better.');
  if (sent.deflate.without < WORTHWHILE_GAIN * sent.deflate.with) {
    lines.push('There is nothing to gain: these packets have too little in common for a dictionary to help.');
  } else {
    lines.push(
      'Other users cannot read the file; for the package\'s service, use "sudo install -o ipcomp -m 600".',
      'Copy the file to both ends, and at each put this under the peer:\n',
      `    send: { ${association} }`,
      '    receive:',
      `      - { ${association} }`,
      '      - 2',
      '      - 3',
    );
  }
  return lines.join('\n');
}
