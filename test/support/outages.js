// What a site lives through, with a look at its uplink after each.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import {
  HUB_HOST,
  INTERNET,
  chatter,
  hubConfig,
  neighboursWork,
  problem,
  reaches,
  session,
  watchUplink,
} from './branch.js';
import { OUTER } from './sites.js';

/** Long enough for some hundreds of packets to be tried. */
const DWELL_MS = 250;
const DHCP_ROUTES = ['10.9.0.0/17', '10.9.0.1', '0.0.0.0/1', '203.0.113.192/26'];
const RA_ROUTES = ['fd00:9::/64', '2000::/3'];

/** `covered` is a filter for tcpdump, if the tunnel does not take everything. `alsoCheck` runs while it is up. */
export async function liveThroughOutages(net, config, { covered, alsoCheck } = {}) {
  const { a, b, lan, lab } = net;
  const sessions = [await session(net), await session(net, 6)];
  const targets = [...Object.values(HUB_HOST), ...Object.values(INTERNET), OUTER[4].to];
  await Promise.all([a, lan].map((host) => chatter(host, targets)));

  const file = lab.file('boot.yaml', JSON.stringify(config));
  expect(await a.ipcomp('block', '-c', file)).toMatchObject({
    code: 0,
    stderr: expect.not.stringContaining('ipcomp:'),
  });
  await sleep(DWELL_MS);
  const uplink = await watchUplink(net, covered);
  const after = async (event, action) => {
    await action();
    await sleep(DWELL_MS);
    for (const check of sessions) await check();
    await neighboursWork(net);
    expect(await uplink.leaks(), event).toEqual([]);
  };
  const carries = async () => {
    await Promise.all([reaches(a), reaches(lan)]);
    await alsoCheck?.();
  };
  const routes = (verb) =>
    a.sh(
      [
        ...DHCP_ROUTES.map((prefix) => `ip route ${verb} ${prefix} via 192.0.2.254`),
        ...RA_ROUTES.map((prefix) => `ip route ${verb} ${prefix} via 2001:db8:a::fe proto ra`),
      ].join('\n'),
    );

  const renew = () =>
    a.sh(`ip -4 address flush dev eth0; ip -6 route flush proto ra; sleep 0.2
      ip address add 192.0.2.1/24 dev eth0; ip address add 192.168.1.2/24 dev eth0; ip route add default via 192.0.2.254`);

  let site, hub;
  await after('a boot', () => {});
  await after('a start with the hub away', async () => (site = await a.gateway(config)));
  await after('the hub comes', async () => (hub = await b.gateway(hubConfig())) && carries());
  await after('a reload', () => site.reload({ ...config, log_level: 'debug' }));
  await after('new routes', () => routes('add').then(carries));
  await problem(site, 'route_ignored');
  await after('a new lease', () =>
    renew()
      .then(() => routes('add'))
      .then(carries),
  );
  await after('a flush', () => a.sh('nft flush ruleset'));
  await after('the device down', () => a.sh('ip link set ipcomp0 down').then(() => routes('del')));
  await after('the device up', () => a.sh('ip link set ipcomp0 up').then(carries));
  await after('a stop', () => site.process.stop());
  await after('a new lease with no gateway', renew);
  await after('a restart', () => site.start().then(carries));
  await after('the hub goes', () => hub.process.stop('SIGKILL'));
  await after('a kill', () => site.process.stop('SIGKILL'));
  await after('new routes with no gateway', () => routes('add'));
  await after('a flush with no gateway', () => a.sh('nft flush ruleset'));
  await after('a start after all that', () => Promise.all([site.start(), hub.start()]).then(carries));
  return site;
}
