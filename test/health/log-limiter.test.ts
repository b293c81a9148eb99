import { expect, test } from 'vitest';
import { LogLimiter } from '../../src/health/log-limiter.js';

test('a topic is repeated after the period, when its text changes, and once it is cleared', () => {
  const limiter = new LogLimiter(1000);
  const allowed = [0, 999, 1000, 1001].map((now) => limiter.allows('a', now));
  expect([...allowed, limiter.allows('b', 1001)]).toEqual([true, false, true, false, true]);
  expect(['x', 'x', 'y'].map((text) => limiter.allows('a', 1002, text))).toEqual([true, false, true]);
  limiter.clear('a');
  expect(limiter.allows('a', 1002, 'y')).toBe(true);
});

test('one period has a bounded number of lines, and the table a bounded number of topics', () => {
  const limiter = new LogLimiter(1000, 20);
  const lines = (now) =>
    Array.from({ length: 100 }, (_, i) => limiter.allows(now + i, now)).filter(Boolean).length;
  expect([0, 500, 1000].map(lines)).toEqual([20, 0, 20]);
  const forEver = new LogLimiter();
  for (let topic = 0; topic < 10_000; topic++) forEver.allows(topic);
  expect(forEver.allows(0)).toBe(true);
  expect(forEver.allows(9999)).toBe(false);
});
