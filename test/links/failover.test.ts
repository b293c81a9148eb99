import { describe, expect, test } from 'vitest';
import { noise } from '../support/data.js';
import { udp } from '../support/packets.js';
import { BACK, BULK, inUse, ping, problemsOf, setLoss, statesOf, vessel } from './support.js';

const HOUR_MS = 3_600_000;
const DEATHS = { 'both ways': [1, 1], upward: [1, 0], downward: [0, 1] };
const handshakesOf = ({ peer }) => peer.session.status(0).handshakes;
const switchesOf = ({ log }) => log.filter((line) => line.startsWith('traffic now takes'));

test('the hub learns the links, and traffic takes the first', () => {
  const net = vessel();
  const before = net.satellite.bytes.site;
  expect(ping(net, 20_000).lost).toBe(0);
  expect(net.satellite.bytes.site).toBe(before);
  for (const gateway of [net.a, net.b]) {
    expect(gateway.peer.links.all.map(({ config }) => config.name)).toEqual(['lte', 'satellite']);
    expect(inUse(gateway)).toBe('lte');
    expect(statesOf(gateway)).toEqual(['up', 'up']);
    expect(problemsOf(gateway)).toEqual([]);
  }
  expect(net.a.peer.links.all.map(({ path }) => Math.round(path.rtt.ms / 20) * 20)).toEqual([60, 600]);
});

describe.each(Object.keys(DEATHS))('when LTE dies in silence, %s', (death) => {
  const FLOWS = ['off', 'full'].flatMap((history) =>
    ['a', 'b'].flatMap((from) => [true, false].map((echo) => ({ history, from, echo }))),
  );
  test.each(FLOWS)(
    'a flow from $from, echo $echo, history $history, stalls for under 3 s, and goes back whole',
    ({ history, from, echo }) => {
      const net = vessel({ peer: { history } });
      const flow = { from: net[from], echo };
      ping(net, 5000, flow);
      const [epoch, handshakes] = [net.a.peer.channel.handshake?.epoch, handshakesOf(net.a)];
      const each = (at) => at === 3030 && setLoss(net.lte, ...DEATHS[death]);
      expect(ping(net, 70_000, { ...flow, each }).longestGapMs).toBeLessThan(3000);
      for (const gateway of [net.a, net.b]) {
        expect(inUse(gateway)).toBe('satellite');
        expect(statesOf(gateway)).toEqual(['down', 'up']);
        expect(problemsOf(gateway)).toEqual(['link_down']);
      }

      setLoss(net.lte, 0);
      expect(ping(net, 30_000, flow).lost).toBe(0);
      for (const gateway of [net.a, net.b]) {
        expect(inUse(gateway)).toBe('lte');
        expect(problemsOf(gateway)).toEqual([]);
        expect(switchesOf(gateway)).toHaveLength(2);
      }
      expect(net.a.peer.channel.handshake?.epoch).toBe(epoch);
      expect(handshakesOf(net.a)).toBe(handshakes);
    },
  );

  test.each([0, 13_000, 26_000, 39_000])('an idle site can be reached within 60 s, %i ms on', (ms) => {
    const net = vessel().wait(ms);
    setLoss(net.lte, ...DEATHS[death]);
    expect(ping(net.wait(55_000), 3000, { from: net.b }).lost).toBe(0);
    expect(inUse(net.b)).toBe('satellite');
  });
});

test('a device that goes down is left at once, and taken up again when it is back', () => {
  const net = vessel();
  const each = (at) => {
    if (at !== 2030) return;
    net.lte.isUp = false;
    net.a.worker.coordinator.followHost();
  };
  expect(ping(net, 6000, { from: net.b, each }).longestGapMs).toBeLessThan(600 + 600);
  net.lte.isUp = true;
  expect(ping(net, 15_000).lost).toBe(0);
  expect(inUse(net.b)).toBe('lte');
});

