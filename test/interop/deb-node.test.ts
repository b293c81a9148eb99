// The package of Node, built from small stand-ins for a release. deb.test.ts installs a real one.
import { spawnSync } from 'node:child_process';
import { mkdirSync, readdirSync } from 'node:fs';
import { expect } from 'vitest';
import { lastDayOfSupport, nodePackage } from '../../scripts/deb/node.js';
import { scratch } from '../support/cli.js';
import { testWith } from '../support/interop.js';
import { ROOT } from '../support/lab.js';

const test = testWith('cc', 'readelf');
const NEXT = new Date().getFullYear() - 1999;
const HERE = { arch: process.arch, machine: process.arch === 'x64' ? 62 : 183 };

function release(major: number, ...libraries: string[]): string {
  const file = scratch();
  for (const folder of ['bin', 'include/node']) mkdirSync(file(folder), { recursive: true });
  const numbers = { MAJOR_VERSION: major, MINOR_VERSION: 1, PATCH_VERSION: 2, VERSION_IS_RELEASE: 1 };
  const lines = Object.entries(numbers).map(([name, value]) => `#define NODE_${name} ${value}\n`);
  file('include/node/node_version.h', lines.join(''));
  file('LICENSE', '');
  const source = file('node.c', 'int main(void) { return 0; }');
  spawnSync('cc', [source, '-Wl,--no-as-needed', ...libraries, '-o', file('bin/node')]);
  return file('');
}

test("the end of support follows Node's schedule", () => {
  expect([20, 24, 25, 26, 27].map(lastDayOfSupport)).toEqual([
    '2026-04-30',
    '2028-04-30',
    '2026-06-01',
    '2029-04-30',
    '2030-04-30',
  ]);
});

test('a release whose support has ended is refused, and nothing is written', () => {
  const out = scratch()('');
  const command = [`${ROOT}scripts/build-deb.js`, '--node', release(20), '--out', out];
  expect(spawnSync(process.execPath, command, { encoding: 'utf8' })).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('support for Node 20.1.2 ended on 2026-04-30; give the folder of'),
  });
  expect(readdirSync(out)).toEqual([]);
});

test('the package depends on what its Node is linked with, and a Node that cannot run there is refused', () => {
  const folder = release(NEXT, '-latomic');
  expect(nodePackage(`${folder}/bin/node`, HERE)).toMatchObject({
    version: `${NEXT}.1.2`,
    fields: { 'Pre-Depends': expect.stringMatching(/^libc6 \(>= 2\.\d+\), libatomic1$/) },
  });
  expect(() => nodePackage(folder, { arch: 'other', machine: 0 })).toThrow('is not a program for other');
  expect(() => nodePackage(release(NEXT, '-lresolv'), HERE)).toThrow('needs libresolv.so.2');
  expect(() => nodePackage(`${folder}/bin`, HERE)).toThrow('lacks bin/node');
});
