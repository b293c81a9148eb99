/** A peer's bytes by inner host and by service, over a run of days. Each list keeps its largest rows. */
import type { BreakdownKind } from '../stats/usage.js';

/** This many rows over all peers, within these bounds for one. The rest count as "other". */
const ROWS = { inAll: 8000, min: 8, max: 128 };

export type StoredRow = [name: string, inner: number, wire: number];

export class Ranking {
  private readonly rows = new Map<string, StoredRow>();
  private maxRows = ROWS.max;

  /** `peers` is how many the gateway has. */
  add(name: string, innerBytes: number, wireBytes: number, peers = 1): void {
    const { rows } = this;
    const row = rows.get(name) ?? [name, 0, 0];
    row[1] += innerBytes;
    row[2] += wireBytes;
    rows.set(name, row);
    this.maxRows = Math.min(Math.max(Math.floor(ROWS.inAll / peers), ROWS.min), ROWS.max);
    if (rows.size > 2 * this.maxRows) for (const [each] of this.sorted.slice(this.maxRows)) rows.delete(each);
  }

  get largest(): StoredRow[] {
    return this.sorted.slice(0, this.maxRows);
  }

  get isEmpty(): boolean {
    return this.rows.size === 0;
  }

  private get sorted(): StoredRow[] {
    return [...this.rows.values()].sort((a, b) => b[2] - a[2]);
  }
}

export type Breakdown = Record<BreakdownKind, Ranking>;

export function newBreakdown(): Breakdown {
  return { hosts: new Ranking(), services: new Ranking() };
}
