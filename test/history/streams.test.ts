// A stream with no ends of lines must go on compressing, though a segment whose predecessor is unknown is not matched.
import { expect, test } from 'vitest';
import { reading } from '../support/data.js';
import { settledPair } from '../support/history.js';
import { tcp } from '../support/packets.js';

test('JSON over TCP is matched from its first segment, and after one is sent again', () => {
  const pair = settledPair({ delayMs: 1 });
  let seq = 1000;
  const segments = Array.from({ length: 60 }, (_, i) => {
    const packet = tcp(reading(i), { seq });
    seq += reading(i).length;
    return packet;
  });
  const lastSize = (packets) => pair.forget().stream(0, packets, 100).wire[0].at(-1).length;
  expect(lastSize(segments.slice(0, 50))).toBeLessThan(reading(0).length / 2);
  expect(lastSize([segments[45], ...segments.slice(50)])).toBeLessThan(reading(0).length / 2);
});
