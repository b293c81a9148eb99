import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { LEVELS } from '../../src/codec/coder.js';
import { LzsHistory, createLzsCoder } from '../../src/codec/lzs/index.js';
import { createCodec } from '../../src/index.js';
import { anyBytes, damaged, repetitive } from '../support/arbitrary.js';
import { DATA, calgary, cut, noise, prose } from '../support/data.js';
import { referenceDecode } from '../support/lzs-reference.js';

const VECTORS = readFileSync(new URL('lzs-vectors.jsonl', import.meta.url), 'utf8')
  .trim()
  .split('\n')
  .map((line) => JSON.parse(line));
const target = Buffer.alloc(80_000);
const run = (code, source) =>
  Buffer.from(target.subarray(0, code(source, 0, source.length, target, 0, target.length)));
const fromBits = (text) =>
  Buffer.from(
    text
      .replaceAll(' ', '')
      .match(/.{1,8}/g)
      .map((byte) => parseInt(byte.padEnd(8, '0'), 2)),
  );
const END = '110000000';

describe('decoding', () => {
  const { decompress } = createCodec('lzs');

  test.each(VECTORS)('the vector "$name" of $encoder', ({ plain, lzs }) => {
    const stream = Buffer.from(lzs, 'hex');
    expect(referenceDecode(stream).toString('hex')).toBe(plain);
    expect(target.toString('hex', 0, decompress(stream, target))).toBe(plain);
  });

  test.each([
    ['a far offset of zero', `0 01100001 10 00000000000 00 ${END}`],
    ['an offset before the start', `0 01100001 11 0000010 00 ${END}`],
    ['a stream with no end', '0 01100001 0 01100010'],
    ['an end marker cut short', '0 01100001 1100000'],
    ['a length cut short', '0 01100001 11 0000001 1111 1111 1111 11'],
  ])('refuses %s', (_, bits) => expect(decompress(fromBits(bits), target)).toBe(-2));

  test('accepts padding after the end marker', () => {
    expect(decompress(fromBits(`0 01100001 ${END} 101101 11111111`), target)).toBe(1);
  });

  test('stops at the output cap, and writes nothing past it', () => {
    const bomb = fromBits(`0 01100001 11 0000001 ${'1111'.repeat(60_000)} 0000 ${END}`);
    const room = Buffer.alloc(200, 0xee);
    expect(decompress(bomb, room.subarray(0, 100))).toBe(-1);
    expect(room.subarray(100)).toEqual(Buffer.alloc(100, 0xee));
  });

  test('agrees with the reference on arbitrary bytes', () => {
    const streams = VECTORS.map(({ lzs }) => Buffer.from(lzs, 'hex')).filter(({ length }) => length < 400);
    fc.assert(
      fc.property(fc.oneof(anyBytes(40), damaged(...streams)), (stream) => {
        let expected;
        try {
          expected = referenceDecode(stream).toString('hex');
        } catch {
          expected = -2;
        }
        const length = decompress(stream, target);
        expect(length < 0 ? length : target.toString('hex', 0, length)).toBe(expected);
      }),
      { numRuns: 3000 },
    );
  });
});

describe.each(LEVELS)('level %s', (level) => {
  const coder = createLzsCoder(level);

  test('the reference decoder reads what it writes', () => {
    fc.assert(
      fc.property(fc.oneof(repetitive, anyBytes()), (plain) =>
        referenceDecode(run(coder.compress, plain)).equals(plain),
      ),
    );
  });

  test.each([
    ['one run', Buffer.alloc(65535)],
    ['a short period', Buffer.alloc(65535, 'abc')],
    ['the longest period in reach', Buffer.alloc(65535, noise(2047))],
    ['a period just out of reach', Buffer.alloc(65535, noise(2048))],
    ['two symbols', noise(65535).map((byte) => byte & 1)],
  ])('65,535 bytes of %s', (_, plain) => {
    const stream = run(coder.compress, plain);
    expect(referenceDecode(stream).equals(plain)).toBe(true);
    expect(run(coder.decompress, stream).equals(plain)).toBe(true);
  });

  test('keeps nothing from one packet to the next', () => {
    const first = run(coder.compress, prose(700));
    run(coder.compress, prose(900));
    expect(run(coder.compress, prose(700))).toEqual(first);
  });

  test('matches reach into a history', () => {
    const [ours, theirs] = [new LzsHistory(), new LzsHistory()];
    const [sender, receiver] = [createLzsCoder(level, ours), createLzsCoder(level, theirs)];
    const packets = cut(Buffer.alloc(9000, noise(1500)), 300);
    packets.forEach((packet, i) => {
      const stream = run(sender.compress, packet);
      expect(referenceDecode(stream, Buffer.concat(packets.slice(0, i)))).toEqual(packet);
      expect(run(receiver.decompress, stream)).toEqual(packet);
      expect(stream.length < 100).toBe(i >= 5);
      for (const history of [ours, theirs]) history.append(packet, 0, packet.length);
    });
  });

  test('two dictionaries in turn do not disturb each other', () => {
    const dictionaries = [noise(5000, 1), noise(700, 2)];
    const coders = dictionaries.map((each) => createLzsCoder(level, each));
    for (const i of [0, 1, 1, 0]) {
      const packet = dictionaries[i].subarray(-600, -400);
      const stream = run(coders[i].compress, packet);
      expect(stream.length).toBeLessThan(40);
      expect(referenceDecode(stream, dictionaries[i])).toEqual(packet);
      expect(run(coders[i].decompress, stream)).toEqual(packet);
    }
  });
});

test.skipIf(!DATA).each([
  ['default', "RFC 2395's table", [1.18, 1.28, 1.43, 1.58, 1.74, 1.91, 2.04, 2.11, 2.14]],
  ['best', "the format's limit", [1.18, 1.28, 1.44, 1.61, 1.8, 2.0, 2.17, 2.26, 2.31]],
])('on Calgary, level %s reaches %s', (level, _, table) => {
  const [corpus, { compress }] = [calgary(), createCodec('lzs', { level })];
  table.forEach((expected, i) => {
    const sent = cut(corpus, 64 << i).reduce(
      (total, datagram) => total + Math.min(compress(datagram, target), datagram.length),
      0,
    );
    expect(Number((corpus.length / sent).toFixed(2)), `${64 << i} bytes`).toBeGreaterThanOrEqual(expected);
  });
});
