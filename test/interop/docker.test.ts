// A Docker engine of the test's own runs in site a's namespaces.
import { cpSync, mkdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, expect, onTestFinished } from 'vitest';
import { stringify } from 'yaml';
import { CONTENT_BYTES, contentOf } from '../../src/cli/demo/plan.js';
import { reaches } from '../support/branch.js';
import { prose, sha256 } from '../support/data.js';
import { encrypted } from '../support/encryption.js';
import { COPY_TREE, IMAGES, makeImages } from '../support/images.js';
import { testWith } from '../support/interop.js';
import { ENV, Lab, ROOT, until } from '../support/lab.js';
import { transfer } from '../support/live.js';
import { HOSTS_FILE, follow, measureAndSetCpis, natBeforeSite, scpFrom } from '../support/manual.js';
import { INNER, OUTER, siteConfig, sites } from '../support/sites.js';

const test = testWith('dockerd', 'docker-compose', 'mmdebstrap', 'apt-ftparchive');
const COMPOSE = { 1.29: 'docker-compose', 2: `${IMAGES}/compose-2` };
const BASES = { BUILD_IMAGE: 'test-build', RUNTIME_IMAGE: 'test-runtime' };
const PROJECT = 'test';
const TEXT = sha256(contentOf('text'));
const PATIENCE_MS = 500_000;

const lab = new Lab();
const env = {
  ...ENV,
  PATH: `/usr/bin:${ENV.PATH}`,
  DOCKER_HOST: `unix://${lab.folder}/docker.sock`,
  DOCKER_BUILDKIT: '0',
  COMPOSE_PROJECT_NAME: PROJECT,
};
const engines = [];
let started;
afterAll(async () => {
  await Promise.all(engines.map((engine) => engine.stop()));
  await lab.close();
});

/** Returns the engine's address. */
async function startEngine(host, name) {
  const address = `unix://${lab.folder}/${name}.sock`;
  await host.sh(
    `mount -t tmpfs none /run; mkdir ${name}; mount -t tmpfs none ${name}; mount --bind ${lab.file('hosts', HOSTS_FILE)} /etc/hosts`,
  );
  const flags = Object.entries({
    'data-root': `${lab.folder}/${name}`,
    'exec-root': '/run/docker',
    'config-file': lab.file('daemon.json', '{}'),
    host: address,
    'exec-opt': 'native.cgroupdriver=cgroupfs',
  }).map(([flag, value]) => `--${flag}=${value}`);
  engines.push(await host.spawn('dockerd', flags, { env }).says('API listen on', { timeoutMs: 60_000 }));
  return address;
}

async function start() {
  await makeImages();
  const net = await sites(lab, { wire: false });
  await startEngine(net.a, 'docker');
  const sh = (script, extra) => net.a.sh(script, { cwd: ROOT, env: { ...env, ...extra } });
  await sh(`docker import ${IMAGES}/base.tar test-runtime; docker build -t test-build ${IMAGES}/builder`);
  return { ...net, sh };
}

/** Runs the file at the root. `up` has to build the image, whose bases come by the variables. */
async function demo(version, settings) {
  const { a, sh } = await (started ??= start());
  const compose = (args) => sh(`${COMPOSE[version]} ${args} 2>&1`, { ...settings, ...BASES });
  onTestFinished(() => compose('down --volumes'), PATIENCE_MS);
  const output = await compose('up -d');
  const status = async (end) => {
    const { body } = await a.call('get', `http://127.0.0.1:${end === 'near' ? 10108 : 10109}/status`);
    return JSON.parse(body);
  };
  const id = (service) => [PROJECT, service, 1].join(version === 2 ? '-' : '_');
  const inspect = async (service) => JSON.parse(await sh(`docker inspect ${id(service)}`))[0];
  /** Waits for the client to have fetched the text, whole, after the time given. */
  const fetched = (since, timeoutMs) =>
    until(
      async () =>
        (await sleep(300), await sh(`docker logs --since ${since / 1000} ${id('client')}`)).includes(TEXT),
      'a fetch',
      timeoutMs,
    );
  await fetched(0, 60_000);
  return { a, sh, compose, output, status, id, inspect, fetched };
}

