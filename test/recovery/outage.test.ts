// What a peer that is gone costs, and how soon traffic is back.
import { describe, expect, test } from 'vitest';
import { setLoss, vessel } from '../links/support.js';
import { noise } from '../support/data.js';
import { sizeOf } from '../support/loaded-link.js';
import { twoSites } from '../support/network.js';
import { tcp } from '../support/packets.js';
import { INNER } from '../support/sites.js';
import { bytesOn, fromHub, fromSite, problemsOf, roamingPair } from './support.js';

const MINUTE_MS = 60_000;
/** By then the waits have stopped growing. */
const SETTLED_MS = 20 * MINUTE_MS;
const MEASURED_MS = 60 * MINUTE_MS;
/** A query and an answer for each IP version. */
const LOOKUP_BYTES = 2 * (75 + 110);
const READING = noise(22);
const BACK = { from: INNER[4].to, to: INNER[4].from };
const FULL = { history: 'full', hold: 'auto', rate: 'auto' };
const OTHER_KEY = noise(64).subarray(32).toString('base64');

const TRAFFIC = {
  nothing: { everyMs: 10_000, packets: () => [] },
  readings: { everyMs: 10_000, packets: (isSite) => [(isSite ? fromSite : fromHub)(READING)] },
  TCP: { everyMs: 4000, packets: (isSite) => [tcp(READING, isSite ? {} : BACK)] },
  'a flood': { everyMs: 1000, packets: (isSite) => [(isSite ? fromSite : fromHub)(noise(1100))] },
};

function run(net, senders, traffic, ms) {
  const { everyMs, packets } = TRAFFIC[traffic];
  const batches = senders.map((sender) => packets(sender === net.a));
  for (let at = 0; at < ms; at += everyMs) {
    senders.forEach((sender, i) => sender.send(...batches[i]));
    net.wait(everyMs);
  }
  return net;
}

/** Drops what these ends send, until the function that it returns is called. With `refuses`, each packet draws an ICMP error. */
function sever(net, { from = [net.a, net.b], refuses = false } = {}) {
  const { fate } = net;
  net.fate = (packet) => {
    if (!from.includes(packet.from)) return fate(packet);
    packet.isLost = true;
    if (refuses && packet.from === net.a) {
      packet.errorBytes = sizeOf(packet) + (packet.remote.length === 4 ? 28 : 48);
      const remote = Uint8Array.from(packet.remote);
      net.simulation.after(100, () => net.a.worker.icmpError(remote, false));
    }
    return [];
  };
  return () => (net.fate = fate);
}

/** What each end's provider would bill in 30 days, in MB. */
function bills(net, senders, traffic) {
  run(net, senders, traffic, SETTLED_MS).forget().lookUps = 0;
  run(net, senders, traffic, MEASURED_MS);
  const billOf = (end) =>
    net.wire.reduce(
      (total, each) =>
        total + (each.from === end ? sizeOf(each) + (each.errorBytes ?? 0) : each.isLost ? 0 : sizeOf(each)),
      end === net.a ? LOOKUP_BYTES * net.lookUps : 0,
    );
  return [net.a, net.b].map((end) => (billOf(end) * 30 * 24 * 60 * MINUTE_MS) / MEASURED_MS / 1e6);
}

/** The sender offers a reading each half second. */
function secondsToCross(net, sender = net.a) {
  const [began, receiver] = [net.forget().now, sender === net.a ? net.b : net.a];
  while (receiver.delivered.length === 0 && net.now - began < 5 * MINUTE_MS) {
    sender.send(...TRAFFIC.readings.packets(sender === net.a));
    net.wait(500);
  }
  return (net.now - began) / 1000;
}

/** Goes on until the sender has just made a try, which is the worst moment for an outage to end. */
function untilTry(net, sender, traffic = 'nothing') {
  const deadline = net.now + 2 * MINUTE_MS;
  for (net.forget(); !net.wire.some(({ from }) => from === sender); net.wait(500)) {
    expect(net.now).toBeLessThan(deadline);
    sender.send(...TRAFFIC[traffic].packets(sender === net.a));
  }
  return net;
}

