import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';

test.each([
  { codec: 'lzs' },
  { codec: 'deflate', carrier: 'udp', rate: 1e10 },
  { codec: 'deflate', history: 'full' },
  { codec: 'lzs', history: 'headers', carrier: 'udp' },
  { codec: 'deflate', history: 'full', encrypt: true },
])('with %j, two whole workers allocate nothing for a packet', (settings) => {
  // The young generation is large enough that no collection hides what is allocated.
  const flags = ['--min-semi-space-size=64', '--max-semi-space-size=64', '--no-concurrent-recompilation'];
  const args = [...flags, 'test/support/allocations.js', JSON.stringify(settings)];
  expect(Math.abs(Number(execFileSync(process.execPath, args)))).toBeLessThan(4); // the smallest object has 12 or more
});
