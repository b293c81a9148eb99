import { crc32 as zlibCrc32, inflateRawSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { DOES_NOT_FIT, LEVELS, MALFORMED } from '../../src/codec/coder.js';
import { PAYLOAD_AT, last, space } from '../../src/codec/words/deflate-reader.js';
import { BETWEEN, MAY_CONTINUE, UNKNOWN, VALUE, WORD } from '../../src/codec/words/edges.js';
import { writeLiterals } from '../../src/codec/words/deflate-writer.js';
import { WORD_CODECS, lastTable } from '../../src/codec/words/index.js';
import { TABLES } from '../../src/codec/words/tables.js';
import { MAX_PAYLOAD_BYTES, Window, windowOf } from '../../src/codec/words/window.js';
import { crc32 } from '../../src/wire/crc32.js';
import { allocate } from '../../src/bytes.js';
import { anyBytes, repetitive } from '../support/arbitrary.js';
import { DATA, calgary, cut, noise, prose } from '../support/data.js';
import { inflateBare } from '../support/history-reference.js';
import { referenceDecode } from '../support/lzs-reference.js';

const NOTHING = Buffer.alloc(0);
const target = allocate(2 * MAX_PAYLOAD_BYTES);
const written = (length) => Buffer.from(target.subarray(0, length));

const payloads = fc
  .oneof(
    repetitive,
    anyBytes(1500),
    fc.tuple(fc.nat(3000), fc.nat(9)).map(([length, seed]) => prose(length, seed)),
    // Runs about the longest match, and one word as long as a packet.
    fc
      .tuple(
        fc.oneof(fc.integer({ min: 255, max: 264 }), fc.nat(MAX_PAYLOAD_BYTES)),
        fc.constantFrom('\0', 'a', 'ab ', 'Cookie: a\r\n'),
      )
      .map(([length, fill]) => Buffer.alloc(length, fill)),
  )
  .filter(({ length }) => length > 0)
  .map((bytes) => bytes.subarray(0, MAX_PAYLOAD_BYTES));
const contexts = fc.constantFrom(
  BETWEEN,
  BETWEEN,
  MAY_CONTINUE,
  MAY_CONTINUE | WORD,
  MAY_CONTINUE | VALUE,
  MAY_CONTINUE | UNKNOWN,
);
const DICTIONARIES = [NOTHING, prose(3000, 1), Buffer.concat([noise(38_000), prose(2000, 2)])].map(
  (content) => ({
    content,
    dictionary: content.length > 0 ? windowOf(content) : undefined,
  }),
);

/** Reads a whole stream, or a bare one in a table, with nothing of the product's. */
function expand(codec, stream, past, table) {
  if (codec === 'lzs') return referenceDecode(stream, past.subarray(-2047));
  if (table !== undefined) return inflateBare(stream, table, past);
  return inflateRawSync(stream, past.length > 0 ? { dictionary: past } : {});
}

/** The product's reader. What lies before `past` in its space is not to be read. */
function restore(codec, stream, table, length, past) {
  const held = past.subarray(-PAYLOAD_AT);
  const reach = () => (space.set(held, PAYLOAD_AT - held.length), held.length);
  space.fill(0x5a);
  const found = WORD_CODECS[codec].restoreBare(stream, 0, stream.length, table, length, { reach });
  return found === MALFORMED ? undefined : Buffer.from(space.subarray(PAYLOAD_AT, PAYLOAD_AT + found));
}

describe.each(['deflate', 'lzs'])('%s', (codec) => {
  const { compress, compressBare, tables } = WORD_CODECS[codec];
  const alone = new Window();

  function roundTrip(payload, context, level, { content, dictionary }) {
    alone.revert();
    alone.lay(payload, 0, payload.length, context);
    const sources = { window: alone, dictionary, gapBytes: 0 };
    const stream = written(compress(sources, level, target, 0, target.length));
    expect(expand(codec, stream, content).equals(payload)).toBe(true);
    expect(compress(sources, level, target, 0, stream.length - 1)).toBe(DOES_NOT_FIT);
    return stream.length;
  }

  test.each(LEVELS)('a packet at level %s is an ordinary stream, with any dictionary', (level) => {
    fc.assert(
      fc.property(payloads, contexts, fc.nat(2), (payload, context, i) => {
        roundTrip(payload, context, level, DICTIONARIES[i]);
      }),
      { numRuns: 60 },
    );
    const jumbo = (payload) => roundTrip(payload, BETWEEN, level, DICTIONARIES[0]) / MAX_PAYLOAD_BYTES;
    expect(jumbo(prose(MAX_PAYLOAD_BYTES))).toBeLessThan(0.45);
    expect(jumbo(Buffer.alloc(MAX_PAYLOAD_BYTES))).toBeLessThan(0.04);
    expect(jumbo(noise(MAX_PAYLOAD_BYTES))).toBeLessThan(1.13);
  });

  test('a bare payload is restored against any history, as that slides', () => {
    const window = new Window();
    const { content, dictionary } = DICTIONARIES[1];
    let [past, gapBytes] = [content, 0];
    fc.assert(
      fc.property(payloads, contexts, fc.constantFrom(...LEVELS), fc.nat(), (fresh, context, level, from) => {
        const old = past.subarray(from % past.length).subarray(0, 300);
        const payload = Buffer.concat([old, fresh]).subarray(0, MAX_PAYLOAD_BYTES);
        window.lay(payload, 0, payload.length, context);
        const sources = { window, dictionary, gapBytes };
        const stream = written(compressBare(sources, level, target, 0, target.length, from % tables, 4));
        const table = lastTable.index;
        expect(expand(codec, stream, past, table).equals(payload)).toBe(true);
        expect(restore(codec, stream, table, -1, past).equals(payload)).toBe(true);
        const followed = Buffer.concat([stream, noise(9, from)]);
        expect(restore(codec, followed, table, payload.length, past).equals(payload)).toBe(true);
        expect(last.codedBytes).toBe(stream.length);
        if (from % 3 === 0) return window.revert();
        window.keep();
        past = Buffer.concat([past, payload]).subarray(-40_000);
        gapBytes += payload.length;
      }),
      { numRuns: 250 },
    );
    expect(gapBytes).toBeGreaterThan(100_000);
  });

  test('the bare reader refuses garbage, or makes of it what an independent one does', () => {
    const pasts = [NOTHING, noise(100), noise(PAYLOAD_AT)];
    let accepted = 0;
    fc.assert(
      fc.property(
        anyBytes(24),
        fc.nat(tables - 1),
        fc.nat(2),
        fc.integer({ min: -30, max: 30 }),
        (bytes, table, i, n) => {
          // LZS's end marker would seldom come by chance.
          const stream = codec === 'lzs' ? Buffer.concat([bytes, Buffer.of(0xc0, 0)]) : bytes;
          const restored = restore(codec, stream, table, Math.max(n, -1), pasts[i]);
          if (restored === undefined) return;
          accepted++;
          expect(last.codedBytes).toBeLessThanOrEqual(stream.length);
          if (n >= 0) expect(restored).toHaveLength(n);
          if (n < 0) expect(expand(codec, stream, pasts[i], table)).toEqual(restored);
        },
      ),
      { numRuns: 2000 },
    );
    expect(accepted).toBeGreaterThan(20);
  });
});

test('literals alone are read as any bare payload is, in every table', () => {
  fc.assert(
    fc.property(payloads, fc.nat(TABLES.length - 1), (any, table) => {
      const payload = any.subarray(0, MAX_PAYLOAD_BYTES / 2); // however it grows, the reader takes it
      const write = (limit) => writeLiterals(payload, 0, payload.length, TABLES[table], target, 0, limit);
      const stream = written(write(target.length));
      expect(expand('deflate', stream, NOTHING, table).equals(payload)).toBe(true);
      expect(restore('deflate', stream, table, -1, NOTHING).equals(payload)).toBe(true);
      expect(write(stream.length - 1)).toBe(DOES_NOT_FIT);
    }),
    { numRuns: 200 },
  );
});

test.skipIf(!DATA)('Calgary, 100 kB behind, comes within 10% of the 2.44 that zlib makes of it', () => {
  const window = new Window();
  const blocks = cut(calgary(), 1400);
  let total = 0;
  blocks.forEach((block, i) => {
    window.revert();
    if (i >= 72) window.append(blocks[i - 72], 0, 1400, MAY_CONTINUE);
    window.keep();
    window.lay(block, 0, block.length, MAY_CONTINUE);
    const sources = { window, dictionary: undefined, gapBytes: 0 };
    total += WORD_CODECS.deflate.compressBare(sources, 'default', target, 0, target.length, 0, 0);
  });
  expect(calgary().length / total).toBeGreaterThan(0.9 * 2.44);
});

test('CRC-32 is that of zlib', () => {
  expect(crc32(0, Buffer.from('123456789'), 0, 9) >>> 0).toBe(0xcbf43926);
  for (const length of [0, 31, 32, 39, 1400]) {
    const bytes = noise(length + 3);
    expect(crc32(crc32(0, bytes, 0, 3), bytes, 3, bytes.length) >>> 0).toBe(zlibCrc32(bytes));
  }
});
