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
  readonly kind: 'fetch';
  readonly content: Content;
  /** Undefined for the bare link. */
  readonly codec: CodecName | undefined;
  readonly encrypt: boolean;
}

export interface Measurement {
  readonly seconds: number;
  /** IP bytes, in both directions. */
  readonly innerBytes: number;
  readonly wireBytes: number;
}

export const READINGS = { count: 500, gapMs: 3 };

/** A run of readings, each in a UDP packet of its own. */
export interface Telemetry {
  readonly kind: 'readings';
  readonly history: HistoryMode | 'off';
  readonly holdMs: number;
  readonly encrypt: boolean;
}

export interface Pings {
  readonly kind: 'pings';
  readonly downloads: number;
  /** RATE, `auto` or `none`. */
  readonly rate: string;
  readonly encrypt: boolean;
}

export type Step = Fetch | Telemetry | Pings;

function fetches(codec: Fetch['codec'], encrypt: boolean): Fetch[] {
  return (['text', 'random'] as const).map((content) => ({ kind: 'fetch', content, codec, encrypt }));
}

function telemetry(history: Telemetry['history'], holdMs: number, encrypt: boolean): Telemetry {
  return { kind: 'readings', history, holdMs, encrypt };
}

function pings(downloads: number, rate: string): Pings {
  return { kind: 'pings', downloads, rate, encrypt: true };
}

/**
 * The plain tunnel comes first, so that it never meets the kill switch that an encrypted one leaves behind.
 * The pings come last, since the last of them leaves the link's buffer full.
 */
export function stepsOf(history: HistoryMode, encryptAll: boolean): Step[] {
  const withHistory = (encrypt: boolean): Step[] => [0, 20].map((ms) => telemetry(history, ms, encrypt));
  return [
    ...fetches(undefined, false),
    ...fetches('deflate', encryptAll),
    ...fetches('lzs', encryptAll),
    telemetry('off', 0, encryptAll),
    ...(encryptAll ? [] : withHistory(false)),
    ...withHistory(true),
    ...(encryptAll ? [] : fetches('deflate', true)),
    pings(0, RATE),
    ...[RATE, 'auto', 'none'].map((rate) => pings(DOWNLOADS, rate)),
  ];
}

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
