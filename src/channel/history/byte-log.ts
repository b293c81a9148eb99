import { type Arena, allocate, copy } from '../../bytes.js';

/** The bytes are moved to the front about once in this many. */
const SLACK_BYTES = 3 << 10;

/** The latest bytes of a stream, kept contiguous. */
export class ByteLog {
  bytes: Arena;
  /** Where the stream ends in `bytes`. */
  end = 0;
  /** How many bytes were ever appended. */
  total = 0;

  /** Keeps at least `keptBytes`, which must be more than is appended at once. */
  constructor(private keptBytes: number) {
    this.bytes = allocate(keptBytes + SLACK_BYTES);
  }

  append(source: Uint8Array, start: number, end: number): void {
    const { keptBytes } = this;
    if (this.end + end - start > keptBytes + SLACK_BYTES) {
      const stayingBytes = keptBytes - (end - start);
      this.bytes.copyWithin(0, this.end - stayingBytes, this.end);
      this.end = stayingBytes;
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
