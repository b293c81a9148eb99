// The Debian package, on two Debian 12 systems that have systemd and no Node.
import { readFileSync } from 'node:fs';
import { expect, onTestFinished } from 'vitest';
import { noise } from '../support/data.js';
import { IMAGES, makeImages } from '../support/images.js';
import { testWith } from '../support/interop.js';
import { ENV, ROOT, until } from '../support/lab.js';
import { network, newLab } from '../support/live.js';
import { HOSTS_FILE, follow, measureAndSetCpis, natBeforeSite, scpFrom } from '../support/manual.js';

const test = testWith(
  'systemd-nspawn',
  'mmdebstrap',
  'dpkg-deb',
  'qemu-system-aarch64',
  'aarch64-linux-gnu-gcc',
);
const PATIENCE_MS = 400_000;
const UNCOMPRESSED = { ...ENV, DPKG_DEB_COMPRESSOR_TYPE: 'none' };

const build = ({ a }, flags) => a.sh(`node ${ROOT}scripts/build-deb.js ${flags}`, { env: UNCOMPRESSED });

const childOf = (pid) => readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').trim();

/** Boots a system on the host's network, in a cgroup of its own. `unit` is its gateway's. */
async function boot(host, name, unit) {
  const { folder } = host.lab;
  const [root, group] = [`${folder}/${name}`, `/sys/fs/cgroup/${folder.split('/').at(-1)}-${name}`];
  await host.sh(`mkdir ${name}; tar -C ${name} -xf ${IMAGES}/host.tar; cp *.deb ${name}/root
    cp ${host.lab.file('hosts', HOSTS_FILE)} ${name}/etc/hosts; echo localhost > ${name}/etc/hostname; : > ${name}/etc/resolv.conf
    mount -t tmpfs none /run; mount -t cgroup2 none /sys/fs/cgroup; mkdir ${group}`);
  const nspawn = `systemd-nspawn --boot --directory ${root} --register=no --keep-unit --console=pipe --resolv-conf=off --capability=CAP_NET_ADMIN --bind-ro ${folder}/hub/root:/mnt`;
  const system = host.spawn('sh', [
    '-ec',
    `echo $$ > ${group}/cgroup.procs
     exec unshare --cgroup --pid --fork --mount-proc sh -ec 'umount /sys/fs/cgroup; mount -t cgroup2 none /sys/fs/cgroup; exec ${nspawn}'`,
  ]);
  onTestFinished(async () => {
    await host.sh(`echo 1 > ${group}/cgroup.kill`);
    await until(async () => (await host.run('find', [group, '-type', 'd', '-delete'])).code === 0);
  });
  const sh = async (script) => {
    const init = childOf(childOf(system.child.pid));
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
  await sh('chmod 666 /dev/net/tun'); // its own node, as udev would have it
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

const IN_THE_GUEST = `#!/usr/bin/busybox sh
export PATH=/usr/bin:/usr/sbin:/applets
busybox mkdir -p /applets /proc /sys /dev /run /tmp /var/run; /usr/bin/busybox --install -s /applets
mount -t proc none /proc; mount -t sysfs none /sys; mount -t devtmpfs none /dev
for module in /modules/*; do insmod $module; done
ip netns add far; ip link add eth0 type veth peer name eth0 netns far
export IPCOMP_CARRIER=udp IPCOMP_ENCRYPT=true IPCOMP_HISTORY=full IPCOMP_KEY=${noise(32).toString('base64')}
start() {
  $3 sh -c "ip link set lo up; ip address add 192.0.2.$1/24 dev eth0; ip link set eth0 up
    ipcomp run --addresses 198.51.100.$1/24 --endpoint 192.0.2.$2 --allowed-ips 198.51.100.$2" &
}
start 1 2; start 2 1 'ip netns exec far'
until ping -c 1 -W 2 198.51.100.2 > /dev/null 2>&1; do sleep 1; done
ping -c 5 -s 1000 198.51.100.2
status=$(wget -qO - http://127.0.0.1:10108/status)
# Neither a gateway's log nor the kernel's last message may cut into this long line.
kill -STOP -1; echo "$(uname -m) $status"; sleep 2
poweroff -f
`;

test(
  'the arm64 package carries an encrypted tunnel, on an arm64 kernel in QEMU',
  async () => {
    await makeImages();
    const a = await newLab().host();
    expect(await build({ a }, '--arch arm64')).toContain('depends on nodejs');
    await a.sh(`cp -a ${IMAGES}/arm64/root guest; dpkg-deb -x *.deb package; cp -a package/usr guest
    install ${a.lab.file('init', IN_THE_GUEST)} guest; cd guest; find . | cpio --quiet -o -H newc > ../initrd`);
    const flags = `-M virt -cpu cortex-a72 -smp 2 -m 1500 -nographic -nic none -no-reboot -kernel ${IMAGES}/arm64/kernel -initrd initrd`;
    const guest = a.spawn('qemu-system-aarch64', [...flags.split(' '), '-append', 'quiet panic=-1']);
    await guest.says('Power down', { timeoutMs: 120_000 });
    expect(guest.stdout).toMatch(/ 0% packet loss[^]*^aarch64 \{/m);
    const {
      peers: [peer],
      ...status
    } = JSON.parse(/^aarch64 (.*)/m.exec(guest.stdout)[1]);
    expect([status.deflate_library, peer.encryption.active, peer.rx.ratio > 2]).toEqual([
      'libdeflate',
      true,
      true,
    ]);
  },
  PATIENCE_MS,
);