test.each([
  ['missing', (net) => (net.lte.isUp = false)],
  ['dead', (net) => setLoss(net.lte, 1)],
])('a site whose LTE is %s at its start comes up on the satellite', (_, before) => {
  const net = vessel({ before });
  expect(ping(net, 3000).lost).toBe(0);
  expect(inUse(net.b)).toBe('satellite');
  net.lte.isUp = true;
  setLoss(net.lte, 0);
  expect(ping(net, 30_000).lost).toBe(0);
  expect(inUse(net.b)).toBe('lte');
});

test('a busy flow loses nothing on its way back to the quicker link', () => {
  const net = vessel({ before: (net) => setLoss(net.lte, 1) });
  setLoss(net.lte, 0);
  const each = () => net.now % 50 === 0 && net.b.send(udp(noise(1000, net.now), BACK));
  expect(ping(net.forget(), 30_000, { everyMs: 20, each }).lost).toBe(0);
  expect(inUse(net.b)).toBe('lte');
  expect(net.a.drops).toEqual([]);
  expect(net.b.drops).toEqual([]);
});

describe('an unsteady link is not used while a steady one is there', () => {
  test.each([2000, 3000, 5000, 8000])('one that flaps every %i ms', (ms) => {
    const net = vessel();
    ping(net, 300_000, { each: (at) => setLoss(net.lte, Math.floor(at / ms) % 2) });
    expect(switchesOf(net.a)).toHaveLength(1);
    setLoss(net.lte, 0);
    ping(net, 30_000);
    expect(inUse(net.a)).toBe('lte');
  });

  test.each([
    [0.5, 0.5],
    [0.5, 0],
    [0, 0.5],
  ])('one that loses %d upward and %d downward', (up, down) => {
    for (const seed of [1, 2, 3]) {
      const net = vessel({ seed });
      setLoss(net.lte, up, down);
      ping(net, 30_000);
      expect(ping(net, 300_000).lost).toBe(0);
      expect(switchesOf(net.a)).toHaveLength(1);
      setLoss(net.lte, 0);
      ping(net, 30_000);
      expect(inUse(net.a)).toBe('lte');
    }
  });

  test('but it is used if it is all there is', () => {
    const net = vessel();
    setLoss(net.satellite, 1);
    setLoss(net.lte, 0.3);
    ping(net, 60_000);
    const { arrivals } = ping(net, 60_000);
    expect(arrivals.length).toBeGreaterThan(0.4 * 300);
  });
});

describe('there is no switch', () => {
  test.each([1, 2, 3])('at 5% loss, with seed %i', (seed) => {
    const net = vessel({ seed, peer: { history: seed === 1 ? 'off' : 'full' } });
    setLoss(net.lte, 0.05);
    for (const from of [net.a, net.b])
      for (const everyMs of [50, 3000])
        for (const echo of [true, false]) ping(net, 100_000, { from, everyMs, echo });
    expect(switchesOf(net.wait(HOUR_MS).a)).toEqual([]);
  });

  test.each(['a', 'b'].flatMap((from) => ['off', 'full'].map((history) => [from, history])))(
    'when %s floods the link at twice its speed, with history %s',
    (from, history) => {
      const net = vessel({ peer: { history } });
      const packets = Array(10).fill(udp(noise(1300), from === 'b' ? BACK : {}));
      ping(net, 40_000, {
        everyMs: 10_000,
        each: (at) => at % 20_000 < 15_000 && net[from].send(...packets),
      });
      expect(switchesOf(net.a)).toEqual([]);
    },
  );

  test('when the NAT gives the link another port', () => {
    const net = vessel();
    const each = (at) => at === 3130 && net.lte.nat.mappings.clear();
    expect(ping(net, 10_000, { each }).lost).toBe(0);
    expect(switchesOf(net.a)).toEqual([]);
  });
});

