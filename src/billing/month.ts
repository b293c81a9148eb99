/** One calendar month of the totals: an account for each peer and link, and which parts have yet to be stored. */
import { BREAKDOWNS } from '../stats/usage.js';
import { type Breakdown, Ranking, newBreakdown } from './breakdowns.js';
import { COLUMNS, type Row, billedIn, rowOf } from './row.js';

export const MAX_DATE = 31;
/** A set of dates has a bit for each. Bit 0 stands for the account's own line. */
export const EVERY_DATE = -1;

/** A peer's account has its name, and a link's is `PEER<tab>LINK`. A peer's name has no control characters. */
export function keyOf(peer: string, link?: string): string {
  return link === undefined ? peer : `${peer}\t${link}`;
}

export function partsOf(key: string): [peer: string, link?: string] {
  return key.split('\t') as [string, string?];
}

export class Account {
  /** What tells its owner after a change of name; see owners.ts. */
  mark = '';
  resetDay = 1;
  /** By the date on which each starts. It lasts until the next one, or the end of the month. */
  readonly breakdowns = new Map<number, Breakdown>();
  private readonly days = new Float64Array(MAX_DATE * COLUMNS);

  constructor(public key: string) {}

  /** Writing to it changes the account. */
  on(date: number): Float64Array {
    return this.days.subarray((date - 1) * COLUMNS, date * COLUMNS);
  }

  /** Those on which it has any count. */
  get dates(): number[] {
    const dates: number[] = [];
    for (let at = 0; at < this.days.length; at++) {
      const date = Math.floor(at / COLUMNS) + 1;
      if (this.days[at] > 0 && dates.at(-1) !== date) dates.push(date);
    }
    return dates;
  }

  sum(first: number, last: number, total = rowOf()): Row {
    for (let at = (first - 1) * COLUMNS; at < last * COLUMNS; at++) total[at % COLUMNS] += this.days[at];
    return total;
  }

  breakdownFrom(date: number): Breakdown {
    if (!this.breakdowns.has(date)) this.breakdowns.set(date, newBreakdown());
    return this.breakdowns.get(date) as Breakdown;
  }
}

/** Sets of dates. */
export interface Change {
  rows: number;
  breakdowns: number;
}

export class Month {
  readonly accounts = new Map<string, Account>();
  readonly changes = new Map<Account, Change>();
  /** Something has gone from it, which only a new file can show. */
  needsRewrite = false;
  /** The files of format 1 whose rows it has taken in. */
  readonly imported = new Set<string>();

  /** `name` is such as 2026-03. */
  constructor(readonly name: string) {}

  account(key: string): Account {
    if (!this.accounts.has(key)) this.accounts.set(key, new Account(key));
    return this.accounts.get(key) as Account;
  }

  add(key: string, date: number, row: ArrayLike<number>): void {
    const account = this.account(key);
    const stored = account.on(date);
    for (let i = 0; i < COLUMNS; i++) stored[i] = Math.max(stored[i] + row[i], 0);
    this.touch(account, 1 << date);
  }

  describe(key: string, mark: string, resetDay: number): void {
    const account = this.account(key);
    if (account.mark === mark && account.resetDay === resetDay) return;
    this.touch(Object.assign(account, { mark, resetDay }), 1);
  }

  touch(account: Account, rows: number, breakdowns = 0): void {
    const change = this.changes.get(account) ?? { rows: 0, breakdowns: 0 };
    change.rows |= rows;
    change.breakdowns |= breakdowns;
    this.changes.set(account, change);
  }

  /** Takes in another's account: of other bytes, or a `copy` of the same, in which case the larger count holds. */
  merge(other: Account, how: 'other' | 'copy'): void {
    const account = this.account(other.key);
    if (other.mark || !account.mark) this.describe(other.key, other.mark, other.resetDay);
    for (const date of other.dates) {
      const row = other.on(date);
      if (how === 'copy' && billedIn(row) <= billedIn(account.on(date))) continue;
      if (how === 'copy') account.on(date).fill(0);
      this.add(other.key, date, row);
    }
    for (const [date, breakdown] of other.breakdowns) {
      if (how === 'copy' && account.breakdowns.has(date)) continue;
      for (const kind of BREAKDOWNS)
        for (const row of breakdown[kind].largest) account.breakdownFrom(date)[kind].add(...row);
      this.touch(account, 0, 1 << date);
    }
  }

  /** Gives new keys, all at once, to the accounts for which `keyFor` has one. */
  rename(keyFor: (account: Account) => string | undefined): void {
    const accounts = [...this.accounts.values()];
    const keys = accounts.map(keyFor);
    if (keys.every((key) => key === undefined)) return;
    this.accounts.clear();
    for (const [i, account] of accounts.entries()) {
      account.key = keys[i] ?? account.key;
      if (this.accounts.has(account.key)) {
        this.changes.delete(account);
        this.merge(account, 'copy');
      } else {
        this.accounts.set(account.key, account);
      }
    }
    this.needsRewrite = true;
  }

  get hasHosts(): boolean {
    for (const { breakdowns } of this.accounts.values())
      for (const { hosts } of breakdowns.values()) if (!hosts.isEmpty) return true;
    return false;
  }

  eraseHosts(): void {
    this.needsRewrite = true;
    for (const { breakdowns } of this.accounts.values())
      for (const breakdown of breakdowns.values()) breakdown.hosts = new Ranking();
  }
}
