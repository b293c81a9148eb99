// The Debian package, on two Debian 12 systems that have systemd and no Node.
import { readFileSync } from 'node:fs';
import { expect, onTestFinished } from 'vitest';
import { noise, prose } from '../support/data.js';
import { encrypted } from '../support/encryption.js';
import { IMAGES, makeImages } from '../support/images.js';
import { testWith } from '../support/interop.js';
import { ENV, ROOT, until } from '../support/lab.js';
import { network, transfer } from '../support/live.js';
import { HOSTS_FILE, follow, measureAndSetCpis, natBeforeSite, scpFrom } from '../support/manual.js';
import { siteConfig } from '../support/sites.js';

const test = testWith('systemd-nspawn', 'mmdebstrap', 'dpkg-deb', 'qemu-aarch64', 'aarch64-linux-gnu-gcc');
const PATIENCE_MS = 400_000;
const UNCOMPRESSED = { ...ENV, DPKG_DEB_COMPRESSOR_TYPE: 'none' };

const build = ({ a }, flags) => a.sh(`node ${ROOT}scripts/build-deb.js ${flags}`, { env: UNCOMPRESSED });

/** Boots a system on the host's network, in a cgroup of its own. `unit` is its gateway's. */
async function boot(host, name, unit) {
  const { folder } = host.lab;
  const [root, group] = [`${folder}/${name}`, `/sys/fs/cgroup/${folder.split('/').at(-1)}-${name}`];
  await host.sh(`mkdir ${name}; tar -C ${name} -xf ${IMAGES}/host.tar; cp *.deb ${name}/root
    cp ${host.lab.file('hosts', HOSTS_FILE)} ${name}/etc/hosts
    mount -t tmpfs none /run; mount -t cgroup2 none /sys/fs/cgroup; mkdir ${group}`);
  const nspawn = `systemd-nspawn --boot --directory ${root} --register=no --keep-unit --console=pipe --hostname localhost --capability=CAP_NET_ADMIN --bind-ro ${folder}/hub/root:/mnt`;
  const system = host.spawn('sh', [
    '-ec',
    `echo $$ > ${group}/cgroup.procs
     exec unshare --cgroup --mount sh -ec 'umount /sys/fs/cgroup; mount -t cgroup2 none /sys/fs/cgroup; exec ${nspawn}'`,
  ]);
  onTestFinished(async () => {
    await host.sh(`echo 1 > ${group}/cgroup.kill`);
    await until(async () => (await host.run('find', [group, '-type', 'd', '-delete'])).code === 0);
  });
  const sh = async (script) => {
    const { pid } = system.child;
    const init = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').trim();
    const file = host.lab.file(`script-${name}`, `cd /root; ${scpFrom('/mnt')}\n${script}`);
    return host.sh(
      `nsenter --target ${init} --all env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/root sh -ec "$(cat ${file})"`,
    );
  };
  await until(
    () => sh('systemctl is-active multi-user.target').catch(() => false),
    () => `the boot: ${system.stdout}${system.stderr}`,
    60_000,
  );
  return { sh, folder: `${root}/etc/ipcomp`, reload: () => sh(`systemctl reload ${unit}`) };
}

test(
  'the first-tunnel page works with the package, which upgrades and is removed without loss',
  async () => {
    await makeImages();
    const net = await network({ wire: false });
    await natBeforeSite(net);
    expect(await build(net, '')).toContain('carries its own Node');
    const hub = await boot(net.a, 'hub', 'ipcomp@hub');
    const site = await boot(net.b, 'site', 'ipcomp@vessel');
    await follow({ hub, site }, 'With the package');
    await measureAndSetCpis({ hub, site });
    await hub.sh(`bash -ec '. /usr/share/bash-completion/completions/ipcomp; complete -p ipcomp'
    ipcomp init --add-to /etc/ipcomp/hub.yaml --site truck --encrypt; systemctl reload ipcomp@hub`);
    await until(async () => (await hub.sh('ipcomp status')).includes('peer: truck'), 'the new site');

    const status = async () => JSON.parse(await site.sh('ipcomp status --json'));
    const [before, files] = [await status(), await site.sh('sha256sum /etc/ipcomp/*')];
    expect(before.this_month.inner_bytes).toBeGreaterThan(20_000);
    await site.sh(`dpkg-deb -R *.deb next; sed -i 's/^Version: .*/&+1/' next/DEBIAN/control
    dpkg-deb -Znone -b next next.deb; apt-get install --yes ./next.deb`);
    await until(
      async () => (await status().catch(() => before)).started_at > before.started_at,
      'the restart',
    );
    expect((await status()).this_month.inner_bytes).toBeGreaterThanOrEqual(before.this_month.inner_bytes);
    await site.sh('ping -c 1 -w 10 10.108.0.1; systemctl stop ipcomp@vessel');
    expect(await site.sh('ipcomp usage; systemctl start ipcomp@vessel')).toMatch(/\nhub +[\d.]+ kB/);

    await site.sh(
      'apt-get remove --yes ipcomp-gateway; test ! -e /usr/lib/ipcomp-gateway; ls /var/lib/ipcomp/vessel/totals-*',
    );
    expect(await net.b.sh('ip link')).not.toContain('ipcomp0');
    await site.sh('apt-get purge --yes ipcomp-gateway; test ! -e /var/lib/private/ipcomp');
    expect(await site.sh('sha256sum /etc/ipcomp/*')).toBe(files);
  },
  PATIENCE_MS,
);

test(
  "the arm64 package's gateway carries an encrypted tunnel, under QEMU",
  async () => {
    await makeImages();
    const net = await network({ wire: false });
    expect(await build(net, '--arch arm64')).toContain('depends on nodejs');
    expect(await net.a.sh('dpkg-deb -x *.deb arm; dpkg-deb -f *.deb Architecture')).toBe('arm64\n');
    const peer = { ...encrypted(), history: 'full' };
    const far = await net.b.gateway(siteConfig('b', { peer }));
    const file = net.lab.file('arm.yaml', JSON.stringify(siteConfig('a', { peer })));
    const node = ['-L', `${IMAGES}/arm64`, `${IMAGES}/arm64/usr/bin/node`];
    await net.a
      .spawn('qemu-aarch64', [...node, 'arm/usr/lib/ipcomp-gateway/dist/cli/main.js', 'run', '-c', file])
      .says('the gateway is up', { timeoutMs: 120_000 });
    await transfer(net, Buffer.concat([prose(100_000), noise(20_000)]));
    const { rx, encryption } = await far.peer();
    expect([encryption.active, rx.ratio > 1.3]).toEqual([true, true]);
  },
  PATIENCE_MS,
);
