// An encrypted pair in ordinary life: what it costs, and how it meets restarts, moves, old keys and new ones.
import { describe, expect, test } from 'vitest';
import { formatDictionary } from '../../src/codec/dictionary.js';
import { scratch } from '../support/cli.js';
import { noise, prose } from '../support/data.js';
import { dictionaryFor } from '../support/dictionaries.js';
import { encrypted, keyOf, kindOf } from '../support/encryption.js';
import { Network, twoSites } from '../support/network.js';
import { sized, udp } from '../support/packets.js';
import { OUTER, siteConfig } from '../support/sites.js';
import { BACK, carries, fresh, handshakesOf, kinds, siteAndHub } from './support.js';

const HOUR = 3_600_000;
const HISTORY = { history: 'full' };
const bytesOn = (wire) => wire.reduce((total, { bytes }) => total + 28 + bytes.length, 0);

test.each([
  ['deflate', {}],
  ['lzs over IPv6', { send: 'lzs' }, 6],
  ['a manual CPI', { send: { cpi: 4097, codec: 'lzs' }, receive: [{ cpi: 4097, codec: 'lzs' }] }],
  ['a dictionary', 'dictionary'],
  ['history', HISTORY],
  ['history, hold and rate', { history: 'headers', hold: '20ms', rate: '1mbit' }],
])('%s compresses inside the encryption', (_, peer, outer = 4) => {
  if (peer === 'dictionary')
    peer = { send: { dictionary: scratch()('north.dict', formatDictionary(dictionaryFor('north'))) } };
  const net = siteAndHub({ peer, outer });
  const packets = [udp(prose(1000)), udp(prose(1000), { version: 6 }), udp(noise(50))];
  net.a.send(...packets);
  expect(net.wait(500).b.delivered).toEqual(packets);
  expect(net.wire.reduce((total, { bytes }) => total + bytes.length, 0)).toBeLessThan(1700);
  carries(net);
  expect([kinds(net).includes('clear'), ...net.a.drops, ...net.b.drops]).toEqual([false]);
});

describe('the cost', () => {
  test('is 14 bytes more than a history frame on carrier udp', () => {
    const packets = Array.from({ length: 400 }, (_, i) => fresh(i & 1 ? BACK : {}));
    const [plain, sealed] = [
      twoSites({ peer: { carrier: 'udp', ...HISTORY } }),
      siteAndHub({ peer: HISTORY }),
    ].map((net) => {
      for (const [i, packet] of packets.entries()) net.wait(20)[i & 1 ? 'b' : 'a'].send(packet);
      return net.wire.slice(-200).map(({ bytes }) => bytes.length);
    });
    // The two histories start from different numbers, which moves a few frames by a byte.
    const sum = (lengths) => lengths.reduce((total, length) => total + length);
    expect((sum(sealed) - sum(plain)) / 200).toBeCloseTo(14, 1);
  });

  test.each([4, 6])('leaves an MTU whose packets fit with either header, over IPv%i', (outer) => {
    const net = siteAndHub({ outer });
    const room = outer === 4 ? 1472 : 1452;
    expect(net.a.peer.mtu).toBe(room - 25);
    net.a.send(sized(room - 25, noise), sized(room - 25, noise));
    expect(net.wire.map(({ bytes }) => bytes.length)).toEqual([room, room - 7]);
    expect(net.wait(100).b.delivered.length).toBe(2);
  });

  test.each([25, 0])('of an idle day is only keepalives, at %i', (keepalive) => {
    const net = siteAndHub({ peer: { keepalive, ...HISTORY } }).wait(24 * HOUR);
    expect(new Set(kinds(net))).toEqual(new Set(keepalive ? ['query', 'short', 'long'] : []));
    expect(net.wire.every(({ bytes }) => bytes.length === (kindOf(bytes) === 'short' ? 18 : 25))).toBe(true);
    carries(net);
  });

  test('of rekeying is under 5% for one reading a minute', () => {
    const net = siteAndHub({ peer: { keepalive: 0, ...HISTORY } });
    for (let i = 0; i < 24 * 60; i++) net.wait(60_000).a.send(udp(Buffer.from(`t=${i % 40}`)));
    const isOverhead = ({ bytes }) =>
      /initiation|response/.test(kindOf(bytes)) || bytes.length <= (kindOf(bytes) === 'short' ? 19 : 26);
    expect(handshakesOf(net.a)).toBe(8);
    expect(bytesOn(net.wire.filter(isOverhead)) / bytesOn(net.wire)).toBeLessThan(0.05);
    expect(net.wait(100).b.delivered.length).toBe(24 * 60);
  });

  test('is counted to the byte, handshakes included', () => {
    const net = new Network();
    const [a, b] = ['a', 'b'].map((site) =>
      net.add(
        OUTER[4][site === 'a' ? 'from' : 'to'],
        siteConfig(site, { peer: { ...encrypted(), ...(site === 'b' && { endpoint: undefined }) } }),
      ),
    );
    carries(Object.assign(net, { a, b }));
    for (const [from, to] of [
      [a, b],
      [b, a],
    ]) {
      const bytes = bytesOn(net.wire.filter((each) => each.from === from));
      expect(from.peer.counters.tx.wireBytes).toEqual(bytes);
      expect(to.peer.counters.rx.wireBytes).toEqual(bytes);
    }
  });
});

