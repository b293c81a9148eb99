// Follows docs/from-wireguard.md on a hub and two clients that wg-quick set up with wireguard-go.
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished } from 'vitest';
import { testWith } from '../support/interop.js';
import { CLI, Lab, until } from '../support/lab.js';
import { blocksOf } from '../support/manual.js';

const PAGE = 'from-wireguard.md';
const PING_SECONDS = 0.05;
const MAX_LOSS_SECONDS = 2;

/** Stand-ins for the package and systemd. The test decides when a site's five minutes are over. */
const COMMANDS = {
  ipcomp: `exec '${process.execPath}' '${CLI}' "$@"`,
  chown: '',
  sleep:
    'case $1 in 300) until rm /run/late; do /bin/sleep 0.1; done;; 5) /bin/sleep 0.3;; *) /bin/sleep $1;; esac',
  'systemd-run': 'shift 2; setsid "$@" > /run/move.log 2>&1 & echo $! > /run/move.pid',
  systemctl: `case "$*" in
    start\\ ipcomp@* | enable\\ --now\\ ipcomp@*)
      : > /run/gateway.log
      setsid ipcomp run -c "$HOME/ipcomp/$(echo "$*" | cut -d@ -f2).yaml" > /run/gateway.log 2>&1 &
      echo $! > /run/gateway.pid
      until grep -q 'the gateway is up' /run/gateway.log; do kill -0 $! || exit 1; sleep 0.05; done;;
    'stop move') kill -- -$(cat /run/move.pid); rm /run/move.pid;;
    'restart wg-quick@wg0') wg-quick down wg0; wg-quick up wg0;;
    'reload wg-quick@wg0') wg-quick strip wg0 | wg syncconf wg0 /dev/stdin;;
  esac`,
};

/** A host whose folders of /etc are in its `home`. */
async function machine(lab, router, name, network) {
  const host = await lab.host();
  const home = `${lab.folder}/${name}`;
  await lab.link([host, 'eth0', `${network}.1/24`], [router, name, `${network}.254/24`]);
  await host.sh(`mkdir -p ${home}/ipcomp ${home}/wireguard; mount --bind ${home}/wireguard /etc/wireguard
    mount -t tmpfs none /run; mount -t tmpfs none /var/lib
    ip route add default via ${network}.254
    umask 077; wg genkey | tee ${home}/private | wg pubkey > ${home}/public`);
  const sh = (script) =>
    host.sh(
      `export HOME=${home} PATH=${lab.folder}/bin:$PATH; ${script.replaceAll('/etc/ipcomp', `${home}/ipcomp`)}`,
    );
  const [privateKey, publicKey] = ['private', 'public'].map((file) =>
    readFileSync(`${home}/${file}`, 'utf8').trim(),
  );
  // These processes are not the lab's children. wireguard-go ends with its device.
  onTestFinished(() =>
    host.run('bash', [
      '-c',
      'kill -9 -- -$(cat /run/move.pid); kill -9 $(cat /run/gateway.pid); ip link del wg0',
    ]),
  );
  const start = (text) => {
    writeFileSync(`${home}/wireguard/wg0.conf`, `[Interface]\nPrivateKey = ${privateKey}\n${text}`, {
      mode: 0o600,
    });
    return sh('wg-quick up wg0');
  };
  return { name, host, home, sh, publicKey, start };
}

/** Starts to ping. The result stops, and gives the seconds' worth of pings that were lost. */
function watch({ host }, ...args) {
  const ping = host.spawn('ping', ['-nDO', '-i', String(PING_SECONDS), ...args]);
  const answers = () =>
    [...ping.stdout.matchAll(/^\[([\d.]+)\] \d+ bytes from/gm)].map(([, at]) => Number(at));
  const began = Date.now() / 1000;
  return async () => {
    const ended = Date.now() / 1000;
    await until(() => answers().at(-1) > ended, `an answer to ping ${args.join(' ')}`, 5000);
    await ping.stop();
    const gaps = answers().map((at, i, all) => at - (all[i - 1] ?? began));
    return gaps.filter((gap) => gap > 1.9 * PING_SECONDS).reduce((sum, gap) => sum + gap - PING_SECONDS, 0);
  };
}

