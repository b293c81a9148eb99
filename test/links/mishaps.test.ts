// Links where two things happen together: a fade and a reload, a restart and a dead link, three links at once.
import { expect, test } from 'vitest';
import { noise } from '../support/data.js';
import { tcp } from '../support/packets.js';
import { BULK, inUse, ping, setLoss, vessel } from './support.js';

const lteIsDead = (net) => setLoss(net.lte, 1);
const secondsUntil = (net, isDone, most) => {
  let seconds = 0;
  for (; seconds < most && !isDone(); seconds++) net.wait(1000).wire.length = 0;
  return seconds;
};
const renumber = ({ nat }) => ((nat.address = '192.0.2.99'), nat.mappings.clear());
const KINDS = {
  'no links': () => [vessel({ site: { links: undefined } }), 'lte'],
  'the last link that is up': () => [vessel({ before: lteIsDead }), 'satellite'],
};

test.each(Object.keys(KINDS))('the hub follows an idle site to a new address, with %s', (kind) => {
  const [net, name] = KINDS[kind]();
  ping(net, 5000);
  renumber(net.wait(5000)[name]);
  const seconds = secondsUntil(net, () => net.b.peer.path.route.remote[3] === 99, 4000);
  expect(seconds).toBeLessThan(60);
});

test.each(Object.keys(KINDS))('the hub follows a busy site to a new address, with %s', (kind) => {
  const [net, name] = KINDS[kind]();
  const { longestGapMs } = ping(net, 30_000, { each: (at) => at === 5030 && renumber(net[name]) });
  expect(longestGapMs).toBeLessThan(3000);
});

function withWifi() {
  const net = vessel();
  net.wifi = net.a.uplinks.wlan0 = new net.lte.constructor('100.66.0.2', '192.0.2.30', 20, 2e7, 200);
  const { fate } = net;
  net.fate = (packet) =>
    [packet.source.address, packet.remote.join('.')].includes(net.wifi.nat.address)
      ? net.wifi.carry(net, packet)
      : fate(packet);
  net.a.change({ links: [{ name: 'wifi', device: 'wlan0' }, ...net.a.entries.peers[0].links] });
  return net.wait(20_000);
}

test('of three links, one that was lossy on standby is tried soon once it is wanted', () => {
  const net = withWifi();
  const lte = net.a.peer.links.all[1];
  lteIsDead(net);
  secondsUntil(net, () => lte.isDown, 2000);
  setLoss(net.lte, 0.25);
  secondsUntil(net, () => lte.heartbeat.isLossy, 2000);
  setLoss(net.lte, 0);
  setLoss(net.wifi, 1);
  ping(net, 5000);
  expect(inUse(net.a)).toBe('satellite');
  const seconds = secondsUntil(net, () => inUse(net.a) === 'lte', 2000);
  expect(seconds).toBeLessThan(30);
});

test.each([8000])("the site's new limits outlast an upward fade of %i ms", (ms) => {
  const net = vessel({ before: lteIsDead });
  const [lte, satellite] = net.a.entries.peers[0].links;
  const download = (at) => at % 200 === 0 && net.b.send(BULK);
  ping(net, 5000, { each: download });
  setLoss(net.satellite, 1, 0);
  net.a.change({ links: [lte, { ...satellite, only: ['udp/7'] }] });
  ping(net, ms, { each: download });
  setLoss(net.satellite, 0);
  ping(net, 10_000, { each: download });
  const before = net.satellite.bytes.hub;
  ping(net, 60_000, { each: download });
  expect(net.satellite.bytes.hub - before).toBeLessThan(60_000);
});

test.each([8000])("the hub keeps the site's limits through a downward fade of %i ms", (ms) => {
  const net = vessel({ before: lteIsDead, satellite: { only: ['udp/7'] } });
  ping(net, 5000);
  setLoss(net.satellite, 0, 1);
  net.b.change({ only: ['udp'] });
  ping(net, ms);
  setLoss(net.satellite, 0);
  const before = net.satellite.bytes.hub;
  ping(net, 60_000, { each: (at) => at % 200 === 0 && net.b.send(BULK) });
  expect(net.satellite.bytes.hub - before).toBeLessThan(60_000);
});

test("LTE's MTU probes do not cross the satellite", () => {
  const net = vessel({ satellite: { only: ['udp/7'] } });
  let large = 0;
  const { carry } = net.satellite;
  net.satellite.carry = (_, packet) => (
    (large += packet.bytes.length > 1000),
    carry.call(net.satellite, net, packet)
  );
  ping(net, 20_000, {
    each: (at) => (at === 5000 && lteIsDead(net), at % 50 === 0 && net.a.send(tcp(noise(1300)))),
  });
  expect(large).toBe(0);
});

