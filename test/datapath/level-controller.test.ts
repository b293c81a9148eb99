import { expect, test } from 'vitest';
import { LevelController } from '../../src/datapath/level-controller.js';

/** For each effort: the Mbit/s that one thread carries, and the ratio on text. */
const SPEEDS = [1700, 370, 260, 60];
const RATIOS = [0.98, 1.87, 1.89, 1.91];
const PACKET_KBITS = 12;
const BATCH_PACKETS = 64;
const sum = (values) => values.reduce((a, b) => a + b);

/**
 * A sender that always has more, through the thread and then the link, with room for a few batches between.
 * The link's queue is in the `kernel`, behind the `pacer`, or out of sight in a `modem`. A `costly shaper`
 * shows next to none, and makes the thread wait out its time.
 */
function carry(queue) {
  let [now, linkFreeAt, bytesPerMs] = [0, 0, 0];
  const backlogs = { kernel: () => Math.max(linkFreeAt - now, 0) * bytesPerMs, 'costly shaper': () => 2000 };
  const governor = new LevelController(backlogs[queue] ?? (() => 0));
  return (linkMbits, ms, slowdown = 1) => {
    const [start, packets] = [now, [0, 0, 0, 0]];
    bytesPerMs = 125 * linkMbits;
    while (now < start + ms) {
      const efforts = Array.from({ length: linkMbits < 100 ? 16 : BATCH_PACKETS }, () =>
        governor.effort(1500),
      );
      const linkMs = sum(efforts.map((effort) => PACKET_KBITS / RATIOS[effort])) / linkMbits;
      const workMs = slowdown * sum(efforts.map((effort) => PACKET_KBITS / SPEEDS[effort]));
      const busyMs = queue === 'costly shaper' ? Math.max(workMs, linkMs) : workMs;
      governor.review((now += busyMs));
      governor.noteBusy(busyMs);
      linkFreeAt = Math.max(linkFreeAt, now) + linkMs;
      for (const effort of efforts) packets[effort]++;
      const mayGoAt = linkFreeAt - (4 * BATCH_PACKETS * PACKET_KBITS) / linkMbits;
      if (mayGoAt > now && queue === 'pacer') governor.noteBacklog(mayGoAt);
      now = Math.max(now, mayGoAt);
    }
    const count = sum(packets);
    return { mbits: (count * PACKET_KBITS) / (now - start), shares: packets.map((each) => each / count) };
  };
}

/** The most that any fixed share of `fast` among plain packets would carry. */
function bestPossible(linkMbits) {
  const mixed = ([plain, fast], share) => 1 / ((1 - share) / plain + share / fast);
  const shares = Array.from({ length: 101 }, (_, i) => i / 100);
  return Math.max(...shares.map((share) => Math.min(mixed(SPEEDS, share), linkMbits * mixed(RATIOS, share))));
}

test.each([
  ['kernel', 0.92],
  ['pacer', 0.92],
  ['modem', 0.85],
])('with the queue in the %s, level auto carries %d of the most possible at any speed', (queue, least) => {
  for (const linkMbits of [10, 100, 200, 300, 450, 1000, 10_000]) {
    const run = carry(queue);
    run(linkMbits, 500);
    expect(run(linkMbits, 3000).mbits / bestPossible(linkMbits), `${linkMbits}`).toBeGreaterThan(least);
  }
});

test('a backlog at the pacer buys best, with time that it would otherwise leave idle', () => {
  const shareOfBest = (queue, linkMbits) => {
    const run = carry(queue);
    run(linkMbits, 2000);
    return run(linkMbits, 1000).shares[3];
  };
  expect(shareOfBest('pacer', 15)).toBe(1);
  expect(shareOfBest('modem', 2)).toBe(1);
  expect(shareOfBest('modem', 15)).toBeLessThan(0.3);
});

test('a burst that meets best leaves it within ten milliseconds', () => {
  const run = carry('modem');
  run(2, 3000);
  expect(run(1e4, 1).shares[3]).toBe(1);
  expect(run(1e4, 200).shares[3]).toBeLessThan(0.02);
});

test('after other work has taken the CPU for a while, a full link soon gets everything compressed again', () => {
  const run = carry('kernel');
  run(100, 1000, 30);
  expect(run(100, 100, 30).shares[0]).toBe(1);
  run(100, 200);
  expect(run(100, 100).shares[0]).toBe(0);
});

test('a shaper that takes all the time that plain packets leave does not trap it at plain', () => {
  const carried = (linkMbits) => carry('costly shaper')(linkMbits, 10_000).mbits;
  expect(carried(250)).toBeGreaterThan(0.95 * SPEEDS[1]);
  expect(carried(1000)).toBeGreaterThan(900);
});
