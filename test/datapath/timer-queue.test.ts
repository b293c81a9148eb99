import fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { TimerQueue } from '../../src/datapath/timer-queue.js';

test('each sleeper is ticked at its latest wish, by one timer, and none is left when all sleep for good', () => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const wish = fc.tuple(
    fc.nat(11),
    fc.oneof(fc.integer({ min: 1, max: 50 }), fc.constantFrom(Infinity, 'gone')),
  );
  fc.assert(
    fc.property(fc.array(wish, { maxLength: 60, size: 'max' }), (wishes) => {
      const began = Date.now();
      const now = () => Date.now() - began;
      const alarm = new TimerQueue(() => {
        alarm.wake(now());
        alarm.arm(now());
      });
      const sleepers = Array.from({ length: 12 }, () => ({
        wakeAt: Infinity,
        heapIndex: -1,
        ticks: [],
        tick(at) {
          this.ticks.push(at);
          this.wakeAt = Infinity;
        },
      }));
      const expected = sleepers.map(() => []);
      for (const [step, [i, time]] of wishes.entries()) {
        expected[i] = Number.isFinite(time) ? [time] : [];
        if (time === 'gone') alarm.forget(sleepers[i]);
        else alarm.note(Object.assign(sleepers[i], { wakeAt: time }));
        if (step % 3 === 0) alarm.arm(0);
      }
      alarm.arm(0);
      expect(vi.getTimerCount()).toBeLessThanOrEqual(1);
      vi.advanceTimersByTime(50);
      expect([sleepers.map(({ ticks }) => ticks), vi.getTimerCount()]).toEqual([expected, 0]);
    }),
  );
});
