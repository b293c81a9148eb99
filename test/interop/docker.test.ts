// A Docker engine of the test's own runs in site a's namespaces.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { afterAll, expect } from 'vitest';
import { contentOf } from '../../src/cli/demo/plan.js';
import { prose, sha256 } from '../support/data.js';
import { testWith } from '../support/interop.js';
import { ENV, Lab, ROOT, until } from '../support/lab.js';
import { transfer } from '../support/live.js';
import { OUTER, siteConfig, sites } from '../support/sites.js';

const test = testWith('dockerd', 'docker-compose', 'mmdebstrap', 'apt-ftparchive');
const IMAGES = `${ROOT}.cache/images`;
const COMPOSE = { 1.29: 'docker-compose', 2: `${IMAGES}/compose-2` };
const BASES = '--build-arg BUILD_IMAGE=test-build --build-arg RUNTIME_IMAGE=test-runtime';
const PATIENCE_MS = 500_000;

const lab = new Lab();
const env = {
  ...ENV,
  PATH: `/usr/bin:${ENV.PATH}`,
  DOCKER_HOST: `unix://${lab.folder}/docker.sock`,
  DOCKER_BUILDKIT: '0',
  COMPOSE_PROJECT_NAME: 'test',
};
let started, engine;
afterAll(async () => {
  await engine?.stop();
  await lab.close();
});

async function start() {
  await promisify(execFile)('bash', [`${ROOT}test/interop/make-images.sh`, IMAGES], { env: ENV });
  const net = await sites(lab, { wire: false });
  await net.a.sh('mount -t tmpfs none /run; mkdir data; mount -t tmpfs none data');
  const flags = [
    '--data-root',
    `${lab.folder}/data`,
    '--exec-root',
    '/run/docker',
    '--config-file',
    lab.file('daemon.json', '{}'),
    '--host',
    env.DOCKER_HOST,
    '--exec-opt',
    'native.cgroupdriver=cgroupfs',
  ];
  engine = await net.a.spawn('dockerd', flags, { env }).says('API listen on', { timeoutMs: 60_000 });
  const sh = (script, extra) => net.a.sh(script, { cwd: ROOT, env: { ...env, ...extra } });
  await sh(`docker import ${IMAGES}/base.tar test-runtime; docker build -t test-build ${IMAGES}/builder`);
  return { ...net, sh };
}

test.each([
  [1.29, {}, { codec: 'deflate', cpi: 2 }],
  [2, { IPCOMP_CODEC: 'lzs', IPCOMP_CPI: '4097' }, { codec: 'lzs', cpi: 4097 }],
])(
  'with Compose %s and %j, the file at the root carries compressed traffic',
  async (version, settings, send) => {
    const { a, sh } = await (started ??= start());
    const compose = (args) => sh(`${COMPOSE[version]} ${args}`, settings);
    expect(await compose('version --short')).toMatch(new RegExp(`^${version}\\.`));
    expect(await compose('--profile monitoring config --services')).toMatch(/grafana/);
    await compose(`build ${BASES}`);
    try {
      await compose('up -d');
      await until(
        async () => (await compose('logs client')).includes(sha256(contentOf('text'))),
        'a fetch',
        60_000,
      );
      const { body } = await a.call('get', 'http://127.0.0.1:10108/metrics');
      const received = (name) =>
        Number(new RegExp(`ipcomp_${name}_bytes_total{peer="far",direction="rx"} (\\d+)`).exec(body)[1]);
      expect(received('inner') / received('wire')).toBeGreaterThan(1.5);
      expect(JSON.parse(await compose('exec -T far ipcomp status --json'))).toMatchObject({
        deflate_library: 'libdeflate',
        peers: [{ send }],
      });
      expect(await compose('exec -T far tc qdisc show dev eth0')).toContain('rate 10Mbit');
      await expect(a.call('get', `http://${OUTER[4].from}:10108/`)).rejects.toThrow('ECONNREFUSED');

      const inspect = async () => JSON.parse(await sh(`docker inspect ${await compose('ps -q near')}`))[0];
      await until(
        async () => (await inspect()).State.Health.Status === 'healthy',
        'the health check',
        40_000,
      );
      expect((await inspect()).HostConfig).toMatchObject({
        Privileged: false,
        ReadonlyRootfs: true,
        CapDrop: ['ALL'],
      });
      const size = async (image) => JSON.parse(await sh(`docker image inspect ${image}`))[0].Size;
      expect((await size((await inspect()).Image)) - (await size('test-runtime'))).toBeLessThan(40e6);
    } finally {
      await compose('down');
    }
  },
  PATIENCE_MS,
);

test(
  'the file for a real host is configured by variables alone',
  async () => {
    const net = await (started ??= start());
    const settings = {
      IPCOMP_ENDPOINT: OUTER[4].to,
      IPCOMP_ADDRESSES: '198.51.100.1/24',
      IPCOMP_ALLOWED_IPS: '198.51.100.2',
      IPCOMP_CODEC: 'lzs',
    };
    const compose = (args) => net.sh(`cd deploy; docker-compose ${args}`, settings);
    const far = await net.b.gateway(siteConfig('b'));
    await compose(`build ${BASES}`);
    try {
      await compose('up -d');
      await until(async () => (await compose('logs')).includes('the gateway is up'));
      await transfer(net, prose(200_000));
      expect((await far.peer()).rx.ratio).toBeGreaterThan(1.5);
    } finally {
      await compose('down');
    }
    expect(await net.a.sh('ip link')).not.toContain('ipcomp0');
  },
  PATIENCE_MS,
);
