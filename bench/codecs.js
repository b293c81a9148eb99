import { deflateRawSync, inflateRawSync } from 'node:zlib';
import { dictionaryOf, formatDictionary } from '#gateway/codec/dictionary.js';
import { createCodec } from '#gateway/index.js';
import { calgary, cut, noise } from '../test/support/data.js';
import { inTurn, median, printTable, spread, times } from './figures.js';

const ROUNDS = 15;
const LEVELS = ['fast', 'default', 'best'];
const target = Buffer.alloc(1 << 17);
const total = (blocks) => blocks.reduce((sum, { length }) => sum + length, 0);

function seconds(blocks, code) {
  const began = performance.now();
  for (const block of blocks) code(block, target);
  return (performance.now() - began) / 1000;
}

function compressAll(blocks, { compress }) {
  return blocks.map((block) => Buffer.from(target.subarray(0, compress(block, target))));
}

/** A datagram that would grow counts at its own size. */
function ratio(blocks, compressed) {
  return (
    total(blocks) / blocks.reduce((sum, block, i) => sum + Math.min(block.length, compressed[i].length), 0)
  );
}

export async function codecs() {
  const blocks = cut(calgary(), 1400);
  const megabytes = total(blocks) / 1e6;
  const subjects = {
    '`node:zlib` level 6': [
      { compress: (block) => deflateRawSync(block), decompress: (block) => inflateRawSync(block) },
      blocks.map((block) => deflateRawSync(block)),
    ],
  };
  for (const name of ['lzs', 'deflate']) {
    for (const level of LEVELS) {
      const codec = createCodec(name, { level });
      subjects[`${name} ${level}`] = [codec, compressAll(blocks, codec)];
    }
  }
  const measures = Object.entries(subjects).flatMap(([name, [codec, compressed]]) => [
    [`${name} in`, () => megabytes / seconds(blocks, codec.compress)],
    [`${name} out`, () => megabytes / seconds(compressed, codec.decompress)],
  ]);
  const speeds = await inTurn(ROUNDS, Object.fromEntries(measures));
  const [baseline] = Object.keys(subjects);
  printTable(
    'Calgary in 1,400-byte datagrams',
    ['codec', 'ratio', 'compress MB/s', '× baseline', 'decompress MB/s', '× baseline'],
    Object.entries(subjects).map(([name, [, compressed]]) => [
      name,
      ratio(blocks, compressed).toFixed(3),
      ...['in', 'out'].flatMap((way) => [
        median(speeds[`${name} ${way}`]).toFixed(0),
        times(speeds[`${name} ${way}`], speeds[`${baseline} ${way}`]),
      ]),
    ]),
  );

  const sizes = [64, 128, 256, 512, 1024, 2048, 4096, 8192, 16384];
  const lzsRatio = (level, datagrams) =>
    ratio(datagrams, compressAll(datagrams, createCodec('lzs', { level }))).toFixed(3);
  printTable(
    'LZS ratio on Calgary, by datagram size',
    ['level', ...sizes],
    LEVELS.map((level) => [level, ...sizes.map((size) => lzsRatio(level, cut(calgary(), size)))]),
  );
}

/** Linear time shows as the same cost a byte at both sizes. */
export async function worstCases() {
  const inputs = {
    'one run': (size) => Buffer.alloc(size),
    'period 3': (size) => Buffer.alloc(size, 'abc'),
    'runs of 250': (size) => Buffer.alloc(size).map((_, i) => (i % 251 === 0 ? 1 + (i % 255) : 0)),
    'two symbols': (size) => noise(size).map((byte) => byte & 1),
    random: noise,
  };
  const rows = [];
  for (const [name, make] of Object.entries(inputs)) {
    const cost = (level, size) => {
      const [codec, blocks] = [createCodec('lzs', { level }), [make(size)]];
      return median(Array.from({ length: 7 }, () => (1e9 * seconds(blocks, codec.compress)) / size)).toFixed(
        0,
      );
    };
    rows.push([name, ...LEVELS.map((level) => `${cost(level, 16384)} / ${cost(level, 65535)}`)]);
  }
  printTable(
    'LZS on awkward input: nanoseconds a byte, at 16,384 / 65,535 bytes',
    ['input', ...LEVELS],
    rows,
  );
}

export async function dictionaries() {
  const text = calgary().subarray(0, 32768 + 70_000); // the bibliography, whose records resemble each other
  const dictionary = formatDictionary(dictionaryOf(text.subarray(0, 32768)));
  const blocks = cut(text.subarray(32768), 100);
  const rows = [];
  for (const name of ['deflate', 'lzs']) {
    const cost = (codec) => () => (1e6 * seconds(blocks, codec.compress)) / blocks.length;
    const costs = await inTurn(4 * ROUNDS, {
      without: cost(createCodec(name)),
      with: cost(createCodec(name, { dictionary })),
    });
    rows.push([
      name,
      spread(costs.without.slice(ROUNDS), 1),
      spread(costs.with.slice(ROUNDS), 1),
      (median(costs.with) / median(costs.without)).toFixed(2),
    ]);
  }
  printTable(
    'Compressing 100-byte packets: microseconds each',
    ['codec', 'without', 'with a 32 KiB dictionary', '×'],
    rows,
  );
}
