// npm run deb [-- --arch amd64|arm64] [--node FILE|none] [--out FOLDER]
//
// Packs a built tree as a Debian package. It carries the Node that --node names, so that a host needs no other; by
// default the one that runs this, if that suits the package. Otherwise the package depends on the host's nodejs.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';

/** `machine` is the processor's number in an ELF header. */
const TARGETS = {
  amd64: {
    arch: 'x64',
    machine: 62,
    compiler: 'x86_64-linux-gnu-gcc',
    crossPackages: 'gcc-x86-64-linux-gnu libc6-dev-amd64-cross',
  },
  arm64: {
    arch: 'arm64',
    machine: 183,
    compiler: 'aarch64-linux-gnu-gcc',
    crossPackages: 'gcc-aarch64-linux-gnu libc6-dev-arm64-cross',
  },
};
const ELF_MACHINE_AT = 18;
const COMPLETIONS = {
  bash: 'usr/share/bash-completion/completions/ipcomp',
  zsh: 'usr/share/zsh/vendor-completions/_ipcomp',
  fish: 'usr/share/fish/vendor_completions.d/ipcomp.fish',
};
const UNITS = ['ipcomp@.service', 'ipcomp-block@.service', 'ipcomp-dns@.service', 'ipcomp-dns@.path'];
const APP = 'usr/lib/ipcomp-gateway';
const DOCS = 'usr/share/doc/ipcomp-gateway';

const root = fileURLToPath(new URL('..', import.meta.url));
const readJson = (name) => JSON.parse(readFileSync(join(root, name), 'utf8'));
const run = (command, args, options) =>
  execFileSync(command, args, { encoding: 'utf8', stdio: ['ignore', 'pipe', 'inherit'], ...options });

function addonFor({ arch, compiler, crossPackages }) {
  const env = { ...process.env, CC: compiler, ADDON_ARCH: arch };
  try {
    if (arch !== process.arch) run(process.execPath, [join(root, 'scripts/build-addon.js')], { env });
  } catch {
    throw new Error(`the addon for ${arch} was not built; on Debian, apt install ${crossPackages}`);
  }
  return `prebuilds/linux-${arch}/ipcomp.napi.glibc.node`;
}

/** Returns the Node to carry and its licence, or undefined. A distribution's own build needs libraries beside it. */
function chooseNode(given, { arch, machine }) {
  const isSelfContained =
    !process.config.variables.node_shared && !process.config.variables.node_shared_openssl;
  const binary = given ?? (arch === process.arch && isSelfContained ? process.execPath : 'none');
  if (binary === 'none') return undefined;
  if (readFileSync(binary).readUInt16LE(ELF_MACHINE_AT) !== machine)
    throw new Error(`${binary} is not a program for ${arch}`);
  const licence = ['../LICENSE', '../share/doc/nodejs/LICENSE']
    .map((name) => join(dirname(binary), name))
    .find(existsSync);
  if (licence === undefined)
    throw new Error(
      `${binary} has no LICENSE beside its folder; unpack a whole release of Node, or give --node none`,
    );
  return { binary, licence };
}

/** The newest version of glibc whose symbols these programs use. */
function glibcFor(files) {
  const minors = files.flatMap((file) =>
    [...readFileSync(file, 'latin1').matchAll(/GLIBC_2\.(\d+)/g)].map(([, minor]) => Number(minor)),
  );
  return `2.${Math.max(...minors)}`;
}

function control(architecture, depends, installedKiB) {
  const { name, version, description } = readJson('package.json');
  return `Package: ${name}
Version: ${version}
Architecture: ${architecture}
Maintainer: ${process.env.DEBFULLNAME ?? 'The ipcomp-gateway project'}${process.env.DEBEMAIL ? ` <${process.env.DEBEMAIL}>` : ''}
Section: net
Priority: optional
Installed-Size: ${installedKiB}
Depends: ${depends.join(', ')}
Recommends: iproute2
Description: ${description}
 Start with /${DOCS}/docs/first-tunnel.md.
`;
}

function stage(folder, architecture, givenNode) {
  const target = TARGETS[architecture];
  if (target === undefined) throw new Error(`--arch: use ${Object.keys(TARGETS).join(' or ')}`);
  const [addon, node] = [addonFor(target), chooseNode(givenNode, target)];
  const copy = (from, to) =>
    cpSync(resolve(root, from), join(folder, to), { recursive: true, dereference: true });
  const write = (to, text, mode) => {
    mkdirSync(dirname(join(folder, to)), { recursive: true });
    writeFileSync(join(folder, to), text, { mode });
  };

  const modules = Object.entries(readJson('package-lock.json').packages).filter(
    ([path, { dev, optional, devOptional }]) => path && !(dev || optional || devOptional),
  );
  for (const path of ['dist', 'package.json', addon, ...modules.map(([path]) => path)])
    copy(path, `${APP}/${path}`);
  run('find', [join(folder, APP), '-type', 'f', '-regex', '.*\\.\\(map\\|[cm]?ts\\)', '-delete']);
  for (const path of ['README.md', 'CHANGELOG.md', 'docs', 'config']) copy(path, `${DOCS}/${path}`);
  copy('LICENSE', `${DOCS}/copyright`);
  for (const unit of UNITS) copy(`deploy/${unit}`, `lib/systemd/system/${unit}`);
  copy('deploy/debian', 'DEBIAN');
  if (node) copy(resolve(node.binary), `${APP}/node`);
  if (node) copy(resolve(node.licence), `${DOCS}/copyright.node`);
  write(
    'usr/bin/ipcomp',
    `#!/bin/sh\nexec ${node ? `/${APP}/node` : '/usr/bin/node'} /${APP}/dist/cli/main.js "$@"\n`,
    0o755,
  );
  for (const [shell, path] of Object.entries(COMPLETIONS)) {
    const script = run(process.execPath, [join(root, 'dist/cli/main.js'), 'completion', shell]);
    write(path, shell === 'zsh' ? `#compdef ipcomp\n${script}_ipcomp "$@"\n` : script);
  }

  const glibc = glibcFor([join(root, addon), ...(node ? [node.binary] : [])]);
  const depends = [`libc6 (>= ${glibc})`, node ? 'libstdc++6' : 'nodejs (>= 20)', 'libdeflate0', 'passwd'];
  run('chmod', ['-R', 'u=rwX,go=rX', folder]);
  run('chmod', ['-R', '755', join(folder, 'DEBIAN')]);
  write('DEBIAN/control', control(architecture, depends, parseInt(run('du', ['-sk', folder]))));
  return node ? 'carries its own Node' : 'depends on nodejs 20 or later';
}

const folder = mkdtempSync(join(tmpdir(), 'ipcomp-deb-'));
try {
  const text = { type: 'string' };
  const { values } = parseArgs({ options: { arch: text, node: text, out: text } });
  const { arch = process.arch === 'x64' ? 'amd64' : process.arch, node, out = '.' } = values;
  const note = stage(folder, arch, node);
  const file = join(out, `ipcomp-gateway_${readJson('package.json').version}_${arch}.deb`);
  run('dpkg-deb', ['--root-owner-group', '--build', folder, file]);
  console.log(`Wrote ${file}, which ${note}.`);
} catch (error) {
  console.error(`no package was built: ${error.message}`);
  process.exitCode = 1;
} finally {
  rmSync(folder, { recursive: true });
}
