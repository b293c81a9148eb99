/** The alphabets of DEFLATE, and its fixed codes (RFC 1951, sections 3.2.5 and 3.2.6). */
export const MIN_MATCH_BYTES = 3;
export const MAX_MATCH_BYTES = 258;
export const WINDOW_BYTES = 32768;
export const END_OF_BLOCK = 256;

/** Codes are kept as `bits << 5 | count`, with the first bit to send lowest. */
function huffman(code: number, count: number): number {
  let reversed = 0;
  for (let bit = 0; bit < count; bit++) reversed = (reversed << 1) | ((code >> bit) & 1);
  return (reversed << 5) | count;
}

/** The canonical Huffman codes with these lengths (section 3.2.2). */
export function canonicalCodes(lengths: readonly number[]): Int32Array {
  const codes = new Int32Array(lengths.length);
  for (let length = 1, next = 0; length <= Math.max(...lengths); length++, next <<= 1)
    lengths.forEach((own, symbol) => {
      if (own === length) codes[symbol] = huffman(next++, length);
    });
  return codes;
}

const fixedBits = (symbol: number): number => (symbol < 144 || symbol >= 280 ? 8 : symbol < 256 ? 9 : 7);
export const FIXED_SYMBOLS = canonicalCodes(Array.from({ length: 288 }, (_, symbol) => fixedBits(symbol)));
export const FIXED_DISTANCES = canonicalCodes(new Array<number>(30).fill(5));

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
