import { inflateRawSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { formatDictionary } from '../src/codec/dictionary.js';
import * as library from '../src/index.js';
import { damaged } from './support/arbitrary.js';
import { noise, prose, reading } from './support/data.js';
import { dictionaryFor } from './support/dictionaries.js';
import { ip, join, payloadOf, udp } from './support/packets.js';

const { createCodec, createDatagramCodec } = library;
const target = Buffer.alloc(70_000);
const run = (code, source) => Buffer.from(target.subarray(0, code(source, target)));

test('the exports are these, and no more', () => {
  expect(Object.keys(library).sort()).toEqual([
    'PppDeflateCompressor',
    'PppDeflateDecompressor',
    'StacCompressor',
    'StacDecompressor',
    'createCodec',
    'createDatagramCodec',
  ]);
});

test('misuse is an exception that says what was expected', () => {
  expect(() => createCodec('gzip')).toThrow('"deflate" or "lzs", got "gzip"');
  expect(() => createCodec('lzs', { level: 9 })).toThrow('"fast", "default" or "best", got "9"');
  expect(() => createCodec('lzs').compress('text', target)).toThrow('Uint8Array as the source, got string');
  expect(() => createCodec('lzs').compress(Buffer.alloc(200_000), target)).toThrow(
    'at most 131072 bytes, got 200000',
  );
  expect(() => createDatagramCodec('lzs', { cpi: 2 })).toThrow('well-known CPI of deflate');
});

describe.each(['deflate', 'lzs'])('%s', (name) => {
  const { compress, decompress } = createDatagramCodec(name);

  test('a block that does not fit gives a negative number', () => {
    expect(createCodec(name).compress(noise(500), Buffer.alloc(500))).toBeLessThan(0);
    expect(createCodec(name).compress(prose(500), Buffer.alloc(0))).toBeLessThan(0);
  });

  test.each([4, 6])('an IPv%i datagram shrinks, and comes back identical', (version) => {
    const datagram = udp(prose(1000), { version });
    const sent = run(compress, datagram);
    expect(sent.length).toBeLessThan(700);
    expect(run(decompress, sent)).toEqual(datagram);
    expect(decompress(sent, Buffer.alloc(900))).toBe(-1);
  });

  test('a datagram that is short, random or a fragment is copied', () => {
    for (const datagram of [udp(Buffer.alloc(81)), udp(noise(900)), udp(prose(900), { flags: 0x2000 })]) {
      expect(run(compress, datagram)).toEqual(datagram);
      expect(run(decompress, datagram)).toEqual(datagram);
    }
    expect(compress(udp(Buffer.alloc(82)), target)).toBeLessThan(60);
    expect(compress(noise(10), target)).toBe(-2);
  });

  test('a dictionary makes a short datagram shrink', () => {
    const codec = createDatagramCodec(name, { dictionary: formatDictionary(dictionaryFor('north')) });
    const datagram = udp(reading(99));
    const sent = run(codec.compress, datagram);
    expect(sent.length).toBeLessThan(datagram.length / 2);
    expect(run(codec.decompress, sent)).toEqual(datagram);
    expect(decompress(sent, target)).toBe(-2);
  });

  test('any datagram that it takes comes back the same', () => {
    const samples = [
      udp(prose(200), {
        version: 6,
        extensions: [
          [0, '010400000000'],
          [60, '010400000000'],
        ],
      }),
    ];
    fc.assert(
      fc.property(damaged(...samples), (datagram) => {
        fc.pre(compress(datagram, target) >= 0 && ![6, 40, 48].some((at) => datagram[at] === 108));
        expect(run(decompress, run(compress, datagram))).toEqual(datagram);
      }),
    );
  });
});

describe('where the IPComp header goes', () => {
  const { compress, decompress } = createDatagramCodec('deflate');
  const payload = prose(600);
  const PADDING = '010400000000';
  const check = (datagram, nextHeader, compressed, expected) => {
    const sent = run(compress, datagram);
    const data = sent.subarray(expected(Buffer.alloc(0)).length + 4);
    expect(sent).toEqual(expected(join([nextHeader, 0, 0, 2], data)));
    expect(inflateRawSync(data)).toEqual(compressed);
    expect(run(decompress, sent)).toEqual(datagram);
  };

  test('after IPv4 options, with every other field kept', () => {
    const fields = { options: '94040000', tos: 0xb9, id: 777, ttl: 9 };
    check(ip(17, payload, fields), 17, payload, (body) => ip(108, body, fields));
  });

  test('after the IPv6 headers that routers read, and before the last destination options', () => {
    const fields = {
      version: 6,
      tos: 0x2e,
      flow: 0xabcde,
      extensions: [
        [0, PADDING],
        [60, PADDING],
        [43, 'fd0000000000'],
      ],
    };
    const datagram = ip(17, payload, { ...fields, extensions: [...fields.extensions, [60, PADDING]] });
    check(datagram, 60, payloadOf(datagram).subarray(24), (body) => ip(108, body, fields));
  });

  test('never before an IPv6 fragment header', () => {
    const fragment = ip(17, payload, { version: 6, extensions: [[44, '000100000007']] });
    expect(run(compress, fragment)).toEqual(fragment);
  });
});
