/** The demo's results, for people. */
import { formatBytes, formatRatio } from '../../monitor/words.js';
import { table } from '../terminal.js';
import type { Fetch, Measurement, Pings, RoundTrips, Telemetry } from './plan.js';
import { FETCHES, PINGS, RATE, READINGS } from './plan.js';

export function route({ codec }: Fetch): string {
  return codec ? `tunnel, ${codec}` : 'no tunnel';
}

export function load({ downloads }: Pings): string {
  return downloads > 0 ? `${downloads} downloads` : 'idle';
}

export function fetchReport(measurements: Measurement[]): string {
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
    'The ratio is inner bytes over wire bytes, outer headers included. Everything arrived intact.',
  ].join('\n\n');
}

export function pingReport(results: RoundTrips[]): string {
  const rows = results.map(({ medianMs, worstMs }, i) => [
    load(PINGS[i]),
    PINGS[i].rate,
    ...[medianMs, worstMs].map((ms) => `${ms.toFixed(ms < 10 ? 1 : 0)} ms`),
  ]);
  return [
    table([['load', 'rate', 'median ping', 'worst'], ...rows], 2),
    `The link buffers a second, as many modems do. With --rate ${RATE}, which the fetches had too,\npackets wait in the gateway instead, where a ping can pass the downloads.\nWith --history, --rate auto finds the link's speed by itself.`,
  ].join('\n\n');
}

export function hold({ holdMs }: Telemetry): string {
  return holdMs > 0 ? `${holdMs}ms` : 'none';
}

export function telemetryReport(steps: Telemetry[], measurements: Measurement[]): string {
  const each = (bytes: number): string => (bytes / READINGS.count).toFixed(0);
  const rows = measurements.map(({ innerBytes, wireBytes }, i) => [
    steps[i].history,
    hold(steps[i]),
    each(wireBytes),
    formatRatio(innerBytes / wireBytes),
  ]);
  return [
    table([['history', 'hold', 'wire bytes a reading', 'ratio'], ...rows], 2),
    `${READINGS.count} JSON readings, ${READINGS.gapMs} ms apart, each a packet of about ${each(measurements[0].innerBytes)} bytes: too short to compress well alone.\n--history refers to earlier packets, and --hold lets several share an outer header.`,
  ].join('\n\n');
}
