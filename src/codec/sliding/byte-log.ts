import { type Arena, allocate, copy } from '../../bytes.js';

/** The most that is appended, or coded against a log, at once: any packet up to a jumbo frame. */
export const MAX_SLIDING_BYTES = 9216;

/** The latest bytes of a stream, kept contiguous. */
export class ByteLog {
  readonly bytes: Arena;
  /** Where the stream ends in `bytes`. */
  end = 0;
  /** How many bytes were ever appended. */
  total = 0;

  /** Keeps at least `keptBytes`. A dictionary starts the stream. The `spareBytes` at the end are scratch. */
  constructor(
    private readonly keptBytes: number,
    dictionary: Uint8Array = new Uint8Array(0),
    spareBytes = 0,
  ) {
    this.bytes = allocate(keptBytes + MAX_SLIDING_BYTES + spareBytes);
    this.append(dictionary, 0, dictionary.length);
  }

  append(source: Uint8Array, start: number, end: number): void {
    const { keptBytes } = this;
    if (this.end + end - start > keptBytes + MAX_SLIDING_BYTES) {
      this.bytes.copyWithin(0, this.end - keptBytes, this.end);
      this.end = keptBytes;
    }
    copy(source, start, end, this.bytes, this.end);
    this.end += end - start;
    this.total += end - start;
  }

  /** Returns a copy of the log with a larger capacity. */
  widened(keptBytes: number): ByteLog {
    const wide = new ByteLog(keptBytes, this.bytes.subarray(0, this.end));
    wide.total = this.total;
    return wide;
  }

  /** Where in `bytes` the stream ended when it had `total` bytes. Negative if that part is gone. */
  indexOf(total: number): number {
    return this.end - (this.total - total);
  }
}
