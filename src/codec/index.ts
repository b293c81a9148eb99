import { allocate, copy } from '../bytes.js';
import { memoized } from '../memoized.js';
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
  private readonly codersWith = memoized((_?: Dictionary) => new Map<string, Coder>());

  constructor(private readonly library?: DeflateLibrary) {}

  get(codec: CodecName, level: Level, dictionary?: Dictionary): Coder {
    const [coders, key] = [this.codersWith(dictionary), `${codec} ${level}`];
    if (!coders.has(key)) {
      const coder = createCoder(codec, level, dictionary, this.library);
      coders.set(key, dictionary ? masked(coder, dictionary) : coder);
    }
    return coders.get(key) as Coder;
  }
}

const unmasked = allocate(MAX_BLOCK_BYTES);

const maskOf = memoized(({ hash }: Dictionary): Uint8Array => Buffer.from(hash, 'hex'));

/**
 * Ties compressed data to its dictionary, at no cost in size, or undoes that: the data is XORed with the dictionary's
 * hash, repeated. Without that, the wrong dictionary can restore one of its own packets, with valid checksums; with
 * it, the wrong dictionary is handed noise. It is not encryption.
 */
export function applyMask(dictionary: Dictionary, bytes: Uint8Array, at: number, length: number): void {
  const mask = maskOf(dictionary);
  for (let i = 0; i < length; i++) bytes[at + i] ^= mask[i & 31];
}

function masked(coder: Coder, dictionary: Dictionary): Coder {
  return {
    compress(source, start, end, target, at, limit) {
      const length = coder.compress(source, start, end, target, at, limit);
      applyMask(dictionary, target, at, length);
      return length;
    },
    decompress(source, start, end, target, at, limit) {
      const length = Math.min(end - start, MAX_BLOCK_BYTES);
      copy(source, start, start + length, unmasked, 0);
      applyMask(dictionary, unmasked, 0, length);
      return coder.decompress(unmasked, 0, length, target, at, limit);
    },
  };
}
