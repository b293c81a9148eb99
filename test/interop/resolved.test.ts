// Beside a real systemd-resolved, which asks a network's name server by a socket that is bound to that network's device.
import { existsSync } from 'node:fs';
import { expect } from 'vitest';
import { HUB_DNS, HUB_NAME, INSIDE_ANSWER, ROUTER_DNS, branch, problem, siteOf } from '../support/branch.js';
import { testWith } from '../support/interop.js';
import { ROOT, until } from '../support/lab.js';
import { liveThroughOutages } from '../support/outages.js';
import { OUTER } from '../support/sites.js';

/** `.ci/run` unpacks Debian's package here. */
const PACKAGE = `${ROOT}.cache/resolved`;
const withTools = testWith('nft', 'socat', 'tcpdump', 'ping', 'dbus-daemon');
const test = existsSync(PACKAGE) || process.env.CI ? withTools : withTools.skip;

const BUS = `<busconfig><listen>unix:path=/run/dbus/system_bus_socket</listen><policy context="default">
  <allow user="*"/><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/></policy></busconfig>`;

async function branchWithResolved() {
  const net = await branch();
  const { a, lab } = net;
  await a.sh(`mount -t tmpfs none /run; mkdir -p /run/dbus /run/systemd
    mount -t tmpfs none /usr/local/bin; ln -s ${PACKAGE}/usr/bin/resolvectl /usr/local/bin
    for file in passwd group; do grep -v ^systemd-resolve: /etc/$file > $file; mount --bind $file /etc/$file; done
    echo systemd-resolve:x:4053:4053::/:/bin/false >> passwd; echo systemd-resolve:x:4053: >> group
    mount -t sysfs -o ro sysfs /sys; echo nameserver 127.0.0.53 > /etc/resolv.conf`);
  await a.spawn('dbus-daemon', ['--config-file', lab.file('bus.conf', BUS), '--print-address']).says('unix:');
  a.spawn(`${PACKAGE}/lib/systemd/systemd-resolved`);
  await until(
    async () => (await a.run('resolvectl', ['dns', 'eth0', ROUTER_DNS, '2001:db8:a::fe'])).code === 0,
  );
  await a.sh('resolvectl llmnr eth0 no');
  await until(async () => (await lookUp(a)).includes(OUTER[4].to));
  return net;
}

let count = 0;
const lookUp = async (host) =>
  (await host.run('timeout', ['3', 'getent', 'ahostsv4', `name-${count++}.example`])).stdout;

test('with interface.dns, names resolve through the hub and never by the uplink, until "down"', async () => {
  const net = await branchWithResolved();
  const { a } = net;
  await a.sh(`resolvectl dns eth0 ${ROUTER_DNS} ${HUB_DNS} 2001:db8:a::fe`); // a network may hand out the same server
  const before = await a.sh('resolvectl dns; resolvectl domain; cat /etc/resolv.conf');
  const config = siteOf({ endpoint: HUB_NAME, allowed_ips: ['0.0.0.0/0'] }, { dns: [HUB_DNS] });
  const alsoCheck = () =>
    until(async () => (await lookUp(a)).includes(INSIDE_ANSWER), 'an answer from the hub');
  const site = await liveThroughOutages(net, config, { alsoCheck });
  expect((await site.status()).problems.map(({ kind }) => kind)).toEqual(['route_ignored']);

  await site.reload(siteOf({ allowed_ips: ['0.0.0.0/0'] }));
  expect((await problem(site, 'dns_blocked')).cause).toContain(ROUTER_DNS);
  expect(await a.sh('resolvectl dns ipcomp0')).not.toContain(HUB_DNS);

  expect((await a.ipcomp('down')).code).toBe(0);
  expect(await a.sh('resolvectl dns; resolvectl domain; cat /etc/resolv.conf')).toBe(before);
  await until(async () => (await lookUp(a)).includes(OUTER[4].to));
});
