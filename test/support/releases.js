// Earlier releases, built from this clone's history, as the peer that has not been upgraded.
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { ENV, ROOT } from './lab.js';

const CACHE = join(ROOT, '.cache');

/** Oldest first, each with whether it has the features that the first one lacks. Their history is of version 1. */
export const RELEASES = [
  { name: 'first', commit: 'cab4be1', history: false, roaming: false },
  { name: 'second', commit: '8cf2af2', history: true, roaming: true },
  { name: 'third', commit: '96eed33', history: true, roaming: true, encrypts: true },
];

/** False in a shallow clone, or outside git. */
export function hasReleases() {
  return RELEASES.every(
    ({ commit }) => spawnSync('git', ['cat-file', '-e', commit], { cwd: ROOT }).status === 0,
  );
}

/** The path of a release's `ipcomp` command, for Node to run. It is built once, with the dependencies that it had. */
export function cliOf({ commit }) {
  const folder = join(CACHE, commit);
  if (!existsSync(folder)) {
    mkdirSync(CACHE, { recursive: true });
    const fresh = mkdtempSync(`${folder}-`);
    const archive = execFileSync('git', ['archive', commit], { cwd: ROOT, maxBuffer: 64 << 20 });
    execFileSync('tar', ['-x', '--exclude=test'], { cwd: fresh, input: archive });
    execFileSync(process.execPath, ['scripts/build.js'], { cwd: fresh, env: ENV });
    try {
      renameSync(fresh, folder);
    } catch {
      rmSync(fresh, { recursive: true }); // another test built it meanwhile
    }
  }
  return join(folder, 'dist/cli/main.js');
}