const PAIRS = {
  encrypted: () => roamingPair({ encrypt: true, site: FULL, hub: FULL }),
  'encrypted, with limits and keepalives both ways': () =>
    roamingPair({ encrypt: true, site: { only: ['udp', 'tcp'] }, hub: { keepalive: 25 } }),
  keyed: () => roamingPair({ encrypt: false, site: FULL, hub: FULL }),
  plain: () => twoSites({ peer: { carrier: 'udp' } }).wait(MINUTE_MS),
  'plain, with history': () => twoSites({ peer: { carrier: 'udp', ...FULL } }),
  PPP: () => twoSites({ peer: { carrier: 'ppp' } }),
  'two links': () => vessel(),
};

describe('an outage costs under 15 MB in 30 days, and traffic is back within a minute', () => {
  test.each([
    ['encrypted', 'readings', true],
    ['encrypted', 'a flood', false],
    ['encrypted, with limits and keepalives both ways', 'nothing', false],
    ['keyed', 'TCP', true],
    ['plain', 'readings', false],
    ['plain, with history', 'TCP', true],
    ['PPP', 'readings', true],
    ['two links', 'readings', false],
    ['two links', 'TCP', true],
  ])('%s, sending %s, with ICMP errors: %s', (pair, traffic, refuses) => {
    const net = PAIRS[pair]();
    const mend = sever(net, { refuses });
    expect(Math.max(...bills(net, [net.a, net.b], traffic))).toBeLessThan(15);
    untilTry(net, net.a, traffic);
    mend();
    expect(secondsToCross(net)).toBeLessThan(60);
    expect(secondsToCross(net.wait(2000), net.b)).toBeLessThan(2);
  });

  test.each(['encrypted', 'keyed'].flatMap((pair) => ['a', 'b'].map((end) => [pair, end])))(
    '%s, when only what %s sends is lost',
    (pair, end) => {
      const net = PAIRS[pair]();
      const mend = sever(net, { from: [net[end]] });
      expect(Math.max(...bills(net, [net.a, net.b], 'readings'))).toBeLessThan(15);
      mend();
      expect(secondsToCross(net)).toBeLessThan(60);
    },
  );

  describe.each([true, false])('with encrypt: %s', (encrypt) => {
    test('when the hub is gone from the start', () => {
      const net = roamingPair({ encrypt, site: FULL, hub: FULL });
      const mend = sever(net, { refuses: true });
      for (const end of [net.a, net.b]) end.start();
      expect(bills(net, [net.a], 'readings')[0]).toBeLessThan(15);
      untilTry(net, net.a);
      mend();
      expect(secondsToCross(net, net.b)).toBeLessThan(60);
    });

    test('when the key is wrong', () => {
      const net = roamingPair({ encrypt, site: { key: OTHER_KEY } });
      expect(Math.max(...bills(net, [net.a], 'readings'))).toBeLessThan(15);
      net.a.change({ key: net.b.entries.peers[0].key });
      expect(secondsToCross(net)).toBeLessThan(2);
    });

    test('when a hub polls a site that has no keepalives', () => {
      const net = roamingPair({ encrypt, site: { keepalive: 0 } });
      net.a.nat = undefined;
      net.a.start();
      net.wait(5000);
      const mend = sever(net);
      expect(bills(net, [net.b], 'TCP')[1]).toBeLessThan(15);
      expect(new Set(net.b.drops)).toEqual(new Set(['peer_down']));
      expect(problemsOf(net.b)).toContain('peer_silent');
      untilTry(net, net.b, 'TCP');
      mend();
      expect(secondsToCross(net, net.b)).toBeLessThan(60);
    });
  });

  test('when the name has never resolved', () => {
    const net = PAIRS.encrypted();
    const { dns } = net;
    net.dns = {};
    net.a.start();
    run(net, [net.a], 'readings', SETTLED_MS).lookUps = 0;
    expect(run(net, [net.a], 'readings', 11 * MINUTE_MS).lookUps).toBeLessThanOrEqual(12);
    net.dns = dns;
    expect(secondsToCross(net)).toBeLessThan(60);
  });

  test('when only the second link comes back', () => {
    const net = vessel();
    for (const link of [net.lte, net.satellite]) setLoss(link, 1);
    run(net, [net.a], 'readings', SETTLED_MS);
    setLoss(net.satellite, 0);
    expect(secondsToCross(net)).toBeLessThan(60);
  });

  test("when the hub comes back at only one of its name's addresses", () => {
    const net = roamingPair({ encrypt: true, ipv6: true });
    sever(net);
    expect(bills(net, [net.a], 'readings')[0]).toBeLessThan(15);
    while (untilTry(net, net.a).wire[0].remote.length !== 4);
    net.fate = ({ remote }) => (remote.length === 4 ? [50] : []);
    expect(secondsToCross(net)).toBeLessThan(60);
  });
});

