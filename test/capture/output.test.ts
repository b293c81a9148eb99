import { spawnSync } from 'node:child_process';
import * as fs from 'node:fs';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { Output } from '../../src/capture/output.js';
import { parseDictionary } from '../../src/codec/dictionary.js';
import { ipcomp, scratch } from '../support/cli.js';
import { noise, reading } from '../support/data.js';
import { CLI } from '../support/lab.js';
import { pcap, udp } from '../support/packets.js';

const CAPTURE = pcap(Array.from({ length: 20 }, (_, i) => udp(reading(i))));
const FORCE = { force: true };
const modeOf = (file) => fs.statSync(file).mode & 0o777;
const text = (file) => fs.readFileSync(file, 'utf8');

async function put(file, options = {}, after = () => {}) {
  const output = new Output(file, { inputs: [], ...options });
  await output.fill(() => after(output.write(Buffer.from('new'))));
}

describe('a file that is replaced', () => {
  test('keeps a private mode, and the links to it', async () => {
    const file = scratch();
    fs.chmodSync(file('real', 'old'), 0o640);
    fs.symlinkSync('real', file('link'));
    await put(file('link'), FORCE);
    expect(text(file('real'))).toBe('new');
    expect(fs.statSync(file('real')).mode & 0o777).toEqual(0o640);
    expect(fs.readlinkSync(file('link'))).toBe('real');

    fs.linkSync(file('twin', 'old'), file('hard'));
    await put(file('hard'), FORCE);
    fs.symlinkSync('absent', file('dangling'));
    await put(file('dangling'));
    expect(text(file('twin'))).toBe('new');
    expect(text(file('absent'))).toBe('new');
    expect(fs.readdirSync(file('.')).length).toBe(6);
  });

  test('is left alone by a failure, which leaves no new file either', async () => {
    const file = scratch();
    for (const name of [file('old', 'old'), file('fresh')])
      await expect(put(name, FORCE, () => expect.fail('midway'))).rejects.toThrow('midway');
    expect(fs.readdirSync(file('.'))).toEqual(['old']);
    expect(text(file('old'))).toBe('old');
  });

  test.each([CAPTURE, gzipSync(CAPTURE), Buffer.from('\n\r\r\n....'), Buffer.from('snoop\0\0\0')])(
    'is a capture only if that is asked for, and never an input: %#',
    async (content) => {
      const file = scratch()('kept', content);
      await expect(put(file)).rejects.toThrow('is a capture, and would be lost');
      await expect(put(file, { force: true, inputs: [file] })).rejects.toThrow('is also an input');
      expect(fs.readFileSync(file)).toEqual(content);
      await put(file, { force: true });
      expect(text(file)).toBe('new');
    },
  );
});

test.each([
  ['train', ['-o'], 'is not a dictionary'],
  ['decode', [], 'is already there'],
])('%s replaces a file of another kind only by force', (command, flag, cause) => {
  const file = scratch();
  const args = [command, file('in.pcap', CAPTURE), ...flag];
  for (const content of ['peers: []\n', 'x']) {
    expect(ipcomp([...args, file('kept', content)])).toMatchObject({
      code: 2,
      stderr: expect.stringMatching(`kept ${cause}.*--force`),
    });
    expect(text(file('kept'))).toBe(content);
  }
  expect(ipcomp([...args, file('kept'), '--force']).code).toBe(0);
  expect(ipcomp([...args, file('empty', '')]).code).toBe(0);
});

test('train replaces a dictionary, and closes it to other users under each of its names', () => {
  const file = scratch();
  const old = fs.readFileSync('test/fixtures/version-1.dict');
  fs.linkSync(file('twin', old), file('linked'));
  for (const output of [file('single', old), file('linked')]) {
    fs.chmodSync(output, 0o644);
    expect(ipcomp(['train', file('in', CAPTURE), '-o', output]).code).toBe(0);
    expect(modeOf(output)).toEqual(0o600);
    expect(parseDictionary(fs.readFileSync(output)).hash).not.toBe(parseDictionary(old).hash);
  }
});

test.each(['train in -o out', 'train in -o - > out', 'decode in out', 'decode in - > out', 'genkey > out'])(
  '"%s" makes a file that only its owner can read',
  (line) => {
    const file = scratch();
    file('in', CAPTURE);
    const args = ['-c', `umask 022; "$0" "$1" ${line}`, process.execPath, CLI];
    expect(spawnSync('sh', args, { cwd: file('.') }).status).toBe(0);
    expect(modeOf(file('out'))).toEqual(0o600);
  },
);

test('a glob does not make a capture the output', () => {
  const file = scratch();
  const [a, b] = ['a.pcap', 'b.pcap'].map((name) => file(name, CAPTURE));
  expect(ipcomp(['train', '-o', a, b]).code).toBe(2);
  expect(ipcomp(['decode', a, b]).code).toBe(2);
  expect(fs.readFileSync(a)).toEqual(CAPTURE);
  expect(fs.readFileSync(b)).toEqual(CAPTURE);
});

test('standard output, by either name, gets the result and nothing else', () => {
  const options = { input: CAPTURE, encoding: null };
  const trained = ipcomp(['train', '/dev/stdin', '-o', '-'], options);
  expect(parseDictionary(trained.stdout).content.length).toBeGreaterThan(0);
  expect(`${trained.stderr}`).toEqual(expect.stringContaining('Wrote standard output'));
  const decoded = ipcomp(['decode', '-', '/dev/stdout'], options);
  expect(decoded.stdout.length).toEqual(CAPTURE.length);
  expect(`${decoded.stderr}`).toEqual(expect.stringContaining('20 frames'));
});

test('a closed pipe ends a command in silence, and a full disk with a message', () => {
  const capture = scratch()('in', pcap(Array.from({ length: 200 }, (_, i) => udp(noise(1400, i)))));
  const shell = (line) => {
    const args = ['-o', 'pipefail', '-c', `"$0" "$1" ${line}`, process.execPath, CLI, capture];
    const { status, stderr } = spawnSync('bash', args, { encoding: 'utf8' });
    return [status, stderr.trim()];
  };
  expect(shell('decode "$2" - | head -c 1')).toEqual([0, '']);
  expect(shell('decode "$2" /dev/full')).toEqual([1, 'ipcomp: cannot write /dev/full: the disk is full']);
  expect(shell('analyze "$2" > /dev/full')).toEqual([
    1,
    'ipcomp: cannot write standard output: the disk is full',
  ]);
});
