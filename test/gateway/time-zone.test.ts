import { existsSync } from 'node:fs';
import { expect, test } from 'vitest';
import { checkTimeZone } from '../../src/gateway/time-zone.js';
import { optionalAddon } from '../../src/native/addon.js';
import { inZone } from '../billing/support.js';

const WINTER = Date.UTC(2027, 0, 15);
const BERLIN = '/usr/share/zoneinfo/Europe/Berlin';
const withAddon = test.skipIf(!(optionalAddon && existsSync(BERLIN)) && !process.env.CI);

function problemIn(zone: string): string {
  inZone(zone);
  return checkTimeZone(WINTER)
    .map(({ cause, remedy }) => `${cause}; ${remedy}`)
    .join();
}

test.each([
  '',
  'UTC',
  'UTC0',
  'Etc/GMT-3',
  'Europe/London',
  ':Europe/Berlin',
  'Asia/Kolkata',
  'America/St_Johns',
  'US/Pacific',
  'EST5EDT',
])('TZ=%j is followed', (zone) => expect(problemIn(zone)).toBe(''));

test.each([
  ['Asia/Tokio', 'Asia/Tokyo'],
  ['europe/london', 'Europe/London'],
  ['Europe/Oslo ', 'Europe/Oslo'],
  ['New York', 'America/New_York'],
  ['/no/zoneinfo/Europe/Oslo', 'Europe/Oslo'],
  ['CEST', 'Europe/Berlin'],
  ['PST', 'Europe/Berlin'],
  ['+03:00', 'Europe/Berlin'],
])('TZ=%j is a problem, whose remedy names %s', (zone, name) => {
  expect(problemIn(zone)).toContain(`TZ="${zone}" is not the name of a time zone`);
  expect(problemIn(zone)).toContain(`midnight UTC; set TZ to a zone's name, such as ${name},`);
});

withAddon.each(['CET-1CEST,M3.5.0,M10.5.0/3', 'GMT0BST,M3.5.0/1,M10.5.0', 'IST-5:30', '<+03>-3', BERLIN])(
  'TZ=%j, which the C library follows and Node does not, is a problem',
  (zone) => expect(problemIn(zone)).toContain('is not the name of a time zone'),
);

withAddon('a fixed offset that both follow is no problem', () => expect(problemIn('JST-9')).toBe(''));
