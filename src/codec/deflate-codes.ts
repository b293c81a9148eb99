/** The alphabets of DEFLATE, and its fixed codes (RFC 1951, sections 3.2.5 and 3.2.6). */
export const MIN_MATCH_BYTES = 3;
export const MAX_MATCH_BYTES = 258;
export const WINDOW_BYTES = 32768;
export const END_OF_BLOCK = 256;

/** Codes are kept as `bits << 5 | count`, with the first bit to send lowest. */
export function huffman(code: number, count: number): number {
  code = ((code & 0x5555) << 1) | ((code >> 1) & 0x5555);
  code = ((code & 0x3333) << 2) | ((code >> 2) & 0x3333);
  code = ((code & 0x0f0f) << 4) | ((code >> 4) & 0x0f0f);
  code = ((code & 0x00ff) << 8) | (code >> 8);
  return ((code >> (16 - count)) << 5) | count;
}

export const FIXED_SYMBOLS = Int32Array.from({ length: 288 }, (_, symbol) => {
  if (symbol < 144) return huffman(0x30 + symbol, 8);
  if (symbol < 256) return huffman(0x190 + symbol - 144, 9);
  return symbol < 280 ? huffman(symbol - 256, 7) : huffman(0xc0 + symbol - 280, 8);
});

export const FIXED_DISTANCES = Int32Array.from({ length: 30 }, (_, symbol) => huffman(symbol, 5));

// A length or a distance is a symbol, and then the low bits of `length - 3` or `distance - 1`.

export function lengthExtraBits(length: number): number {
  return length === MAX_MATCH_BYTES ? 0 : Math.max(29 - Math.clz32(length - MIN_MATCH_BYTES), 0);
}

export function lengthSymbol(length: number): number {
  const extra = lengthExtraBits(length);
  return length === MAX_MATCH_BYTES ? 285 : 257 + 4 * extra + ((length - MIN_MATCH_BYTES) >> extra);
}

export function distanceExtraBits(distance: number): number {
  return Math.max(30 - Math.clz32(distance - 1), 0);
}

export function distanceSymbol(distance: number): number {
  const extra = distanceExtraBits(distance);
  return 2 * extra + ((distance - 1) >> extra);
}
