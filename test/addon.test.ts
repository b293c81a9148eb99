import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { optionalAddon as addon } from '../src/native/addon.js';

const withAddon = test.skipIf(!addon && !process.env.CI);
const [bytes, none] = [new Uint8Array(100), new Uint8Array(0)];

withAddon.each([
  [-1, 10],
  [10, 9],
  [0, 101],
  [2 ** 31 - 1, 2 ** 31 - 1],
])('the range %i to %i is refused before any memory is touched', (start, end) => {
  const deflater = addon.createDeflater(6, 11, none);
  expect(() => addon.deflateBlock(deflater, bytes, start, end, bytes, 0, 100)).toThrow(
    'a range within the array',
  );
  expect(() => addon.deflateBlock(deflater, bytes, 0, 100, bytes, start, end)).toThrow(
    'a range within the array',
  );
});

withAddon('discarded streams are collected, as when a PPP peer negotiates again and again', async () => {
  const before = process.memoryUsage.rss();
  for (let i = 0; i < 4000; i++) {
    addon.createDeflater(6, 15, none);
    if (i % 10 === 0) await new Promise(setImmediate);
  }
  expect(process.memoryUsage.rss() - before).toBeLessThan(100e6); // kept, they come to several times that
});

withAddon('a slot outside its batch, or more slots than there are, is refused', () => {
  const slot = (start, length) => Int32Array.of(start, length, ...Array(14).fill(0));
  for (const [slots, count] of [
    [slot(90, 11), 1],
    [slot(-1, 5), 1],
    [slot(5, -1), 1],
    [slot(0, 5), 2],
    [slot(0, 5), -1],
  ]) {
    expect(() => addon.writePackets(-1, bytes, slots, count)).toThrow('slots within the batch');
  }
});

withAddon('a handle of another kind, or a name too long, is refused', () => {
  for (const handle of [addon.createInflater(), {}, undefined]) {
    expect(() => addon.deflateBlock(handle, bytes, 0, 9, bytes, 9, 99)).toThrow('a handle of the right kind');
  }
  expect(() => addon.openTun('a'.repeat(16), 1, true)).toThrow('a string that fits');
});

withAddon('with core dumps off, the kernel takes the process for one that it must not dump', () => {
  // The files of such a process under /proc belong to root's group.
  const script = `import { statSync } from 'node:fs';
    import { requireAddon } from './dist/native/addon.js';
    const group = () => statSync('/proc/self/environ').gid;
    const before = group();
    requireAddon().disableCoreDumps();
    process.stdout.write(String(group() !== before));`;
  const options = { encoding: 'utf8', gid: process.getuid() === 0 ? 65534 : undefined };
  expect(execFileSync(process.execPath, ['--input-type=module', '-e', script], options)).toBe('true');
});
