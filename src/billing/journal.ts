/**
 * The stored form of a month; docs/reference/formats.md specifies it. Each line has a check of its own, and gives the
 * whole value of one thing. The last line about a thing holds. So a save appends what has changed, a line that is
 * written twice counts once, and a damaged line costs only what it added.
 */
import { z } from 'zod';
import type { Steps } from '../slices.js';
import { BREAKDOWNS } from '../stats/usage.js';
import { crc32 } from '../wire/crc32.js';
import { newBreakdown } from './breakdowns.js';
import { type Account, type Change, EVERY_DATE, MAX_DATE, type Month } from './month.js';
import { dateOf, dayIn, monthOf } from './period.js';
import { COLUMNS } from './row.js';

export const FORMAT_VERSION = 2;
const CHECK_DIGITS = 8;
/** Packets wait while this many lines are written out. */
const LINES_AT_ONCE = 500;

const count = z.number().nonnegative();
export const STORED_RANKING = z.array(z.tuple([z.string(), count, count]));
const ROW = z.tuple([z.iso.date(), z.string()], count).refine((row) => row.length === 2 + COLUMNS);
const ACCOUNT = z.object({
  account: z.string(),
  month: z.string(),
  mark: z.string(),
  reset_day: z.int().min(1).max(MAX_DATE),
});
const BREAKDOWN = z.object({
  account: z.string(),
  from: z.iso.date(),
  hosts: STORED_RANKING,
  services: STORED_RANKING,
});
/** It ends each save. */
const SEAL = z.object({
  version: z.literal(FORMAT_VERSION),
  since: z.iso.datetime(),
  /** Counts the saves, over all the months. */
  save: z.int(),
  time: z.iso.datetime(),
  day: z.iso.date(),
  hosts: z.boolean(),
  imported: z.array(z.string()).optional(),
});
export type Seal = z.infer<typeof SEAL>;

/** The file was written by a later release, and is not damaged. */
export class LaterFormat extends Error {
  constructor(version: number) {
    super(`it has format ${version}, from a later release`);
  }
}

export function checkOf(text: string): string {
  const bytes = Buffer.from(text);
  return (crc32(0, bytes, 0, bytes.length) >>> 0).toString(16).padStart(CHECK_DIGITS, '0');
}

function lineOf(value: unknown): string {
  const json = JSON.stringify(value);
  return `${checkOf(json)} ${json}\n`;
}

function* linesOf({ name }: Month, account: Account, { rows, breakdowns }: Change): Generator<string> {
  const { key, mark, resetDay } = account;
  if (rows & 1) yield lineOf({ account: key, month: name, mark, reset_day: resetDay });
  for (let date = 1; date <= MAX_DATE; date++) {
    const row = rows & (1 << date) ? account.on(date) : undefined;
    if (row && (rows !== EVERY_DATE || row.some(Boolean))) yield lineOf([dayIn(name, date), key, ...row]);
  }
  for (const [date, { hosts, services }] of account.breakdowns)
    if (breakdowns & (1 << date))
      yield lineOf({
        account: key,
        from: dayIn(name, date),
        hosts: hosts.largest,
        services: services.largest,
      });
}

export type Entry = readonly [Month, Account, Change];

/** Gives the text in parts. It starts with a line break, in case a power cut has left half a line. */
export function* formatJournal(entries: Iterable<Entry>, seal: Seal): Generator<string> {
  let lines = ['\n'];
  for (const entry of entries) {
    lines.push(...linesOf(...entry));
    if (lines.length < LINES_AT_ONCE) continue;
    yield lines.join('');
    lines = [];
  }
  yield lines.join('') + lineOf(seal);
}

export interface Reading {
  /** The last one. */
  seal?: Seal;
  characters: number;
  lines: number;
  damagedLines: number;
}

function* linesIn(parts: Iterable<string>): Generator<string> {
  let rest = '';
  for (const part of parts) {
    const lines = part.split(/[\r\n\0]+/);
    lines[0] = rest + lines[0];
    rest = lines.pop() as string;
    yield* lines;
  }
  yield rest;
}

/** Puts the text's lines into the months that `monthNamed` gives. Of its own errors it throws only `LaterFormat`. */
export function* readJournal(parts: Iterable<string>, monthNamed: (name: string) => Month): Steps<Reading> {
  const reading: Reading = { characters: 0, lines: 0, damagedLines: 0 };
  for (const untrimmed of linesIn(parts)) {
    const line = untrimmed.trim();
    if (line === '') continue;
    yield;
    reading.lines++;
    reading.characters += untrimmed.length + 1;
    try {
      const json = line.slice(CHECK_DIGITS + 1);
      if (!line.startsWith(checkOf(json))) reading.damagedLines++;
      else reading.seal = take(JSON.parse(json) as object, monthNamed) ?? reading.seal;
    } catch (error) {
      if (error instanceof LaterFormat) throw error;
      reading.damagedLines++;
    }
  }
  return reading;
}

function take(value: object, monthNamed: (name: string) => Month): Seal | undefined {
  if (Array.isArray(value)) {
    const [day, key, ...row] = ROW.parse(value);
    monthNamed(monthOf(day)).account(key).on(dateOf(day)).set(row);
  } else if ('version' in value) {
    if (Number(value.version) > FORMAT_VERSION) throw new LaterFormat(Number(value.version));
    return SEAL.parse(value);
  } else if ('mark' in value) {
    const { account, mark, reset_day: resetDay, month } = ACCOUNT.parse(value);
    Object.assign(monthNamed(month).account(account), { mark, resetDay });
  } else {
    const stored = BREAKDOWN.parse(value);
    const breakdown = newBreakdown();
    for (const kind of BREAKDOWNS) for (const row of stored[kind]) breakdown[kind].add(...row);
    monthNamed(monthOf(stored.from)).account(stored.account).breakdowns.set(dateOf(stored.from), breakdown);
  }
  return undefined;
}
