import { describe, expect, test } from 'vitest';
import { Type, typeOf } from '../../src/session/roaming/messages.js';
import { Nat } from '../support/network.js';
import { OUTER } from '../support/sites.js';
import { MODES, bytesOn, fromHub, fromSite, problemsOf, roamingPair, secondsToAnswer } from './support.js';

const HOUR_MS = 3_600_000;
const megabytesAMonth = (net, hours) => (bytesOn(net.forget().wait(hours * HOUR_MS)) * 720) / hours / 1e6;

function hubReachesSite(net) {
  net.forget().b.send(fromHub());
  return net.wait(200).a.delivered.length === 1;
}

const EVENTS = {
  'its network loses IPv6': [{ ipv6: true }, (net) => (net.a.address6 = undefined)],
  'IPv6 is dropped on the way': [
    { ipv6: true },
    (net) => (net.fate = ({ remote }) => (remote.length === 16 ? [] : [50])),
  ],
  'its router has a new address, and keeps the dead mapping': [
    {},
    (net) => (net.a.nat.address = '192.0.2.77'),
  ],
  'the hub has a new address': [{}, (net) => (net.dns['hub.test'] = [(net.b.address = '203.0.113.77')])],
  'the hub is killed and restarted': [{}, (net) => net.b.start()],
};

describe.each(MODES)('with encrypt: $encrypt', ({ encrypt }) => {
  test('an idle site asks DNS nothing, and costs little', () => {
    const net = roamingPair({ encrypt });
    expect(megabytesAMonth(net, 2)).toBeLessThan(encrypt ? 6.6 : 4);
    expect(net.lookUps).toBe(1);
    expect(hubReachesSite(net)).toBe(true);
  });

  test.each(Object.keys(EVENTS))('under traffic, the site is back within 20 s when %s', (event) => {
    const [options, happen] = EVENTS[event];
    const net = roamingPair({ encrypt, ...options });
    expect(secondsToAnswer(net)).toBe(0.5);
    happen(net);
    expect(secondsToAnswer(net)).toBeLessThan(12);
    expect(secondsToAnswer(net.wait(60_000))).toBe(0.5);
    expect(problemsOf(net.a)).toEqual([]);
    expect(problemsOf(net.b)).toEqual([]);
  });

  test.each(Object.keys(EVENTS))('an idle site can be reached within six minutes when %s', (event) => {
    const [options, happen] = EVENTS[event];
    const net = roamingPair({ encrypt, ...options });
    happen(net);
    expect(hubReachesSite(net.wait(360_000))).toBe(true);
  });

  test('a dead mapping does not outlast a restart of the site', () => {
    const net = roamingPair({ encrypt });
    net.a.nat.address = '192.0.2.77';
    net.a.start();
    expect(hubReachesSite(net.wait(8000))).toBe(true);
  });

  test('the hub learns of a new address within 3 s, even with no keepalives', () => {
    const net = roamingPair({ encrypt, site: { keepalive: 0 } });
    net.a.address = '100.64.9.2';
    expect(hubReachesSite(net.wait(2000))).toBe(true);
  });

  test.each(['off', 'full'])(
    'with keepalive: 0 and history: %s, a NAT that forgets loses no reading',
    (history) => {
      const quiet = { keepalive: 0, history };
      const net = roamingPair({ encrypt, site: quiet, hub: quiet, natMs: 2000 });
      for (let i = 0; i < 30; i++) net.wait(4000).a.send(fromSite(), fromSite());
      expect(net.wait(5000).b.delivered.length).toBe(60);
      expect(net.b.drops).toEqual([]);
      expect(problemsOf(net.b)).toEqual([]);
    },
  );

  test('a flow that goes one way pays under 4% for probes, and causes no look-up', () => {
    const net = roamingPair({ encrypt, site: { send: 'none' } });
    for (let i = 0; i < 6000; i++) net.wait(100).a.send(fromSite(Buffer.alloc(100)));
    expect(bytesOn(net) / 6000 / (encrypt ? 181 : 156)).toBeLessThan(1.04);
    expect(net.lookUps).toBe(1);
  });

  test('a hub that is gone costs a bounded amount, and a name that fails is a problem until it is back', () => {
    const net = roamingPair({ encrypt });
    const { dns, fate } = net;
    Object.assign(net, { dns: {}, fate: () => [] }).wait(HOUR_MS).lookUps = 0;
    expect(megabytesAMonth(net, 2)).toBeLessThan(25);
    expect(net.lookUps).toBeLessThanOrEqual(13);
    expect(problemsOf(net.a)).toContain('name_unresolved');
    expect(secondsToAnswer(Object.assign(net, { dns, fate }))).toBeLessThan(10);
    expect(problemsOf(net.wait(2000).a)).toEqual([]);
  });

  test('of two machines with one key, one keeps the tunnel, and the hub names both', () => {
    const net = roamingPair({ encrypt });
    const clone = net.add('100.64.0.2', net.a.entries, { nat: new Nat('192.0.2.66') });
    const deliveredIn = (seconds) => {
      net.forget();
      for (let i = 0; i < 2 * seconds; i++) {
        net.wait(250).a.send(fromSite(Buffer.from('a')));
        net.wait(250).b.send(fromHub());
        clone.send(fromSite(Buffer.from('c')));
      }
      return [net.a, clone].map(({ delivered }) => delivered.length).sort();
    };
    deliveredIn(10);
    expect(net.b.problems).toMatchObject([
      { kind: 'duplicate_key', cause: expect.stringContaining('192.0.2.66') },
    ]);
    expect(deliveredIn(100)).toEqual([0, 200]);
    clone.stop();
    expect(secondsToAnswer(net)).toBeLessThan(20);
    expect(problemsOf(net.wait(61_000).b)).toEqual([]);
  });

  test('a site that moves back and forth now and then is not taken for two', () => {
    const net = roamingPair({ encrypt });
    net.a.nat = undefined;
    for (let i = 0; i < 12; i++) {
      net.a.outside = { address: `192.0.2.${50 + (i % 2)}`, port: 10108 };
      expect(secondsToAnswer(net, fromSite(Buffer.alloc(1200)))).toBeLessThan(2);
      expect(problemsOf(net.b)).toEqual([]);
      net.wait(45_000);
    }
  });
});

test('a plain site that gets no notice calls after a silence, and ever more rarely if the hub is just quiet', () => {
  const net = roamingPair({ encrypt: false, hub: { keepalive: 0 } });
  net.fate = ({ bytes }) => (typeOf(bytes) === Type.notice ? [] : [50]);
  net.a.nat.mappings.clear();
  for (let i = 0; i < 800; i++) net.wait(100).a.send(fromSite());
  expect(hubReachesSite(net)).toBe(true);
  for (let i = 0; i < (4 * HOUR_MS) / 25_000; i++) net.wait(25_000).a.send(fromSite());
  expect(net.wire.filter(({ bytes }) => typeOf(bytes) === Type.proof).length).toBeLessThan(10);
});

test('a peer with no key is looked up again when packets come from another address', () => {
  const open = { key: undefined, encrypt: false };
  const net = roamingPair({ site: open, hub: { ...open, endpoint: 'site.test' } });
  net.a.nat = undefined;
  for (const address of [OUTER[4].from, '192.0.2.77']) {
    net.dns['site.test'] = [(net.a.address = address)];
    expect(secondsToAnswer(net)).toBeLessThan(10);
  }
  net.lookUps = 0;
  expect(net.wait(HOUR_MS).lookUps).toBe(0);
});
