/** LZS (RFC 2395). A block is indexed (window.ts), parsed into tokens, and written (writer.ts). */
import { copy } from '../../bytes.js';
import type { Coder, Level } from '../coder.js';
import { decodeLzs } from './decoder.js';
import { parseDefault, parseFast } from './greedy.js';
import { LzsHistory } from './history.js';
import { parseShortestPath } from './shortest-path.js';
import { LzsDictionary, load } from './window.js';
import { output, write } from './writer.js';

export { LzsHistory };

const PARSERS = { fast: parseFast, default: parseDefault, best: parseShortestPath };

/**
 * `before` is what matches may reach ahead of each block: a dictionary's bytes, or a history that the
 * caller appends to between blocks. A coder holds no buffers of its own, so one per history is cheap.
 */
export function createLzsCoder(level: Level, before?: Uint8Array | LzsHistory): Coder {
  const parse = PARSERS[level];
  const preloaded = before instanceof Uint8Array ? new LzsDictionary(before) : before;
  const history = preloaded instanceof LzsDictionary ? preloaded.history : preloaded;
  return {
    compress(source, start, end, target, at, limit) {
      const length = write(parse(load(source, start, end, preloaded, level !== 'fast')), limit - at);
      if (length > 0) copy(output, 0, length, target, at);
      return length;
    },
    decompress: (source, start, end, target, at, limit) =>
      decodeLzs(source, start, end, target, at, limit, history),
  };
}