describe('packets that wait for a handshake', () => {
  test('are kept, and leave in order', () => {
    const net = siteAndHub();
    net.b.start();
    net.a.start();
    const [there, back] = [{}, BACK].map((way) => Array.from({ length: 100 }, () => fresh(way)));
    net.a.send(...there);
    net.b.send(...back);
    net.wait(201);
    expect(net.b.delivered).toEqual(there);
    expect(net.a.delivered).toEqual(back);
  });

  test('are bounded in bytes and in time, and counted', () => {
    const net = siteAndHub();
    net.fate = () => [];
    net.a.start();
    for (let i = 0; i < 1000; i++) net.a.send(sized(1024, noise));
    expect(net.a.drops).toEqual(Array(1000 - 256).fill('no_session'));
    expect(net.wait(10_001).a.drops.length).toBe(1000);
    expect(net.a.worker.store.usedBytes).toBe(0);
  });
});

describe('a rekey', () => {
  test.each([1, 2, 3])('loses nothing under load and one loss in 20, seed %i', (seed) => {
    const net = siteAndHub({ seed, peer: { send: 'none' } });
    let lost = 0;
    net.fate = ({ bytes }) =>
      net.random() < 0.05 ? ((lost += Number(bytes.length > 100)), []) : [50 + 40 * net.random()];
    for (let i = 0; i < 8000; i++) {
      net.wait(80).a.send(sized(200, noise));
      net.b.send(sized(200, noise, BACK));
    }
    expect(handshakesOf(net.wait(1000).a)).toBeGreaterThanOrEqual(5);
    expect(net.a.delivered.length + net.b.delivered.length).toBe(16_000 - lost);
  });

  test('erases the old keys, and keys that cannot be renewed are not used for long', () => {
    const net = siteAndHub().wait(3 * HOUR);
    carries(net);
    expect(net.wait(31_000).a.peer.session.ring.all.length).toBe(1);

    net.wait(3 * HOUR).fate = ({ bytes }) => (kindOf(bytes) === 'initiation' ? [] : [50]);
    carries(net);
    net.wait(170_000);
    carries(net);
    net.wait(10_000).forget().a.send(fresh());
    expect(net.wait(1000).b.delivered).toEqual([]);
    expect(net.a.peer.session.ready).toBe(false);
  });

  test('comes before the counter runs out, which never wraps', () => {
    const net = siteAndHub();
    net.a.peer.session.ring.current.sent = 2 ** 29;
    carries(net);
    expect(net.a.peer.session.ring.current.sent).toBeLessThan(10);

    net.fate = ({ bytes }) => (kindOf(bytes) === 'initiation' ? [] : [50]);
    net.forget().a.peer.session.ring.current.sent = 2 ** 30 - 2;
    net.a.send(fresh(), fresh(), fresh());
    expect(net.wait(100).b.delivered.length).toBe(2);
    net.fate = () => [50];
    carries(net.wait(2000));
  });
});

