/// <reference lib="dom" />
import type Plot from 'uplot';
import type { Sample } from '../status.js';
import { formatRate, formatRatio } from '../words.js';

declare const uPlot: typeof Plot;

const HEIGHT = 170;
const MIN_SPAN_SECONDS = 60;
/** A ratio is taken over this many samples, so that a lone acknowledgement in a lull does not make a spike. */
const RATIO_SAMPLES = 5;
/** As a chart fills, its lines are smoothed to about this many ups and downs. */
const MAX_PEAKS = 60;

type Line = (number | null)[];

interface Scale {
  readonly format: (value: number | null) => string;
  readonly minTop: number;
  readonly axisWidth: number;
  readonly filled: boolean;
}

const BITS: Scale = {
  format: (bits) => (bits === null ? '-' : formatRate(bits / 8)),
  minTop: 1000,
  axisWidth: 78,
  filled: true,
};
const RATIO: Scale = { format: formatRatio, minTop: 2, axisWidth: 44, filled: false };

/** Each label is also the name of its colour in the style sheet. Returns the function that draws. */
function createChart(
  holder: HTMLElement,
  labels: string[],
  scale: Scale,
): (times: number[], ...lines: Line[]) => void {
  // Read at each drawing, so that the chart follows a switch between light and dark.
  const colour =
    (name: string, alpha = '') =>
    (): string =>
      getComputedStyle(holder).getPropertyValue(`--${name}`).trim() + alpha;
  const series = (label: string): Plot.Series => ({
    label,
    stroke: colour(label),
    fill: colour(label, scale.filled ? '22' : '00'),
    width: 2,
    points: { show: false },
    value: (_, value) => scale.format(value),
  });
  const axis = {
    stroke: colour('quiet'),
    grid: { stroke: colour('line'), width: 1 },
    ticks: { show: false },
  };
  const clock = (seconds: number): string => new Date(seconds * 1000).toLocaleTimeString('en-GB');

  const plot = new uPlot(
    {
      width: holder.clientWidth,
      height: HEIGHT,
      cursor: { drag: { x: false }, y: false },
      series: [{}, ...labels.map(series)],
      scales: {
        x: {
          range: (_, first, last) => (last ? [Math.min(first, last - MIN_SPAN_SECONDS), last] : [null, null]),
        },
        y: { range: (_, __, max) => [0, Math.max(max * 1.1, scale.minTop)] },
      },
      axes: [
        { ...axis, space: 80, size: 30, values: (_, times) => times.map(clock) },
        { ...axis, size: scale.axisWidth, values: (_, values) => values.map(scale.format) },
      ],
    },
    [[], ...labels.map(() => [])],
    holder,
  );
  new ResizeObserver(() => plot.setSize({ width: holder.clientWidth, height: HEIGHT })).observe(holder);

  return (times, ...lines) => {
    plot.setData([times, ...lines]);
    if (!holder.matches(':hover') && times.length > 0) plot.setLegend({ idx: times.length - 1 });
  };
}

/** The mean of each value and those just before it. */
function smoothed(values: number[], span: number): number[] {
  return values.map((_, i) => {
    const last = values.slice(Math.max(i + 1 - span, 0), i + 1);
    return last.reduce((a, b) => a + b) / last.length;
  });
}

function ratios(...lines: [inner: number[], wire: number[]]): Line {
  const [inner, wire] = lines.map((line) => smoothed(line, RATIO_SAMPLES));
  return inner.map((value, i) => (value > 0 ? value / wire[i] : null));
}

/** Returns the function that draws the samples in all three. */
export function createCharts(
  sent: HTMLElement,
  received: HTMLElement,
  ratio: HTMLElement,
): (samples: Sample[]) => void {
  const drawSent = createChart(sent, ['inner', 'wire'], BITS);
  const drawReceived = createChart(received, ['inner', 'wire'], BITS);
  const drawRatios = createChart(ratio, ['sent', 'received'], RATIO);
  return (samples) => {
    const times = samples.map(({ time }) => time);
    const bits = (read: (sample: Sample) => number): number[] => samples.map((sample) => 8 * read(sample));
    const tx = [bits((each) => each.tx_inner), bits((each) => each.tx_wire)] as const;
    const rx = [
      bits((each) => each.inner - each.tx_inner),
      bits((each) => each.wire - each.tx_wire),
    ] as const;
    const span = Math.ceil(samples.length / MAX_PEAKS);
    drawSent(times, ...tx.map((line) => smoothed(line, span)));
    drawReceived(times, ...rx.map((line) => smoothed(line, span)));
    drawRatios(times, ratios(...tx), ratios(...rx));
  };
}
