/** What the demo sends, and how. */
import { createHash } from 'node:crypto';
import type { HistoryMode } from '../../channel/policy.js';
import type { CodecName } from '../../codec/coder.js';

export const LINK_MBITS = 4;
/** A little under the link's rate, so that packets wait in the gateway and not in the link's buffer. */
export const RATE = `${950 * LINK_MBITS}kbit`;
const DOWNLOADS = 4;
export const CONTENT_BYTES = 800_000;

export type Content = 'text' | 'random';

export interface Fetch {
  readonly content: Content;
  /** Undefined for the bare link. */
  readonly codec: CodecName | undefined;
}

export const FETCHES: readonly Fetch[] = ([undefined, 'deflate', 'lzs'] as const).flatMap((codec) =>
  (['text', 'random'] as const).map((content) => ({ content, codec })),
);

export interface Measurement {
  readonly seconds: number;
  /** IP bytes, in both directions. */
  readonly innerBytes: number;
  readonly wireBytes: number;
}

export const READINGS = { count: 500, gapMs: 3 };

/** A run of readings, each in a UDP packet of its own. */
export interface Telemetry {
  readonly history: HistoryMode | 'off';
  readonly holdMs: number;
}

export function telemetry(history: HistoryMode): Telemetry[] {
  return [
    { history: 'off', holdMs: 0 },
    { history, holdMs: 0 },
    { history, holdMs: 20 },
  ];
}

export interface Pings {
  readonly downloads: number;
  /** RATE, `auto` or `none`. */
  readonly rate: string;
}

/** These come last, since the last of them leaves the link's buffer full. */
export const PINGS: readonly Pings[] = [
  { downloads: 0, rate: RATE },
  { downloads: DOWNLOADS, rate: RATE },
  { downloads: DOWNLOADS, rate: 'auto' },
  { downloads: DOWNLOADS, rate: 'none' },
];

export interface RoundTrips {
  readonly medianMs: number;
  readonly worstMs: number;
}

/** Returns the same bytes in every process: pseudo-random data, or a sensor log made from it. */
export function contentOf(content: Content): Buffer {
  const random = createHash('shake256', { outputLength: CONTENT_BYTES }).update('ipcomp demo').digest();
  if (content === 'random') return random;
  let text = '';
  for (let i = 0; text.length < CONTENT_BYTES; i++) {
    const [a, b, c, d] = random.subarray(4 * i);
    const time = new Date(Date.UTC(2026, 0, 1) + 1000 * i + a).toISOString();
    const reading = {
      time,
      station: `buoy-${b % 40}`,
      sensor: ['wind', 'wave', 'water', 'air'][c % 4],
      value: (a * d) / 100,
      status: d > 8 ? 'ok' : 'low battery',
    };
    text += `${JSON.stringify(reading)}\n`;
  }
  return Buffer.from(text).subarray(0, CONTENT_BYTES);
}

export function readings(): Buffer[] {
  const lines = contentOf('text').toString().split('\n', READINGS.count);
  return lines.map((line) => Buffer.from(line));
}
