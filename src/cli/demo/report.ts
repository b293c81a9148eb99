/** The demo's results, for people. */
import { formatBytes, formatRatio } from '../../monitor/words.js';
import { table } from '../terminal.js';
import type { Fetch, Measurement, Pings, RoundTrips, Step, Telemetry } from './plan.js';
import { RATE, READINGS } from './plan.js';

function tunnel({ encrypt }: Step): string {
  return encrypt ? 'encrypted' : 'plain';
}

function route(step: Fetch): string {
  return step.codec ? `${tunnel(step)} tunnel, ${step.codec}` : 'no tunnel';
}

function load({ downloads }: Pings): string {
  return downloads > 0 ? `${downloads} downloads` : 'idle';
}

function fetchReport(results: (Fetch & Measurement)[]): string {
  const rows = results
    .map((result) => [
      result.content,
      route(result),
      `${result.seconds.toFixed(2)} s`,
      formatBytes(result.wireBytes),
      formatRatio(result.innerBytes / result.wireBytes),
    ])
    .sort((a, b) => b[0].localeCompare(a[0]));
  return [
    table([['content', 'route', 'time', 'wire bytes', 'ratio'], ...rows], 2),
    'The ratio is inner bytes over wire bytes, outer headers included. Everything arrived intact.',
  ].join('\n\n');
}

function pingReport(results: (Pings & RoundTrips)[]): string {
  const rows = results.map((result) => [
    load(result),
    result.rate,
    ...[result.medianMs, result.worstMs].map((ms) => `${ms.toFixed(ms < 10 ? 1 : 0)} ms`),
  ]);
  return [
    table([['load', 'rate', 'median ping', 'worst'], ...rows], 2),
    `These pings crossed the encrypted tunnel.\nThe link buffers a second, as many modems do. With --rate ${RATE}, which the fetches had too,\npackets wait in the gateway instead, where a ping can pass the downloads.\nWith --history, --rate auto finds the link's speed by itself.`,
  ].join('\n\n');
}

function hold({ holdMs }: Telemetry): string {
  return holdMs > 0 ? `${holdMs}ms` : 'none';
}

function telemetryReport(results: (Telemetry & Measurement)[]): string {
  const each = (bytes: number): string => (bytes / READINGS.count).toFixed(0);
  const rows = results.map((result) => [
    tunnel(result),
    result.history,
    hold(result),
    each(result.wireBytes),
    formatRatio(result.innerBytes / result.wireBytes),
  ]);
  return [
    table([['tunnel', 'history', 'hold', 'wire bytes a reading', 'ratio'], ...rows], 3),
    `${READINGS.count} JSON readings, ${READINGS.gapMs} ms apart, each a packet of about ${each(results[0].innerBytes)} bytes: too short to compress well alone.\n--history refers to earlier packets, and --hold lets several share an outer header.`,
  ].join('\n\n');
}

/** What a step is doing, for the line of progress. */
export function labelOf(step: Step): string {
  if (step.kind === 'fetch') return `fetching ${step.content}, ${route(step)}`;
  if (step.kind === 'pings') return `pinging, ${load(step)}, rate ${step.rate}`;
  return `sending readings, ${tunnel(step)}, history ${step.history}, hold ${hold(step)}`;
}

/** A step, and what it measured. */
export type Result = ((Fetch | Telemetry) & Measurement) | (Pings & RoundTrips);

export function reportsOf(results: readonly Result[]): string[] {
  const pings = results.filter((result) => result.kind === 'pings');
  return [
    fetchReport(results.filter((result) => result.kind === 'fetch')),
    telemetryReport(results.filter((result) => result.kind === 'readings')),
    ...(pings.length > 0 ? [pingReport(pings)] : []),
  ];
}
