/** Readers for numbers with units: rates, sizes, durations and percentages. A unit is never guessed. */
import { type Reader, integer, isOff, isOn, quote, refuse } from './values.js';

/** Splits the text into its number and unit. `example` shows the right form in an error. */
function split(text: string, example: string): { number: number; digits: string; unit: string } {
  if (text.length > 40) refuse(`${quote(text)} is too long; write it like ${example}`);
  if (/^\d+,\d/.test(text))
    refuse(`${quote(text)} has a comma; write fractions with a point, and thousands with nothing`);
  const [, digits, unit] =
    /^(\d+(?:\.\d*)?|\.\d+)\s*([\p{L}%/]*)$/u.exec(text.trim()) ??
    refuse(`${quote(text)} is not a number with a unit; write it like ${example}`);
  return { number: Number(digits), digits, unit };
}

export const MIN_RATE = 300;
const MAX_RATE = 100e9;
export const RATE_RANGE = `${formatRate(MIN_RATE)} to ${formatRate(MAX_RATE)}`;

const RATE_UNIT =
  /^(?<prefix>[kmgt]?)(?<binary>i?)(?<base>(?:bit|byte)s?(?:\/s|\/sec|ps)?|b(?:\/s|\/sec|ps)?|baud|)$/i;

/** Returns bits a second, or 0 for none. Takes tc's units, and those that people type: `2 Mbit/s`, `512k`. */
export function rate(text: string): number {
  if (isOff(text) || /^(unlimited|0)$/i.test(text)) return 0;
  const { number, digits, unit } = split(text, '2mbit or 512kbit');
  if (unit === '') refuse(`${digits} has no unit; write ${digits}bit, ${digits}kbit or ${digits}mbit`);
  const { prefix, binary, base } = RATE_UNIT.exec(unit)?.groups ?? {};
  if (base === undefined || (binary && !prefix))
    refuse(`${quote(unit)} is not a unit of rate; use bit, kbit, mbit or gbit`);

  // To tc, "mbps" is megabytes, and to everyone else megabits. Nobody writes "2 Mbps" for tc.
  const asForTc = base === 'bps' && text === `${digits}${unit.toLowerCase()}`;
  if (asForTc || /^(b|B(\/[sS].*|[pP][sS])?)$/.test(base)) {
    const bits = `${prefix}${binary}bit`.toLowerCase();
    refuse(
      `${quote(text)} could be bits or bytes${asForTc ? ', as tc reads it' : ''}; ` +
        `write ${digits}${bits} for bits a second, or ${number * 8}${bits} for bytes`,
    );
  }
  const scale = (binary ? 1024 : 1000) ** (prefix ? 'kmgt'.indexOf(prefix.toLowerCase()) + 1 : 0);
  const result = Math.round(number * scale * (/^byte/i.test(base) ? 8 : 1));
  if (result < MIN_RATE || result > MAX_RATE)
    refuse(`${quote(text)} is out of range; use ${RATE_RANGE}, or none`);
  return result;
}

const isAuto = (text: string): boolean => /^auto(matic)?$/i.test(text);

export function rateOrAuto(text: string): number | 'auto' {
  return isAuto(text) ? 'auto' : rate(text);
}

export function fixedRate(text: string): number {
  if (isAuto(text))
    refuse("auto is only for a peer's own rate; give a little under the uplink's speed, such as 19mbit");
  return rate(text);
}

/** Formats a rate so that `rate` reads it back exactly. */
export function formatRate(bitsPerSecond: number | 'auto'): string {
  if (bitsPerSecond === 'auto') return bitsPerSecond;
  const power = [3, 2, 1].find((each) => bitsPerSecond > 0 && bitsPerSecond % 1000 ** each === 0) ?? 0;
  return `${bitsPerSecond / 1000 ** power}${['', 'k', 'm', 'g'][power]}bit`;
}

