import type { CodecName, Coder, Level } from './coder.js';
import { type DeflateLibrary, createDeflateCoder } from './deflate.js';
import type { Dictionary } from './dictionary.js';
import { createLzsCoder } from './lzs/index.js';

export function createCoder(
  codec: CodecName,
  level: Level,
  dictionary?: Dictionary,
  library?: DeflateLibrary,
): Coder {
  return codec === 'lzs'
    ? createLzsCoder(level, dictionary?.content)
    : createDeflateCoder(level, dictionary?.content, library);
}

/** Coders keep nothing between packets, so all the peers on a thread share one of each kind. */
export class CoderPool {
  private readonly coders = new Map<string, Coder>();

  constructor(private readonly library?: DeflateLibrary) {}

  get(codec: CodecName, level: Level, dictionary?: Dictionary): Coder {
    const key = `${codec} ${level} ${dictionary?.hash}`;
    const coder = this.coders.get(key) ?? createCoder(codec, level, dictionary, this.library);
    this.coders.set(key, coder);
    return coder;
  }
}
