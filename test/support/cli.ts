import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { CLI, NO_CERTIFICATES } from './lab.js';

export function ipcomp(args, { cli = CLI, ...options } = {}) {
  const { status, stdout, stderr } = spawnSync(process.execPath, [cli, ...args], {
    encoding: 'utf8',
    env: { ...process.env, ...NO_CERTIFICATES },
    maxBuffer: 64 << 20,
    ...options,
  });
  return { code: status, stdout, stderr };
}

/** Returns a function that gives the path of a file in a folder of the test's own, and writes it if told what. */
export function scratch() {
  const folder = mkdtempSync(join(tmpdir(), 'ipcomp-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return (name, content) => {
    if (content !== undefined) writeFileSync(join(folder, name), content);
    return join(folder, name);
  };
}
