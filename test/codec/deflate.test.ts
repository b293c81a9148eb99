import { constants, deflateRawSync, inflateRawSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { LEVELS } from '../../src/codec/coder.js';
import { createDeflateStream, createInflateStream } from '../../src/codec/deflate-stream.js';
import { createDeflateCoder, deflateLibraries } from '../../src/codec/deflate.js';
import { anyBytes, damaged, repetitive } from '../support/arbitrary.js';
import { cut, noise, prose } from '../support/data.js';

const target = Buffer.alloc(70_000);
const code = (coder, source, room = target.length) => coder(source, 0, source.length, target, 0, room);
const run = (coder, source) => Buffer.from(target.subarray(0, code(coder, source)));

test.runIf(process.env.CI)('CI has every library to test', () => expect(deflateLibraries()).toHaveLength(3));

describe.each(deflateLibraries())('with %s', (library) => {
  const { compress, decompress } = createDeflateCoder('default', undefined, library);

  test.each(LEVELS)('level %s writes one finished stream a packet', (level) => {
    const coder = createDeflateCoder(level, undefined, library);
    fc.assert(
      fc.property(fc.oneof(repetitive, anyBytes()), (plain) => {
        const stream = run(coder.compress, plain);
        return inflateRawSync(stream).equals(plain) && run(decompress, stream).equals(plain);
      }),
    );
  });

  test('sends no distance over 2,048, and accepts 32 KiB', () => {
    const plain = Buffer.alloc(9000, prose(3000));
    const inSmallWindow = (stream) => inflateRawSync(stream, { windowBits: 11, chunkSize: 64 });
    expect(inSmallWindow(run(compress, plain))).toEqual(plain);
    expect(() => inSmallWindow(deflateRawSync(plain))).toThrow('too far');
    const far = Buffer.alloc(64_000, noise(32_000));
    expect(run(decompress, deflateRawSync(far)).equals(far)).toBe(true);
  });

  test.each([30, 1400, 5000])('%i bytes fit a target of exactly their size, and no less', (size) => {
    const plain = prose(size);
    const stream = run(compress, plain);
    expect(code(compress, plain, stream.length)).toEqual(stream.length);
    expect(code(compress, plain, stream.length - 1)).toEqual(-1);
    expect(code(decompress, stream, size)).toEqual(size);
    expect(code(decompress, stream, size - 1)).toEqual(-1);
  });

  test('accepts padding, and refuses a stream with no end or a distance before the start', () => {
    const plain = prose(500);
    expect(code(decompress, Buffer.concat([deflateRawSync(plain), noise(9)]))).toBe(500);
    expect(code(decompress, deflateRawSync(plain, { finishFlush: constants.Z_SYNC_FLUSH }))).toBe(-2);
    expect(code(decompress, deflateRawSync(plain, { dictionary: plain }))).toBe(-2);
    for (let length = 0; length < deflateRawSync(plain).length; length++) {
      expect(code(decompress, deflateRawSync(plain).subarray(0, length))).toBeLessThan(0);
    }
  });

  test('arbitrary bytes never pass the output cap', () => {
    fc.assert(
      fc.property(fc.oneof(anyBytes(), damaged(deflateRawSync(prose(900)))), (stream) => {
        target.fill(0xee, 600, 700);
        return (
          code(decompress, stream, 600) <= 600 && target.subarray(600, 700).every((byte) => byte === 0xee)
        );
      }),
    );
  });

  test.each(LEVELS)('with a dictionary, zlib reads what level %s writes', (level) => {
    const dictionary = Buffer.concat([noise(16_384), prose(16_384)]);
    const coder = createDeflateCoder(level, dictionary, library);
    const piece = fc.oneof(
      anyBytes(30),
      repetitive,
      fc.tuple(fc.nat(32_768), fc.nat(600)).map(([at, length]) => dictionary.subarray(at, at + length)),
    );
    fc.assert(
      fc.property(fc.array(piece, { maxLength: 5 }), (pieces) => {
        const plain = Buffer.concat(pieces);
        const stream = run(coder.compress, plain);
        return (
          inflateRawSync(stream, { dictionary }).equals(plain) && run(coder.decompress, stream).equals(plain)
        );
      }),
    );
    expect(code(coder.compress, dictionary.subarray(1000, 1100))).toBeLessThan(12);
    expect(code(coder.compress, dictionary.subarray(1000, 4000))).toBeLessThan(100);
  });
});

test.each([
  ['the addon', 'node:zlib', undefined, null],
  ['node:zlib', 'the addon', null, undefined],
])('a stream written with %s is read with %s', (_, __, writing, reading) => {
  const [deflate, inflate] = [createDeflateStream('default', 15, writing), createInflateStream(reading)];
  cut(Buffer.alloc(6000, noise(1000)), 1000).forEach((packet, i) => {
    const piece = Buffer.from(deflate(packet, i % 3 === 0));
    expect(piece.length < 100).toBe(i % 3 !== 0);
    expect(Buffer.from(inflate(piece, i % 3 === 0))).toEqual(packet);
  });
});
