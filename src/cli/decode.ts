import { Decoder } from '../capture/decoder.js';
import type { Format } from '../capture/formats.js';
import { Output } from '../capture/output.js';
import { skippedFrameNotes } from '../capture/packets.js';
import type { Visitor } from '../capture/reader.js';
import { CaptureWriter } from '../capture/writer.js';
import { readDictionary } from '../config/files.js';
import { formatCount } from '../monitor/words.js';
import { Verdict, isDrop } from '../stats/verdict.js';
import { CAPTURE_HELP, checkFrames, checkOneStandardInput, readWithProgress } from './captures.js';
import type { CliCommand } from './command.js';
import { configFile, configOption, readConfig, warnOfRepeats } from './options.js';

export function define(command: CliCommand): void {
  command
    .summary('restore the IPComp packets in a capture')
    .description(
      'Copy a capture, with each tunnel packet replaced by the packet that it carries, so that Wireshark can show it.',
    )
    .argument('<in>', CAPTURE_HELP)
    .argument('<out>', 'written in the same format; - for standard output')
    .addOption(configOption("a gateway's configuration, for its CPIs, dictionaries and UDP ports"))
    .option('--dictionary <file>', 'a dictionary in use on its default CPI')
    .option('-f, --force', 'replace the output if it is already there')
    .examples({
      'CPIs 2 and 3': 'ipcomp decode link.pcap inner.pcap',
      'other CPIs': 'ipcomp decode -c gateway.yaml link.pcap - | tshark -r -',
    })
    .action((input: string, output: string, options: Options) =>
      decode(input, output, { ...options, config: configFile(command) }),
    );
  warnOfRepeats(command);
}

interface Options {
  config?: string;
  dictionary?: string;
  force?: boolean;
}

async function decode(input: string, file: string, { config, dictionary, force }: Options): Promise<void> {
  const inputs = [input, config, dictionary];
  checkOneStandardInput(inputs);
  const output = new Output(file, { inputs, force });
  const writer = new CaptureWriter(output);
  let format: Format = 'pcap';
  const decoder = new Decoder(
    config ? readConfig(config) : undefined,
    dictionary === undefined ? undefined : readDictionary(dictionary),
    (frame) => writer.write(frame, format),
  );
  const add: Visitor['frame'] = (frame, inputFormat) => {
    format = inputFormat;
    decoder.add(frame);
  };
  await output.fill(async () => {
    const reading = await readWithProgress(input, add, () => writer.flush());
    checkFrames(decoder.finder.counters, input);
    decoder.finish();
    writer.close(reading.format);
  });
  (output.isStandard ? console.error : console.log)(summary(decoder));
}

function summary({ verdicts, unknownCpis, finder, encrypted }: Decoder): string {
  const count = (verdict: Verdict): string => formatCount(verdicts.get(verdict) ?? 0);
  const failures = [...verdicts.keys()]
    .filter(isDrop)
    .map((verdict) => `${count(verdict)} ${Verdict[verdict]}`);
  const unchanged = [...failures, ...skippedFrameNotes(finder.counters)];
  return [
    `${formatCount(finder.counters.frames)} frames: restored ${count(Verdict.compressed)} compressed packets, and unwrapped ${count(Verdict.plain)} plain ones.`,
    unchanged.length > 0 && `Copied as they were: ${unchanged.join('; ')}.`,
    encrypted > 0 &&
      `${formatCount(encrypted)} packets are encrypted, and were copied as they were. Not even the key opens them afterwards; capture on the tunnel's own device instead.`,
    verdicts.has(Verdict.out_of_sync) &&
      'History can be read only with both directions from its start; begin the capture, then restart either gateway.',
    unknownCpis.size > 0 &&
      `To read CPI ${[...unknownCpis].slice(0, 8).join(', ')}, give the gateway's file with -c.`,
  ]
    .filter(Boolean)
    .join('\n');
}
