import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';

test.each(['lzs', 'deflate'])('with %s, the packet path allocates nothing', (codec) => {
  // The young generation is large enough that no collection hides what is allocated.
  const flags = ['--min-semi-space-size=64', '--max-semi-space-size=64', '--no-concurrent-recompilation'];
  const bytes = Number(execFileSync(process.execPath, [...flags, 'test/support/allocations.js', codec]));
  expect(Math.abs(bytes)).toBeLessThan(4); // the smallest object has 12 or more
});
