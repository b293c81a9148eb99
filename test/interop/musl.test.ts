import { spawnSync } from 'node:child_process';
import { cpSync } from 'node:fs';
import { expect } from 'vitest';
import { testWith } from '../support/interop.js';
import { ROOT } from '../support/lab.js';
import { newLab } from '../support/live.js';

testWith('musl-gcc', 'gcc')('the addon compiles against musl without a warning', async () => {
  const lab = newLab();
  for (const part of ['package.json', 'scripts/build-addon.js', 'src/native'])
    cpSync(ROOT + part, `${lab.folder}/${part}`, { recursive: true });
  // Debian's musl comes without the kernel's headers. These are lent to it, and none of glibc's.
  const machine = spawnSync('gcc', ['-print-multiarch'], { encoding: 'utf8' }).stdout.trim();
  for (const [name, from] of Object.entries({ linux: '', 'asm-generic': '', asm: machine }))
    cpSync(`/usr/include/${from}/${name}`, `${lab.folder}/kernel/${name}`, { recursive: true });

  const env = { ...process.env, CC: 'musl-gcc', CFLAGS: `-Werror -isystem ${lab.folder}/kernel` };
  const build = lab.spawn(process.execPath, [`${lab.folder}/scripts/build-addon.js`], { env });
  expect(await build.exited).toBe(0);
  expect(build.stderr).toBe('');
});
