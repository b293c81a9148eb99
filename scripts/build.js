// Takes a clone to a working `dist/`: installs the dependencies if need be, then compiles C and TypeScript.
import { spawnSync } from 'node:child_process';
import { chmodSync, copyFileSync, existsSync, rmSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

function run(command, ...args) {
  // Standard output is left to the command that called for the build, such as `npm pack --json`.
  const { status } = spawnSync(command, args, { stdio: ['ignore', 2, 2] });
  if (status !== 0) process.exit(status ?? 1);
}

const TSC = 'node_modules/typescript/bin/tsc';
const LAST_BUILD = '.cache/tsbuildinfo';
if (!existsSync(TSC)) run('npm', 'ci', '--global=false', '--include=dev', '--ignore-scripts');
run(process.execPath, 'scripts/build-addon.js');
// The compiler trusts its record of the last build, so the record must not outlive `dist/`.
if (!existsSync('dist/cli/main.js')) rmSync(LAST_BUILD, { force: true });
run(process.execPath, TSC, '--incremental', '--tsBuildInfoFile', LAST_BUILD);
for (const name of ['index.html', 'style.css']) {
  copyFileSync(`src/monitor/dashboard/${name}`, `dist/monitor/dashboard/${name}`);
}
chmodSync('dist/cli/main.js', 0o755);
