// Every key that a reload can change, while packets cross both ways on a link with a 600 ms round trip.
import { describe, expect, test } from 'vitest';
import { formatDictionary } from '../../src/codec/dictionary.js';
import { describeConfig } from '../../src/config/describe.js';
import { parse } from 'yaml';
import { scratch } from '../support/cli.js';
import { noise, reading } from '../support/data.js';
import { dictionaryFor } from '../support/dictionaries.js';
import { configFrom, twoSites } from '../support/network.js';
import { udp } from '../support/packets.js';
import { INNER, OUTER, siteConfig } from '../support/sites.js';

const BACK = { from: INNER[4].to, to: INNER[4].from };
const keyOf = (seed) => noise(32, seed).toString('base64');

/** The changes, by the key as `ipcomp check` prints it. None may cost a packet, or restart a history or a link. */
const OF_PEER = {
  isolate: [{ isolate: true }],
  keepalive: [{ keepalive: 7 }, { keepalive: 0 }],
  rate: [{ rate: '2mbit' }, { rate: '1mbit' }, { rate: 'none' }],
  overhead: [{ rate: '1mbit', overhead: 40 }],
  quota: [{ quota: '5GB' }, { quota: { bytes: '1GB', then: 'stop', allow: 'tcp/22' } }],
  threshold: [{ threshold: 200 }],
  adaptive: [{ adaptive: false }],
  exclude: [{ exclude: { port: 7000 } }, { exclude: [] }],
  receive: [{ receive: [{ cpi: 2 }, { cpi: 400, codec: 'lzs' }] }],
  allowed_ips: [{ allowed_ips: [INNER[4].to, INNER[6].to, '10.9.0.0/16'] }],
  local_address: [{ local_address: OUTER[4].from }],
};
const OF_IPCOMP = {
  send: [{ send: { level: 'fast' } }, { send: { level: 'auto' } }, { send: { cpi: 3, codec: 'lzs' } }],
};
const OF_GATEWAY = {
  'interface.mtu': [{ interface: { mtu: 1400 } }],
  'interface.clamp_mss': [{ interface: { clamp_mss: false } }],
  'interface.routes': [{ interface: { routes: false } }],
  'interface.kill_switch': [{ interface: { kill_switch: false } }],
  'interface.outside': [{ interface: { outside: '203.0.113.0/24' } }],
  'interface.dns': [{ interface: { dns: '10.1.0.53' } }],
  'interface.rate': ['2mbit', '1mbit', 'none'].map((rate) => ({ interface: { rate } })),
  'interface.addresses': [{ interface: { addresses: [`${INNER[4].from}/24`, '10.8.0.1/24'] } }],
  deflate_library: [{ deflate_library: 'zlib' }],
  usage: [{ usage: { hosts: 'off' } }],
  log_level: [{ log_level: 'warn' }],
  state_dir: [{ state_dir: '/var/lib/ipcomp' }],
};
/** These have tests of their own below. */
const OTHERS = ['history', 'hold', 'key', 'name'];
/** These need a restart, or lead to another peer or protocol, which the other end must follow. */
const NOT_SEAMLESS = [
  'interface.name',
  'interface.listen_port',
  'interface.offloads',
  'metrics',
  'workers',
  'endpoint',
  'carrier',
  'mode',
  'encrypt',
];

/** Takes each step in turn under traffic, and expects every packet to arrive, in order. */
function withoutLoss(net, steps) {
  const sent = [[], []];
  for (const step of [() => {}, ...steps]) {
    step();
    for (let i = 0; i < 150; i++) {
      const payload = reading(sent[0].length);
      sent[0].push(udp(payload));
      sent[1].push(udp(payload, BACK));
      net.a.send(sent[0].at(-1));
      net.b.send(sent[1].at(-1));
      net.wait(20);
    }
  }
  net.wait(1000);
  expect([net.b.delivered.length, net.a.delivered.length]).toEqual(sent.map(({ length }) => length));
  expect(Buffer.concat([...net.b.delivered, ...net.a.delivered]).equals(Buffer.concat(sent.flat()))).toBe(
    true,
  );
}

const changing = (gateway, changes) => changes.map((keys) => () => gateway.change(keys));
const merging = ({ a }, changes) =>
  changes.map(
    (keys) => () =>
      a.reload({ ...a.entries, ...keys, interface: { ...a.entries.interface, ...keys.interface } }),
  );

