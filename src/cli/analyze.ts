import { Option } from 'commander';
import { type Advice, advise } from '../capture/advice.js';
import {
  Analysis,
  type Bytes,
  type Findings,
  type Result,
  describeHold,
  holdOf,
} from '../capture/analysis.js';
import { Overlap } from '../capture/overlap.js';
import { type FrameCounters, DEFAULT_CAPTURE_MTU, skippedFrameNotes } from '../capture/packets.js';
import type { Framing } from '../capture/trial.js';
import type { HoldSetting } from '../channel/policy.js';
import { readDictionary } from '../config/files.js';
import { duration, formatDuration, holdOrAuto, percentage } from '../config/quantities.js';
import { type Reader, integer } from '../config/values.js';
import { InputError } from '../errors.js';
import { formatBytes, formatCount, formatRatio } from '../monitor/words.js';
import { CAPTURE_HELP, checkOneStandardInput, readPackets } from './captures.js';
import type { CliCommand } from './command.js';
import { parsedBy, warnOfRepeats } from './options.js';
import { bold, table, trafficTable } from './terminal.js';

const MAX_ROUND_TRIP_MS = 10_000;
const MAX_LOSS_PERCENT = 50;

function condition<T>(flags: string, help: string, read: Reader<T>, byDefault: string): Option {
  return new Option(flags, help).argParser(parsedBy(read)).default(read(byDefault), byDefault);
}

export function define(command: CliCommand): void {
  command
    .summary('show what compression would save on a capture')
    .description(
      "Run the gateway's packet path over a capture, and show what each codec would save. It needs no privileges.",
    )
    .argument('<capture>', CAPTURE_HELP)
    .option('--json', 'print JSON, for scripts')
    .addOption(
      condition(
        '--rtt <time>',
        "the link's round trip, for history; 0 to 10s",
        duration(0, MAX_ROUND_TRIP_MS),
        '100ms',
      ),
    )
    .addOption(
      condition(
        '--loss <share>',
        'its loss each way, for history; 0 to 50%',
        percentage(MAX_LOSS_PERCENT),
        '0%',
      ),
    )
    .addOption(
      condition('--hold <time>', 'also try history with this hold: auto, or 0 to 1s', holdOrAuto, '0'),
    )
    .addOption(
      new Option('--carrier <name>', "count this carrier's headers (default: ip)").choices(['ip', 'udp']),
    )
    .option('--encrypt', "count encryption's bytes too, and compare with WireGuard; implies --carrier udp")
    .option('--dictionary <file>', 'also try a dictionary from "ipcomp train"')
    .option(
      '--mtu <bytes>',
      'split larger TCP frames, which offloading leaves, to this size',
      parsedBy(integer(576, 65535)),
      DEFAULT_CAPTURE_MTU,
    )
    .examples({
      'a file': 'ipcomp analyze traffic.pcapng.gz',
      'beside WireGuard': 'ipcomp analyze traffic.pcap --encrypt',
      'over a satellite': 'ipcomp analyze traffic.pcap --rtt 600ms --loss 2% --hold auto',
      'a live link': 'sudo tcpdump -i wwan0 -c 20000 -w - | ipcomp analyze -',
    })
    .action(analyze);
  warnOfRepeats(command);
}

interface Options {
  json?: boolean;
  carrier?: 'ip' | 'udp';
  encrypt?: boolean;
  dictionary?: string;
  mtu: number;
  rtt: number;
  loss: number;
  hold: HoldSetting;
}

async function analyze(file: string, options: Options): Promise<void> {
  checkOneStandardInput([file, options.dictionary]);
  const dictionary = options.dictionary === undefined ? undefined : readDictionary(options.dictionary);
  const { encrypt = false, carrier = encrypt ? 'udp' : 'ip' } = options;
  if (encrypt && carrier === 'ip') throw new InputError('--encrypt needs carrier udp; leave --carrier out');
  const framing: Framing = encrypt ? 'encrypted' : carrier;
  const conditions = { roundTripMs: options.rtt, loss: options.loss, holdMs: options.hold, framing };
  const analysis = new Analysis(dictionary, conditions, options.mtu);
  const overlap = dictionary && new Overlap(dictionary);
  const { counters, survey, complete } = await readPackets(file, options.mtu, (packet, nowMs) => {
    overlap?.add(packet);
    analysis.add(packet, nowMs);
  });

  const findings = analysis.findings();
  const caveats = [
    ...survey.caveats(counters),
    ...survey.timingCaveats(options.rtt),
    ...(overlap?.caveats() ?? []),
  ];
  const { choice, ...advice } = advise(findings.results, caveats, {
    dictionaryFile: options.dictionary,
    meanPacketBytes: survey.meanPacketBytes,
    framing,
    wireGuardBytes: findings.wireguard_wire_bytes,
  });
  const warnings = caveats.slice(advice.worth_compressing === null ? 1 : 0); // the first is then in the advice
  const notes = warnings.map(({ cause, remedy }) => `Warning: ${cause}; ${remedy}.`);
  if (options.json) {
    const link = {
      rtt_ms: options.rtt,
      loss: options.loss,
      ...describeHold(options.hold, options.rtt),
      carrier,
      encrypt,
    };
    const report = { ...counters, complete, ...link, ...findings, caveats, ...advice };
    console.log(JSON.stringify(report, null, 2));
    for (const note of notes) console.error(note);
  } else {
    const head = summary(counters, findings, options.mtu);
    const services = choice && analysis.servicesOf(findings.results.indexOf(choice));
    const details =
      findings.results[0].inner_bytes > 0
        ? [...breakdowns(findings, services), ...tables(findings, options)]
        : [];
    console.log([verdict(advice), ...notes, head, ...details].join('\n\n'));
  }
}

