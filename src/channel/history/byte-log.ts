import { type Arena, allocate, copy } from '../../bytes.js';

/** The most that is appended at once. */
const SLACK_BYTES = 12 << 10;

/** The latest bytes of a stream, kept contiguous. */
export class ByteLog {
  bytes: Arena;
  /** Where the stream ends in `bytes`. */
  end = 0;
  /** How many bytes were ever appended. */
  total = 0;

  /** Keeps at least `keptBytes`. */
  constructor(private keptBytes: number) {
    this.bytes = allocate(keptBytes + SLACK_BYTES);
  }

  append(source: Uint8Array, start: number, end: number): void {
    const { keptBytes } = this;
    if (this.end + end - start > keptBytes + SLACK_BYTES) {
      this.bytes.copyWithin(0, this.end - keptBytes, this.end);
      this.end = keptBytes;
    }
    copy(source, start, end, this.bytes, this.end);
    this.end += end - start;
    this.total += end - start;
  }

  widen(keptBytes: number): void {
    const { bytes } = this;
    this.keptBytes = keptBytes;
    this.bytes = allocate(keptBytes + SLACK_BYTES);
    this.bytes.set(bytes);
  }

  /** Where in `bytes` the stream ended when it had `total` bytes. Negative if that part is gone. */
  indexOf(total: number): number {
    return this.end - (this.total - total);
  }
}
