import { setTimeout as sleep } from 'node:timers/promises';

export const ROUNDS = Number(process.env.IPCOMP_BENCH_ROUNDS ?? 5);

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

/** The median, with the least and the greatest. */
export function spread(values, digits = 0) {
  const show = (value) => value.toFixed(digits);
  return `${show(median(values))} (${show(Math.min(...values))}–${show(Math.max(...values))})`;
}

/** Each round's figure over the same round's baseline, which cancels most of a noisy machine's drift. */
export function times(values, baseline) {
  return `${spread(
    values.map((value, i) => value / baseline[i]),
    2,
  )}`;
}

/** The geometric mean of ratios, and twice its standard error. */
export function meanAndError(ratios) {
  const logs = ratios.map(Math.log);
  const mean = logs.reduce((total, each) => total + each) / logs.length;
  const variance = logs.reduce((total, each) => total + (each - mean) ** 2, 0) / (logs.length - 1);
  return `${Math.exp(mean).toFixed(3)} ± ${(2 * Math.sqrt(variance / logs.length)).toFixed(3)}`;
}

export function printTable(title, headings, rows) {
  const line = (cells) => `| ${cells.join(' | ')} |`;
  console.log(`\n${title}\n\n${[headings, headings.map(() => '---'), ...rows].map(line).join('\n')}`);
}

/** Takes every measure once a round, in turn. Returns the figures of each, by name. */
export async function inTurn(rounds, measures) {
  const figures = Object.fromEntries(Object.keys(measures).map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    for (const [name, measure] of Object.entries(measures)) {
      globalThis.gc(); // so that no measure pays for the garbage of the one before
      await sleep(20);
      figures[name].push(await measure());
    }
  }
  return figures;
}
