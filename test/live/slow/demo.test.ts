import { expect } from 'vitest';
import { CLI, ENV } from '../../support/lab.js';
import { newLab, test } from '../../support/live.js';

test('the demo fetches through real gateways, encrypted', async () => {
  const demo = newLab().spawn(process.execPath, [CLI, 'demo', '--encrypt'], {
    env: { ...ENV, IPCOMP_CODEC: 'not for the demo' },
  });
  expect(await demo.exited).toBe(0);
  expect(demo.stdout).toMatch(
    /^Two gateways[^]*text +tunnel, deflate .* [34]\.\d\d\n[^]*random +tunnel, lzs .* 0\.9\d\n/,
  );
  expect(demo.stdout).toMatch(
    /4 downloads +3800kbit .* ms\n4 downloads +auto .* ms\n4 downloads +none .* ms\n/,
  );
});
