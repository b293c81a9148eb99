/** Each link's bytes by day. They are a part of their peer's, and are stored beside them. */
import { z } from 'zod';
import { type Bytes, NO_BYTES, combine } from '../stats/peer-counters.js';
import { OTHER_ROW } from './words.js';

/** A site names its links, and may keep renaming them. In a day, those after this many share one row. */
export const MAX_LINKS_A_DAY = 16;

const count = z.number().nonnegative();
export const STORED_LINKS = z.array(
  z.tuple([z.iso.date(), z.string(), z.string(), z.int().min(1).max(31), count, count, count, count]),
);

export interface LinkRow {
  readonly peer: string;
  readonly link: string;
  /** The day of the month on which its billing period starts. */
  readonly resetDay: number;
  readonly bytes: Bytes;
}

interface Day {
  /** By peer, then by link. */
  readonly peers: Map<string, Map<string, LinkRow>>;
  size: number;
  /** A cache of its stored form. */
  text?: string;
}

export class LinkTotals {
  private readonly days = new Map<string, Day>();

  /** `isFull` says whether a day has to go before another begins. */
  constructor(private readonly isFull: (days: number, rows: number) => boolean) {}

  add(day: string, row: LinkRow, how?: (x: number, y: number) => number): void {
    const ofDay = this.days.get(day) ?? this.begin(day);
    const links = ofDay.peers.get(row.peer) ?? new Map<string, LinkRow>();
    const link = links.has(row.link) || links.size < MAX_LINKS_A_DAY ? row.link : OTHER_ROW;
    const known = links.get(link);
    links.set(link, { ...row, link, bytes: combine(known?.bytes ?? NO_BYTES, row.bytes, how) });
    ofDay.peers.set(row.peer, links);
    ofDay.size += known ? 0 : 1;
    ofDay.text = undefined;
  }

  /** Every row, with its day, in order of time. */
  *rows(): Generator<[day: string, row: LinkRow]> {
    for (const day of [...this.days.keys()].sort())
      for (const row of rowsOf(this.days.get(day) as Day)) yield [day, row];
  }

  /** A link's bytes from this day on, up to and with `last`. */
  between(peer: string, link: string, first: string, last: string): Bytes {
    let total = NO_BYTES;
    for (const [day, { peers }] of this.days) {
      const row = day >= first && day <= last ? peers.get(peer)?.get(link) : undefined;
      if (row) total = combine(total, row.bytes);
    }
    return total;
  }

  forgetBefore(first: string): void {
    for (const day of this.days.keys()) if (day < first) this.days.delete(day);
  }

  load(stored: z.infer<typeof STORED_LINKS>): void {
    for (const [day, peer, link, resetDay, ...bytes] of stored)
      this.add(day, { peer, link, resetDay, bytes });
  }

  /** The lines of JSON for each day, or for one. */
  format(onlyDay?: string): string[] {
    const line = (day: string, { peer, link, resetDay, bytes }: LinkRow): string =>
      JSON.stringify([day, peer, link, resetDay, ...bytes]);
    return [...this.days]
      .filter(([day]) => day === (onlyDay ?? day))
      .map(
        ([day, ofDay]) =>
          (ofDay.text ??= rowsOf(ofDay)
            .map((row) => line(day, row))
            .join(',\n')),
      );
  }

  private begin(day: string): Day {
    const { days } = this;
    const rows = (): number => [...days.values()].reduce((total, { size }) => total + size, 0);
    while (this.isFull(days.size, rows())) days.delete([...days.keys()].sort()[0]);
    const begun = { peers: new Map(), size: 0 };
    days.set(day, begun);
    return begun;
  }
}

function rowsOf({ peers }: Day): LinkRow[] {
  return [...peers.values()].flatMap((links) => [...links.values()]);
}