test(
  'with Compose 2, the demo is built once, is unprivileged, and outlives a restart or a kill of either gateway',
  async () => {
    const { a, sh, compose, output, status, id, inspect, fetched } = await demo(2, {
      IPCOMP_CODEC: 'lzs',
      IPCOMP_CPI: '4097',
      IPCOMP_RECEIVE_CODEC: 'deflate',
      IPCOMP_RECEIVE_CPI: '400',
    });
    expect(await compose('version --short')).toMatch(/^2\./);
    expect(output.match(/Successfully built/g)).toHaveLength(1);
    expect(await status('near')).toMatchObject({
      problems: [],
      deflate_library: 'libdeflate',
      peers: [{ send: { codec: 'lzs', cpi: 4097 }, queue: { rate: 9_500_000 } }],
    });
    expect(await status('far')).toMatchObject({
      problems: [],
      peers: [
        {
          send: { codec: 'deflate', cpi: 400 },
          receive: expect.arrayContaining([{ codec: 'lzs', cpi: 4097, dictionary: null }]),
        },
      ],
    });
    expect((await status('near')).rx.ratio).toBeGreaterThan(1.5);
    await expect(a.call('get', `http://${OUTER[4].from}:10108/`)).rejects.toThrow('ECONNREFUSED');

    const { State, HostConfig, Image } = await inspect('near');
    expect(HostConfig).toMatchObject({ Privileged: false, ReadonlyRootfs: true, CapDrop: ['ALL'] });
    expect(readFileSync(`/proc/${State.Pid}/status`, 'utf8')).toMatch(
      /^Uid:(\t10108){4}$[^]*^CapPrm:\t0+3000$[^]*^NoNewPrivs:\t1$/m,
    );
    const size = async (image) => JSON.parse(await sh(`docker image inspect ${image}`))[0].Size;
    expect((await size(Image)) - (await size('test-runtime'))).toBeLessThan(40e6);

    await until(async () => (await inspect('far')).State.Health.Status === 'healthy', 'health', 40_000);
    await until(async () => /ratio \d\.\d\d in the last/.test(await compose('logs far')), 'a ratio');
    expect(await compose('logs far')).toContain('"http://127.0.0.1:10109/"');
    expect(await compose('exec -T far ipcomp usage')).toMatch(/tcp\/80[^]*:10109\/#token=/);

    for (const end of ['near', 'far']) {
      for (const how of ['restart', 'kill']) {
        const before = (await status(end)).this_month.inner_bytes;
        expect(before).toBeGreaterThan(CONTENT_BYTES / 2);
        await until(async () => (await status(end)).this_month.inner_bytes > before, 'a second of counting');
        const began = Date.now();
        if (how === 'restart') await sh(`docker restart ${id(end)}`);
        else process.kill((await inspect(end)).State.Pid, 'SIGKILL');
        const after = await until(async () => {
          const each = await status(end).catch(() => undefined);
          return Date.parse(each?.started_at) > began && each;
        }, 'the new gateway');
        expect(after.this_month.inner_bytes).toBeGreaterThanOrEqual(before);
        await fetched(Date.parse(after.started_at));
        expect(Date.now() - began, `${how} of ${end}`).toBeLessThan(15_000);
      }
    }
  },
  PATIENCE_MS,
);

test(
  'with Compose 1.29, the demo is encrypted, and uses history at the rate of its link',
  async () => {
    const { compose, status } = await demo(1.29, {
      LINK_RATE: '20mbit',
      IPCOMP_ENCRYPT: 'true',
      IPCOMP_HISTORY: 'full',
      IPCOMP_HOLD: '20ms',
    });
    expect(await compose('version --short')).toMatch(/^1\.29\./);
    expect(await compose('--profile monitoring config --services')).toMatch(/grafana/);
    expect((await status('near')).rx.ratio).toBeGreaterThan(1.5);
    expect(JSON.parse(await compose('exec -T far ipcomp status --json'))).toMatchObject({
      peers: [
        {
          send: { codec: 'deflate', cpi: 2 },
          queue: { rate: 19e6 },
          history: { active: true, hold_ms: 20 },
          encryption: { active: true },
        },
      ],
    });
    expect(await compose('exec -T far tc qdisc show dev eth0')).toContain('rate 20Mbit');
  },
  PATIENCE_MS,
);

test(
  'the file for a real host takes variables, or a file, and a dictionary; its totals outlive the container',
  async () => {
    const net = await (started ??= start());
    const folder = `${lab.folder}/etc`;
    mkdirSync(folder);
    cpSync(`${ROOT}test/fixtures/version-1.dict`, `${folder}/site.dict`);
    const withDictionary = (site, dictionary) => siteConfig(site, { peer: { send: { dictionary } } });
    lab.file('etc/site.yaml', stringify(withDictionary('a', 'site.dict')));
    const far = await net.b.gateway(withDictionary('b', `${folder}/site.dict`));
    const variables = {
      IPCOMP_ENDPOINT: OUTER[4].to,
      IPCOMP_ADDRESSES: '198.51.100.1/24',
      IPCOMP_ALLOWED_IPS: '198.51.100.2',
      IPCOMP_DICTIONARY: 'site.dict',
    };
    onTestFinished(() => far.process.stop());
    let month = 0;
    for (const settings of [variables, { IPCOMP_CONFIG: 'site.yaml' }]) {
      const compose = (args) =>
        net.sh(`cd deploy; ${COMPOSE[2]} ${args}`, { ...settings, ...BASES, CONFIG_DIR: folder });
      try {
        await compose('up -d');
        await until(async () => (await compose('logs')).includes('the gateway is up'));
        const status = JSON.parse(await compose('exec -T gateway ipcomp status --json'));
        expect(status.this_month.tx.inner_bytes).toBeGreaterThanOrEqual(month);
        expect(status.peers[0].send.dictionary).toBe((await far.peer()).send.dictionary);
        await transfer(net, prose((month = 200_000)));
        expect((await far.peer()).rx.ratio).toBeGreaterThan(1.5);
        const again = `cd deploy; ${COMPOSE[2]} up -d --wait; ${COMPOSE[2]} exec -T gateway ipcomp status --json`;
        const kept = JSON.parse(await net.sh(again, { CONFIG_DIR: folder })); // without the settings
        expect(kept.peers[0].send.dictionary).toBe(status.peers[0].send.dictionary);
        await compose(`exec -T --user ipcomp gateway sh -c 'kill -HUP 1'`);
        await until(async () => (await compose('logs')).includes('reloaded the configuration'));
        expect(await compose('logs')).not.toContain('"warn"');
      } finally {
        await compose('down');
      }
      expect(await net.a.sh('ip link')).not.toContain('ipcomp0');
    }
  },
  PATIENCE_MS,
);

test(
  "a container follows the host's name servers, changes its user, and is upgraded and taken down as the manual says",
  async () => {
    const net = await (started ??= start());
    const { a, b, router } = net;
    const [SILENT, WORKING, THIRD] = ['198.18.0.1', '198.18.0.2', '198.18.0.3'];
    await router.sh(`ip address add ${WORKING} dev lo; ip route add blackhole 198.18.0.0/24`);
    await router.call('nameServer', WORKING, OUTER[4].to);
    // The host's /etc is an overlay, which takes the changes.
    await a.sh(`mkdir overlay; mount -t tmpfs none overlay; cd overlay; mkdir upper work
      mount -t overlay none -o lowerdir=/etc,upperdir=upper,workdir=work /etc
      rm -f /etc/resolv.conf; echo nameserver ${SILENT} > /etc/resolv.conf`);
    onTestFinished(() => a.sh('umount --lazy /etc'));
    const hub = await b.gateway(siteConfig('b', { peer: encrypted() }));
    onTestFinished(() => hub.process.stop().then(() => b.ipcomp('down')));

    const folder = `${lab.folder}/roaming/deploy`;
    await a.sh(`mkdir -p ${folder} bin; cd ${folder}/..; ${COPY_TREE}`);
    const config = siteConfig('a', { peer: { ...encrypted(), endpoint: 'far.example.net' } });
    lab.file('roaming/deploy/site.yaml', stringify(config));
    await a.sh(`install ${lab.file('docker.sh', `#!/bin/sh\nshift; exec ${COMPOSE[2]} "$@"\n`)} bin/docker`);
    const sh = (script) =>
      a.sh(script, {
        cwd: folder,
        env: { ...env, ...BASES, HOME: folder, PATH: `${lab.folder}/bin:${env.PATH}` },
      });
    onTestFinished(() => sh('docker compose down --volumes'), PATIENCE_MS);
    const inGateway = (command) => sh(`docker compose exec -T gateway ${command}`);
    const status = async () => JSON.parse(await inGateway('ipcomp status --json'));
    const copied = (text) =>
      until(async () => (await inGateway('cat /run/ipcomp-host/resolv.conf').catch(() => {})) === text, text);

    await sh('RUN_AS=root IPCOMP_CONFIG=site.yaml docker compose up -d');
    await copied(`nameserver ${SILENT}\n`);
    await a.sh(`mkdir -p /run/systemd/resolve; cd /run/systemd/resolve
      printf 'nameserver 127.0.0.53\\noptions edns0\\nsearch example.org' > stub-resolv.conf; echo nameserver ${WORKING} > resolv.conf
      ln -sf /run/systemd/resolve/stub-resolv.conf /etc/resolv.conf`);
    await copied(`search example.org\nnameserver ${WORKING}\n`);
    await reaches(a, INNER[4].to);
    await a.sh(
      `rm -r /run/systemd/resolve; echo nameserver ${THIRD} > /etc/new; mv /etc/new /etc/resolv.conf`,
    );
    await copied(`nameserver ${THIRD}\n`);
    await a.sh(`echo nameserver ${WORKING} > /run/lease.conf; ln -sf ../run/lease.conf /etc/resolv.conf`);
    await copied(`nameserver ${WORKING}\n`);
    await transfer(net, prose(100_000));

    // With no variables, the settings are the last ones and the user is ipcomp.
    const site = { sh };
    await follow({ site }, 'Upgrading', 'deployment.md');
    await reaches(a, INNER[4].to);
    expect((await until(() => status().catch(() => {}))).this_month.tx.inner_bytes).toBeGreaterThan(100_000);
    expect(await inGateway('stat -c %U /var/lib/ipcomp/lock-ipcomp0')).toBe('ipcomp\n');
    expect(await sh('docker compose logs gateway')).not.toMatch(/permission denied/i);

    await sh('docker compose stop gateway');
    expect(await a.sh('ip route show table all')).toContain(`unreachable ${INNER[4].to}`);
    await follow({ site }, 'Containers', 'deployment.md');
    expect(await a.sh('ip route show table all; ip rule; ip link')).not.toMatch(/unreachable|ipcomp0/);
  },
  PATIENCE_MS,
);

test(
  'the first-tunnel page works with containers, whose keys belong to another user',
  async () => {
    const net = await (started ??= start());
    onTestFinished(await natBeforeSite(net));
    const siteEngine = await startEngine(net.b, 'site');
    const hostOf = async (name, host, DOCKER_HOST) => {
      const HOME = `${lab.folder}/home-${name}`;
      const folder = `${HOME}/ipcomp-gateway/deploy`;
      await host.sh(`mkdir -p ${folder}; cd ${folder}/..; ${COPY_TREE}; chown -R 1000:1000 .`);
      const commands = `${scpFrom(`${lab.folder}/home-hub`)}
      docker() { shift; ${COMPOSE[2]} "$@"; }
      sudo() { "$@"; }
      ipcomp() { docker compose exec gateway ipcomp "$@"; }`;
      const sh = (script) =>
        host.sh(`${commands}\n${script}`, { cwd: folder, env: { ...env, ...BASES, HOME, DOCKER_HOST } });
      onTestFinished(() => sh('docker compose down --volumes'), PATIENCE_MS);
      return {
        folder,
        sh,
        reload: () => sh(`docker compose exec --user ipcomp gateway sh -c 'kill -HUP 1'`),
      };
    };
    const hosts = {
      hub: await hostOf('hub', net.a, env.DOCKER_HOST),
      site: await hostOf('site', net.b, siteEngine),
    };
    // The site is given the image, which its own engine would take as long to build again.
    await hosts.hub.sh(
      `docker compose build; command docker save ${PROJECT}-gateway ${PROJECT}-name-servers | command docker --host ${siteEngine} load`,
    );

    await follow(hosts, 'With containers');
    expect(await hosts.hub.sh('stat -c "%u %a" vessel.key')).toBe('1000 600\n');
    await measureAndSetCpis(hosts);
    await hosts.site.sh('docker compose up -d --wait; ping -c 1 -w 10 10.108.0.1; ipcomp status --health');

    const rotate = 'docker compose run --rm edit rotate -c hub.yaml';
    await hosts.hub.sh(rotate);
    await hosts.hub.reload();
    await until(async () => (await hosts.hub.sh('ipcomp status')).includes('the new key waits'));
    expect(await hosts.hub.sh(`${rotate} --finish 2>&1 || true`)).toContain('carried no traffic');
  },
  PATIENCE_MS,
);
