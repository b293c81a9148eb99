import type { CodecName, Coder, Level } from './coder.js';
import { type DeflateLibrary, createDeflateCoder } from './deflate.js';
import type { Dictionary } from './dictionary.js';
import { createLzsCoder } from './lzs/index.js';
import { masked } from './masked.js';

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

/** The coders of IPComp associations. They keep nothing between packets, so a thread's peers share them. */
export class CoderPool {
  private readonly coders = new Map<string, Coder>();

  constructor(private readonly library?: DeflateLibrary) {}

  get(codec: CodecName, level: Level, dictionary?: Dictionary): Coder {
    const key = `${codec} ${level} ${dictionary?.hash}`;
    if (!this.coders.has(key)) {
      const coder = createCoder(codec, level, dictionary, this.library);
      this.coders.set(key, dictionary ? masked(coder, dictionary) : coder);
    }
    return this.coders.get(key) as Coder;
  }
}
