import { Option } from 'commander';
import type { HistoryMode } from '../channel/policy.js';
import { formatBytes } from '../monitor/words.js';
import type { CliCommand } from './command.js';
import { inMemory } from './demo/in-memory.js';
import { showSwitch } from './demo/links.js';
import { live, whyUnavailable } from './demo/live.js';
import { CONTENT_BYTES, LINK_MBITS, type Step, stepsOf } from './demo/plan.js';
import { type Result, labelOf, reportsOf } from './demo/report.js';
import { Progress } from './terminal.js';

const PLAIN = 'The plain tunnel is IPComp as in RFC 3173, which anyone on the path can read.';
const ENCRYPTED = 'The encrypted tunnel, which "ipcomp init" sets up, used a key made for this run.';
const ADVICE = 'To learn what your own traffic would save: ipcomp analyze CAPTURE';

type Options = { inMemory?: boolean; encrypt?: boolean; links?: boolean; history: HistoryMode };

export function define(command: CliCommand): void {
  command
    .summary('see two gateways at work')
    .description(
      'Start two gateways joined by a slow link, send files, readings and pings through a plain tunnel and an encrypted one, and show the result. It all happens in network namespaces of its own, and needs no root.',
    )
    .option('--in-memory', 'run the packet path without a TUN device, as it does where there is none')
    .option('--encrypt', 'leave out the plain tunnel, and encrypt with every setting')
    .addOption(
      new Option('--history <mode>', 'the history to try on short readings')
        .choices(['headers', 'full'])
        .default('full'),
    )
    .addOption(
      new Option('--links', 'show a site switch from LTE to satellite and back, in memory').conflicts(
        'history',
      ),
    )
    .examples({ 'takes about 30 seconds': 'ipcomp demo', 'a link that fails': 'ipcomp demo --links' })
    .action(async (options: Options) => {
      if (options.links) return console.log(showSwitch());
      const why = options.inMemory ? 'as asked' : await whyUnavailable();
      console.log(
        why
          ? `Running the packet path in memory, with no real tunnel (${why}).\nEach time is worked out for ${formatBytes(CONTENT_BYTES)} over a ${LINK_MBITS} Mbit/s link.\n`
          : `Two gateways, joined by a ${LINK_MBITS} Mbit/s link. The first table is of HTTP fetches of ${formatBytes(CONTENT_BYTES)}.\n`,
      );
      const { history, encrypt = false } = options;
      const steps = stepsOf(history, encrypt);
      const reports = reportsOf(why ? runInMemory(steps) : await runLive(steps));
      console.log([...reports, encrypt ? ENCRYPTED : `${PLAIN}\n${ENCRYPTED}`, ADVICE].join('\n\n'));
    });
}

function runInMemory(steps: readonly Step[]): Result[] {
  return steps.filter((step) => step.kind !== 'pings').map((step) => ({ ...step, ...inMemory(step) }));
}

async function runLive(steps: readonly Step[]): Promise<Result[]> {
  const progress = new Progress();
  const announce = (at: number): void => {
    if (process.stderr.isTTY) progress.show(labelOf(steps[at]), at / steps.length);
    else console.error(`[${at + 1}/${steps.length}] ${labelOf(steps[at])}`);
  };
  const measured = await live(steps, announce).finally(() => progress.clear());
  return steps.map((step, i) => ({ ...step, ...(measured[i] as object) }) as Result);
}