describe.each(['encrypted', 'keyed', 'plain', 'PPP'])('%s: traffic is back', (pair) => {
  function afterOutage(ms) {
    const net = PAIRS[pair]();
    const mend = sever(net);
    untilTry(run(net, [net.a, net.b], 'TCP', ms), net.a, 'TCP').wait(1000);
    mend();
    return net;
  }

  test('within 20 s after an outage of ten minutes', () => {
    expect(secondsToCross(afterOutage(10 * MINUTE_MS))).toBeLessThan(20);
  });

  test('at once when the other end calls', () => {
    const net = afterOutage(SETTLED_MS);
    const [caller, other] = pair === 'plain' || pair === 'PPP' ? [net.b, net.a] : [net.a, net.b];
    caller.start();
    expect(secondsToCross(net, other)).toBeLessThan(3);
  });

  test("at once when the host's network changes", () => {
    const net = afterOutage(SETTLED_MS);
    net.a.worker.coordinator.followHost();
    expect(secondsToCross(net)).toBeLessThan(3);
  });
});

test('a flood is stopped within seconds', () => {
  const net = PAIRS['encrypted, with limits and keepalives both ways']();
  sever(net);
  const burst = Array(100).fill(fromSite(noise(1100)));
  for (let second = 0; second < 40; second++) net.wait(1000).a.send(...burst);
  expect(bytesOn(net)).toBeLessThan(1.5e6);
});

test('a host whose network changes all the time spends no more', () => {
  const net = PAIRS.encrypted();
  sever(net, { refuses: true });
  const change = () => (net.a.worker.coordinator.followHost(), net.simulation.after(7000, change));
  change();
  expect(bills(net, [net.a], 'readings')[0]).toBeLessThan(15);
});

test('a keyed hub that has a new key, and still takes the packets of its site, gets them all', () => {
  const net = roamingPair({ encrypt: false });
  net.b.change({ key: OTHER_KEY });
  expect(run(net, [net.a], 'readings', SETTLED_MS).b.delivered.length).toBe(SETTLED_MS / 10_000);
  expect(net.lookUps).toBe(1);
});

describe('a plain peer that never answers', () => {
  /** Its firewall drops checks, and it sends nothing. */
  function silentPair(peer) {
    const net = twoSites({ peer: { keepalive: 0, ...peer } });
    net.b.send = () => {};
    return net;
  }

  test.each([{ carrier: 'ip' }, { carrier: 'udp' }])('gets every packet, with %j', (peer) => {
    const net = silentPair(peer);
    for (const traffic of ['TCP', 'a flood', 'readings']) run(net, [net.a], traffic, 5 * MINUTE_MS);
    expect(net.a.drops).toEqual([]);
    expect(net.b.delivered.length).toBe(75 + 300 + 30);
  });

  test('gets every packet between keepalives that are far apart', () => {
    const net = silentPair({ carrier: 'udp', keepalive: 300 });
    expect(run(net, [net.a], 'TCP', SETTLED_MS).b.delivered.length).toBe(SETTLED_MS / 4000);
  });

  test('is sent little while its host refuses our packets, and everything once that ends', () => {
    const net = silentPair({ carrier: 'udp' });
    const mend = sever(net, { refuses: true });
    expect(bills(net, [net.a], 'readings')[0]).toBeLessThan(15);
    untilTry(net, net.a, 'readings');
    mend();
    expect(secondsToCross(net)).toBeLessThan(60);
    expect(run(net.wait(1000).forget(), [net.a], 'TCP', 5 * MINUTE_MS).b.delivered.length).toBe(75);
  });
});
