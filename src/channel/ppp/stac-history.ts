import { type Coder, type Level, MAX_BLOCK_BYTES } from '../../codec/coder.js';
import { LzsHistory, createLzsCoder } from '../../codec/lzs/index.js';

const output = new Uint8Array(MAX_BLOCK_BYTES);

/**
 * One LZS history at one end of a link: 2 KiB and a counter. A receiver that clears it on any error never
 * restores wrong bytes, because a match that reaches back past the clearing is refused.
 */
export class StacHistory extends LzsHistory {
  private readonly coder: Coder;

  constructor(
    level: Level,
    /** The next sequence number or coherency count. */
    public next: number,
  ) {
    super();
    this.coder = createLzsCoder(level, this);
  }

  /** Returns the block, valid until the next call. If that exceeds `room`, clears the history instead. */
  compress(plain: Uint8Array, room: number): Uint8Array | undefined {
    const length = this.coder.compress(plain, 0, plain.length, output, 0, Math.min(room, output.length));
    if (length < 0) return void this.clear();
    this.append(plain, 0, plain.length);
    return output.subarray(0, length);
  }

  /** Returns undefined, and clears the history, if the data is malformed. */
  decompress(data: Uint8Array): Uint8Array | undefined {
    const length = this.coder.decompress(data, 0, data.length, output, 0, output.length);
    if (length < 0) return void this.clear();
    this.append(output, 0, length);
    return Buffer.from(output.subarray(0, length));
  }
}
