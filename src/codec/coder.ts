/** What every codec looks like to the packet path. */

export const CODEC_NAMES = ['deflate', 'lzs'] as const;
export type CodecName = (typeof CODEC_NAMES)[number];

/** In order of effort. */
export const LEVELS = ['fast', 'default', 'best'] as const;
export type Level = (typeof LEVELS)[number];

export const DOES_NOT_FIT = -1;
export const MALFORMED = -2;

/** The most that a coder takes in or restores at once: any IP packet, with room to spare. */
export const MAX_BLOCK_BYTES = 1 << 17;

/**
 * Codes `source[start..end)` into `target[at..limit)`, and returns the bytes written, DOES_NOT_FIT or
 * MALFORMED. It may overwrite any of that range of the target, and nothing outside it.
 */
export type Code = (
  source: Uint8Array,
  start: number,
  end: number,
  target: Uint8Array,
  at: number,
  limit: number,
) => number;

export interface Coder {
  compress: Code;
  decompress: Code;
}