testWith(
  'wireguard-go',
  'wg-quick',
  'nft',
  'ping',
)('a WireGuard hub moves over one site at a time, and a site that is not confirmed goes back', async () => {
  const lab = new Lab();
  onTestFinished(() => lab.close());
  mkdirSync(`${lab.folder}/bin`);
  for (const [name, script] of Object.entries(COMMANDS))
    writeFileSync(`${lab.folder}/bin/${name}`, `#!/bin/bash\n${script}\n`, { mode: 0o755 });
  const router = await lab.host();
  const [hub, vessel, truck] = await Promise.all([
    machine(lab, router, 'hub', '192.0.2'),
    machine(lab, router, 'vessel', '198.51.100'),
    machine(lab, router, 'truck', '203.0.113'),
  ]);
  const entry = ({ name, publicKey }, allowed) =>
    `### Client ${name}\n[Peer]\nPublicKey = ${publicKey}\nAllowedIPs = ${allowed}\n\n`;
  const toHub = (allowed) => `${entry(hub, allowed)}Endpoint = 192.0.2.1:51820\nPersistentKeepalive = 25\n`;
  await hub.start(
    `Address = 10.8.0.1/24, fd00:8::1/64\nListenPort = 51820\n\n${entry(vessel, '10.8.0.2/32, fd00:8::2/128, 10.2.0.0/24')}${entry(truck, '10.8.0.3/32')}`,
  );
  await Promise.all([
    hub.sh('ip address add 10.1.0.1/32 dev lo'),
    vessel.sh('ip address add 10.2.0.1/32 dev lo'),
    vessel.start(`Address = 10.8.0.2/24, fd00:8::2/64\n${toHub('10.8.0.0/24, fd00:8::/64')}`),
    truck.start(`Address = 10.8.0.3/32\n${toHub('0.0.0.0/0')}`),
  ]);
  const answers = (address) => hub.sh(`ping -c1 -i0.1 -w5 ${address}`);
  await Promise.all(['10.8.0.2', '10.8.0.3'].map(answers));
  for (const { sh } of [hub, vessel, truck]) await sh('sysctl net.ipv4.conf.all.rp_filter=1');

  await router.sh(`nft 'add table ip watch; add chain ip watch seen { type filter hook prerouting priority 0; }
    add rule ip watch seen ip saddr 203.0.113.1 ip daddr 10.1.0.1 counter'`);

  const [[, prepare]] = blocksOf(PAGE, 'Prepare', 'sh');
  const [[, atHub], [, atSite]] = blocksOf(PAGE, 'Move one site', 'sh');
  const [[, confirm]] = blocksOf(PAGE, 'Confirm', 'sh');
  const forSite = (site, script) =>
    site === vessel
      ? script.replace('10.2.0.0/24', '$& fd00:8::2')
      : script.replaceAll('vessel', 'truck').replaceAll('10.8.0.2', '10.8.0.3').replace(' 10.2.0.0/24', '');
  const copy = ({ name, home }) => hub.sh(`cp -p /etc/ipcomp/${name}.* ${home}/ipcomp/`);
  const has = async ({ host }, device) => (await host.run('ip', ['link', 'show', device])).code === 0;
  const move = async (site) => {
    await Promise.all([
      hub.sh(forSite(site, atHub).replace('-w600', '-w15')),
      site.sh(forSite(site, atSite)),
    ]);
    await until(async () => !(await has(site, 'wg0')) && !(await site.sh('ip -6 rule')).includes('32001'));
  };
  const finish = async (site) => {
    await site.sh(forSite(site, confirm));
    await hub.sh(
      `sed -i '/Client ${site.name}/,/^$/d' /etc/wireguard/wg0.conf; systemctl reload wg-quick@wg0`,
    );
  };

  const losses = { truck: watch(truck, '10.1.0.1'), early: watch(hub, '10.2.0.1') };
  await hub.sh(prepare);
  await hub.sh(
    `cd /etc/ipcomp; ipcomp init --from-wg ${truck.home}/wireguard/wg0.conf --add-to hub.yaml --force`,
  );

  // A wrong key leaves the site on WireGuard.
  await copy(vessel);
  await vessel.sh(`wg genpsk > /etc/ipcomp/vessel.key; ${atSite}`);
  await until(async () => (await vessel.sh('cat /run/move.log')).includes('interface: wg0'));
  const early = await losses.early();

  // One that nobody confirms goes back to it.
  await copy(vessel);
  await move(vessel);
  await vessel.sh('touch /run/late');
  await until(async () => (await has(vessel, 'wg0')) && !(await has(vessel, 'ipcomp0')));
  await hub.sh('sh /etc/wireguard/keep');
  await Promise.all(['10.8.0.2', '10.2.0.1'].map(answers));

  const [toLan, fromVessel] = [watch(hub, '10.2.0.1'), watch(vessel, 'fd00:8::1')];
  await move(vessel);
  await finish(vessel);
  await copy(truck);
  await move(truck);
  await finish(truck);
  await hub.sh('wg-quick down wg0');

  const [lan, ipv6, full] = await Promise.all([toLan(), fromVessel(), losses.truck()]);
  expect(await router.sh('nft list table ip watch'), 'in the clear').toContain('counter packets 0 ');
  console.log('seconds lost:', { early, lan, ipv6, full });
  expect(Math.max(early + lan, early + ipv6, full)).toBeLessThan(MAX_LOSS_SECONDS);
});
