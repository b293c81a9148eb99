import { Option } from 'commander';
import type { HistoryMode } from '../channel/policy.js';
import { formatBytes } from '../monitor/words.js';
import type { CliCommand } from './command.js';
import { fetchInMemory, telemetryInMemory } from './demo/in-memory.js';
import { live, whyUnavailable } from './demo/live.js';
import type { Measurement, RoundTrips } from './demo/plan.js';
import { CONTENT_BYTES, FETCHES, LINK_MBITS, PINGS, telemetry } from './demo/plan.js';
import { fetchReport, hold, load, pingReport, route, telemetryReport } from './demo/report.js';
import { Progress } from './terminal.js';

const ENCRYPTED = 'The tunnel was encrypted, with a key made for this run.';
const PLAIN = 'The tunnel was not encrypted. To see what that costs: ipcomp demo --encrypt';
const ADVICE = 'To learn what your own traffic would save: ipcomp analyze CAPTURE';

export function define(command: CliCommand): void {
  command
    .summary('see two gateways at work')
    .description(
      'Start two gateways joined by a slow link, send files, readings and pings through them, and show the result. It all happens in network namespaces of its own, and needs no root.',
    )
    .option('--in-memory', 'run the packet path without a TUN device, as it does where there is none')
    .option('--encrypt', 'encrypt the tunnel, and count those bytes too')
    .addOption(
      new Option('--history <mode>', 'the history to try on short readings')
        .choices(['headers', 'full'])
        .default('full'),
    )
    .examples({ 'takes about 30 seconds': 'ipcomp demo' })
    .action(async (options: { inMemory?: boolean; encrypt?: boolean; history: HistoryMode }) => {
      const why = options.inMemory ? 'as asked' : await whyUnavailable();
      console.log(
        why
          ? `Running the packet path in memory, with no real tunnel (${why}).\nEach time is worked out for ${formatBytes(CONTENT_BYTES)} over a ${LINK_MBITS} Mbit/s link.\n`
          : `Two gateways, joined by a ${LINK_MBITS} Mbit/s link. The first table is of HTTP fetches of ${formatBytes(CONTENT_BYTES)}.\n`,
      );
      const { history, encrypt = false } = options;
      const reports = why ? runInMemory(history, encrypt) : await runLive(history, encrypt);
      console.log([...reports, encrypt ? ENCRYPTED : PLAIN, ADVICE].join('\n\n'));
    });
}

function runInMemory(mode: HistoryMode, encrypt: boolean): string[] {
  const runs = telemetry(mode);
  return [
    fetchReport(FETCHES.map((step) => fetchInMemory(step, encrypt))),
    telemetryReport(
      runs,
      runs.map((step) => telemetryInMemory(step, encrypt)),
    ),
  ];
}

async function runLive(mode: HistoryMode, encrypt: boolean): Promise<string[]> {
  const runs = telemetry(mode);
  const labels = [
    ...runs.map((step) => `sending readings, history ${step.history}, hold ${hold(step)}`),
    ...FETCHES.map((step) => `fetching ${step.content}, ${route(step)}`),
    ...PINGS.map((step) => `pinging, ${load(step)}, rate ${step.rate}`),
  ];
  const progress = new Progress();
  const announce = (step: number): void => {
    if (process.stderr.isTTY) progress.show(labels[step], step / labels.length);
    else console.error(`[${step + 1}/${labels.length}] ${labels[step]}`);
  };
  const results = await live(mode, encrypt, labels.length, announce).finally(() => progress.clear());
  const sent = results.splice(0, runs.length) as Measurement[];
  const fetched = results.splice(0, FETCHES.length) as Measurement[];
  return [fetchReport(fetched), telemetryReport(runs, sent), pingReport(results as RoundTrips[])];
}
