// Compiles the addon with the system's C compiler. It is a few files of C, so it needs neither
// node-gyp nor Python. CC and CFLAGS are honoured; with a cross compiler, ADDON_ARCH names its processor.
import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, renameSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('..', import.meta.url));
const sources = join(root, 'src/native');
const libc = existsSync('/etc/alpine-release') ? 'musl' : 'glibc';
const output = join(
  root,
  `prebuilds/${process.platform}-${process.env.ADDON_ARCH ?? process.arch}/ipcomp.napi.${libc}.node`,
);

function findHeaders() {
  const prefixes = [process.env.npm_config_nodedir, dirname(dirname(process.execPath)), '/usr/local', '/usr'];
  const folders = prefixes.filter(Boolean).map((prefix) => join(prefix, 'include/node'));
  const found = folders.find((folder) => existsSync(join(folder, 'node_api.h')));
  if (found) return found;
  throw new Error(
    `Node's headers are in none of ${folders.join(', ')}; install them (Debian: apt install libnode-dev zlib1g-dev libssl-dev)`,
  );
}

function compile() {
  const compiler = process.env.CC ?? 'cc';
  const flags = ['-std=gnu11', '-O2', '-Wall', '-Wextra', '-shared', '-fPIC', '-fvisibility=hidden'];
  flags.push(...(process.env.CFLAGS?.split(/\s+/).filter(Boolean) ?? []));
  const files = readdirSync(sources).filter((name) => name.endsWith('.c'));
  mkdirSync(dirname(output), { recursive: true });
  const headers = findHeaders();
  flags.push('-isystem', headers);
  // A Node from conda-forge has libuv's headers beside its own folder of them.
  if (!existsSync(join(headers, 'uv.h'))) flags.push('-idirafter', dirname(headers));
  // Renamed into place, because a running gateway has the old file mapped.
  const { error, status } = spawnSync(compiler, [...flags, ...files, '-o', `${output}.new`, '-ldl'], {
    cwd: sources,
    stdio: 'inherit',
  });
  if (error) {
    throw new Error(
      `cannot run the C compiler "${compiler}"; install one (Debian: apt install gcc libc6-dev)`,
    );
  }
  if (status !== 0) throw new Error(`"${compiler}" failed; its messages are above`);
  renameSync(`${output}.new`, output);
}

function prebuiltLoads() {
  return spawnSync(process.execPath, ['-e', 'require(process.argv[1])', output]).status === 0;
}

// An install succeeds without the addon, since the library and the capture commands do not need it.
const installing = process.argv.includes('--on-install');
if (process.platform === 'linux' && !(installing && prebuiltLoads())) {
  try {
    compile();
  } catch (error) {
    console.error(`ipcomp-gateway: the addon was not built, and "ipcomp run" needs it: ${error.message}`);
    process.exitCode = installing ? 0 : 1;
  }
}