describe.each([
  ['stateless', {}],
  ['history', HISTORY],
])('after a restart, %s', (_, peer) => {
  const RESTARTS = {
    'a kill of the hub': (net) => net.b,
    'a kill of the site': (net) => net.a,
    'a stop of the hub': (net) => (net.b.stop(), net.b),
    'a stop of the site': (net) => (net.a.stop(), net.a),
  };
  const cases = Object.keys(RESTARTS).flatMap((name) =>
    [50, 300].flatMap((delayMs) => [true, false].map((roams) => [name, delayMs, roams])),
  );

  test.each(cases)(
    '%s, at %i ms each way and roaming %s, traffic flows in three round trips',
    (name, delayMs, roams) => {
      for (const downMs of [500, 8000]) {
        const net = siteAndHub({ delayMs, peer, b: roams ? {} : { endpoint: OUTER[4].from } });
        const stream = (ms) => {
          for (const end = net.now + ms; net.now < end; net.wait(20)) net.a.send(fresh());
        };
        carries(net);
        const gateway = RESTARTS[name](net);
        gateway.worker.io.stop();
        if (gateway === net.b) stream(downMs);
        else net.wait(downMs);
        gateway.start();
        net.forget();
        stream(6 * delayMs);
        expect(net.b.delivered.length).toBeGreaterThan(0);
        carries(net.wait(3000));
        if (peer.history)
          expect([net.a, net.b].map(({ status }) => status.history.active)).toEqual([true, true]);
      }
    },
  );

  test('an idle site is back by its keepalive, or at once if the hub was stopped', () => {
    const net = siteAndHub({ peer });
    net.b.start();
    expect(net.wait(25_000).b.peer.session.ready).toBe(true);
    net.b.stop();
    net.wait(1000).b.start();
    expect(net.wait(1000).b.peer.session.ready).toBe(true);
  });
});

describe('a move loses nothing', () => {
  test.each([
    ['a new port', { address: OUTER[4].from, port: 5000 }],
    ['a new address', { address: '192.0.2.77', port: 10108 }],
  ])('%s, after a silence or in the middle of a flow', (_, outside) => {
    for (const silent of [true, false]) {
      const net = siteAndHub({ peer: { keepalive: 0, ...HISTORY } });
      carries(net, silent ? 300_000 : 60);
      net.a.outside = outside;
      carries(net.forget());
      expect([kinds(net)[0], ...net.b.drops, handshakesOf(net.b)]).toEqual([silent ? 'query' : 'short', 1]);
    }
  });

  test('nor does an outage of 100,000 packets, one way or both, lose the counter', () => {
    for (const both of [true, false]) {
      const net = siteAndHub({ peer: { send: 'none' } });
      net.fate = ({ from }) => (both || from === net.b ? [] : [50]);
      const burst = Array(100).fill(udp(Buffer.of(1), BACK));
      for (let i = 0; i < 1000; i++) {
        net.forget().b.send(...burst);
        net.wait(5).a.send(fresh());
      }
      net.fate = () => [50];
      carries(net);
      expect(handshakesOf(net.a)).toBe(1);
    }
  });
});

test.each(['ab', 'ba'])('a key is replaced in the order %s, and the old one stops at once', (order) => {
  const net = siteAndHub({ peer: HISTORY });
  const [first, second] = [...order].map((site) => net[site]);
  net.a.send(fresh());
  net.b.send(fresh(BACK));
  first.change({ key: keyOf(2) });
  expect(net.wait(100) && first.delivered).toEqual([]);

  net.wait(120_000).forget();
  const [there, back] = [fresh(), fresh(BACK)];
  net.a.send(there);
  net.b.send(back);
  expect(net.wait(3000).a.delivered).toEqual([]);
  expect(net.b.delivered).toEqual([]);
  second.change({ key: keyOf(2) });
  net.wait(300);
  expect(net.b.delivered).toEqual([there]);
  expect(net.a.delivered).toEqual([back]);
  expect([...net.wait(1000).a.problems, ...net.b.problems]).toEqual([]);
});
