/** Each peer's bytes by inner host and by service, and the tunnel's own bytes, for each billing period. */
import { z } from 'zod';
import { BREAKDOWNS, type BreakdownKind } from '../stats/usage.js';
import { DAY_MS, dayOf } from './period.js';

/** Each list keeps its largest rows: this many over all peers, within these bounds for one. The rest count as "other". */
const ROWS = { inAll: 8000, min: 8, max: 128 };

const count = z.number().nonnegative();
const ROW = z.array(z.tuple([z.string(), count, count]));
export const STORED_BREAKDOWNS = z.array(
  z.object({
    peer: z.string(),
    start: z.iso.date(),
    reset_day: z.int().min(1).max(31),
    own_bytes: count,
    hosts: ROW,
    services: ROW,
  }),
);

/** Inner and wire bytes, by name. */
type Rows = Map<string, [inner: number, wire: number]>;

export interface Breakdown extends Record<BreakdownKind, Rows> {
  readonly peer: string;
  /** The period's first day. */
  readonly start: string;
  readonly resetDay: number;
  ownBytes: number;
  /** A cache of its stored form. */
  text?: string;
}

export class Breakdowns {
  private readonly all = new Map<string, Breakdown>();
  private maxRows = ROWS.max;

  /** The day on which each peer's period last started. */
  resetDays(): Map<string, number> {
    return new Map([...this.all.values()].map(({ peer, resetDay }) => [peer, resetDay]));
  }

  find(peer: string, start: string): Breakdown | undefined {
    return this.all.get(`${start} ${peer}`);
  }

  /** Returns the breakdown, to be added to. */
  open(peer: string, start: string, resetDay: number): Breakdown {
    const found = this.find(peer, start) ?? {
      peer,
      start,
      resetDay,
      ownBytes: 0,
      hosts: new Map(),
      services: new Map(),
    };
    this.all.set(`${start} ${peer}`, Object.assign(found, { text: undefined }));
    return found;
  }

  add(rows: Rows, name: string, innerBytes: number, wireBytes: number): void {
    const row = rows.get(name);
    if (row === undefined) rows.set(name, [innerBytes, wireBytes]);
    else {
      row[0] += innerBytes;
      row[1] += wireBytes;
    }
    if (rows.size > 2 * this.maxRows)
      for (const [each] of largestFirst(rows).slice(this.maxRows)) rows.delete(each);
  }

  setPeerCount(peers: number): void {
    this.maxRows = Math.min(Math.max(Math.floor(ROWS.inAll / peers), ROWS.min), ROWS.max);
  }

  eraseHosts(): void {
    for (const each of this.all.values())
      if (each.hosts.size > 0) this.open(each.peer, each.start, each.resetDay).hosts.clear();
  }

  /** Forgets the periods that ended before this day. */
  forgetBefore(day: string): void {
    const first = dayOf(Date.parse(day) - 32 * DAY_MS);
    for (const [key, { start }] of this.all) if (start < first) this.all.delete(key);
  }

  load(stored: z.infer<typeof STORED_BREAKDOWNS>): void {
    for (const each of stored) {
      const breakdown = this.open(each.peer, each.start, each.reset_day);
      breakdown.ownBytes += each.own_bytes;
      for (const kind of BREAKDOWNS) for (const row of each[kind]) this.add(breakdown[kind], ...row);
    }
  }

  /** A line of JSON for each. */
  format(): string[] {
    const rows = (each: Rows): unknown[] =>
      largestFirst(each)
        .slice(0, this.maxRows)
        .map((row) => row.flat());
    return [...this.all.values()].map((each) => {
      const { peer, start, resetDay, ownBytes, hosts, services } = each;
      return (each.text ??= JSON.stringify({
        peer,
        start,
        reset_day: resetDay,
        own_bytes: ownBytes,
        hosts: rows(hosts),
        services: rows(services),
      }));
    });
  }
}

function largestFirst(rows: Rows): [string, [number, number]][] {
  return [...rows].sort((a, b) => b[1][1] - a[1][1]);
}
