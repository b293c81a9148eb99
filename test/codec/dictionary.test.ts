import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { formatDictionary, parseDictionary } from '../../src/codec/dictionary.js';
import { defaultCpi } from '../../src/channel/policy.js';
import { damaged } from '../support/arbitrary.js';
import { sha256 } from '../support/data.js';

const FILE = readFileSync(new URL('../fixtures/version-1.dict', import.meta.url));

test('a file of format version 1 opens whole, on the CPIs that it has always had', () => {
  const dictionary = parseDictionary(FILE);
  const content = '{"site":"north","kind":"pressure","ok":true}';
  expect(Buffer.from(dictionary.content).toString()).toEqual(content);
  expect(dictionary.hash).toEqual(sha256(content));
  expect(defaultCpi('deflate', dictionary)).toBe(61771);
  expect(defaultCpi('lzs', dictionary)).toBe(61772);
  expect(formatDictionary(dictionary)).toEqual(FILE);
});

test.each([
  ['another kind of file', Buffer.from('peers: []'), 'not a dictionary'],
  ['a newer version', FILE.with(9, 2), 'format version 2, newer than'],
  [
    'changed line ends',
    Buffer.from(FILE.toString('latin1').replace('\r\n', '\n'), 'latin1'),
    'magic number was altered',
  ],
  ['a cut', FILE.subarray(0, -3), 'should hold 44 bytes and holds 41'],
  ['a changed byte', FILE.with(60, 0), 'does not match its hash'],
])('%s is refused by name', (_, bytes, message) => expect(() => parseDictionary(bytes)).toThrow(message));

test('no damage goes unnoticed', () => {
  fc.assert(
    fc.property(
      damaged(FILE).filter((bytes) => !bytes.equals(FILE)),
      (bytes) => void expect(() => parseDictionary(bytes)).toThrow('dictionary'),
    ),
  );
});
