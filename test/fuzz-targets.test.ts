// The fuzzer is run by hand, so this keeps its targets in step with the source.
import { expect, test } from 'vitest';
import * as targets from '../fuzz/targets.js';

const { SEEDS, ...functions } = targets;

test.each(Object.keys(functions))('the target %s takes its seeds', async (name) => {
  expect(SEEDS[name].length).toBeGreaterThan(0);
  for (const seed of SEEDS[name]) await functions[name](Buffer.from(seed));
});
