/// <reference lib="dom" />
import type Plot from 'uplot';
import type { Sample } from '../history.js';
import { formatRate } from '../words.js';

declare const uPlot: typeof Plot;

const HEIGHT = 240;
const LEAST_SPAN_SECONDS = 60;

/** Returns the function that draws the samples. */
export function createChart(holder: HTMLElement): (samples: Sample[]) => void {
  // Read at each drawing, so that the chart follows a switch between light and dark.
  const colour =
    (name: string, alpha = '') =>
    (): string =>
      getComputedStyle(holder).getPropertyValue(name).trim() + alpha;
  const rate = (bits: number | null): string => (bits === null ? '-' : formatRate(bits / 8));
  const series = (label: string, name: string): Plot.Series => ({
    label,
    stroke: colour(name),
    fill: colour(name, '22'),
    width: 2,
    points: { show: false },
    value: (_, bits) => rate(bits),
  });
  const axis = {
    stroke: colour('--quiet'),
    grid: { stroke: colour('--line'), width: 1 },
    ticks: { show: false },
  };
  const clock = (seconds: number | null): string =>
    seconds === null ? '-' : new Date(seconds * 1000).toLocaleTimeString('en-GB');

  const plot = new uPlot(
    {
      width: holder.clientWidth,
      height: HEIGHT,
      cursor: { drag: { x: false } },
      series: [
        { label: 'time', value: (_, time) => clock(time) },
        series('inner', '--inner'),
        series('wire', '--wire'),
      ],
      scales: {
        x: {
          range: (_, first, last) =>
            last ? [Math.min(first, last - LEAST_SPAN_SECONDS), last] : [null, null],
        },
        y: { range: (_, __, most) => [0, Math.max(most * 1.1, 1000)] },
      },
      axes: [
        { ...axis, space: 90, size: 30, values: (_, times) => times.map(clock) },
        { ...axis, size: 84, values: (_, rates) => rates.map(rate) },
      ],
    },
    [[], [], []],
    holder,
  );
  new ResizeObserver(() => plot.setSize({ width: holder.clientWidth, height: HEIGHT })).observe(holder);

  return (samples) => {
    plot.setData([
      samples.map(({ time }) => time),
      samples.map(({ inner }) => 8 * inner),
      samples.map(({ wire }) => 8 * wire),
    ]);
    if (!holder.matches(':hover') && samples.length > 0) plot.setLegend({ idx: samples.length - 1 });
    holder.dataset.samples = String(samples.length);
  };
}
