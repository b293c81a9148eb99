import { FIELDS, Field, type Header, IPV6, TRANSPORT } from './header.js';

/** The same addresses, protocol and ports; and then the same source of RTP, of which a flow may carry several. */
const [SAME_FLOW, SAME_STREAM] = [15, 16];

/** Scores the row at `at` as a reference for the header, by the bytes that need not be sent. */
export function similarity(header: Header, rows: Int32Array, at: number): number {
  const kind = header[Field.kind] ^ rows[at + Field.kind];
  if (kind & IPV6) return 0;
  const ports = header[Field.ports] ^ rows[at + Field.ports];
  let source = 0;
  let destination = 0;
  for (let word = header[Field.kind] & IPV6 ? 3 : 0; word >= 0; word--) {
    source |= header[Field.source + word] ^ rows[at + Field.source + word];
    destination |= header[Field.destination + word] ^ rows[at + Field.destination + word];
  }
  const score =
    1 +
    (source ? 0 : 4) +
    (destination ? 0 : 4) +
    (kind & (TRANSPORT | 0xff) ? 0 : 2 + (ports >>> 16 ? 0 : 2) + (ports & 0xffff ? 0 : 2));
  const isOtherStream = header[Field.rtpKind] !== 0 && header[Field.rtpSource] !== rows[at + Field.rtpSource];
  return score === SAME_FLOW && !isOtherStream ? SAME_STREAM : score;
}

const NO_ROWS = new Int32Array(0);

/** The latest headers of a history. */
export class HeaderLog {
  /** How many headers were ever added. */
  total = 0;
  private oldest = 0;
  private rows = NO_ROWS;

  constructor(private readonly capacity: number) {}

  add(source: Int32Array, at: number): void {
    if (this.rows.length === 0) this.rows = new Int32Array(this.capacity * FIELDS);
    const to = this.offsetOf(this.total++);
    for (let field = 0; field < FIELDS; field++) this.rows[to + field] = source[at + field];
  }

  /** Copies out the header that was added as number `index`, from 0. Returns false if it is gone. */
  load(index: number, header: Header): boolean {
    if (index < this.oldest || index < this.total - this.capacity) return false;
    const from = this.offsetOf(index);
    for (let field = 0; field < FIELDS; field++) header[field] = this.rows[from + field];
    return true;
  }

  /** Returns a copy of the log with a larger capacity. */
  widened(capacity: number): HeaderLog {
    const wide = new HeaderLog(capacity);
    wide.total = wide.oldest = Math.max(this.total - this.capacity, this.oldest);
    while (wide.total < this.total) wide.add(this.rows, this.offsetOf(wide.total));
    return wide;
  }

  /** Returns how far back the newest of the best references is, or -1 if none scores above `minScore`. */
  find(header: Header, minScore: number): number {
    const { rows } = this;
    let found = -1;
    let at = this.offsetOf(this.total);
    const count = Math.min(this.total, this.capacity);
    for (let back = 0; back < count && minScore < SAME_STREAM; back++) {
      at = (at || rows.length) - FIELDS;
      const score = similarity(header, rows, at);
      if (score <= minScore) continue;
      minScore = score;
      found = back;
    }
    return found;
  }

  private offsetOf(index: number): number {
    return ((index % this.capacity) * FIELDS) | 0;
  }
}