test('a flow of 4 Mbit/s loses nothing on its way back from a quick satellite', () => {
  const net = vessel({
    before: (net) => (lteIsDead(net), Object.assign(net.satellite.down, { rate: 2e7, bufferBytes: 1e6 })),
  });
  setLoss(net.lte, 0);
  ping(net, 25_000, { each: () => net.b.send(BULK, BULK, BULK, BULK) });
  expect(inUse(net.b)).toBe('lte');
  expect(net.b.drops).toEqual([]);
});

test('a hub that is away for 3 s does not put traffic on the satellite for long', () => {
  const net = vessel();
  let ms = 0;
  const each = (at) => {
    if (at === 2000) {
      net.b.worker.io.stop();
      net.b.worker.stopped = true;
    }
    if (at === 5000) net.b.start();
    if (at > 5000 && inUse(net.a) === 'satellite') ms += 10;
  };
  ping(net, 40_000, { each });
  expect(ms).toBeLessThan(3000);
});

test.each(['dead', 'missing'])('only holds when the site restarts with LTE %s', (how) => {
  const net = vessel({ satellite: { only: ['udp/7'] } });
  if (how === 'dead') lteIsDead(net);
  else net.lte.isUp = false;
  let large = 0;
  const { carry } = net.satellite;
  net.satellite.carry = (_, packet) => (
    (large += packet.bytes.length > 1000),
    carry.call(net.satellite, net, packet)
  );
  net.a.start();
  ping(net, 20_000, { each: () => net.b.send(BULK) });
  expect(large).toBe(0);
});

test('a standby that is dead downward costs under 1 MB in 30 days', () => {
  const net = vessel();
  setLoss(net.satellite, 0, 1);
  net.tickMs = 60_000;
  const before = net.wait(3_600_000).satellite.bytes.hub;
  expect((net.wait(3 * 3_600_000).satellite.bytes.hub - before) * 240).toBeLessThan(1e6);
});

test.each([1, 2])('three links settle after reloads, restarts and faults, seed %i', (seed) => {
  const net = withWifi();
  const all = net.a.entries.peers[0].links;
  const uplinks = [net.wifi, net.lte, net.satellite];
  let state = seed * 7919;
  const pick = (n) => (state = (state * 48271) % 2147483647) % n;
  const history = [];
  const guard = () => {
    for (const {
      worker: { io },
    } of [net.a, net.b]) {
      let [at, count] = [0, 0];
      io.fireTimer = () => {
        count = at === net.now ? count + 1 : 0;
        at = net.now;
        if (count > 1000) throw new Error(`a timer spins after ${history.slice(-6)}`);
        Object.getPrototypeOf(io).fireTimer.call(io);
      };
    }
  };
  for (let i = 0; i < 60; i++) {
    const what = pick(7);
    history.push(what);
    if (what === 0) net.a.start();
    else if (what === 1) net.b.start();
    else if (what === 2) uplinks[pick(3)].isUp = pick(3) > 0;
    else if (what < 5) setLoss(uplinks[pick(3)], pick(3) / 2, pick(3) / 2);
    else {
      const [rest, links] = [[...all], []];
      for (let n = pick(4); n > 0; n--) links.push(...rest.splice(pick(rest.length), 1));
      net.a.change({ links: links.length > 0 ? links : undefined });
    }
    guard();
    ping(net, [10, 300, 2000, 8000][pick(4)]);
  }
  for (const each of uplinks) setLoss(Object.assign(each, { isUp: true }), 0);
  net.a.change({ links: all });
  ping(net, 60_000);
  expect([inUse(net.a), inUse(net.b), ping(net, 3000).lost]).toEqual(['wifi', 'wifi', 0]);
});

test('LTE is taken up again though its pings keep a dead NAT mapping alive', () => {
  const net = vessel();
  for (let round = 0; round < 8; round++) {
    lteIsDead(net);
    net.wait(1_200_000 + 37_000 * round).forget();
    expect(inUse(net.a)).toBe('satellite');
    net.lte.nat.address = `192.0.2.${30 + round}`;
    setLoss(net.lte, 0);
    expect(secondsUntil(net, () => inUse(net.a) === 'lte', 300)).toBeLessThan(45);
  }
});
