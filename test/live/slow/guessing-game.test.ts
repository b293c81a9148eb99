// The guessing game at length: this tree gives nothing away, and the last release with history's format 1 does.
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { COMPRESSORS, GAMES, leaksIn, loadBuild, play, remembers } from '../../support/guessing-game.js';
import { ROOT } from '../../support/lab.js';
import { cliOf, hasReleases } from '../../support/releases.js';

const ROUNDS = 150;
const CASES = Object.entries(COMPRESSORS);

test.each(CASES)('%s gives nothing away', async (_, compressor) => {
  const build = await loadBuild(join(ROOT, 'dist'));
  expect(leaksIn(play(build, compressor, GAMES, ROUNDS))).toEqual([]);
});

describe.skipIf(!process.env.CI && !hasReleases())('on 96eed33', () => {
  const kinds = [
    'full history',
    'full history, LZS',
    'paused history',
    'stateless',
    'stateless, a dictionary',
  ];
  test.each(CASES.filter(([name]) => kinds.includes(name)))(
    '%s gives the secret away',
    async (_, compressor) => {
      const build = await loadBuild(join(dirname(cliOf({ commit: '96eed33' })), '..'));
      const games = GAMES.filter(({ acrossPackets }) => remembers(compressor) || !acrossPackets);
      const scores = play(build, compressor, games, ROUNDS);
      const leaks = leaksIn(scores);
      // Long payloads are noisy enough to hide a game from the sign test, though not what it saves.
      const isLost = (score) => score.wins > score.losses && (leaks.includes(score) || score.savedBytes > 5);
      expect(scores.filter((score) => !isLost(score))).toEqual([]);
      expect(leaks.at(-1).name).toBe('all together');
    },
  );
});
