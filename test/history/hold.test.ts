import { describe, expect, test } from 'vitest';
import { formatHistory } from '../../src/monitor/words.js';
import { noise, reading } from '../support/data.js';
import { settledPair } from '../support/history.js';
import { udp } from '../support/packets.js';

/** A pair that has measured its round trip, and has then been quiet. */
function pairAt(roundTripMs) {
  const pair = settledPair({ holdMs: 'auto', delayMs: roundTripMs / 2 });
  for (let i = 0; i < 40; i++) pair.stream(i % 2, [udp(reading(i))], 100);
  return pair.wait(5000).forget();
}

/** Sends packets `gapMs` apart, and returns how many were being held just after each. */
function heldAfterEach(pair, count, gapMs, make = (i) => udp(reading(i))) {
  return Array.from({ length: count }, (_, i) => {
    pair.send(0, make(i));
    const { heldPackets } = pair.channel(0);
    pair.wait(gapMs);
    return heldPackets;
  });
}

describe('hold: auto', () => {
  test.each([
    [100, 5],
    [240, 12],
    [600, 20],
  ])('at a round trip of %d ms, a burst waits %d ms and no longer', (roundTripMs, holdMs) => {
    const pair = pairAt(roundTripMs);
    expect(pair.status(0)).toMatchObject({ hold_ms: holdMs, hold_auto: true });
    expect(formatHistory(pair.status(0))).toContain(`hold auto (up to ${holdMs} ms)`);
    expect(heldAfterEach(pair, 4, 0)).toEqual([0, 1, 2, 3]);
    expect(pair.wait(holdMs - 0.1).wire[0]).toHaveLength(1);
    expect(pair.wait(0.2).wire[0]).toHaveLength(2);
    expect(pair.wait(roundTripMs).delivered[1]).toHaveLength(4);
  });

  test('nothing waits on a link whose share is shorter than a timer can count', () => {
    expect(heldAfterEach(pairAt(10), 4, 0)).toEqual([0, 0, 0, 0]);
  });

  test('lone packets do not wait, on a quiet link or just after a long burst', () => {
    const pair = pairAt(100);
    expect(heldAfterEach(pair, 20, 6)).toEqual(Array(20).fill(0));
    expect(Math.max(...heldAfterEach(pair, 500, 1))).toBe(5);
    expect(heldAfterEach(pair.wait(50), 5, 30)).toEqual(Array(5).fill(0));
  });

  test('the second of a pair stops waiting in vain, until bursts grow longer', () => {
    const pair = pairAt(100);
    const bursts = [2, 2, 2, 4, 3].map((count) => heldAfterEach(pair.wait(1000), count, 1).join(''));
    expect(bursts).toEqual(['01', '00', '00', '0012', '012']);
  });

  test.each([
    ['long packets', (i) => udp(noise(1000, i))],
    ['packets of different classes', (i) => udp(reading(i), { tos: i % 2 ? 0xb8 : 0 })],
  ])('%s are no company for each other', (_, make) => {
    expect(heldAfterEach(pairAt(100), 6, 1, make)).toEqual(Array(6).fill(0));
  });
});
