/** Canonical Huffman codes from symbol counts (RFC 1951, section 3.2.2). */
import * as format from '../deflate-codes.js';

const { huffman } = format; // a local constant, which the compiler folds
const MAX_SYMBOLS = 288;
const MAX_CODE_BITS = 15;
const SENTINEL_WEIGHT = 1 << 29;

/** The symbols in use, as `count << 9 | symbol`, rarest first. */
const leaves = new Int32Array(MAX_SYMBOLS);
/** The leaves, a sentinel, and then the inner nodes, in the order made. */
const weights = new Int32Array(2 * MAX_SYMBOLS);
const parents = new Int32Array(2 * MAX_SYMBOLS);
const depths = new Int32Array(2 * MAX_SYMBOLS);
const nextCodes = new Int32Array(MAX_CODE_BITS + 2);
const buckets = new Int32Array(65);
/** The entries of `leaves`, in order of symbol. */
const unsorted = new Int32Array(MAX_SYMBOLS);

/** Fills `leaves` and returns their number. Most counts are small, so a counting sort does most work. */
function sortLeaves(counts: Int32Array): number {
  let used = 0;
  buckets.fill(0);
  for (let symbol = 0; symbol < counts.length; symbol++) {
    unsorted[used] = (counts[symbol] << 9) | symbol;
    used += -counts[symbol] >>> 31;
  }
  if (used < 2) {
    // A code needs two symbols to be complete, so 0 and 1 stand in.
    const only = used === 1 && (unsorted[0] & 511) > 1 ? unsorted[0] : (counts[1] << 9) | 1;
    unsorted[0] = counts[0] << 9;
    unsorted[1] = only;
    used = 2;
  }

  for (let i = 0; i < used; i++) buckets[Math.min(unsorted[i] >> 9, 63) + 1]++;
  for (let i = 1; i < buckets.length; i++) buckets[i] += buckets[i - 1];
  for (let i = 0; i < used; i++) leaves[buckets[Math.min(unsorted[i] >> 9, 63)]++] = unsorted[i];
  for (let i = 1; i < used; i++) {
    const leaf = leaves[i];
    let at = i;
    for (; at > 0 && leaves[at - 1] > leaf; at--) leaves[at] = leaves[at - 1];
    leaves[at] = leaf;
  }
  return used;
}

/** Sets `depths`, and returns the greatest. Counts under `min` are raised to it, which flattens the tree. */
function buildTree(used: number, min: number): number {
  for (let i = 0; i < used; i++) weights[i] = Math.max(leaves[i] >> 9, min);
  // The queue with the lighter head is unpredictable, so it is chosen without a branch. Each has a sentinel.
  const root = 2 * used - 1;
  weights[used] = SENTINEL_WEIGHT;
  for (let leaf = 0, inner = used + 1, node = inner; node <= root; node++) {
    let weight = 0;
    weights[node] = SENTINEL_WEIGHT;
    for (let side = 0; side < 2; side++) {
      const isInner = (weights[inner] - weights[leaf]) >> 31;
      const child = leaf ^ ((leaf ^ inner) & isInner);
      weight = (weight + weights[child]) | 0;
      parents[child] = node;
      leaf = (leaf + 1 + isInner) | 0;
      inner = (inner - isInner) | 0;
    }
    weights[node] = weight;
  }
  depths[root] = 0;
  for (let node = root - 1; node >= 0; node--) depths[node] = depths[parents[node]] + 1;
  return depths[0];
}

/** Fills `codes` with `bits << 5 | count`, or 0 for an unused symbol. Returns the bits that the symbols take. */
export function buildCodes(counts: Int32Array, longest: number, codes: Int32Array): number {
  const used = sortLeaves(counts);
  for (let min = 1; buildTree(used, min) > longest;) min *= 2;

  let bits = 0;
  codes.fill(0);
  nextCodes.fill(0);
  for (let i = 0; i < used; i++) {
    codes[leaves[i] & 511] = depths[i];
    nextCodes[depths[i] + 1]++;
    bits += depths[i] * (leaves[i] >> 9);
  }
  for (let length = 2; length <= longest; length++)
    nextCodes[length] = (nextCodes[length - 1] + nextCodes[length]) << 1;
  for (let i = 0; i < used; i++) {
    const symbol = unsorted[i] & 511;
    codes[symbol] = huffman(nextCodes[codes[symbol]]++, codes[symbol]);
  }
  return bits;
}
