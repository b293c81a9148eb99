import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { promisify } from 'node:util';
import { afterAll, expect } from 'vitest';
import { prose } from '../support/data.js';
import { encrypted } from '../support/encryption.js';
import { network, transfer } from '../support/live.js';
import { siteConfig } from '../support/sites.js';
import { COPY_TREE, nodeRelease } from '../support/images.js';
import { testWith } from '../support/interop.js';
import { ENV, ROOT } from '../support/lab.js';
import { pcap, udp } from '../support/packets.js';

const test = testWith('npm', 'git', 'cc');
const folder = mkdtempSync(`${tmpdir()}/ipcomp-`);
afterAll(() => rmSync(folder, { recursive: true, force: true }));

// Without what the npm that runs the tests has set, as for a user.
const env = Object.fromEntries(
  Object.entries(ENV).filter(([name]) => !/^npm_(?!config_(registry|cafile))|^IPCOMP_/.test(name)),
);
async function sh(project, script, extra = {}) {
  mkdirSync(`${folder}/${project}`, { recursive: true });
  const { stdout, stderr } = await promisify(execFile)('sh', ['-ec', script], {
    cwd: `${folder}/${project}`,
    env: { ...env, ...extra },
  });
  return stdout + stderr;
}

const USE = `import { StacCompressor, createCodec } from 'ipcomp-gateway';
for (const name of ['lzs', 'deflate'] as const) {
  const [codec, packed, plain] = [createCodec(name, { level: 'best' }), new Uint8Array(99), new Uint8Array(999)];
  const length: number = codec.compress(new Uint8Array(500).fill(7), packed);
  console.log(name, codec.decompress(packed.subarray(0, length), plain), plain[499]);
}
console.log(new StacCompressor().compress({ protocol: 0x21, data: new Uint8Array(99) }).protocol);`;

async function libraryWorks(project, node = 'node') {
  writeFileSync(`${folder}/${project}/use.mts`, USE);
  await sh(
    project,
    `[ -f use.mjs ] || node ${ROOT}node_modules/typescript/bin/tsc --strict --module nodenext use.mts`,
  );
  expect(await sh(project, `${node} use.mjs`)).toBe('lzs 500 7\ndeflate 500 7\n253\n');
}

/** Runs the installed command as one end of a tunnel: stateless with each codec, and then encrypted. */
async function gatewayWorks(command, ...args) {
  const net = await network({ wire: false });
  for (const peer of [{ send: { codec: 'lzs' } }, {}, { ...encrypted(), history: 'full' }]) {
    const file = net.lab.file('a.yaml', JSON.stringify(siteConfig('a', { peer })));
    const [near, far] = await Promise.all([
      net.a.spawn(command, [...args, 'run', '-c', file]).says('the gateway is up'),
      net.b.gateway(siteConfig('b', { peer })),
    ]);
    await transfer(net, prose(200_000));
    expect((await far.peer()).rx.ratio).toBeGreaterThan(1.5);
    expect(await Promise.all([near.stop(), far.process.stop()])).toEqual([0, 0]);
  }
}

let packed;
/** Commits a copy of the working tree, and packs that. */
const pack = () =>
  (packed ??= sh(
    'source',
    `${COPY_TREE}
    git init -q; git add .; git -c user.name=test -c user.email=test@example.net commit -qm copy
    cp -al ${ROOT}node_modules . 2> /dev/null || cp -a ${ROOT}node_modules .
    npm pack --silent; mv *.tgz ../package.tgz`,
  ));
const install = async (project, what, extra) => (
  await pack(),
  sh(project, `echo {} > package.json; npm install --prefer-offline --foreground-scripts ${what}`, extra)
);

testWith('npm', 'git', 'cc', 'micromamba').each([20, 24, 26])(
  'the tarball works on Node %i, with install scripts off',
  async (major) => {
    const project = `node${major}`;
    const [release] = await Promise.all([
      nodeRelease(major),
      install(project, '--ignore-scripts ../package.tgz'),
    ]);
    const node = `${release}/bin/node`;
    expect(await sh(project, `${node} --version`)).toMatch(`v${major}.`);
    await libraryWorks(project, node);
    await gatewayWorks(node, `${folder}/${project}/node_modules/.bin/ipcomp`);
  },
);

test("the manual's commands install it from git, and find the unit without a clone", async () => {
  await pack();
  const manual = readFileSync(`${ROOT}docs/deployment.md`, 'utf8');
  const [, command] = /^sudo (npm install .*) git\+/m.exec(manual);
  const [, unit] = /^sudo cp (.*\.service"?) /m.exec(manual);
  const global = { npm_config_prefix: `${folder}/git`, npm_config_prefer_offline: 'true' };
  await sh('git', `${command} git+file://${folder}/source; test -f ${unit}`, global);
  await libraryWorks('git/lib');
  await gatewayWorks(`${folder}/git/bin/ipcomp`);
}, 240_000);

test('on another platform it builds from source; if it cannot, it says why, and all but the gateway works', async () => {
  await pack();
  await sh(
    'other',
    'tar -xf ../package.tgz; rm -r package/prebuilds; tar -czf other.tgz package; rm -r package',
  );
  expect(await install('other', 'other.tgz', { CC: 'no-such-cc' })).toContain(
    'cannot run the C compiler "no-such-cc"; install one',
  );
  await libraryWorks('other');
  writeFileSync(`${folder}/other/in.pcap`, pcap([udp(prose(900)), udp(prose(900))]));
  expect(await sh('other', 'node_modules/.bin/ipcomp analyze in.pcap')).toContain('deflate over PPP');
  expect(await sh('other', 'node_modules/.bin/ipcomp demo')).toMatch(/in memory.*native addon did not load/);
  await sh('other', 'npm rebuild ipcomp-gateway; ls node_modules/ipcomp-gateway/prebuilds/*/*.node');
});
