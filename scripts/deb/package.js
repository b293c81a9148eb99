// Turns a description of a Debian package into its file.
import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';

export const run = (command, args, options) =>
  execFileSync(command, args, { encoding: 'utf8', stdio: ['ignore', 'pipe', 'inherit'], ...options });

export const readElf = (flag, files) =>
  run('readelf', ['--wide', flag, ...files], { env: { ...process.env, LC_ALL: 'C' }, maxBuffer: 64 << 20 });

/** The dependency on the newest version of glibc whose symbols these programs use. */
export function libcFor(files) {
  const versions = [...readElf('--version-info', files).matchAll(/Name: GLIBC_2\.(\d+)/g)];
  return `libc6 (>= 2.${Math.max(...versions.map(([, minor]) => Number(minor)))})`;
}

/** `fill` puts the files in, and `fields` go into the control file. Returns the package's path. */
export function buildPackage({ name, version, fields, fill }, architecture, out) {
  const folder = mkdtempSync(join(tmpdir(), 'ipcomp-deb-'));
  const copy = (from, to) => cpSync(from, join(folder, to), { recursive: true, dereference: true });
  const write = (to, text, mode) => {
    mkdirSync(dirname(join(folder, to)), { recursive: true });
    writeFileSync(join(folder, to), text, { mode });
  };
  try {
    fill({ folder, copy, write });
    run('chmod', ['-R', 'u=rwX,go=rX', folder]);
    run('chmod', ['-R', '755', join(folder, 'DEBIAN')]);
    const { DEBFULLNAME: maintainer = 'The ipcomp-gateway project', DEBEMAIL: address } = process.env;
    const control = Object.entries({
      Package: name,
      Version: version,
      Architecture: architecture,
      Maintainer: address ? `${maintainer} <${address}>` : maintainer,
      Priority: 'optional',
      'Installed-Size': parseInt(run('du', ['-sk', folder])),
      ...fields,
    });
    write('DEBIAN/control', control.map(([key, value]) => `${key}: ${value}\n`).join(''));
    const file = join(out, `${name}_${version}_${architecture}.deb`);
    run('dpkg-deb', ['--root-owner-group', '--build', folder, file]);
    return file;
  } finally {
    rmSync(folder, { recursive: true });
  }
}
