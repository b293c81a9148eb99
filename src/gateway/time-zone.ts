/**
 * Finds out whether days begin when the operator means them to. Node follows a zone's exact name. Given anything
 * else, it silently takes UTC, or an offset with no summer time.
 */
import { existsSync } from 'node:fs';
import { DAY_MS } from '../billing/period.js';
import type { Finding } from '../health/finding.js';
import { HOST_PROBLEMS } from '../health/host.js';
import { optionalAddon } from '../native/addon.js';
import { suggest } from '../suggest.js';

/** Such as JST-9, <+03>-3 or CET-1CEST,M3.5.0,M10.5.0/3. */
const POSIX_FORM = /^([a-z]{3,}|<[^>]+>)[+-]?\d/i;

/** The minutes by which a zone is ahead of UTC at the start of a day, counted from 1970. */
type Offsets = (day: number) => number;

const inUse: Offsets = (day) => -new Date(day * DAY_MS).getTimezoneOffset();

function formatOffset(minutes: number): string {
  const clock = new Date(Math.abs(minutes) * 60_000).toISOString().slice(11, 16);
  return minutes === 0 ? 'UTC' : `UTC${minutes < 0 ? '-' : '+'}${clock}`;
}

/** Undefined if Node knows no such name. Here it ignores case, as it does not in TZ. */
function ofName(timeZone: string): Offsets | undefined {
  try {
    const format = new Intl.DateTimeFormat('en', { timeZone, timeZoneName: 'longOffset' });
    return (day) => {
      const [, sign, hours, minutes] = /([+-])(\d\d):(\d\d)/.exec(format.format(day * DAY_MS)) ?? [];
      return sign ? (sign === '-' ? -1 : 1) * (60 * Number(hours) + Number(minutes)) : 0;
    };
  } catch {
    return undefined;
  }
}

/** As `date` has it. Without the addon there is nothing to compare with. */
const ofHost: Offsets = (day) => (optionalAddon ? optionalAddon.localOffset(day) / 60 : inUse(day));

/** Undefined if the setting means no zone. The C library, too, would take UTC for it. */
function meantBy(zone: string): Offsets | undefined {
  if (zone === '') return ofHost;
  if (zone.startsWith('/')) return existsSync(zone) ? ofHost : undefined;
  return ofName(zone.replace(/^posix\//, '')) ?? (POSIX_FORM.test(zone) ? ofHost : undefined);
}

/** Also takes a city alone, or a file's path. */
function nameLike(zone: string): string | undefined {
  const names = Intl.supportedValuesOf('timeZone');
  const given = zone.replace(/^.*zoneinfo\//, '');
  const city = `/${given.replaceAll(' ', '_').toLowerCase()}`;
  return names.find((name) => name.toLowerCase().endsWith(city)) ?? suggest(given, names);
}

/** Looks a year ahead, so that a lack of summer time shows in winter. */
export function checkTimeZone(now: number): Finding[] {
  const { TZ: setting = '' } = process.env;
  const zone = setting.replace(/^:/, '');
  const meant = meantBy(zone);
  const today = Math.floor(now / DAY_MS);
  const days = Array.from({ length: 12 }, (_, month) => today + 30 * month);
  if (meant && days.every((day) => meant(day) === inUse(day))) return [];
  const like = zone === '' ? undefined : nameLike(zone);
  return [HOST_PROBLEMS.timeZone(setting, formatOffset(inUse(today)), like)];
}
