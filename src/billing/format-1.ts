/** Reads the totals and the quotas' counts of format 1, which kept each in one JSON file. */
import { z } from 'zod';
import { BREAKDOWNS } from '../stats/usage.js';
import type { Breakdown } from './breakdowns.js';
import { LaterFormat, STORED_RANKING, checkOf } from './journal.js';
import { dateOf, monthOf, parsePeriod, periodOn, spanOf } from './period.js';
import type { Account } from './month.js';
import { Column, rowOf, rowWith, wireIn } from './row.js';
import { Totals } from './totals.js';

const count = z.number().nonnegative();
const resetDay = z.int().min(1).max(31);
const ROW = z.tuple([z.iso.date(), z.string(), count, count, count, count]);
const PERIOD = z.object({
  peer: z.string(),
  start: z.iso.date(),
  reset_day: resetDay,
  own_bytes: count,
  hosts: STORED_RANKING,
  services: STORED_RANKING,
});
const TOTALS = z.object({
  version: z.literal(1),
  since: z.iso.datetime(),
  rows: z.array(ROW),
  periods: z.array(PERIOD).default([]),
});
const QUOTAS = z.object({
  peers: z.array(
    z.object({ name: z.string(), reset_day: resetDay, period: z.string().nullable(), used_bytes: count }),
  ),
});

/** `today` is the copy of the latest rows, from the folder in memory. */
export type Format1Texts = Partial<Record<'totals' | 'today' | 'quota', string>>;

export interface Format1 {
  readonly totals: Totals;
  /** Tells these files from any that an earlier release may write later. */
  readonly id: string;
  readonly isDamaged: boolean;
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** A row or a period has a line to itself, so those of a damaged file can still be read. */
function salvage(text: string): Pick<z.infer<typeof TOTALS>, 'rows' | 'periods'> & { since?: string } {
  const values = text.split('\n').map((line) => parseJson(line.trim().replace(/,$/, '')));
  return {
    since: TOTALS.shape.since.safeParse(/"since":"(.*?)"/.exec(text)?.[1]).data,
    rows: values.flatMap((value) => (ROW.safeParse(value).success ? [ROW.parse(value)] : [])),
    periods: values.flatMap((value) => PERIOD.safeParse(value).data ?? []),
  };
}

/** `now` is the present time and day. Throws only `LaterFormat`. */
export function readFormat1(texts: Format1Texts, now: { time: string; day: string }): Format1 {
  const document = parseJson(texts.totals ?? '') as { version?: unknown } | null | undefined;
  if (Number(document?.version) > 1) throw new LaterFormat(Number(document?.version));
  const whole = TOTALS.safeParse(document).data;
  const { since = now.time, rows, periods } = whole ?? salvage(texts.totals ?? '');
  const totals = new Totals(since);
  for (const [day, peer, ...bytes] of rows) totals.add(day, peer, rowOf(bytes));

  const copy = TOTALS.safeParse(parseJson(texts.today ?? '')).data;
  for (const [day, peer, ...bytes] of copy?.since === since ? copy.rows : []) {
    const stored = totals.sum(peer, { from: day, to: day });
    totals.add(day, peer, rowOf(bytes.map((each, i) => Math.max(each - stored[i], 0))));
  }
  for (const period of periods) addPeriod(totals, period);

  // A quota's count has `overhead` in it, and may have been stored later than the totals.
  for (const quota of QUOTAS.safeParse(parseJson(texts.quota ?? '')).data?.peers ?? []) {
    const period = parsePeriod(quota.period ?? '') ?? periodOn(now.day, quota.reset_day);
    const span = spanOf(period, quota.reset_day);
    const moreBytes = Math.max(quota.used_bytes - wireIn(totals.sum(quota.name, span)), 0);
    totals.add(span.from, quota.name, rowWith(Column.overhead, moreBytes), quota.reset_day);
  }
  const id = checkOf(texts.totals ?? texts.quota ?? '');
  return { totals, id, isDamaged: texts.totals !== undefined && whole === undefined };
}

/** It starts on the first of these dates that has bytes. Today's would otherwise cut it off from all of them. */
function breakdownOf(account: Account, first: number, last: number): Breakdown {
  const used = account.dates.find((date) => date >= first && date <= last && wireIn(account.on(date)) > 0);
  return account.breakdownFrom(used ?? first);
}

/** A period that lies in two months is shared between them by their wire bytes. */
function addPeriod(totals: Totals, period: z.infer<typeof PERIOD>): void {
  const { peer, start, reset_day: resetDay } = period;
  const span = spanOf(periodOn(start), resetDay);
  const [first, second] = totals.within({ from: start, to: span.to });
  const laterBytes = second ? wireIn(second[0].accounts.get(peer)?.sum(1, second[2]) ?? rowOf()) : 0;
  const laterOf = (bytes: number): number =>
    Math.floor((bytes * laterBytes) / (wireIn(totals.sum(peer, span)) || 1));
  totals.add(start, peer, rowWith(Column.own, period.own_bytes), resetDay);
  if (laterBytes > 0) totals.month(monthOf(span.to)).account(peer).resetDay = resetDay;
  for (const kind of BREAKDOWNS)
    for (const [name, inner, wire] of period[kind]) {
      const [innerLater, wireLater] = [laterOf(inner), laterOf(wire)];
      breakdownOf(first[0].account(peer), dateOf(start), first[2])[kind].add(
        name,
        inner - innerLater,
        wire - wireLater,
      );
      if (laterBytes > 0)
        breakdownOf(second[0].account(peer), 1, second[2])[kind].add(name, innerLater, wireLater);
    }
}
