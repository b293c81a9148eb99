import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';

test('a million packets through loss, bursts, reordering, duplicates, damage, rekeys and restarts', () => {
  const totals = JSON.parse(execFileSync(process.execPath, ['test/support/history-ordeal.js', '1e6']));
  expect(totals).toMatchObject({ sent: 1e6, encrypted: 5e5, wrong: 0, stuck: 0 });
  expect(totals.framed).toBeGreaterThan(700_000);
  expect(totals.delivered).toBeGreaterThan(700_000);
  expect(totals.rekeys).toBeGreaterThan(200);
  expect(totals.restarts).toBeGreaterThan(200);
});
