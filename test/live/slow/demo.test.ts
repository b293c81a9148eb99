import { expect } from 'vitest';
import { CLI, ENV } from '../../support/lab.js';
import { newLab, test } from '../../support/live.js';

test('the demo fetches through real gateways, plain and encrypted', async () => {
  const demo = newLab().spawn(process.execPath, [CLI, 'demo'], {
    env: { ...ENV, IPCOMP_CODEC: 'not for the demo' },
  });
  expect(await demo.exited, demo.stderr).toBe(0);
  expect(demo.stdout).toMatch(
    /^Two gateways[^]*text +plain tunnel, deflate .* [34]\.\d\d\n[^]*text +encrypted tunnel, deflate .* 2\.[2-9]\d\n[^]*random +plain tunnel, lzs .* 0\.9\d\n/,
  );
  expect(demo.stdout).toMatch(
    /4 downloads +3800kbit .* ms\n4 downloads +auto .* ms\n4 downloads +none .* ms\n/,
  );
});
