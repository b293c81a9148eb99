// Test data: seeded bytes, and the corpus and captures in the folder that IPCOMP_TEST_DATA names.
import { createHash } from 'node:crypto';
import { readFileSync, readdirSync } from 'node:fs';
import { resolve } from 'node:path';

export const DATA = process.env.IPCOMP_TEST_DATA && resolve(process.env.IPCOMP_TEST_DATA);

/** The 18 files, joined in name order. */
export function calgary() {
  const names = readdirSync(`${DATA}/calgary`).sort();
  return Buffer.concat(names.map((name) => readFileSync(`${DATA}/calgary/${name}`)));
}

export function noise(length, seed = 0) {
  return createHash('shake128', { outputLength: length }).update(String(seed)).digest();
}

/** A generator of numbers from 0 to 1. */
export function seeded(seed) {
  let state = noise(4, seed).readInt32LE() || 1;
  return () => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return (state >>> 0) / 2 ** 32;
  };
}

const WORDS = `packet header gateway the of a link compression satellite radio carries between station
  and reports every minute its temperature pressure voltage to from with without through tunnel`.split(/\s+/);

/** Compresses to a little under half. */
export function prose(length, seed = 0) {
  const random = seeded(seed);
  let text = '';
  while (text.length < length) text += `${WORDS[Math.floor(random() * WORDS.length)]} `;
  return Buffer.from(text.slice(0, length));
}

/** A short message like its fellows, which does not compress alone. */
export function reading(i, site = 'north') {
  const value = noise(2, i).readUInt16BE() % 1000;
  return Buffer.from(`{"site":"${site}","unit":${i % 7},"kind":"pressure","value":${value},"ok":true}`);
}

export function cut(bytes, size) {
  return Array.from({ length: Math.ceil(bytes.length / size) }, (_, i) =>
    bytes.slice(i * size, (i + 1) * size),
  );
}

export function sha256(bytes) {
  return createHash('sha256').update(bytes).digest('hex');
}
