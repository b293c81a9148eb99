// Vitest's global set-up. Node spends over half of a gateway's start on finding and reading some 400 modules,
// and `npm test` starts the command about 400 times. So with IPCOMP_TEST_BUNDLE=on, the tests start a copy of
// `dist/` and its dependencies that is joined into a few files.
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { SHIPPED_CLI, ROOT } from './lab.js';

/** A module still finds the addon, the dashboard and its worker threads from where it was. */
const keepUrls = {
  name: 'keep-urls',
  transform: {
    filter: { code: 'import.meta.url' },
    handler: (code, file) => code.replaceAll('import.meta.url', JSON.stringify(pathToFileURL(file))),
  },
};

export default async function bundle() {
  if (process.env.IPCOMP_TEST_BUNDLE !== 'on') return undefined;
  const { build } = await import('rolldown');
  mkdirSync(join(ROOT, '.cache'), { recursive: true });
  const dir = mkdtempSync(join(ROOT, '.cache/bundle-'));
  await build({
    input: SHIPPED_CLI,
    platform: 'node',
    plugins: [keepUrls],
    output: { dir, comments: false },
  });
  process.env.IPCOMP_TEST_CLI = join(dir, 'main.js');
  return () => rmSync(dir, { recursive: true });
}
