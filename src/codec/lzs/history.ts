import { allocate, copy } from '../../bytes.js';
import { WINDOW_BYTES } from './format.js';

/** The bytes before a block, which its matches may reach: earlier packets in PPP, or a dictionary. */
export class LzsHistory {
  /** The last `length` of these are the history. */
  readonly bytes = allocate(WINDOW_BYTES);
  length = 0;

  append(source: Uint8Array, start: number, end: number): void {
    const added = Math.min(end - start, WINDOW_BYTES - 1);
    this.bytes.copyWithin(0, added);
    copy(source, end - added, end, this.bytes, WINDOW_BYTES - added);
    this.length = Math.min(this.length + added, WINDOW_BYTES - 1);
  }

  clear(): void {
    this.length = 0;
  }
}