test('no key is left out of these tests', () => {
  const config = siteConfig('a', {
    state_dir: '/x',
    peer: { carrier: 'udp', key: keyOf(1), quota: '1GB', isolate: true, local_address: OUTER[4].from },
  });
  const { peers, interface: device, ...top } = parse(describeConfig(configFrom(config)));
  const keys = [
    ...Object.keys({ ...peers[0], ...top }),
    ...Object.keys(device).map((key) => `interface.${key}`),
  ];
  const covered = [...Object.keys({ ...OF_PEER, ...OF_IPCOMP, ...OF_GATEWAY }), ...OTHERS, ...NOT_SEAMLESS];
  expect(keys.sort()).toEqual(covered.sort());
});

describe.each([
  ['stateless', { carrier: 'ip' }, OF_IPCOMP],
  [
    'history',
    { carrier: 'udp', history: 'full', hold: '30ms' },
    { hold: [{ hold: 0 }], level: [{ send: { level: 'best' } }] },
  ],
  ['history with a key', { carrier: 'udp', history: 'full', key: keyOf(1) }, { key: [{ key: keyOf(2) }] }],
  ['encrypted history', { carrier: 'udp', history: 'full', key: keyOf(1), encrypt: true }, {}],
  ['PPP', { carrier: 'ppp' }, { speed: [{ ppp: { speed: 2_000_000 } }] }],
])('%s', (_, peer, more) => {
  const running = ({ a, b }) => [a, b].map(({ peer: { channel } }) => channel.handshake?.session ?? channel);
  const unnoticed = (steps) => {
    const net = twoSites({ delayMs: 300, peer });
    const before = running(net);
    withoutLoss(net, steps(net));
    expect(running(net).map((each, i) => each === before[i])).toEqual([true, true]);
    expect([...net.a.drops, ...net.b.drops]).toEqual([]);
  };
  test.each(Object.entries({ ...OF_PEER, ...more }))(
    'a new %s loses nothing and restarts nothing',
    (_, changes) => unnoticed((net) => changing(net.a, changes)),
  );
  test.each(Object.entries(OF_GATEWAY))('nor does a new %s', (_, changes) =>
    unnoticed((net) => merging(net, changes)),
  );
});

describe('a history that must start afresh still restores what is on its way', () => {
  test.each([
    ['mode', () => [{ history: 'headers' }, { history: 'full' }]],
    ['codec', () => [{ send: 'lzs' }, { send: 'none' }]],
    ['dictionary', (dictionary) => [{ send: { dictionary } }]],
    ['off, and on again', () => [{ history: 'off' }, { history: 'full' }]],
  ])('%s', (_, changes) => {
    const dictionary = scratch()('north.dict', formatDictionary(dictionaryFor('north')));
    const receive = [{ cpi: 2 }, { cpi: 3 }, { dictionary }];
    const net = twoSites({ delayMs: 300, peer: { carrier: 'udp', history: 'full', receive } });
    withoutLoss(net, changing(net.a, changes(dictionary)));
    expect([net.a, net.b].map(({ status }) => status.history.active)).toEqual([true, true]);
    expect(net.a.status.history.mode).toBe('full');
  });
});

test('history that is turned off sends no more frames, and shows no status', () => {
  const net = twoSites({ peer: { carrier: 'udp', history: 'full' } });
  net.a.change({ history: 'off' });
  withoutLoss(net.wait(40_000).forget(), []);
  expect(net.a.status).toEqual({});
  expect(net.wire.filter(({ bytes }) => bytes[0] >= 0x80 && bytes.length > 1)).toEqual([]);
  expect(new Set(net.a.drops)).toEqual(new Set(['unknown_cpi'])); // the peer's offers
});

test.each(['udp', 'ppp'])('on carrier %s, a new keepalive takes effect on an idle link', (carrier) => {
  const net = twoSites({ peer: { carrier, keepalive: 0 } });
  const sentIn = (ms) =>
    net
      .forget()
      .wait(ms)
      .wire.filter(({ from }) => from === net.a).length;
  expect(sentIn(60_000)).toBe(0);
  net.a.change({ keepalive: 10 });
  // Over UDP there is also one check, since the peer has never been heard.
  expect(sentIn(65_000)).toBe(carrier === 'udp' ? 7 + 1 : 6);
});

test('counters carry over by name, and a peer that is renamed starts from nothing', () => {
  const net = twoSites();
  net.a.send(udp(reading(1)));
  net.a.change({ threshold: 0 });
  expect(net.a.peer.counters.tx.innerBytes).toBe(udp(reading(1)).length);
  net.a.change({ name: 'other' });
  expect(net.a.peer.counters.tx.innerBytes).toBe(0);
  withoutLoss(net.wait(100).forget(), []);
});
