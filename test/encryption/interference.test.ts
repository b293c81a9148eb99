// Someone on the path, with no key, who relays, delays and alters the handshake's messages.
import { expect, test } from 'vitest';
import { kindOf } from '../support/encryption.js';
import { OUTER } from '../support/sites.js';
import {
  BACK,
  STRANGER,
  carries,
  count,
  fresh,
  handshakesOf,
  kinds,
  problemsOf,
  siteAndHub,
} from './support.js';

const HOUR = 3_600_000;
const is = (kind, packet) => kindOf(packet.bytes) === kind;

/** Restarts the hub, and has old initiations replayed at it from then on, so that it asks every caller for a cookie. */
function underReplay(sourceOf = () => STRANGER, each = 1) {
  const net = siteAndHub();
  const old = Array.from({ length: 8 }, () => {
    net.forget().a.start();
    return net.wait(6000).wire.find((packet) => is('initiation', packet));
  });
  net.a.worker.io.stop();
  net.b.start();
  let sent = 0;
  const replay = () => {
    for (let i = 0; i < each; i++, sent++) net.deliver({ ...old[sent % 8], source: sourceOf(sent) });
    net.simulation.after(20, replay);
  };
  replay();
  return net.wait(1000).forget();
}

function secondsToConnect(net) {
  const began = net.now;
  net.a.start().send(fresh());
  while (net.b.delivered.length === 0 && net.now - began < 5000) net.wait(10);
  return (net.now - began) / 1000;
}

test('a challenge that was fetched from elsewhere, and passed on first, is as good as the right one', () => {
  const net = underReplay();
  const { a } = net;
  net.fate = (packet) => {
    if (packet.from === a && is('initiation', packet) && packet.bytes.length === 71)
      net.simulation.after(1, () => net.deliver({ ...packet, source: STRANGER }));
    if (!is('challenge', packet)) return [50];
    const remote = a.peer.path.route.local;
    net.simulation.after(
      1,
      () => packet.port === STRANGER.port && net.deliver({ ...packet, remote, port: 10108 }),
    );
    return [];
  };
  expect(secondsToConnect(net)).toBeLessThan(0.3);
});

test("copies of the site's own initiation, from its own address, do not use up its answers", () => {
  const net = underReplay();
  net.fate = (packet) => {
    if (packet.from === net.a && is('initiation', packet))
      for (let i = 0; i < 40; i++)
        net.simulation.after(i, () => net.deliver({ ...packet, source: { ...packet.source, port: 666 } }));
    return packet.port === 666 ? [] : [50];
  };
  expect(secondsToConnect(net)).toBeLessThan(0.3);
});

test('nor do replays from more addresses than there are buckets', () => {
  const net = underReplay((i) => ({ address: `10.${i >> 16}.${(i >> 8) & 255}.${i & 255}`, port: 666 }), 600);
  expect(secondsToConnect(net)).toBeLessThan(0.3);
});

test.each([20_000, 170_000])('a response held for %i ms does not slow the timers for long', (heldMs) => {
  const net = siteAndHub().wait(3 * HOUR);
  let held;
  net.fate = (packet) => (is('response', packet) ? ((held = packet), []) : [50]);
  net.a.send(fresh());
  net.wait(heldMs).fate = () => [50];
  net.deliver(held);
  net.wait(200);
  expect(handshakesOf(net.a)).toBe(heldMs < 30_000 ? 2 : 1);
  for (const { peer } of [net.a, net.b]) expect(peer.path.rtt.ms).toBeLessThanOrEqual(2000);
  carries(net.wait(15_000), 3000);
});

test.each([1, 2, 3, 4, 5, 6])(
  'the first packet of a dead session neither moves the peer nor takes over, try %i',
  () => {
    const net = siteAndHub({ b: { endpoint: OUTER[4].from } });
    let held;
    net.fate = (packet) => (packet.from === net.a && is('long', packet) ? ((held ??= packet), []) : [50]);
    net.a.start();
    net.wait(300).fate = (packet) => (packet.from === net.a && is('initiation', packet) ? [] : [50]);
    net.a.start();
    net.b.peer.session.initiator.start(net.now);
    net.b.send(fresh(BACK));
    carries(net.wait(3000));
    net.deliver({ ...held, source: STRANGER });
    expect(net.wait(1).b.peer.path.route.port).toBe(10108);
    carries(net, 60);
  },
);

