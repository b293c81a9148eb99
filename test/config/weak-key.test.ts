import fc from 'fast-check';
import { afterEach, expect, test, vi } from 'vitest';
import { generateKey } from '../../src/cli/genkey.js';
import { AS_BYTES, AS_TYPED } from '../../src/config/predictors.js';
import { sharedKey } from '../../src/config/values.js';
import { TEXT, weaknessOf } from '../../src/config/weak-key.js';
import { ipcomp, scratch } from '../support/cli.js';
import { noise } from '../support/data.js';
import { withPeer } from './support.js';

const { randomBytes } = vi.hoisted(() => ({ randomBytes: vi.fn() }));
vi.mock('node:crypto', async (original) => ({ ...(await original()), randomBytes }));
afterEach(() => vi.unstubAllEnvs());

const padded = (start, fill = 0) =>
  Buffer.concat([Buffer.from(start), Buffer.alloc(32, fill)], 32).toString('base64');
const repeated = (pattern) => Buffer.alloc(32, pattern).toString('base64');
const bytes = (byteAt) => Buffer.from(Array.from({ length: 32 }, (_, i) => byteAt(i))).toString('base64');
const typed = (text, fill = text) => `${text.padEnd(43, fill).slice(0, 43)}=`;

test.each(
  Object.entries({
    zeros: repeated(0),
    ones: repeated(0xff),
    'a word and zeros': padded('secret'),
    'a phrase and spaces': padded('open sesame, said he', ' '),
    'a long phrase and other padding': padded('Tr0ub4dor&3 is my pass{}', 0xff),
    'printable characters': padded('q7#Lm2$vX9!pR4&zK8*wN3^bT6@yH1%c'),
    'hexadecimal digits': padded(noise(16).toString('hex')),
    'a line of text': padded('the quick brown fox jumps over!\n'),
    'a phrase with accents': padded('Schlüssel für das Büro, Köln'),
    'a phrase in Cyrillic': padded('очень тайный ключ'),
    'a phrase in UTF-16': padded(Buffer.from('my secret tunnel', 'utf16le')),
    'half a key and zeros': padded(noise(16)),
    'half a key twice': repeated(noise(16)),
    deadbeef: repeated(Buffer.from('deadbeef', 'hex')),
    'counting down': bytes((i) => 255 - i),
    'counting in decimal': bytes((i) => parseInt(String(i + 1), 16)),
    'counting in words': bytes((i) => (i % 2 ? 0x90 + i : 0xc7)),
    'small numbers': bytes((i) => noise(32)[i] % 16),
    "43 x's": typed('x'),
    'a typed word and padding': typed('ChangeMe', '0'),
    'a typed word again and again': typed('Passw0rd'),
    'the alphabet': typed('abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQ'),
    'the keyboard': typed('QWERTYuiopASDFGHjklZXCVbnm1234567890qwerty'),
    'typed digits': typed('3141592653589793238462643383279502884197169'),
    'typed hexadecimal': typed(noise(32).toString('hex')),
    'typed small letters': typed('sdfkjhweriuzxcmnvqpoalskdjfhgtyrbvnxmcueiwo'),
    'a phrase': typed('correcthorsebatterystapleandthenalittlemore'),
    'a phrase in camel case': typed('ThisIsMySuperSecretKeyForTheTunnel12345678A'),
    'a phrase with numbers': typed('MySecretPassword2024ForTheBranchOfficeVPN01'),
    'a phrase with dashes': typed('please-replace-this-with-a-real-key-someday'),
    'a phrase in capitals': typed('REPLACE_WITH_YOUR_OWN_KEY_BEFORE_YOU_DEPLOY'),
    'a phrase with pluses': typed('Our+Vessel+Talks+To+The+Office+Since+2024+A'),
  }),
)('a key of %s is refused', (_, key) => {
  expect(() => sharedKey(key)).toThrow(/^this key is not random: .*"ipcomp genkey"/);
});

test('a short start is refused with any padding, and so are any short pattern and any count', () => {
  const [byte, short] = [fc.nat(255), fc.uint8Array({ minLength: 1, maxLength: 16 })];
  const keys = fc.oneof(
    fc.tuple(short, byte).map(([start, fill]) => padded(start, fill)),
    short.map(repeated),
    fc.tuple(byte, byte).map(([first, step]) => bytes((i) => first + i * step)),
    fc.stringMatching(/^[\w+/]{1,20}$/).map((text) => typed(text)),
    fc.stringMatching(/^[\w+/]{1,24}$/).map((text) => typed(text, 'x')),
  );
  fc.assert(fc.property(keys, (key) => void expect(() => sharedKey(key)).toThrow('not random')));
});

test('random keys are taken', () => {
  const keys = Array.from({ length: 3000 }, (_, seed) => noise(32, seed));
  expect(keys.filter(weaknessOf)).toEqual([]);
});

test("each predictor's chances add up to 1, as the bound on refusing a random key needs", () => {
  for (const { size, predictors } of [AS_BYTES, AS_TYPED]) {
    const symbols = Array.from({ length: size }, (_, symbol) => symbol);
    const check = (before) => {
      for (const predict of predictors)
        expect(symbols.reduce((sum, next) => sum + predict(before, next), 0)).toBeCloseTo(1, 9);
    };
    fc.assert(fc.property(fc.array(fc.nat(size - 1), { maxLength: 20 }), check));
  }
});

test('random bytes are text with a chance under 2^-44', () => {
  const characters = [0, 0, 0, 0, 0]; // by their length in bytes
  for (let code = 0; code <= 0x10ffff; code++) {
    const character = String.fromCodePoint(code);
    if (TEXT.test(character)) characters[Buffer.byteLength(character)]++;
  }
  const texts = [1]; // likewise
  for (let length = 1; length <= 32; length++)
    texts[length] = [1, 2, 3, 4].reduce(
      (sum, last) => sum + characters[last] * (texts[length - last] ?? 0),
      0,
    );
  expect(Math.log2(texts[32]) - 256).toBeLessThan(-44);
});

test('genkey draws again rather than give a key that would be refused', () => {
  randomBytes.mockReturnValueOnce(Buffer.alloc(32)).mockReturnValueOnce(noise(32));
  expect(generateKey()).toBe(`${noise(32).toString('base64')}\n`);
});

test('check fails on a weak key wherever it is given, names the place, and does not show it', () => {
  const [file, key] = [scratch(), padded('secret')];
  file('b.key', key);
  const checkFile = (line) => ipcomp(['check', '-c', file('g.yaml', withPeer('carrier: udp', line))]);
  const results = [checkFile(`key: ${key}`), checkFile('key_file: b.key')];
  vi.stubEnv('IPCOMP_KEY', key);
  results.push(ipcomp(['check', '--carrier', 'udp', '--allowed-ips', '10.0.0.2']));
  expect(results).toMatchObject(
    ['g.yaml:6: peers[0].key', 'g.yaml:6: peers[0].key_file', 'IPCOMP_KEY'].map((place) => ({
      code: 2,
      stdout: '',
      stderr: expect.stringContaining(`${place}: this key is not random`),
    })),
  );
  expect(JSON.stringify(results)).not.toContain(key.slice(0, 8));
});
