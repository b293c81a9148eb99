// The Debian package, on two Debian 12 systems that have systemd and no Node.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname } from 'node:path';
import { afterAll, expect, onTestFinished } from 'vitest';
import { stringify } from 'yaml';
import {
  HUB_DNS,
  HUB_HOST,
  HUB_NAME,
  HUB_NETWORKS,
  INSIDE_ANSWER,
  INTERNET,
  ROUTER_DNS,
  branch,
  chatter,
  hubConfig,
  reaches,
  siteOf,
  watchUplink,
} from '../support/branch.js';
import { noise } from '../support/data.js';
import { keyOf } from '../support/encryption.js';
import { IMAGES, makeImages, nodeRelease } from '../support/images.js';
import { testWith } from '../support/interop.js';
import { ENV, ROOT, until } from '../support/lab.js';
import { network, newLab } from '../support/live.js';
import { HOSTS_FILE, follow, measureAndSetCpis, natBeforeSite, scpFrom } from '../support/manual.js';
import { RELEASES, cliOf } from '../support/releases.js';
import { siteConfig } from '../support/sites.js';

const test = testWith(
  'systemd-nspawn',
  'mmdebstrap',
  'dpkg-deb',
  'micromamba',
  'qemu-system-aarch64',
  'aarch64-linux-gnu-gcc',
);
const PATIENCE_MS = 400_000;
const UNCOMPRESSED = { ...ENV, DPKG_DEB_COMPRESSOR_TYPE: 'none' };

const build = ({ a }, flags, root = ROOT) =>
  a.sh(`node ${root}scripts/build-deb.js ${flags}`, { env: UNCOMPRESSED });

const PACKAGES = mkdtempSync(`${tmpdir()}/ipcomp-`);
afterAll(() => rmSync(PACKAGES, { recursive: true }));
let built;
/** Puts the gateway's package and that of Node 26 in the lab's folder. They are built once. */
async function bothPackages(net) {
  await (built ??= nodeRelease(26).then((node) => build(net, `--node ${node} --out ${PACKAGES}`)));
  await net.a.sh(`ln ${PACKAGES}/*.deb .`);
}

const childOf = (pid) => readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').trim();

/** Boots a system on the host's network, in a cgroup of its own. `unit` is its gateway's. */
async function boot(host, name, unit) {
  const { folder } = host.lab;
  const [root, group] = [`${folder}/${name}`, `/sys/fs/cgroup/${folder.split('/').at(-1)}-${name}`];
  await host.sh(`mkdir -p ${name} hub/root; tar -C ${name} -xf ${IMAGES}/host.tar; ln *.deb ${name}/root
    cp ${host.lab.file('hosts', HOSTS_FILE)} ${name}/etc/hosts; echo localhost > ${name}/etc/hostname; : > ${name}/etc/resolv.conf
    mount -t tmpfs none /run; mount -t cgroup2 none /sys/fs/cgroup`);
  const nspawn = `systemd-nspawn --boot --directory ${root} --register=no --keep-unit --console=pipe --resolv-conf=off --capability=CAP_NET_ADMIN --bind-ro ${folder}/hub/root:/mnt`;
  let system;
  const sh = async (script) => {
    const init = childOf(childOf(system.child.pid));
    const file = host.lab.file(`script-${name}`, `cd /root; ${scpFrom('/mnt')}\n${script}`);
    return host.sh(
      `nsenter --target ${init} --all env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/root sh -ec "$(cat ${file})"`,
    );
  };
  const powerOn = async () => {
    system = host.spawn('sh', [
      '-ec',
      `mkdir ${group}; echo $$ > ${group}/cgroup.procs; mount -t tmpfs none /run
       exec unshare --cgroup --pid --fork --mount-proc sh -ec 'umount /sys/fs/cgroup; mount -t cgroup2 none /sys/fs/cgroup; exec ${nspawn}'`,
    ]);
    await until(
      () => sh('systemctl is-active multi-user.target').catch(() => false),
      () => `the boot: ${system.stdout}${system.stderr}`,
      60_000,
    );
  };
  const powerOff = async () => {
    await host.sh(`[ ! -d ${group} ] || echo 1 > ${group}/cgroup.kill`);
    await until(
      async () =>
        (await host.run('sh', ['-c', `[ ! -d ${group} ] || find ${group} -type d -delete`])).code === 0,
    );
  };
  onTestFinished(powerOff);
  // The system has its own node, and no udev to open that to all.
  await host.sh(`echo 'z /dev/net/tun 666' > ${name}/etc/tmpfiles.d/tun.conf`);
  await powerOn();
  return {
    sh,
    powerOn,
    powerOff,
    folder: `${root}/etc/ipcomp`,
    reload: () => sh(`systemctl reload ${unit}`),
  };
}

