import { allocate } from '../bytes.js';
import { type Coder, MAX_BLOCK_BYTES } from './coder.js';
import type { Dictionary } from './dictionary.js';

const unmasked = allocate(MAX_BLOCK_BYTES);

/**
 * Ties a coder's output to its dictionary, at no cost in size: the data is XORed with the dictionary's
 * hash, repeated. Without that, the wrong dictionary can restore one of its own packets, with valid
 * checksums; with it, the wrong dictionary is handed noise. It is not encryption.
 */
export function masked(coder: Coder, { hash }: Dictionary): Coder {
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
