/** DEFLATE and LZS with a history as the preset dictionary. Only the caller adds to that history. */
import { copy } from '../../bytes.js';
import type { CodecName } from '../coder.js';
import * as deflate from '../deflate-codes.js';
import { type Restore, createInflate } from '../deflate.js';
import { decodeLzs } from '../lzs/decoder.js';
import * as lzs from '../lzs/format.js';
import { LzsHistory } from '../lzs/history.js';
import * as lzsWriter from '../lzs/writer.js';
import { writeDeflate } from './deflate-writer.js';
import { tokens } from './matcher.js';

export interface SlidingCodec {
  /** How much of the history a block can reach. */
  readonly reachBytes: number;
  /** Writes the matcher's first `count` tokens. Returns the bytes written, or DOES_NOT_FIT. */
  write(count: number, target: Uint8Array, at: number, limit: number): number;
  readonly restore: Restore;
}

const lzsHistory = new LzsHistory();

export const SLIDING_CODECS: Record<CodecName, SlidingCodec> = {
  deflate: { reachBytes: deflate.WINDOW_BYTES, write: writeDeflate, restore: createInflate() },
  lzs: {
    reachBytes: lzs.WINDOW_BYTES - 1,
    write(count, target, at, limit) {
      for (let i = 0; i < count; i++) {
        const token = tokens[i];
        lzsWriter.tokens[i] =
          token < 256 ? lzsWriter.LITERAL | token : ((token >> 16) << 12) | (token & 0xffff);
      }
      const length = lzsWriter.write(count, limit - at);
      if (length > 0) copy(lzsWriter.output, 0, length, target, at);
      return length;
    },
    restore(source, start, end, target, at, limit, history, from, to) {
      lzsHistory.clear();
      lzsHistory.append(history, from, to);
      return decodeLzs(source, start, end, target, at, limit, lzsHistory);
    },
  },
};
