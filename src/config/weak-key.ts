/**
 * Tells a key that is plainly not random. It cannot tell one that only looks random, such as a password's hash.
 *
 * The chance that 32 random bytes are refused is at most the sum of these, which is under 2^-40:
 *
 *     ASCII text     99 of the 256 bytes count, so (99/256)^32                              2^-43.8
 *     other text     TEXT's characters of 1 to 4 bytes, in all ways to fill 32 bytes        2^-44
 *     as bytes       AS_BYTES finds the key 2^43 times as likely as chance does             2^-43
 *     as typed       AS_TYPED finds it 2^41 times as likely                                 2^-41
 *
 * The last two hold for any predictors. Their chances for all keys add up to 1, so at most one key in 2^n can
 * have 2^n times the average.
 */
import { AS_BYTES, AS_TYPED, BASE64, type Reading } from './predictors.js';

const MAX_BYTE_BITS = 43;
const MAX_TYPED_BITS = 41;
/** The 43rd character holds only four bits of the key. */
const WHOLE_CHARACTERS = 42;
/** The chance, at each symbol, that the key goes on in another manner, as from a word to its padding. */
const SWITCH = 0.04;

/** Words in any script, perhaps padded. */
export const TEXT = /^[\p{L}\p{M}\d .,!'\0\n-]+$/u;

function isAscii(key: Uint8Array): boolean {
  return key.every((byte) => (byte >= 0x20 && byte < 0x7f) || [0x00, 0x09, 0x0a, 0x0d].includes(byte));
}

/**
 * How many bits shorter the predictors describe the symbols than chance does. They are mixed, each weighted by
 * how well it has done so far, and together with a uniform one for the stretches that are random.
 */
function bitsSaved(symbols: readonly number[], { size, predictors }: Reading): number {
  const all = [() => 1 / size, ...predictors];
  let weights = all.map(() => 1 / all.length);
  let bits = 0;
  symbols.forEach((symbol, at) => {
    const before = symbols.slice(0, at);
    const shares = all.map((predict, i) => weights[i] * predict(before, symbol));
    const chance = shares.reduce((sum, share) => sum + share);
    weights = shares.map((share) => ((1 - SWITCH) * share) / chance + SWITCH / all.length);
    bits += Math.log2(chance * size);
  });
  return bits;
}

/** Returns why the key is not random, if that is plain. The words give none of the key away. */
export function weaknessOf(key: Uint8Array): string | undefined {
  const bytes = Buffer.from(key);
  if (key.some(Boolean) && (isAscii(key) || TEXT.test(bytes.toString())))
    return 'it is text, put into base64';
  if (bitsSaved([...key], AS_BYTES) >= MAX_BYTE_BITS) return 'its bytes repeat or follow a pattern';
  const typed = Array.from(bytes.toString('base64').slice(0, WHOLE_CHARACTERS), (each) =>
    BASE64.indexOf(each),
  );
  return bitsSaved(typed, AS_TYPED) >= MAX_TYPED_BITS
    ? 'its characters are words or follow a pattern'
    : undefined;
}
