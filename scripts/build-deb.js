// npm run deb [-- --arch amd64|arm64] [--node FOLDER] [--out FOLDER]
//
// Packs a built tree as a Debian package, which runs on the distribution's nodejs. With --node, it also packs that
// release of Node as ipcomp-node, for hosts whose own is too old.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { NODE, nodePackage } from './deb/node.js';
import { buildPackage, libcFor, run } from './deb/package.js';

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
const COMPLETIONS = {
  bash: 'usr/share/bash-completion/completions/ipcomp',
  zsh: 'usr/share/zsh/vendor-completions/_ipcomp',
  fish: 'usr/share/fish/vendor_completions.d/ipcomp.fish',
};
const UNITS = ['ipcomp@.service', 'ipcomp-block@.service', 'ipcomp-dns@.service', 'ipcomp-dns@.path'];
const APP = 'usr/lib/ipcomp-gateway';
const DOCS = 'usr/share/doc/ipcomp-gateway';
/** Types, source maps and the dependencies' own manuals and tests. Their licences stay. */
const UNUSED =
  '.*(\\.(map|[cm]?ts)|/(readme|changelog|history)\\.md|/node_modules/[^/]+/(test|docs|benchmarks)/.*)';

const root = fileURLToPath(new URL('..', import.meta.url));
const readJson = (name) => JSON.parse(readFileSync(join(root, name), 'utf8'));

function addonFor({ arch, compiler, crossPackages }) {
  const env = { ...process.env, CC: compiler, ADDON_ARCH: arch };
  try {
    if (arch !== process.arch) run(process.execPath, [join(root, 'scripts/build-addon.js')], { env });
  } catch {
    throw new Error(`the addon for ${arch} was not built; on Debian, apt install ${crossPackages}`);
  }
  return `prebuilds/linux-${arch}/ipcomp.napi.glibc.node`;
}

/** A Node from conda-forge would read OpenSSL's settings from the folder in which it was installed to be packed. */
const COMMAND = `#!/bin/sh
[ ! -x /${NODE} ] || OPENSSL_CONF=\${OPENSSL_CONF:-/dev/null} exec /${NODE} /${APP}/dist/cli/main.js "$@"
exec /usr/bin/node /${APP}/dist/cli/main.js "$@"
`;

function gatewayPackage(target) {
  const { name, version, description } = readJson('package.json');
  const addon = addonFor(target);
  const modules = Object.entries(readJson('package-lock.json').packages).filter(
    ([path, { dev, optional, devOptional }]) => path && !(dev || optional || devOptional),
  );
  return {
    name,
    version,
    fields: {
      Section: 'net',
      // With Depends, dpkg would replace a working gateway's files first, and find that it has no Node afterwards.
      'Pre-Depends': 'nodejs (>= 20) | ipcomp-node',
      Depends: `${libcFor([join(root, addon)])}, libdeflate0, passwd`,
      Recommends: 'iproute2',
      Description: `${description}\n Start with /${DOCS}/docs/first-tunnel.md.`,
    },
    fill({ folder, copy, write }) {
      for (const path of ['dist', 'package.json', addon, ...modules.map(([path]) => path)])
        copy(join(root, path), `${APP}/${path}`);
      run('find', [join(folder, APP), '-regextype', 'egrep', '-type', 'f', '-iregex', UNUSED, '-delete']);
      for (const path of ['README.md', 'CHANGELOG.md', 'docs', 'config'])
        copy(join(root, path), `${DOCS}/${path}`);
      copy(join(root, 'LICENSE'), `${DOCS}/copyright`);
      for (const unit of UNITS) copy(join(root, 'deploy', unit), `lib/systemd/system/${unit}`);
      copy(join(root, 'deploy/debian'), 'DEBIAN');
      write('usr/bin/ipcomp', COMMAND, 0o755);
      for (const [shell, path] of Object.entries(COMPLETIONS)) {
        const script = run(process.execPath, [join(root, 'dist/cli/main.js'), 'completion', shell]);
        write(path, shell === 'zsh' ? `#compdef ipcomp\n${script}_ipcomp "$@"\n` : script);
      }
    },
  };
}

try {
  const text = { type: 'string' };
  const { values } = parseArgs({ options: { arch: text, node: text, out: text } });
  const { arch = process.arch === 'x64' ? 'amd64' : process.arch, node, out = '.' } = values;
  if (!Object.hasOwn(TARGETS, arch)) throw new Error(`--arch: use ${Object.keys(TARGETS).join(' or ')}`);
  const target = TARGETS[arch];
  const packages = [...(node === undefined ? [] : [nodePackage(node, target)]), gatewayPackage(target)];
  for (const each of packages) console.log(`Wrote ${buildPackage(each, arch, out)}.`);
  if (node === undefined)
    console.log(
      'It depends on nodejs 20 or later. For a host that has none, such as Debian 12, add: -- --node FOLDER',
    );
} catch (error) {
  console.error(`cannot build the package: ${error.message}`);
  process.exitCode = 1;
}
