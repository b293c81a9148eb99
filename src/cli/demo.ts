import type { Command } from 'commander';
import { formatBytes, formatRatio } from '../monitor/words.js';
import { inMemory } from './demo/in-memory.js';
import { live, obstacle } from './demo/live.js';
import { CONTENT_BYTES, FETCHES, type Fetch, LINK_MBITS, type Measurement } from './demo/plan.js';
import { Progress, examples, table } from './terminal.js';

export function define(command: Command): void {
  command
    .summary('see two gateways at work')
    .description(
      'Start two gateways joined by a slow link, fetch through them, and show the result. It all happens in network namespaces of its own, and needs no root.',
    )
    .option('--in-memory', 'run the packet path without a TUN device, as it does where there is none')
    .addHelpText('after', examples(['ipcomp demo', 'takes about 15 seconds']))
    .action(async (options: { inMemory?: boolean }) => {
      const why = options.inMemory ? 'as asked' : await obstacle();
      console.log(
        why
          ? `Running the packet path in memory, with no real tunnel (${why}).\nEach time is worked out for ${formatBytes(CONTENT_BYTES)} over a ${LINK_MBITS} Mbit/s link.\n`
          : `Two gateways, joined by a ${LINK_MBITS} Mbit/s link. Each line is one HTTP fetch of ${formatBytes(CONTENT_BYTES)}.\n`,
      );
      const progress = new Progress();
      const announce = (step: number): void => {
        const label = `fetching ${FETCHES[step].content}, ${route(FETCHES[step])}`;
        if (process.stderr.isTTY) progress.show(label, step / FETCHES.length);
        else console.error(`[${step + 1}/${FETCHES.length}] ${label}`);
      };
      const measurements = why ? inMemory() : await live(announce).finally(() => progress.clear());
      console.log(report(measurements));
    });
}

function route({ codec }: Fetch): string {
  return codec ? `tunnel, ${codec}` : 'no tunnel';
}

function report(measurements: Measurement[]): string {
  const rows = measurements
    .map(({ seconds, innerBytes, wireBytes }, i) => [
      FETCHES[i].content,
      route(FETCHES[i]),
      `${seconds.toFixed(2)} s`,
      formatBytes(wireBytes),
      formatRatio(innerBytes / wireBytes),
    ])
    .sort((a, b) => b[0].localeCompare(a[0]));
  return [
    table([['content', 'route', 'time', 'wire bytes', 'ratio'], ...rows], 2),
    'The ratio is inner bytes over wire bytes, outer headers included. Everything arrived intact.\nTo learn what your own traffic would save: ipcomp analyze CAPTURE',
  ].join('\n\n');
}
