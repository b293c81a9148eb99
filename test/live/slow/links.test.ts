// A site with LTE and a satellite link, under strict rp_filter. Each test has a lab, and they mostly wait, so all run at once.
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect } from 'vitest';
import { chatter } from '../../support/branch.js';
import { noise } from '../../support/data.js';
import { encrypted } from '../../support/encryption.js';
import { Lab, until } from '../../support/lab.js';
import { test } from '../../support/live.js';
import { bytesOf, payloadOf, protocolOf, udp } from '../../support/packets.js';
import { RELEASES, cliOf, hasReleases } from '../../support/releases.js';
import { INNER, sites, startGateways } from '../../support/sites.js';
import {
  HUB,
  PUBLIC_DNS,
  Pinger,
  SECOND_HUB,
  addHubUplink,
  allUp,
  connection,
  isByLte,
  isBySatellite,
  startVessel,
  uses,
  vessel,
} from '../../support/vessel.js';

const FULL_TUNNEL = { allowed_ips: ['0.0.0.0/0'] };
/** For both ends of a veth pair. Without ARP, a device sends to its own hardware address. */
const MODEM = 'address 02:00:00:00:00:01 arp off';
const ELSEWHERE = ['198.19.0.1', HUB, PUBLIC_DNS];

/** Tests that run at once each have their own `onTestFinished`. */
function newLab({ onTestFinished }) {
  const lab = new Lab();
  onTestFinished(() => lab.close());
  return lab;
}

const newVessel = (context) => vessel(newLab(context));

const isFromSite = (packet) => packet[12] === 192;
const isTo = (packet, address) => packet.subarray(16, 20).equals(bytesOf(address));

/** Checks that all that the site has sent by each uplink was a datagram for the hub, from that uplink's address. */
async function sentOnlyDatagrams(...uplinks) {
  for (const uplink of uplinks) {
    const sent = (await uplink.take()).filter((packet) => packet[0] >> 4 === 6 || isFromSite(packet));
    const isOurs = (packet) =>
      protocolOf(packet) === 17 &&
      packet.subarray(12, 16).equals(bytesOf(uplink.address)) &&
      isTo(packet, HUB) &&
      payloadOf(packet).readUInt16BE(2) === 10108 &&
      !packet.includes('a-secret');
    expect(sent.length, uplink.name).toBeGreaterThan(0);
    expect(sent.flatMap((each) => (isOurs(each) ? [] : [each.toString('hex', 0, 48)])).slice(0, 5)).toEqual(
      [],
    );
  }
}

/** Returns how long after the fault an answer came by the satellite. */
async function failOver(pinger, fault) {
  await fault();
  const began = Date.now();
  return (await pinger.answer(began, isBySatellite)).at - began;
}

async function comeBack(pinger, repair) {
  await repair();
  const began = Date.now();
  expect((await pinger.answer(began, isByLte)).at - began).toBeLessThan(30_000);
  expect(await pinger.lostSince(began)).toBe(0);
}

