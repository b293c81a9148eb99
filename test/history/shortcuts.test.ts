// What history does with long packets while `level: auto` is short of time.
import { expect, test } from 'vitest';
import { noise, prose, seeded } from '../support/data.js';
import { settledPair } from '../support/history.js';
import { tcp } from '../support/packets.js';

const BYTES = 1300;
const STEPS = {
  plain: { effort: () => 0, affordsLiterals: false },
  literals: { effort: () => 0, affordsLiterals: true },
  fast: { effort: () => 1, affordsLiterals: true },
};

/** Sends the next segment of one stream at a given step, and returns its bytes on the wire. */
function stream(pair) {
  const sent = [];
  let seq = 1;
  const send = (step, payload) => {
    Object.assign(pair.simulation.workers[0].levels, STEPS[step]);
    sent.push(tcp(payload, { seq, id: sent.length }));
    seq += payload.length;
    pair.send(0, sent.at(-1));
    const { length } = pair.wire[0].at(-1);
    pair.wait(20);
    return length;
  };
  return { send, sent };
}

test('literals shorten text, and a later packet can refer to it', () => {
  const pair = settledPair({ level: 'auto' });
  const { send, sent } = stream(pair);
  expect(send('plain', prose(BYTES, 1)), 'plain').toBeGreaterThan(BYTES);
  expect(send('literals', prose(BYTES, 2)), 'text').toBeLessThan(0.8 * BYTES);
  // Until a line ends, what follows a plain packet might be a credential.
  const rareWords = Buffer.alloc(BYTES, `\n${noise(BYTES).toString('hex').replace(/.{7}/g, '$& ')}`);
  send('literals', rareWords);
  for (let i = 0; i < 12; i++) send('literals', prose(BYTES, 3 + i)); // enough to draw an acknowledgement
  expect(send('fast', rareWords), 'the same words').toBeLessThan(0.1 * BYTES);
  expect(send('literals', noise(BYTES)), 'noise').toBeGreaterThan(BYTES);
  expect(pair.wait(100).delivered[1]).toEqual(sent);
});

test('any mix of steps is restored exactly, under loss and reordering', () => {
  const random = seeded(7);
  const pair = settledPair({ level: 'auto' });
  const { send, sent } = stream(pair);
  pair.fate = () => (random() < 0.05 ? [] : [50 + 60 * random()]);
  for (let i = 0; i < 600; i++)
    send(Object.keys(STEPS)[Math.floor(3 * random())], prose(900 + Math.floor(400 * random()), i % 9));
  const known = new Set(sent.map((packet) => packet.toString('hex')));
  const delivered = pair.wait(200).delivered[1];
  expect(delivered.filter((packet) => !known.has(packet.toString('hex')))).toEqual([]);
  expect(delivered.length).toBeGreaterThan(0.9 * sent.length);
  expect(pair.drops).toEqual([[], []]);
});

test("the size of literals says nothing of a credential's characters, where TCP splits it", () => {
  const sizes = (secret) => {
    const { send } = stream(settledPair({ level: 'auto' }));
    const text = prose(BYTES).toString('latin1');
    return [`${text}\r\nCookie: ${secret}`, `${secret}\r\n\r\n${text}`].map((part) =>
      send('literals', Buffer.from(part, 'latin1')),
    );
  };
  expect(sizes('e'.repeat(24))).toEqual(sizes('Q7'.repeat(12)));
});