/** Returns a reader of amounts of data, in bytes. `kB`, `MB` and `GB` are powers of 1,000, as providers bill them. */
export function size(minBytes: number): Reader<number> {
  return (text) => {
    const { number, digits, unit } = split(text, '5GB or 500MB');
    if (unit === '') refuse(`${digits} has no unit; write ${digits}MB or ${digits}GB`);
    const [, prefix = '', binary] =
      /^(?:([kmgt])(i)?)?(?:b|bytes?)?$/i.exec(unit) ??
      refuse(`${quote(unit)} is not a unit of data; use kB, MB, GB or TB`);
    if (/^[KMGT]i?b$/.test(unit))
      refuse(`${quote(text)} could be bits or bytes; write ${digits}${prefix}B for bytes`);
    const bytes = Math.round(
      number * (binary ? 1024 : 1000) ** (prefix ? 'kmgt'.indexOf(prefix.toLowerCase()) + 1 : 0),
    );
    return bytes >= minBytes && bytes <= 1e15
      ? bytes
      : refuse(`${quote(text)} is out of range; use ${formatSize(minBytes)} to 1000TB`);
  };
}

/** Formats an amount so that `size` reads it back exactly. */
export function formatSize(bytes: number): string {
  const power = [4, 3, 2, 1].find((each) => bytes % 1000 ** each === 0) ?? 0;
  return `${bytes / 1000 ** power}${['B', 'kB', 'MB', 'GB', 'TB'][power]}`;
}

const TIME_UNITS: [spellings: RegExp, microseconds: number][] = [
  [/^([uµμ]s(ecs?)?|microseconds?)$/i, 1],
  [/^(ms(ecs?)?|milliseconds?)$/i, 1e3],
  [/^(s(ecs?)?|seconds?)$/i, 1e6],
  [/^(m|mins?|minutes?)$/i, 60e6],
  [/^(h|hours?)$/i, 3600e6],
];

/** Returns a reader of durations, in milliseconds. Only 0 needs no unit. */
export function duration(minMs: number, maxMs: number): Reader<number> {
  return (text) => {
    const { number, digits, unit } = split(isOff(text) ? '0' : text, '20ms or 1s');
    if (unit === '' && number !== 0) refuse(`${digits} has no unit; write ${digits}ms or ${digits}s`);
    const [, microseconds] =
      TIME_UNITS.find(([spellings]) => spellings.test(unit || 's')) ??
      refuse(`${quote(unit)} is not a unit of time; use ms or s`);
    const ms = Math.round(number * microseconds) / 1000;
    if (ms >= minMs && ms <= maxMs) return ms;
    return refuse(`${quote(text)} is out of range; use ${formatDuration(minMs)} to ${formatDuration(maxMs)}`);
  };
}

const MAX_HOLD_MS = 1000;

export function holdOrAuto(text: string): number | 'auto' {
  if (isAuto(text)) return 'auto';
  if (/^\p{L}+$/u.test(text) && !isOff(text))
    refuse(`${quote(text)} is not a hold; write auto, a time such as 20ms, or 0`);
  return duration(0, MAX_HOLD_MS)(text);
}

export function formatDuration(ms: number | 'auto'): string {
  if (ms === 'auto') return ms;
  if (ms === 0) return '0';
  return ms % 1000 === 0 ? `${ms / 1000}s` : `${ms}ms`;
}

/** Returns a reader of shares, from 0 to 1. Only 0 needs no "%", since 0.5 could be a half or 0.5%. */
export function percentage(maxPercent = 100): Reader<number> {
  return (text) => {
    const { number, digits, unit } = split(text, '5%');
    if (unit !== '%' && (unit !== '' || number !== 0))
      refuse(`${quote(text)} is not a percentage; write it with the sign, like ${digits}%`);
    return number <= maxPercent
      ? number / 100
      : refuse(`${quote(text)} is out of range; use 0 to ${maxPercent}%`);
  };
}

const MAX_KEEPALIVE_SECONDS = 3600;

/** In seconds, with or without a unit. True asks for the carrier's usual interval. */
export function keepalive(text: string): number | true {
  if (isOn(text)) return true;
  if (/^(\d+|0x.*)$/i.test(text)) return integer(0, MAX_KEEPALIVE_SECONDS)(text);
  const seconds = duration(0, 1000 * MAX_KEEPALIVE_SECONDS)(text) / 1000;
  return Number.isInteger(seconds) ? seconds : refuse(`${text} is not a whole number of seconds; round it`);
}
