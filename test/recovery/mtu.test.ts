// A path that drops what is too large, and says nothing.
import { describe, expect, test } from 'vitest';
import { noise } from '../support/data.js';
import { sizeOf } from '../support/loaded-link.js';
import { encrypted } from '../support/encryption.js';
import { twoSites } from '../support/network.js';
import { tcp, udp } from '../support/packets.js';
import { INNER } from '../support/sites.js';
import { bytesOn, fromHub, problemsOf } from './support.js';

function narrow(net, mtu, delayMs = 50) {
  net.fate = (packet) => (sizeOf(packet) > mtu ? [] : [delayMs]);
  return net;
}

/** Sends a full segment again and again, as a stalled TCP does. Returns the seconds until one arrives. */
function secondsToCross(net, limit = 30) {
  const began = net.now;
  for (net.forget(); net.b.delivered.length === 0 && net.now - began < 1000 * limit; net.wait(500))
    net.a.send(tcp(noise(net.a.peer.mtu - 40)));
  return (net.now - began) / 1000;
}

const isProbe = ({ bytes }) => bytes.includes('mtu?');

describe.each([
  ['carrier ip', {}],
  ['carrier udp, with history', { carrier: 'udp', history: 'full' }],
  ['encrypt', encrypted()],
])('on %s', (_, peer) => {
  test.each([
    [4, 1300, 50],
    [6, 1400, 300],
    [4, 1000, 300],
    [4, 1444, 50],
  ])(
    'over IPv%i, an MTU of %i is found within 10 s at a delay of %i ms, and raised again',
    (outer, mtu, delayMs) => {
      const net = narrow(twoSites({ peer, outer, delayMs }), mtu, delayMs);
      expect(secondsToCross(net)).toBeLessThan(10);
      expect(net.a.peer.path.mtu).toEqual(mtu);
      expect(net.b.drops).toEqual([]);
      expect(net.b.delivered.filter((each) => each.includes('mtu?'))).toEqual([]);
      for (const wider of [Math.min(mtu + 100, 1500), 1500]) {
        narrow(net, wider, delayMs).wait(600_000);
        secondsToCross(net);
        expect(net.wait(10_000).a.peer.path.mtu).toBe(wider);
      }
    },
  );

  test('at 10% loss, a sound path keeps its MTU', () => {
    const net = twoSites({ peer });
    net.fate = () => (net.random() < 0.1 ? [] : [50]);
    for (let i = 0; i < 20; i++) secondsToCross(net.wait(60_000));
    expect(net.wait(20_000).a.peer.path.mtu).toBe(1500);
  });
});

test('at 5% loss each way, the MTU is found exactly, and raised exactly', () => {
  for (let seed = 1; seed <= 12; seed++) {
    const net = twoSites({ seed });
    for (const mtu of [1000 + 12 * seed, 1400]) {
      net.fate = (packet) => (sizeOf(packet) > mtu || net.random() < 0.05 ? [] : [50]);
      secondsToCross(net.wait(600_000));
      expect(net.wait(20_000).a.peer.path.mtu).toBe(mtu);
    }
  }
});

test('bundles of short datagrams that go one way are made to fit', () => {
  const net = narrow(twoSites({ peer: { carrier: 'udp', history: 'full', hold: '20ms' } }), 1300);
  const send = () => {
    for (let i = 0; i < 100; i++) net.wait(i % 2 ? 0 : 100).a.send(udp(noise(662, i)));
    return net.wait(500).b.delivered.splice(0).length;
  };
  expect(send()).toBeLessThan(100);
  expect(send()).toBe(100);
});

test('answered traffic draws no probe, and a large flow that goes one way pays under 1%', () => {
  const net = twoSites();
  for (let i = 0; i < 100; i++) {
    net.a.send(udp(noise(1400), { sport: 1234, dport: 7000 }));
    net.wait(100).b.send(fromHub());
  }
  expect(net.wait(5000).wire.filter(isProbe)).toEqual([]);
  for (let i = 0; i < 3000; i++) net.wait(100).a.send(udp(noise(1400)));
  expect(bytesOn({ wire: net.wire.filter(isProbe) }) / bytesOn(net)).toBeLessThan(0.01);
});

test('a peer that is there and ignores the probes is a problem, and one that is gone is only silent', () => {
  for (const isThere of [true, false]) {
    const net = twoSites();
    net.fate = (packet) => (isThere && !isProbe(packet) && sizeOf(packet) <= 1300 ? [50] : []);
    for (let i = 0; i < 10; i++) {
      secondsToCross(net, 1);
      net.b.send(udp(noise(9), { from: INNER[4].to, to: INNER[4].from }));
    }
    expect(problemsOf(net.a)).toEqual(isThere ? ['mtu_black_hole'] : ['peer_silent']);
  }
});
