// Describes ipcomp-node: a release of Node that only the gateway uses, so the host's own nodejs is left alone.
import { existsSync, readFileSync, readdirSync, realpathSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { libcFor, readElf } from './package.js';

const HOME = 'usr/lib/ipcomp-node';
const DOCS = 'usr/share/doc/ipcomp-node';
export const NODE = `${HOME}/bin/node`;

const ELF_MACHINE_AT = 18;
const REMEDY =
  'give the folder of a current LTS release, unpacked from nodejs.org or installed from conda-forge';
const IN_LIBC = /^(ld-linux.*|lib(c|m|dl|rt|pthread))\.so/;
const DEBIAN_PACKAGES = {
  'libatomic.so.1': 'libatomic1',
  'libgcc_s.so.1': 'libgcc-s1',
  'libstdc++.so.6': 'libstdc++6',
};
/** A Node that cannot run is then never configured, and so no gateway is installed on it. */
const POSTINST = `#!/bin/sh\n[ "$1" != configure ] || OPENSSL_CONF=/dev/null /${NODE} --eval ''\n`;

/** By Node's schedule. Up to 26 a release came twice a year, and an odd one lasted eight months; now one comes each April. */
export function lastDayOfSupport(major) {
  if (major > 26) return `${2003 + major}-04-30`;
  return major % 2 === 0 ? `${2016 + major / 2}-04-30` : `${2013 + (major + 1) / 2}-06-01`;
}

/** Read from the headers, since the program may be for another processor. */
function supportedVersion(folder) {
  const header = join(folder, 'include/node/node_version.h');
  if (!existsSync(header) || !existsSync(join(folder, 'bin/node')))
    throw new Error(`${folder} lacks bin/node or include/node; ${REMEDY}`);
  const text = readFileSync(header, 'utf8');
  const number = (name) => Number(new RegExp(`#define NODE_${name} (\\d+)`).exec(text)?.[1]);
  const version = ['MAJOR', 'MINOR', 'PATCH'].map((part) => number(`${part}_VERSION`)).join('.');
  if (number('VERSION_IS_RELEASE') !== 1) throw new Error(`Node ${version} is not a release; ${REMEDY}`);
  const end = lastDayOfSupport(number('MAJOR_VERSION'));
  if (end < new Date().toISOString().slice(0, 10))
    throw new Error(`support for Node ${version} ended on ${end}; ${REMEDY}`);
  return version;
}

/** Returns the program with the libraries that came beside it, and the Debian packages of the other libraries. */
function partsOf(folder) {
  const [files, depends] = [new Set(['bin/node']), new Set()];
  for (const file of files) {
    const needed = readElf('--dynamic', [join(folder, file)]).matchAll(/\(NEEDED\).*\[(.*)\]/g);
    for (const [, library] of needed) {
      if (IN_LIBC.test(library)) continue;
      if (existsSync(join(folder, 'lib', library))) files.add(`lib/${library}`);
      else if (library in DEBIAN_PACKAGES) depends.add(DEBIAN_PACKAGES[library]);
      else throw new Error(`${join(folder, file)} needs ${library}, which did not come with it; ${REMEDY}`);
    }
  }
  return { files: [...files], depends: [...depends].sort() };
}

/** Pairs of a path and its name in the package. Conda keeps most licences in its cache. */
function licencesOf(folder) {
  if (existsSync(join(folder, 'LICENSE'))) return [[join(folder, 'LICENSE'), 'copyright']];
  const records = join(folder, 'conda-meta');
  const found = (existsSync(records) ? readdirSync(records) : [])
    .filter((name) => name.endsWith('.json'))
    .map((name) => JSON.parse(readFileSync(join(records, name), 'utf8')))
    .map(({ name, extracted_package_dir: cache }) => [`${cache}/info/licenses`, `licences/${name}`])
    .concat([[join(folder, 'share/licenses'), 'licences']])
    .filter(([path]) => existsSync(path));
  if (found.some(([, name]) => basename(name) === 'nodejs')) return found;
  throw new Error(`${folder} lacks Node's licence; ${REMEDY}`);
}

/** `given` is a release's folder, or its bin/node. */
export function nodePackage(given, { arch, machine }) {
  const folder = resolve(given).replace(/\/bin\/node$/, '');
  const version = supportedVersion(folder);
  if (readFileSync(join(folder, 'bin/node')).readUInt16LE(ELF_MACHINE_AT) !== machine)
    throw new Error(`${folder}/bin/node is not a program for ${arch}; see that --arch and --node agree`);
  const [{ files, depends }, licences] = [partsOf(folder), licencesOf(folder)];
  return {
    name: 'ipcomp-node',
    version,
    fields: {
      Section: 'javascript',
      // A Node that a gateway uses is replaced only once the next one's libraries are there.
      'Pre-Depends': [libcFor(files.map((file) => join(folder, file))), ...depends].join(', '),
      Description: 'Node.js for ipcomp-gateway\n For hosts whose own nodejs is older than version 20.',
    },
    fill({ copy, write }) {
      for (const file of files) copy(realpathSync(join(folder, file)), `${HOME}/${file}`);
      for (const [path, name] of licences) copy(path, `${DOCS}/${name}`);
      write('DEBIAN/postinst', POSTINST);
    },
  };
}