describe.concurrent('a site with two links', () => {
  test('leaves LTE when it dies in silence, and comes back', async (context) => {
    const net = await startVessel(await newVessel(context), { site: FULL_TUNNEL, peer: { history: 'full' } });
    await allUp(net.atSite);
    const [pinger, isAlive] = [new Pinger(net.site), await connection(net)];
    for (const ways of [['up'], ['down'], ['up', 'down']]) {
      await pinger.answer(Date.now() + 1000, isByLte);
      expect(await failOver(pinger, () => net.lte.cut(...ways)), ways.join()).toBeLessThan(3000);
      await isAlive();
      expect((await net.atHub.peer()).link).toBe('satellite');
      await comeBack(pinger, () => net.lte.mend());
      await isAlive();
    }
    await sentOnlyDatagrams(net.lte, net.satellite);
  });

  test('follows a modem that appears late, goes down, and is plugged in again', async (context) => {
    const net = await newVessel(context);
    const { lte, site } = net;
    await lte.unplug();
    await startVessel(net, { site: FULL_TUNNEL });
    await Promise.all([lte.take(), net.satellite.take()]);
    const pinger = new Pinger(site);
    await pinger.answer(Date.now(), isBySatellite);
    expect((await net.atSite.get('/healthz')).status).toBe(200);
    expect(net.atSite.log).toContain('by wwan0 (the device is missing)');
    const isAlive = await connection(net);
    await chatter(site, ELSEWHERE.slice(0, 1));
    await comeBack(pinger, () => lte.plugIn());

    for (const [fault, repair] of [
      [() => lte.setDown(), () => lte.setUp()],
      [() => lte.unplug(), () => lte.plugIn()],
    ]) {
      await pinger.answer(Date.now() + 1000, isByLte);
      // The satellite's round trip, and the wait for the next ping. To notice silence would take over 2 s.
      expect(await failOver(pinger, fault)).toBeLessThan(1200);
      await isAlive();
      await comeBack(pinger, repair);
    }
    expect(net.atSite.log).not.toMatch(/restored the|kernel refuses/);

    // The kill switch also covers a device that appears while no gateway runs.
    await lte.unplug();
    await net.atSite.process.stop('SIGKILL');
    await lte.plugIn();
    await chatter(site, ELSEWHERE);
    for (const { device } of [lte, net.satellite])
      expect((await site.run('ping', ['-c1', '-W1', '-I', device, PUBLIC_DNS])).code).not.toBe(0);
    await sentOnlyDatagrams(net.lte, net.satellite);
  });

  test('keeps the satellite for what `only` lists, across a restart of either end', async (context) => {
    const net = await startVessel(await newVessel(context), { satellite: { only: ['tcp/22'] } });
    const { site, hub, satellite } = net;
    await allUp(net.atSite);
    const isAlive = await connection(net);
    await net.lte.cut('up', 'down');
    await isAlive();

    const refusesTheRest = async () => {
      await Promise.all([uses(net.atSite, 'satellite'), uses(net.atHub, 'satellite')]);
      await satellite.take();
      for (const [host, to] of [
        [site, INNER[4].to],
        [hub, INNER[4].from],
      ]) {
        // It waits for less than the satellite's round trip. Random bytes would show by their size.
        const size = ['-s', '1000', '-p', noise(16).toString('hex')];
        const { stdout } = await host.run('ping', ['-n', '-c1', '-W0.5', ...size, to]);
        expect(stdout).toMatch(/filtered|prohibited/i);
        await expect(host.call('exchange', to, 80)).rejects.toThrow(/EHOSTUNREACH|ECONNREFUSED/);
        const [from, back] = [to === INNER[4].to ? INNER[4].from : INNER[4].to, to];
        await host.call('inject', [udp(noise(1000), { from, to: back, dport: 9 })]);
      }
      await sleep(500);
      expect((await satellite.take()).filter(({ length }) => length > 300)).toEqual([]);
    };
    const carried = async () =>
      (await Promise.all([net.atSite.peer(), net.atHub.peer()])).map(({ links }) => links[1].inner_bytes);
    await sleep(2000); // for TCP's last acknowledgement, and the next report
    const before = await carried();
    await refusesTheRest();
    await sleep(1000);
    expect(await carried()).toEqual(before);

    for (const gateway of [net.atHub, net.atSite]) {
      await gateway.process.stop();
      await gateway.start();
      await isAlive();
      await refusesTheRest();
    }
  });

  test.skipIf(!process.env.CI && !hasReleases())(
    'fails over against a hub that knows no links',
    async (context) => {
      const hubCli = cliOf(RELEASES.find(({ commit }) => commit === '96eed33'));
      const net = await startVessel(await newVessel(context), { hubCli });
      const pinger = new Pinger(net.site);
      await pinger.answer(Date.now(), isByLte);
      const isAlive = await connection(net);
      await failOver(pinger, () => net.lte.cut('up', 'down'));
      await isAlive();
      await net.lte.mend();
      await pinger.answer(Date.now(), isByLte);
      await isAlive();
    },
  );

  test("finds the hub's name by the satellite, when LTE is dead from the start", async (context) => {
    const net = await newVessel(context);
    await net.router.call('nameServer', PUBLIC_DNS, HUB);
    await net.lte.cut('up', 'down');
    await startVessel(net, { site: { ...FULL_TUNNEL, endpoint: 'hub.example.net' } });
    await new Pinger(net.site).answer(Date.now(), isBySatellite);
  });

  test('is answered by the uplink of the hub that it called', async (context) => {
    const net = await newVessel(context);
    await addHubUplink(net);
    await net.hub.sh('echo 1 > /proc/sys/net/ipv4/conf/all/rp_filter');
    await startVessel(net, { satellite: { endpoint: SECOND_HUB } });
    await allUp(net.atSite);
    const pinger = new Pinger(net.site);
    await pinger.answer(Date.now(), isByLte);
    expect(await failOver(pinger, () => net.router.sh('ip link set hub down'))).toBeLessThan(3000);
  });

  test('needs a route on Ethernet, and none on a point-to-point modem', async (context) => {
    const net = await newVessel(context);
    const { site, satellite, lte } = net;
    await site.sh('ip route delete default dev eth1');
    await startVessel(net);
    const fault = async () => (await net.atSite.peer()).links[1].fault ?? '';
    const isFaulty = (text) => until(async () => (await fault()).includes(text), text);
    await isFaulty('needs a default route');
    await satellite.nat.sh('ip link set site down');
    await isFaulty('no carrier');
    await satellite.nat.sh('ip link set site up');
    await site.sh('ip -4 address flush dev eth1');
    await isFaulty('no IPv4 address');

    await satellite.nat.sh(`ip link set site ${MODEM}`);
    await site.sh(`ip link set eth1 ${MODEM}; ip address add ${satellite.address}/32 dev eth1`);
    await lte.setDown();
    await new Pinger(site).answer(Date.now(), isBySatellite);
  });

  test('needs no route on a point-to-point modem over IPv6 either', async (context) => {
    const net = await sites(newLab(context), { wire: false });
    await net.router.sh(`ip link set to-a ${MODEM}`);
    await net.a.sh(`ip link set eth0 ${MODEM}; ip -6 route delete default`);
    const a = { links: [{ name: 'modem', device: 'eth0' }] };
    await startGateways(net, { outer: 6, peer: encrypted(), a, b: { endpoint: undefined } });
    await new Pinger(net.a).answer();
    await net.ga.process.stop();
    expect(await net.a.sh('ip -6 rule')).not.toMatch(/oif eth0 .*lookup/);
  });

  test('sends its own fragments by the link, though the routes prefer another', async (context) => {
    const net = await newVessel(context);
    const { site, hub, lte, satellite } = net;
    await site.sh(`ip route add default via ${satellite.inside}.1 metric 1`);
    await lte.impair({ mtu: 1300 });
    await startVessel(net);
    await hub.call('sink', 7000);
    await until(
      async () => {
        await site.call('inject', [
          udp(noise(1400), { dport: 7000, flags: 0x4000 }),
          udp(noise(10), { dport: 7000 }),
        ]);
        return (await net.atSite.peer()).mtu < 1280;
      },
      'the narrow path to be found',
      60_000,
    );
    // IPv6 needs 1,280 bytes to cross, so the outer packet is cut.
    const payload = noise(1280 - 48, 'wide');
    await site.call('inject', [udp(payload, { version: 6, dport: 7000 })]);
    await hub.collect('udp7000', 1, (each) => payload.equals(each));
    expect((await net.atSite.peer()).link).toBe('lte');
    await sentOnlyDatagrams(satellite);
  });
});
