import { allocate } from '../bytes.js';
import { type CodecName, type Coder, type Level, MAX_BLOCK_BYTES } from './coder.js';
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

const unmasked = allocate(MAX_BLOCK_BYTES);

/**
 * Ties a coder's output to its dictionary, at no cost in size: the data is XORed with the dictionary's
 * hash, repeated. Without that, the wrong dictionary can restore one of its own packets, with valid
 * checksums; with it, the wrong dictionary is handed noise. It is not encryption.
 */
function masked(coder: Coder, { hash }: Dictionary): Coder {
  const mask = Buffer.from(hash, 'hex');
  return {
    compress(source, start, end, target, at, limit) {
      const length = coder.compress(source, start, end, target, at, limit);
      for (let i = 0; i < length; i++) target[at + i] ^= mask[i & 31];
      return length;
    },
    decompress(source, start, end, target, at, limit) {
      const length = Math.min(end - start, MAX_BLOCK_BYTES);
      for (let i = 0; i < length; i++) unmasked[i] = source[start + i] ^ mask[i & 31];
      return coder.decompress(unmasked, 0, length, target, at, limit);
    },
  };
}
