/** Each peer's bytes by day, and their stored form. Days are those of the host's time zone. */
import { z } from 'zod';
import { type Bytes, NO_BYTES, combine } from '../stats/peer-counters.js';
import { Breakdowns, STORED_BREAKDOWNS } from './breakdowns.js';
import { LinkTotals, STORED_LINKS } from './link-totals.js';

export const FORMAT_VERSION = 1;
/** Thirteen months are kept; or on a large hub as many rows as this, and three months at least. Links have as many again. */
export const MAX_DAYS = 400;
const MAX_ROWS = 100_000;
const MIN_DAYS = 93;

function isFull(days: number, rows: number): boolean {
  return days >= MAX_DAYS || (days >= MIN_DAYS && rows > MAX_ROWS);
}

const count = z.number().nonnegative();
const STORED = z.object({
  version: z.literal(FORMAT_VERSION),
  since: z.iso.datetime(),
  rows: z.array(z.tuple([z.iso.date(), z.string(), count, count, count, count])),
  periods: STORED_BREAKDOWNS.optional(), // left out when there are none
  links: STORED_LINKS.optional(),
});
const COLUMNS = ['day', 'peer', 'tx_inner_bytes', 'tx_wire_bytes', 'rx_inner_bytes', 'rx_wire_bytes'];

/** The file was written by a later release, and is not damaged. */
export class LaterFormat extends Error {}

export class Totals {
  readonly breakdowns = new Breakdowns();
  readonly links = new LinkTotals(isFull);
  private readonly days = new Map<string, Map<string, Bytes>>();
  /** A cache of each day's formatted rows: a hub has many, and packets wait while they are formatted. */
  private readonly texts = new Map<string, string>();

  /** `since` is when the counting began. */
  constructor(public since: string) {}

  /** Throws if the text is damaged, or of a later format. */
  static parse(text: string): Totals {
    const document = JSON.parse(text) as { version?: unknown } | null;
    if (typeof document?.version === 'number' && document.version > FORMAT_VERSION)
      throw new LaterFormat(`it has format ${document.version}, from a later release`);
    const { since, rows, periods = [], links = [] } = STORED.parse(document);
    const totals = new Totals(since);
    for (const [day, peer, ...bytes] of rows) totals.add(day, peer, bytes);
    totals.breakdowns.load(periods);
    totals.links.load(links);
    return totals;
  }

  /** JSON with a line for each day and peer: of all days, or of one. */
  format(onlyDay?: string): string {
    const rows = [...this.days]
      .filter(([day]) => day === (onlyDay ?? day))
      .map(([day, peers]) => this.rowsOf(day, peers));
    const head = JSON.stringify({ version: FORMAT_VERSION, since: this.since, columns: COLUMNS });
    const optional = { periods: onlyDay ? [] : this.breakdowns.format(), links: this.links.format(onlyDay) };
    const tail = Object.entries(optional)
      .map(([key, lines]) => (lines.length > 0 ? `,"${key}":[\n${lines.join(',\n')}\n]` : ''))
      .join('');
    return `${head.slice(0, -1)},"rows":[\n${rows.join(',\n')}\n]${tail}}\n`;
  }

  add(day: string, peer: string, bytes: Bytes, how?: (x: number, y: number) => number): void {
    const peers = this.days.get(day) ?? this.begin(day);
    this.texts.delete(day);
    peers.set(peer, combine(peers.get(peer) ?? NO_BYTES, bytes, how));
  }

  /** Adds other totals to these; or, with `Math.max`, takes in a later copy of them. */
  merge(other: Totals, how?: (x: number, y: number) => number): void {
    for (const [day, peers] of other.days) for (const [peer, bytes] of peers) this.add(day, peer, bytes, how);
    for (const [day, row] of other.links.rows()) this.links.add(day, row, how);
    this.breakdowns.load(other.breakdowns.format().map((line) => JSON.parse(line) as never));
  }

  /** The days that have bytes, with each peer's. */
  get byDay(): ReadonlyMap<string, ReadonlyMap<string, Bytes>> {
    return this.days;
  }

  /** A peer's wire bytes, or one of its links', from this day on, up to and with `last`. */
  wireBytes(peer: string, first: string, last: string, link?: string): number {
    if (link !== undefined) {
      const [, sent, , received] = this.links.between(peer, link, first, last);
      return sent + received;
    }
    let total = 0;
    for (const [day, peers] of this.days) {
      const bytes = day >= first && day <= last ? peers.get(peer) : undefined;
      if (bytes) total += bytes[1] + bytes[3];
    }
    return total;
  }

  /** Each peer's bytes in a day, or in a month such as 2026-03. */
  during(period: string): Map<string, Bytes> {
    const sums = new Map<string, Bytes>();
    for (const [day, peers] of this.days) {
      if (!day.startsWith(period)) continue;
      for (const [peer, bytes] of peers) sums.set(peer, combine(sums.get(peer) ?? NO_BYTES, bytes));
    }
    return sums;
  }

  private rowsOf(day: string, peers: Map<string, Bytes>): string {
    const text =
      this.texts.get(day) ??
      [...peers].map(([peer, bytes]) => JSON.stringify([day, peer, ...bytes])).join(',\n');
    this.texts.set(day, text);
    return text;
  }

  /** Adds a day. Only the oldest is evicted, not all before a date, so a wrong clock cannot wipe the rest. */
  private begin(day: string): Map<string, Bytes> {
    const rows = (): number => [...this.days.values()].reduce((total, { size }) => total + size, 0);
    while (isFull(this.days.size, rows())) {
      const [oldest, next] = [...this.days.keys()].sort();
      this.breakdowns.forgetBefore(next);
      this.links.forgetBefore(next);
      this.days.delete(oldest);
      this.texts.delete(oldest);
    }
    const peers = new Map<string, Bytes>();
    this.days.set(day, peers);
    return peers;
  }
}