function summary(
  counters: FrameCounters,
  { results, wireguard_wire_bytes: wireGuard }: Findings,
  mtu: number,
): string {
  const notes = skippedFrameNotes(counters);
  return [
    `${formatCount(counters.frames)} frames, ${formatCount(counters.ip_packets)} of them IP: ${formatBytes(results[0].inner_bytes)} of inner packets.`,
    wireGuard > 0 &&
      `WireGuard would send ${formatBytes(wireGuard)}, a ratio of ${formatRatio(results[0].inner_bytes / wireGuard)}.`,
    counters.split_packets > 0 &&
      `Split ${formatCount(counters.split_packets)} oversized TCP frames to an MTU of ${mtu}.`,
    notes.length > 0 && `Left out: ${notes.join('; ')}.`,
  ]
    .filter(Boolean)
    .join('\n');
}

function verdict({ advice, settings }: Advice): string {
  const lines = settings.map((line) => `\n    ${line}`).join('');
  return (
    bold(advice.replaceAll(/(?<=\.) (?=[A-Z])/g, '\n')) +
    (lines && `\n\nPut this under the peer:\n${lines}`) +
    (settings.includes('encrypt: true') ? '\n\nThe peer also needs a key_file; "ipcomp init" makes one.' : '')
  );
}

const cells = ({ wire_bytes: wire, ratio }: Bytes): string[] => [formatBytes(wire), formatRatio(ratio)];
const name = ({ codec, dictionary, mode }: Result): string =>
  `${codec}${dictionary ? ' + dictionary' : ''}${mode === 'ppp' ? ' over PPP' : ''}`;

function historyTable(results: readonly Result[], { rtt, loss }: Options): string[] {
  const rows = results
    .filter(({ mode }) => mode === 'history')
    .map((result) => [name(result), `${result.history}`, formatDuration(holdOf(result)), ...cells(result)]);
  return [
    `With history, at a round trip of ${formatDuration(rtt)} and ${Number((100 * loss).toPrecision(6))}% loss:`,
    table([['codec', 'history', 'hold', 'tunnel wire', 'ratio'], ...rows], 2),
  ];
}

/** `advised` are the services under the advised settings, if there are any. */
function breakdowns(
  { results, services, sizes }: Findings,
  advised: Findings['services'] | undefined,
): string[] {
  if (advised) return ['With the advised settings:', trafficTable('service', 'service', advised)];
  return [
    `In a tunnel without history, with deflate${results.some(({ dictionary }) => dictionary) ? ' and the dictionary' : ''}:`,
    trafficTable('service', 'service', services),
    trafficTable('packet bytes', 'size', sizes),
  ];
}

function tables({ results }: Findings, options: Options): string[] {
  const rows = results
    .filter(({ mode }) => mode === 'tunnel' || mode === 'ppp')
    .map((result) => {
      const transport = results.find(
        (each) => each.mode === 'transport' && name(each) === name(result) && each.level === result.level,
      );
      return [
        name(result),
        result.level + (result.estimated ? '*' : ''),
        ...cells(result),
        ...(transport ? cells(transport) : ['', '']),
      ];
    });
  const columns = results.some(({ mode }) => mode === 'transport') ? 6 : 4;
  const headings = ['codec', 'level', 'tunnel wire', 'ratio', 'transport wire', 'ratio'];
  return [
    ...historyTable(results, options),
    'Without history:',
    table(
      [headings, ...rows].map((row) => row.slice(0, columns)),
      2,
    ) + (results.some(({ estimated }) => estimated) ? '\n* Partly scaled up from a sample.' : ''),
  ];
}