test('with rate: auto, ping on the satellite is within 300 ms of idle 5 s after a switch under a download', () => {
  const net = vessel({ lte: { rate: 'auto' }, satellite: { rate: 'auto' } });
  let switchedAt = Infinity;
  const each = (at) => {
    if (at === 8000) setLoss(net.lte, 1);
    if (inUse(net.b) === 'satellite') switchedAt = Math.min(switchedAt, net.now);
    net.b.send(...Array(Math.max(100 - net.b.peer.queue.packets, 0)).fill(BULK));
  };
  const began = net.satellite.bytes.site;
  const settled = ping(net, 40_000, { each }).arrivals.filter(({ sentAt }) => sentAt >= switchedAt + 5000);
  expect(settled.length).toBeGreaterThan(110);
  const times = settled.map(({ at, sentAt }) => at - sentAt);
  expect(times[0]).toBeLessThan(600 + 300);
  expect(times.filter((ms) => ms >= 600 + 300).length / times.length).toBeLessThan(0.1);
  expect(Math.max(...times)).toBeLessThan(600 + 400);
  expect(net.satellite.bytes.site - began).toBeGreaterThan((0.7 * 30 * 256e3) / 8);
});

test('a link on standby costs under 1 MB in 30 days, and its death is listed within an hour', () => {
  const net = vessel();
  const before = net.satellite.bytes.site;
  expect((net.wait(12 * HOUR_MS).satellite.bytes.site - before) * 60).toBeLessThan(0.5e6);
  setLoss(net.satellite, 1);
  net.wait(HOUR_MS / 3);
  for (const gateway of [net.a, net.b])
    expect(gateway.problems).toMatchObject([
      { kind: 'link_down', cause: expect.stringContaining('satellite') },
    ]);
  setLoss(net.satellite, 0);
  expect(problemsOf(net.wait(HOUR_MS / 6).b)).toEqual([]);
  expect(switchesOf(net.a)).toEqual([]);
});

test("each link's totals are within 1% of the bytes on it, at both ends", () => {
  const net = vessel();
  const each = (at) => {
    setLoss(net.lte, Number(at > 20_000 && at < 50_000));
    if (at % 100 === 0) net.b.send(BULK);
  };
  ping(net, 90_000, { each });
  for (const [gateway, end] of [
    [net.a, 'site'],
    [net.b, 'hub'],
  ])
    for (const { config, bytes } of gateway.peer.links.all)
      expect(
        Math.abs((bytes[1] + bytes[3]) / net[config.name].bytes[end] - 1),
        `${config.name} at ${end}`,
      ).toBeLessThan(0.01);
});

describe.each(['lte', 'satellite'])('on %s', (name) => {
  const on = () => vessel({ before: (net) => setLoss(net.lte, Number(name !== 'lte')) });

  test.each(['a', 'b'])('a restart of %s is soon over', (end) => {
    const net = on();
    const each = (at) => at === 2030 && net[end].start();
    expect(ping(net, 20_000, { each }).longestGapMs).toBeLessThan(name === 'lte' ? 1000 : 8000);
    expect(inUse(net.a)).toBe(name);
    expect(inUse(net.b)).toBe(name);
    expect(problemsOf(net.b)).toEqual(name === 'lte' ? [] : ['link_down']);
  });

  test('a hub that was away for ten minutes is found again, by the best link', () => {
    const net = on();
    net.b.worker.io.stop();
    net.b.worker.stopped = true;
    ping(net, 600_000, { everyMs: 1000 });
    net.b.start();
    ping(net, name === 'lte' ? 7000 : 65_000, { everyMs: 1000 });
    expect(ping(net, 3000).lost).toBe(0);
    expect(inUse(net.b)).toBe(name);
  });
});

test('a reload can add, reorder and remove links, and loses nothing', () => {
  const net = vessel();
  const [lte, satellite] = net.a.entries.peers[0].links;
  for (const links of [[satellite, lte], [lte, satellite], [lte], [lte, satellite]]) {
    const each = (at) => at === 1030 && net.a.change({ links });
    expect(ping(net, 8000, { each }).lost).toBe(0);
    expect(net.b.peer.links.all.map(({ config }) => config.name)).toEqual(links.map(({ name }) => name));
    expect(inUse(net.b)).toBe(links[0].name);
  }
  net.a.change({ links: undefined });
  ping(net, 3000);
  expect(ping(net, 3000).lost).toBe(0);
  expect(net.b.peer.links.failover).toBe(undefined);
});
