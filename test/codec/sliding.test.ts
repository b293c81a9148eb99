import { crc32 as zlibCrc32, inflateRawSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { LEVELS } from '../../src/codec/coder.js';
import { SLIDING_CODECS } from '../../src/codec/words/index.js';
import { Matcher, tokens } from '../../src/codec/words/matcher.js';
import { crc32 } from '../../src/wire/crc32.js';
import { anyBytes, repetitive } from '../support/arbitrary.js';
import { DATA, calgary, cut, noise } from '../support/data.js';

const target = Buffer.alloc(20_000);

function compress(codec, matcher, block, level = 'default') {
  matcher.history.bytes.set(block, matcher.history.end);
  return target.subarray(
    0,
    SLIDING_CODECS[codec].write(matcher.parse(block.length, level), target, 0, target.length),
  );
}

test.each(['deflate', 'lzs'])('%s restores any block against any history, as that slides', (codec) => {
  const { reachBytes, restore } = SLIDING_CODECS[codec];
  const matcher = new Matcher(reachBytes);
  const plain = Buffer.alloc(9216);
  let history = Buffer.alloc(0);
  const blocks = fc.oneof(repetitive, anyBytes(2000)).filter(({ length }) => length > 0 && length <= 9216);
  fc.assert(
    fc.property(blocks, fc.constantFrom(...LEVELS), fc.nat(), fc.boolean(), (fresh, level, from, kept) => {
      const old = history.subarray(from % (history.length + 1)).subarray(0, 300);
      const block = Buffer.concat([old, fresh]).subarray(0, 9216);
      matcher.hint(0, matcher.history.total - (from % 40_000));
      const stream = compress(codec, matcher, block, level);
      const restored =
        codec === 'deflate'
          ? inflateRawSync(stream, history.length > 0 ? { dictionary: history } : {})
          : plain.subarray(
              0,
              restore(stream, 0, stream.length, plain, 0, plain.length, history, 0, history.length),
            );
      expect(restored.equals(block)).toBe(true);
      if (!kept) return;
      matcher.history.append(block, 0, block.length);
      history = Buffer.concat([history, block]).subarray(-reachBytes);
    }),
    { numRuns: 1000 },
  );
  expect(matcher.history.total).toBeGreaterThan(200_000);
});

test('codes stay within 15 bits, though counts that grow as Fibonacci numbers ask for more', () => {
  const counts = [1, 2];
  while (counts.length < 17) counts.push(counts.at(-1) + counts.at(-2));
  const block = Buffer.concat(counts.map((count, byte) => Buffer.alloc(count, byte)));
  tokens.set(block);
  const length = SLIDING_CODECS.deflate.write(block.length, target, 0, target.length);
  expect(length).toBeLessThan(block.length / 2);
  expect(inflateRawSync(target.subarray(0, length))).toEqual(block);
});

test.skipIf(!DATA)('Calgary, 100 kB behind, comes within 3% of what zlib makes of it', () => {
  const matcher = new Matcher(32768);
  const blocks = cut(calgary(), 1400);
  let total = 0;
  blocks.forEach((block, i) => {
    if (i >= 72) matcher.history.append(blocks[i - 72], 0, 1400);
    total += compress('deflate', matcher, block).length;
  });
  expect(calgary().length / total).toBeGreaterThan(0.97 * 2.44);
});

test('CRC-32 is that of zlib', () => {
  expect(crc32(0, Buffer.from('123456789'), 0, 9) >>> 0).toBe(0xcbf43926);
  for (const length of [0, 31, 32, 39, 1400]) {
    const bytes = noise(length + 3);
    expect(crc32(crc32(0, bytes, 0, 3), bytes, 3, bytes.length) >>> 0).toBe(zlibCrc32(bytes));
  }
});