test('damaged copies of the first packets draw no notice that ends the new session', () => {
  const net = siteAndHub();
  net.b.start();
  let lost = 0;
  net.fate = (packet) => {
    if (packet.from !== net.a || is('initiation', packet)) return [50];
    const bytes = Buffer.from(packet.bytes).fill(0x1d, 0, 1).fill(0x40, 8, 9);
    net.simulation.after(40, () => net.deliver({ ...packet, bytes }));
    return lost++ === 0 ? [] : [200];
  };
  net.a.start();
  net.wait(5000);
  expect(handshakesOf(net.a)).toBe(1);
  expect(kinds(net, net.a).includes('query')).toBe(false);
});

test('a packet that comes just as the handshake ends does not start another', () => {
  const net = siteAndHub();
  const { io } = net.a.start().worker;
  const arrive = io.arrive.bind(io);
  io.arrive = (packet) => (arrive(packet), is('response', packet) && net.a.send(fresh()));
  net.a.send(fresh());
  net.b.send(fresh(BACK));
  expect(handshakesOf(net.wait(5000).a)).toBe(1);
  expect(net.b.delivered.length).toBe(2);
});

test.each([
  ['notice', () => siteAndHub(), (net) => net.b.start(), 'auth_failed'],
  ['challenge', underReplay, (net) => net.a.start(), 'replayed'],
])(
  'a replayed %s is dropped: it is not billed, and is not taken for the hub',
  (kind, begin, restart, reason) => {
    const net = begin();
    let recorded;
    net.fate = (packet) => {
      if (recorded) return [];
      if (is(kind, packet) && packet.port !== STRANGER.port) recorded = packet;
      return [50];
    };
    restart(net);
    net.a.send(fresh());
    net.wait(200).forget();
    const { counters, path } = net.a.peer;
    const before = [counters.rx.wireBytes, path.liveness.heardAt];
    for (let i = 0; i < 50; i++) net.wait(100).deliver({ ...recorded, source: STRANGER });
    net.wait(1);
    expect([counters.rx.wireBytes, path.liveness.heardAt]).toEqual(before);
    expect(count(net.a.drops, reason)).toBe(50);
  },
);

test('replayed initiations do not prolong the conflict that a late packet seems to show', () => {
  const net = siteAndHub();
  net.a.start();
  const old = net.wait(1000).wire.find((packet) => is('initiation', packet));
  net.b.start(); // which forgets the initiations that it has confirmed
  net.a.send(fresh());
  net.wait(3 * HOUR + 5000);
  let held;
  net.fate = (packet) =>
    packet.from === net.a && !held && !is('initiation', packet) ? ((held = packet), []) : [50];
  net.a.send(fresh()); // the last packet under the old keys
  net.wait(3000).deliver({ ...held, source: STRANGER });
  expect(problemsOf(net.wait(1000).b)).toEqual(['duplicate_key']);
  for (let second = 0; second < 62; second++) {
    net.a.send(fresh());
    net.wait(1000).deliver({ ...old, source: STRANGER });
  }
  expect(problemsOf(net.b)).toEqual([]);
});

test('an end that only receives erases its keys too, when their renewal is blocked', () => {
  const net = siteAndHub({ peer: { keepalive: 0 } }).wait(4 * HOUR);
  net.forget().fate = () => [];
  const packets = [fresh(), fresh()];
  for (const packet of packets) net.a.send(packet);
  const [first, second] = net.wire.filter((packet) => !is('initiation', packet));
  net.deliver(first);
  net.wait(181_000).deliver(second);
  expect(net.wait(1).b.peer.session.ready).toBe(false);
  expect(net.b.delivered).toEqual([packets[0]]);
});
