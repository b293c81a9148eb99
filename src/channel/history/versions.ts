/**
 * A receiver's history. It runs ahead of what the sender knows, so it can be read as it was at any base
 * that the sender may still use, and some way further back, for frames that come late.
 */
import { NAMED_HEADERS, MAX_UNACKED_BYTES, MAX_UNACKED_HEADERS, POOL_BYTES } from './format.js';
import { HeaderLog } from './header-log.js';
import { FIELDS } from './header.js';
import { Pool } from './pool.js';
import type { Contents, HistorySink } from './unacked.js';

/** The extra history kept for late frames: a little at first, and more once the link is seen to reorder. */
const LATE = { headers: 64, bytes: 16 << 10 };
const VERY_LATE = { headers: 512, bytes: 256 << 10 };
const NO_MARKS = new Float64Array(0);

export class Versions implements HistorySink {
  headers = new HeaderLog(NAMED_HEADERS + MAX_UNACKED_HEADERS + LATE.headers);
  /** Set by `select`: how many headers, and how many bytes of entries, the history held at that base. */
  headerTotal = 0;
  byteTotal = 0;
  readonly pool = new Pool(POOL_BYTES + MAX_UNACKED_BYTES + LATE.bytes);
  /** For each of the last frames kept: its number, and the two totals before it. */
  private marks = NO_MARKS;
  private kept = 0;
  /** The first frame kept that has its mark. */
  private oldest = 0;
  private late = LATE;

  keep(frame: number, { rows, rowsAt, count, entries, entriesAt, entryBytes }: Contents): void {
    if (this.kept === 0) this.marks = new Float64Array(3 * (MAX_UNACKED_HEADERS + this.late.headers));
    const mark = this.markOf(this.kept++);
    this.oldest = Math.max(this.oldest, this.kept - this.marks.length / 3);
    this.marks[mark] = frame;
    this.marks[mark + 1] = this.headers.total;
    this.marks[mark + 2] = this.pool.total;
    for (let i = 0; i < count; i++) this.headers.add(rows, rowsAt + i * FIELDS);
    this.pool.add(entries, entriesAt, entriesAt + entryBytes);
  }

  /** Selects the history as it was at `base`. Returns false if that is no longer kept. */
  select(base: number): boolean {
    const { marks, kept, oldest } = this;
    // The first frame kept after the base.
    let first = oldest;
    for (let last = kept; first < last;) {
      const middle = first + ((last - first) >> 1);
      if (marks[this.markOf(middle)] > base) last = middle;
      else first = middle + 1;
    }
    this.headerTotal = first === kept ? this.headers.total : marks[this.markOf(first) + 1];
    this.byteTotal = first === kept ? this.pool.total : marks[this.markOf(first) + 2];
    if (
      this.headers.total - this.headerTotal > MAX_UNACKED_HEADERS ||
      this.pool.total - this.byteTotal > MAX_UNACKED_BYTES
    )
      this.widen();
    return first > oldest || oldest === 0;
  }

  private markOf(index: number, marks = this.marks): number {
    return (3 * index) % marks.length;
  }

  private widen(): void {
    if (this.late === VERY_LATE) return;
    this.late = VERY_LATE;
    const { marks } = this;
    this.marks = new Float64Array(3 * (MAX_UNACKED_HEADERS + VERY_LATE.headers));
    for (let i = this.oldest; i < this.kept; i++)
      this.marks.set(marks.subarray(this.markOf(i, marks)).subarray(0, 3), this.markOf(i));
    this.headers = this.headers.widened(NAMED_HEADERS + MAX_UNACKED_HEADERS + VERY_LATE.headers);
    this.pool.widen(POOL_BYTES + MAX_UNACKED_BYTES + VERY_LATE.bytes);
  }
}
