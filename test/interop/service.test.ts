import { cpSync, mkdirSync, readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { expect } from 'vitest';
import { stringify } from 'yaml';
import { HUB_DNS, HUB_NAME, HUB_NETWORKS, branch, hubConfig, reaches, siteOf } from '../support/branch.js';
import { prose } from '../support/data.js';
import { testWith } from '../support/interop.js';
import { ROOT } from '../support/lab.js';
import { network, newLab, pppUp, transfer } from '../support/live.js';
import { RELEASES, cliOf } from '../support/releases.js';
import { INNER, OUTER, siteConfig } from '../support/sites.js';

const UNIT = `${ROOT}deploy/ipcomp@.service`;

testWith('systemd-analyze', 'setpriv')(
  "systemd accepts the unit, and the gateway works with no more than the unit's privileges",
  async () => {
    const net = await network({ wire: false });
    cpSync(UNIT, `${net.lab.folder}/ipcomp@site.service`);
    expect(await net.a.run('systemd-analyze', ['verify', './ipcomp@site.service'])).toMatchObject({
      code: 0,
      stderr: expect.not.stringContaining('ipcomp@'),
    });
    await net.a.sh('systemd-analyze security --offline=true --threshold=25 ./ipcomp@site.service');

    // Distributions let anyone open the device; the checkout may be where only root can look.
    const config = net.lab.file(
      'site.yaml',
      stringify(siteConfig('a', { peer: { allowed_ips: '0.0.0.0/0' } })),
    );
    await net.a.sh(
      `mount -t tmpfs none /dev/net; mknod -m 666 /dev/net/tun c 10 200; mkdir app; mount --bind ${ROOT} app; chmod 755 .`,
    );
    const capabilities = /^AmbientCapabilities=(.*)/m
      .exec(readFileSync(UNIT, 'utf8'))[1]
      .toLowerCase()
      .replaceAll('cap_', '+')
      .replaceAll(' ', ',');
    expect(capabilities).toBe('+net_admin,+net_raw');
    const limits = [
      '--reuid=65534',
      '--regid=65534',
      '--clear-groups',
      '--no-new-privs',
      ...['inh-caps', 'ambient-caps', 'bounding-set'].map((set) => `--${set}=-all,${capabilities}`),
    ];
    const service = await net.a
      .spawn('setpriv', [...limits, process.execPath, 'app/dist/cli/main.js', 'run', '-c', config])
      .says('the gateway is up');
    const far = await net.b.gateway(siteConfig('b'));
    await transfer(net, prose(100_000));
    expect((await far.peer()).rx.packets.compressed).toBeGreaterThan(50);
    expect(await service.stop()).toBe(0);
    expect(await net.a.sh('ip rule')).toEqual(expect.not.stringContaining('fwmark'));

    const demo = await net.a.run('setpriv', [
      '--reuid=65534',
      '--regid=65534',
      '--clear-groups',
      process.execPath,
      'app/dist/cli/main.js',
      'demo',
    ]);
    expect(demo.code).toBe(0);
    expect(demo.stdout).toEqual(expect.stringMatching(/^Two gateways/));
  },
);

/** The ordering that these have in Debian. */
const NEIGHBOURS = {
  'cloud-init-local':
    'DefaultDependencies=no\nWants=network-pre.target\nBefore=network-pre.target sysinit.target NetworkManager.service',
  'cloud-init':
    'DefaultDependencies=no\nWants=systemd-networkd.service systemd-networkd-wait-online.service\nAfter=cloud-init-local.service systemd-networkd-wait-online.service\nBefore=network-online.target sysinit.target',
  NetworkManager: 'Wants=network.target\nAfter=network-pre.target dbus.service\nBefore=network.target',
};

testWith('systemd-analyze', 'nft')(
  'the units make no ordering cycle with those that set the network up',
  async () => {
    const host = await newLab().host();
    const folder = `${host.lab.folder}/units`;
    mkdirSync(folder);
    const units = readdirSync(`${ROOT}deploy`).filter((name) => name.includes('@.'));
    for (const unit of units) cpSync(`${ROOT}deploy/${unit}`, `${folder}/${unit}`);
    for (const [name, lines] of Object.entries(NEIGHBOURS))
      writeFileSync(`${folder}/${name}.service`, `[Unit]\n${lines}\n[Service]\nExecStart=/bin/true\n`);
    const wanted = [...Object.keys(NEIGHBOURS), 'nftables', 'ipcomp@site'].map((name) => `${name}.service`);
    writeFileSync(`${folder}/boot.target`, `[Unit]\nWants=${wanted.join(' ')}\n`);
    const verify = () =>
      host.sh(
        `SYSTEMD_UNIT_PATH=${folder}: systemd-analyze verify boot.target ${units.join(' ').replaceAll('@', '@site')} 2>&1 || echo failed`,
      );
    expect(await verify()).not.toMatch(/cycle|ipcomp|failed/);

    const block = `${folder}/ipcomp-block@.service`;
    writeFileSync(block, readFileSync(block, 'utf8').replace('DefaultDependencies=no', ''));
    expect(await verify()).toContain('ordering cycle');
  },
);

const test = testWith('git', 'nft');
const oldCli = () => cliOf(RELEASES.find(({ commit }) => commit === '96eed33'));

async function checkUpgrade({ host, file }) {
  const { code, stdout, stderr } = await host.ipcomp('check', '--upgrade', file);
  return [code, stdout + stderr.replace(/.*other users can read.*\n/, '')];
}

test('beside a gateway of 0.2.1, "check --upgrade" objects only to what would cut the tunnel', async () => {
  const { a, b } = await branch({ filter: 1 });
  await b.gateway(hubConfig());
  const split = siteOf({ endpoint: HUB_NAME, allowed_ips: [INNER[4].to, ...HUB_NETWORKS] });
  const site = await a.gateway(split, oldCli());
  await reaches(a);
  expect(await checkUpgrade(site)).toEqual([0, '']);

  await a.sh('ip route add 10.9.0.0/17 via 192.0.2.254');
  expect(await checkUpgrade(site)).toEqual([
    0,
    expect.stringMatching(/^after the upgrade: the route .* is ignored.*\n$/),
  ]);
  await a.sh('ip route del 10.9.0.0/17; ip route add 10.9.0.0/16 via 10.1.0.2 metric 50');
  const taken = /peer "b": lan already routes 10.9.0.0\/16.*remove that route/;
  expect(await checkUpgrade(site)).toEqual([1, expect.stringMatching(taken)]);

  // A gateway of this version has given the prefix up already.
  await site.process.stop();
  const current = await a.gateway(split);
  expect(await checkUpgrade(current)).toEqual([0, expect.stringMatching(taken)]);
  await a.ipcomp('down');
  await a.sh('ip route del 10.9.0.0/16');

  site.write(siteOf({ endpoint: HUB_NAME, allowed_ips: ['0.0.0.0/0', '::/0'] }));
  await site.start();
  await reaches(a);
  expect(await checkUpgrade(site)).toEqual([
    0,
    expect.stringMatching(/^after the upgrade: DNS to .* is blocked.*\n$/),
  ]);
});

test('"check --upgrade" objects to a name that only the tunnel resolves, and not to a site that is offline', async () => {
  const { a, b, resolvConf } = await branch();
  await Promise.all([b.gateway(hubConfig()), b.call('nameServer', HUB_DNS, OUTER[4].to)]);
  writeFileSync(resolvConf, `nameserver ${HUB_DNS}\noptions timeout:1 attempts:1\n`);
  const peer = { allowed_ips: HUB_NETWORKS };
  const site = await a.gateway(siteOf(peer), oldCli());
  await reaches(a);
  site.write(siteOf({ ...peer, endpoint: HUB_NAME }));
  expect(await checkUpgrade(site)).toEqual([
    1,
    expect.stringMatching(/outside the tunnel knows hub.example.net.*\/etc\/hosts/),
  ]);
  await a.sh('ip link set eth0 down');
  expect(await checkUpgrade(site)).toEqual([0, expect.stringContaining('has no address just now')]);
});

test('"check --upgrade" asks about PAP for a PPP link that is up', async () => {
  const net = await network({ wire: false });
  const withAuth = (site, auth) => siteConfig(site, { peer: { carrier: 'ppp', ppp: { auth } } });
  const auth = { name: 'site', secret: 'a-long-random-text' };
  const ga = await net.a.gateway(withAuth('a', auth), oldCli());
  expect(await checkUpgrade(ga)).toEqual([0, expect.stringMatching(/^after the upgrade: .* by PAP/)]);
  const gb = await net.b.gateway(
    withAuth('b', { require: 'pap', peer_name: auth.name, peer_secret: auth.secret }),
    oldCli(),
  );
  await pppUp({ ga, gb });
  expect(await checkUpgrade(ga)).toEqual([1, expect.stringMatching(/by PAP.* set ppp.auth.allow_pap: true/)]);
  ga.write(withAuth('a', { ...auth, allow_pap: true }));
  expect(await checkUpgrade(ga)).toEqual([0, '']);
});
