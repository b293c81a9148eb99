import { huffman } from '../deflate-codes.js';

/** The canonical Huffman codes with these lengths (RFC 1951, section 3.2.2), as `bits << 5 | count`. */
export function canonicalCodes(lengths: readonly number[]): Int32Array {
  const codes = new Int32Array(lengths.length);
  for (let length = 1, next = 0; length <= Math.max(...lengths); length++, next <<= 1)
    lengths.forEach((own, symbol) => {
      if (own === length) codes[symbol] = huffman(next++, length);
    });
  return codes;
}