test(
  'the first-tunnel page works with the package, which upgrades and is removed without loss',
  async () => {
    await makeImages();
    const net = await network({ wire: false });
    await natBeforeSite(net);
    await bothPackages(net);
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
    await site.sh(`dpkg-deb -R ipcomp-gateway_*.deb next; sed -i 's/^Version: .*/&+1/' next/DEBIAN/control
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
    await site.sh('apt-get purge --yes ipcomp-gateway ipcomp-node; test ! -e /var/lib/private/ipcomp');
    expect(await site.sh('sha256sum /etc/ipcomp/*')).toBe(files);
  },
  PATIENCE_MS,
);

const LAST_WITHOUT_KILL_SWITCH = RELEASES.find(({ commit }) => commit === '96eed33');
const UNIT = 'ipcomp@site';
const UPLINK = `[Match]
Name=eth0
[Network]
Address=192.0.2.1/24
Address=192.168.1.2/24
Address=2001:db8:a::1/64
Gateway=192.0.2.254
Gateway=2001:db8:a::fe
DNS=${ROUTER_DNS}
LLMNR=no
IPv6AcceptRA=no
IPv6DuplicateAddressDetection=0
`;

/** A branch whose site is a system with the package `deb`, and has no name for its hub but from DNS. */
async function packagedSite(net, deb) {
  const site = await boot(net.a, 'site', UNIT);
  await site.sh(`echo 127.0.0.1 localhost > /etc/hosts; echo nameserver ${ROUTER_DNS} > /etc/resolv.conf
    apt-get install --yes ./${deb}`);
  const status = async () => JSON.parse(await site.sh('ipcomp status --json'));
  return {
    ...site,
    status,
    pid: () => site.sh(`systemctl show --property MainPID --value ${UNIT}`),
    servers: async () => (await site.sh('cat /etc/resolv.conf')).match(/(?<=^nameserver ).*/gm),
    async configure(config) {
      net.lab.file('site/root/site.yaml', stringify(config));
      await site.sh('install -o ipcomp -m 600 site.yaml /etc/ipcomp/');
    },
    /** Runs the script, and waits until another gateway carries traffic. */
    async restartedBy(script) {
      const before = await status();
      const output = await site.sh(script);
      await until(
        async () => (await status().catch(() => before)).started_at > before.started_at,
        'a restart',
      );
      await Promise.all([reaches(net.a), reaches(net.lan)]);
      return output;
    },
  };
}

const fullTunnel = (peer, device) =>
  siteOf({ endpoint: HUB_NAME, allowed_ips: '0.0.0.0/0', ...peer }, device);
const talk = ({ a, lan }, targets) => Promise.all([a, lan].map((host) => chatter(host, targets)));
const isBlocked = async ({ a }) => (await a.sh('ip route show table all')).includes('unreachable');

test(
  'a site of 0.2.1 is upgraded with no loss or leak, and not without a Node or with a weak key; nor does a boot leak, and removal lifts all',
  async () => {
    await makeImages();
    const net = await branch();
    const { a, b, lab } = net;
    const oldCli = cliOf(LAST_WITHOUT_KILL_SWITCH);
    await Promise.all([build(net, '', `${dirname(oldCli)}/../../`), bothPackages(net)]);
    await a.sh('mv *_0.2.1_*.deb old.deb; mv ipcomp-gateway_*.deb new.deb; mv ipcomp-node_*.deb node.deb');
    const site = await packagedSite(net, 'old.deb');
    const hubWith = (key) => ({ ...hubConfig(), peers: [{ ...hubConfig().peers[0], key }] });
    const weak = `${'A'.repeat(43)}=`;
    const hub = await b.gateway(hubWith(weak), oldCli);
    await site.configure(fullTunnel({ key: weak, quota: { bytes: '5GB' } }));
    await site.sh(`systemctl enable --now ${UNIT}`);
    await reaches(a);

    const pid = await site.pid();
    // The old package has the host's only Node.
    for (const install of ['apt-get install --yes', 'dpkg --install'])
      await expect(site.sh(`${install} ./new.deb 2>&1`)).rejects.toThrow(/nodejs \(>= 20\)[^]*ipcomp-node/);
    expect(await site.sh('dpkg --audit; ipcomp --version')).toBe('0.2.1\n');
    await expect(site.sh('apt-get install --yes ./new.deb ./node.deb 2>&1')).rejects.toThrow(
      /site.yaml:\d+: peers\[0\].key: this key is not random[^]*still runs the old version[^]*dpkg --configure -a/,
    );
    await site.sh(`systemctl start ${UNIT}`);
    expect(await site.pid()).toEqual(pid);
    expect(await isBlocked(net)).toBe(false);
    await site.sh(`echo ${keyOf(1)} > site.key; install -o ipcomp -m 600 site.key /etc/ipcomp/`);
    const withKeyFile = (device) =>
      fullTunnel({ key: undefined, key_file: 'site.key', quota: { bytes: '5GB' } }, device);
    await site.configure(withKeyFile());
    await Promise.all([site.reload(), hub.reload(hubWith(keyOf(1)))]);
    await Promise.all([reaches(a), reaches(net.lan)]);

    const files = () => site.sh('ls -l --full-time /etc/ipcomp; sha256sum /etc/ipcomp/*');
    // Nothing else uses this port, so its totals stand still.
    const syslog = async () =>
      JSON.parse(await site.sh('ipcomp usage --json')).services.find(({ name }) => name.includes('514'));
    await site.sh(`bash -c 'printf %1000s > /dev/udp/${HUB_HOST[4]}/514'`);
    await until(syslog, 'the totals');
    const [filesBefore, { inner_bytes, wire_bytes }] = [await files(), await syslog()];
    const expectTotalsKept = async () => expect(await syslog()).toMatchObject({ inner_bytes, wire_bytes });

    // Version 0.2.1 leaves DNS and IPv6 outside while it runs.
    await talk(net, [HUB_HOST[4], INTERNET[4]]);
    const duringUpgrade = await watchUplink(net, 'port 9 or port 443');
    expect(await site.restartedBy('dpkg --configure -a 2>&1')).toMatch(
      /after the upgrade: DNS to 192.168.1.1 .* is blocked.*\nafter the upgrade: IPv6 .* is refused/,
    );
    expect(await duringUpgrade.leaks()).toEqual([]);
    expect((await site.status()).version).not.toBe('0.2.1');
    expect(await files()).toBe(filesBefore);
    await expectTotalsKept();

    await talk(net, [HUB_HOST[6], INTERNET[6]]);
    const uplink = await watchUplink(net);
    await site.configure(withKeyFile({ dns: HUB_DNS }));
    await site.reload();
    expect(await site.servers()).toEqual([HUB_DNS]);
    for (const rewrite of [
      'cat lease > /etc/resolv.conf',
      'cp lease /etc/new; mv /etc/new /etc/resolv.conf',
    ]) {
      await until(
        async () => (await site.sh('systemctl is-active ipcomp-dns@site || true')) === 'inactive\n',
      );
      await site.sh(`echo nameserver ${ROUTER_DNS} > lease; ${rewrite}`);
      await until(async () => (await site.servers())?.join() === HUB_DNS, rewrite);
    }
    await site.restartedBy('dpkg --install new.deb');
    expect(await site.sh('getent ahostsv4 intranet.example.org')).toContain(INSIDE_ANSWER);
    await site.sh(`systemctl stop ${UNIT}; sleep 0.3`);
    expect(await isBlocked(net)).toBe(true);
    await expectTotalsKept();
    expect(await site.servers()).toEqual([HUB_DNS]);
    expect(await uplink.leaks()).toEqual([]);

    // The gateway is slow to start, so for a while the network is up without it.
    lab.file('site/etc/systemd/network/uplink.network', UPLINK);
    await site.sh(`systemctl enable systemd-networkd; cd /etc/systemd/system; mkdir ${UNIT}.service.d
      printf '[Service]\\nExecStartPre=sleep 2\\n' > ${UNIT}.service.d/slow.conf`);
    await site.powerOff();
    await a.sh('ip link set eth0 down; ip address flush dev eth0');
    await a.ipcomp('down');
    expect(await isBlocked(net)).toBe(false);
    await site.powerOn();
    await Promise.all([reaches(a), reaches(net.lan)]);
    expect(await uplink.leaks()).toEqual([]);
    expect((await site.status()).problems).toEqual([]);

    await site.sh(`rm -r /etc/systemd/system/${UNIT}.service.d; systemctl daemon-reload; ipcomp down`);
    // A unit that systemd means to restart is "activating", never "inactive".
    await until(
      async () => (await site.sh(`systemctl is-active ${UNIT} || true`)) === 'inactive\n',
      'the unit to stay down',
    );
    expect(await isBlocked(net)).toBe(false);
    expect(await site.servers()).toEqual([ROUTER_DNS]);
    expect(await uplink.leaks()).not.toEqual([]);
    await site.sh(`systemctl start ${UNIT}; ip link show ipcomp0 up | grep -q UP`);
    await reaches(a);
    expect(await site.servers()).toEqual([HUB_DNS]);

    // This one stands for a gateway in a container.
    const other = await a.gateway(
      siteConfig('a', {
        interface: { name: 'other', listen_port: 10109, addresses: [] },
        metrics: { listen: false },
      }),
    );
    await site.sh('test -f /usr/share/doc/ipcomp-gateway/CHANGELOG.md; apt-get remove --yes ipcomp-gateway');
    expect(await isBlocked(net)).toBe(false);
    expect(await site.servers()).toEqual([ROUTER_DNS]);
    expect(await a.sh('ip rule; ip -6 rule; nft list ruleset')).not.toContain('ipcomp0');
    expect(other.process.code).toBeUndefined();
  },
  PATIENCE_MS,
);

test(
  "the service gives interface.dns to systemd-resolved, spares an administrator's own, and is ready only once it has a late address",
  async () => {
    await makeImages();
    const net = await branch();
    await bothPackages(net);
    const site = await packagedSite(net, 'ipcomp-*.deb');
    net.lab.file('site/etc/systemd/network/uplink.network', UPLINK);
    await site.sh(`apt-get install --yes --no-install-recommends dbus systemd-resolved
      systemctl start dbus systemd-networkd; systemctl restart systemd-resolved`);
    await net.b.gateway(hubConfig());
    const config = (dns) => ({
      ...siteOf({ endpoint: HUB_NAME, allowed_ips: HUB_NETWORKS }, { dns }),
      metrics: { listen: '10.1.0.9:10108' },
    });
    const servers = async () => (await site.sh('resolvectl dns ipcomp0')).split(':')[1].trim();
    await site.configure(config(HUB_DNS));
    await expect(site.sh(`systemctl start ${UNIT}`)).rejects.toThrow('failed');
    await until(async () => (await site.sh(`journalctl -u ${UNIT}`)).includes('cannot serve metrics'));
    await net.a.sh('ip address add 10.1.0.9/24 dev lan');
    // The next start gets a SIGHUP before Node can catch one.
    await site.sh(`until systemctl kill --kill-whom=main --signal=HUP ${UNIT} 2> /dev/null; do :; done`);
    await until(async () => (await site.sh(`systemctl is-active ${UNIT} || true`)) === 'active\n');
    await reaches(net.a);
    expect(await servers()).toBe(HUB_DNS);
    expect(await site.sh('getent ahostsv4 intranet.example.org')).toContain(INSIDE_ANSWER);

    await site.configure(config(undefined));
    await site.reload();
    expect(await servers()).toBe('');
    await site.sh('resolvectl dns ipcomp0 10.9.0.54');
    await site.reload();
    expect(await servers()).toBe('10.9.0.54');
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
    expect(await build({ a }, '--arch arm64')).toContain('depends on nodejs 20');
    await a.sh(`cp -a ${IMAGES}/arm64/root guest; dpkg-deb -x *.deb package; cp -a package/usr guest
    install ${a.lab.file('init', IN_THE_GUEST)} guest; cd guest; find . | cpio --quiet -o -H newc > ../initrd`);
    const flags = `-M virt -cpu cortex-a72 -smp 2 -m 1500 -nographic -nic none -no-reboot -kernel ${IMAGES}/arm64/kernel -initrd initrd`;
    const guest = a.spawn('qemu-system-aarch64', [...flags.split(' '), '-append', 'loglevel=5 panic=-1']);
    await guest.says('Power down', { timeoutMs: 300_000 });
    expect(guest.stdout).toMatch(/ 0% packet loss[^]*^aarch64 \{/m);
    const {
      peers: [peer],
      ...status
    } = JSON.parse(/^aarch64 (.*)/m.exec(guest.stdout)[1]);
    expect(status.deflate_library).toBe('libdeflate');
    expect(peer.encryption.active).toBe(true);
    expect(peer.rx.ratio).toBeGreaterThan(2);
  },
  PATIENCE_MS,
);
