import fc from 'fast-check';
import { expect, test } from 'vitest';
import { TimerQueue } from '../../src/datapath/timer-queue.js';

test('each timer is ticked once, at its latest time, and nothing is left when all are done', () => {
  const change = fc.tuple(
    fc.nat(11),
    fc.oneof(fc.integer({ min: 1, max: 50 }), fc.constantFrom(Infinity, 'removed')),
  );
  fc.assert(
    fc.property(fc.array(change, { maxLength: 60, size: 'max' }), (changes) => {
      const queue = new TimerQueue();
      const timers = Array.from({ length: 12 }, () => ({
        wakeAt: Infinity,
        heapIndex: -1,
        ticks: [],
        tick(at) {
          this.ticks.push(at);
          this.wakeAt = Infinity;
        },
      }));
      const expected = timers.map(() => []);
      for (const [step, [i, time]] of changes.entries()) {
        expected[i] = Number.isFinite(time) ? [time] : [];
        if (time === 'removed') queue.remove(timers[i]);
        else queue.update(Object.assign(timers[i], { wakeAt: time }));
        if (step % 3 === 0) expect(queue.nextAt).toBeLessThanOrEqual(Math.min(...expected.flat()));
      }
      while (queue.nextAt <= 50) queue.fire(queue.nextAt);
      expect(timers.map(({ ticks }) => ticks)).toEqual(expected);
      expect(queue.nextAt).toEqual(Infinity);
    }),
  );
});
