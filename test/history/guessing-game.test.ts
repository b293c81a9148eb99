// Packet sizes give no part of a secret away. test/live/slow/ plays more rounds, and against a release that leaked.
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import {
  COMPRESSORS,
  CONTROLS,
  GAMES,
  leaksIn,
  loadBuild,
  play,
  remembers,
} from '../support/guessing-game.js';

const ROUNDS = 24;
const TURNS = 3;
const build = await loadBuild(fileURLToPath(new URL('../../dist', import.meta.url)));
const namesOf = (games) => games.map(({ name }) => name);

test.each(Object.entries(COMPRESSORS))(
  '%s: only a whole guess in the same conversation gains',
  (name, compressor) => {
    // To be quick, the variants of these two take turns at the games. The long run plays them all.
    const turn = Object.keys(COMPRESSORS).indexOf(name) % TURNS;
    const games = GAMES.filter((_, i) => ['full history', 'stateless'].includes(name) || i % TURNS === turn);
    expect(leaksIn(play(build, compressor, games, ROUNDS))).toEqual([]);

    const { samePacket, longCookie, earlierPacket, datagram } = CONTROLS;
    const { literals = 0 } = compressor;
    const controls = [
      ...(literals === 0 ? [samePacket, longCookie] : []),
      ...(remembers(compressor) && literals <= 1 ? [earlierPacket, datagram] : []),
    ];
    for (const score of play(build, compressor, controls, ROUNDS))
      expect(score.wins, score.name).toBeGreaterThanOrEqual(0.9 * ROUNDS);
  },
);

test('with history of headers and no codec, even a whole guess gains nothing', () => {
  const scores = play(build, { history: 'headers', codec: 'none' }, Object.values(CONTROLS), ROUNDS);
  expect(leaksIn(scores)).toEqual([]);
});

test('with only literals, text shrinks, and even a whole guess gains nothing', () => {
  const compressor = COMPRESSORS['full history, only literals'];
  const { samePacket, longCookie, earlierPacket } = CONTROLS;
  const scores = play(build, compressor, [samePacket, longCookie, earlierPacket], ROUNDS);
  expect(leaksIn(scores)).toEqual([]);
  expect(scores[0].meanBytes, 'bytes of a packet with 1,000 of prose').toBeLessThan(compressor.filling);
});

test('plain RFC 3173 loses every game within a packet', () => {
  const games = GAMES.filter(({ acrossPackets }) => !acrossPackets);
  const scores = play(build, { encrypt: false }, games, 2 * ROUNDS);
  expect(namesOf(leaksIn(scores))).toEqual(expect.arrayContaining(namesOf(games)));
});
