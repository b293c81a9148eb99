// What an encrypted peer refuses: other settings at the far end, and anyone who holds no key.
import { inspect } from 'node:util';
import { describe, expect, test } from 'vitest';
import { noise } from '../support/data.js';
import { encrypted, keyOf, kindOf } from '../support/encryption.js';
import { Network, twoSites } from '../support/network.js';
import { udp } from '../support/packets.js';
import { INNER, OUTER, siteConfig } from '../support/sites.js';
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

const toStranger = (net) => net.wire.filter(({ port }) => port >= STRANGER.port && port < 10108);

describe('it fails closed', () => {
  const PLAIN = { encrypt: false };
  const FIXED = { endpoint: OUTER[4].from };
  test.each([
    ['another key', {}, { key: keyOf(2) }, ['handshake_unanswered'], ['wrong_key', 'unreachable']],
    ['a hub without encrypt', {}, PLAIN, ['encrypt_mismatch'], ['encrypt_mismatch', 'unreachable']],
    ['a site without encrypt', PLAIN, {}, ['never_answered'], ['encrypt_mismatch', 'unreachable']],
    [
      'a fixed peer without a key',
      {},
      { ...PLAIN, ...FIXED, key: undefined },
      ['encrypt_mismatch'],
      ['encrypt_mismatch'],
    ],
  ])('toward %s, and names the cause', (_, a, b, atSite, atHub) => {
    const net = siteAndHub({ a, b, peer: { history: 'full', exclude: { port: 7000 } } });
    for (let i = 0; i < 30; i++) {
      net.a.send(fresh(), fresh({ dport: 80 }));
      net.b.send(fresh(BACK));
      net.wait(1000);
    }
    expect(net.a.delivered).toEqual([]);
    expect(net.b.delivered).toEqual([]);
    for (const gateway of [net.a, net.b].filter(({ peer }) => peer.config.encrypt))
      expect(kinds(net, gateway).filter((kind) => kind !== 'initiation')).toEqual([]);
    expect(problemsOf(net.a)).toEqual(atSite);
    expect(problemsOf(net.b)).toEqual(atHub);

    for (const gateway of [net.a, net.b]) gateway.change(encrypted());
    carries(net.wait(1000));
    expect([...net.a.problems, ...net.b.problems]).toEqual([]);
  });

  test.each([true, false])('for what is queued and held as encrypt becomes %s', (encrypt) => {
    const peer = {
      ...encrypted(),
      encrypt: !encrypt,
      history: 'full',
      hold: '500ms',
      rate: '64kbit',
      send: 'none',
    };
    const net = twoSites({ peer });
    const secret = Buffer.from('a secret that is held');
    net.a.send(udp(secret), ...Array(20).fill(udp(Buffer.concat([noise(900), secret]))));
    net.wait(300).a.send(udp(secret, { dport: 7 }));
    expect(net.wait(150).a.peer.channel.bundle.count + net.a.peer.queue.packets).toBeGreaterThan(10);
    net.forget().a.change({ encrypt, rate: 'none' });
    net.b.change({ encrypt });
    net.wait(5000);
    expect(net.wire.filter(({ bytes }) => bytes.includes(secret))).toEqual([]);
    if (encrypt) expect(net.b.delivered.length).toBeGreaterThan(10);
    carries(net);
  });

  test("for clear packets from the peer's own endpoint", () => {
    const net = siteAndHub();
    net.a.send(fresh());
    const [sample] = net.wait(100).wire;
    net.forget();
    for (const bytes of [fresh(), Buffer.of(0xff), Buffer.of(0x10), Buffer.of()])
      net.deliver({ ...sample, bytes });
    expect(net.wait(100).b.drops).toEqual(Array(4).fill('unencrypted'));
    expect(net.b.delivered).toEqual([]);
    expect(net.wire).toEqual([]);
    expect(net.b.problems).toEqual([]);
  });
});

/** A pair with history, and all that crossed in several sessions: handshakes, notices, closes and packets. */
function recorded(restarts = 1) {
  const net = siteAndHub({ peer: { history: 'full' } });
  for (let i = 0; i < restarts; i++) {
    net.b.start();
    net.a.send(fresh());
    carries(net.wait(1000));
    net.a.stop();
    net.wait(100).a.start();
    carries(net, 60_000);
  }
  const wire = [...net.wire];
  return { net: net.forget(), wire };
}

const stateOf = ({ a, b }) =>
  [a, b].flatMap(({ peer }) => [peer.path.route, peer.session.ring.current, peer.channel.handshake.epoch]);

test('replayed, reflected and damaged packets are counted, and change nothing', () => {
  const { net, wire } = recorded();
  expect(new Set(wire.map(({ bytes }) => kindOf(bytes))).size).toBe(6);
  const before = stateOf(net);
  let sent = 0;
  for (const packet of wire) {
    const reflected = {
      ...packet,
      remote: packet.local,
      source: (packet.from === net.a ? net.b : net.a).publicEndpoint,
    };
    const damaged = [...packet.bytes.keys()].map((i) => ({
      ...packet,
      bytes: Buffer.from(packet.bytes).fill(packet.bytes[i] ^ (1 << (i % 8)), i, i + 1),
    }));
    const cut = { ...packet, bytes: packet.bytes.subarray(0, -1) };
    for (const each of [packet, cut, ...damaged])
      for (const source of [each.source, STRANGER]) sent += (net.deliver({ ...each, source }), 1);
    net.deliver(reflected);
  }
  net.wait(5000);
  expect(net.a.delivered).toEqual([]);
  expect(net.b.delivered).toEqual([]);
  expect(stateOf(net).map((each, i) => each === before[i])).toEqual(Array(6).fill(true));
  expect(net.a.drops.length + net.b.drops.length).toBeGreaterThanOrEqual(sent - 4);
  expect(net.b.drops).toEqual(expect.arrayContaining(['replayed', 'auth_failed']));
  carries(net);
});

test('a packet that was held back is delivered once, and does not move the peer', () => {
  const net = siteAndHub();
  net.fate = () => [];
  net.a.send(fresh());
  const [held] = net.wire;
  net.fate = () => [50];
  carries(net);
  const { route } = net.b.peer.path;
  for (let i = 0; i < 2; i++) net.deliver({ ...held, source: STRANGER });
  expect(net.wait(100).b.delivered.length).toBe(2);
  expect(net.b.drops).toEqual(['replayed']);
  expect(net.b.peer.path.route === route).toBe(true);
});

test('a hub whose peers all encrypt says nothing to strangers, even just after a restart', () => {
  const plain = twoSites({ peer: { carrier: 'udp', key: keyOf(1) } });
  plain.a.start();
  const other = siteAndHub({ peer: { key: keyOf(2) } });
  other.a.start();
  for (const each of [plain, other]) carries(each);
  const net = siteAndHub();
  const junk = Array.from({ length: 3000 }, (_, i) => Buffer.concat([Buffer.of(i), noise(i % 101, i)]));
  for (const restart of [false, true]) {
    if (restart) net.b.start();
    for (const bytes of [...junk, ...[...plain.wire, ...other.wire].map((each) => each.bytes)]) {
      net.deliver({ ...plain.wire.find(({ from }) => from === plain.a), bytes, source: STRANGER });
      net.wait(1);
    }
    expect(toStranger(net)).toEqual([]);
  }
});

test('a flood of replayed handshakes takes few key agreements, and does not keep the site out', () => {
  const { net, wire } = recorded(10);
  const initiations = wire.filter(({ bytes }) => kindOf(bytes) === 'initiation');
  net.b.start();
  const { session } = net.b.peer;
  let agreements = 0;
  const newEphemeral = session.newEphemeral;
  session.newEphemeral = () => (agreements++, newEphemeral());
  const flood = (ms) => {
    for (const end = net.now + ms; net.now < end; net.wait(10))
      for (const [i, each] of initiations.entries())
        net.deliver({
          ...each,
          source: {
            address: i & 1 ? OUTER[4].from : `192.0.2.${100 + (net.now % 97)}`,
            port: STRANGER.port + i,
          },
        });
  };
  flood(2000);
  net.a.start().send(fresh());
  flood(260);
  expect(net.b.delivered.length).toBe(1);
  expect(count(kinds(net, net.a), 'initiation')).toBe(2);
  flood(3000);
  expect(agreements).toBeLessThanOrEqual(5);
  expect(session.responder.pending.length).toBeLessThanOrEqual(4);
  expect(handshakesOf(net.b)).toBe(1);
  expect(toStranger(net).every(({ bytes }) => bytes.length <= 70)).toBe(true);
  carries(net);
});

test('one hub has encrypted, roaming and fixed peers on one port, though a NAT swaps their ports', () => {
  const net = new Network();
  const settings = [encrypted(1), encrypted(2), { carrier: 'udp', key: keyOf(3) }, { carrier: 'udp' }];
  const inner = (i) => `10.9.0.${i}`;
  const hub = net.add(OUTER[4].to, {
    peers: settings.map((each, i) => ({
      name: `site${i}`,
      allowed_ips: inner(i),
      ...each,
      ...(each.key ? {} : { endpoint: '192.0.2.13' }),
    })),
  });
  const sites = settings.map((peer, i) => net.add(`192.0.2.1${i}`, siteConfig('a', { peer })));
  for (const shift of [0, 1, 2]) {
    for (const i of [0, 1, 2]) sites[i].outside = { address: '192.0.2.200', port: 5000 + ((i + shift) % 3) };
    for (let round = 0; round < 3; round++) {
      net.wait(1000).forget();
      sites.forEach((site, i) => site.send(fresh({ from: inner(i) })));
    }
    const back = sites.map((_, i) => fresh({ from: INNER[4].to, to: inner(i) }));
    net.wait(100);
    hub.send(...back);
    net.wait(100);
    expect(hub.delivered.length).toBe(4);
    expect(sites.map(({ delivered }) => delivered)).toEqual(back.map((each) => [each]));
  }
});

test('inspecting a session shows no key', () => {
  const net = siteAndHub();
  const { shared, ring, initiator, responder } = net.b.peer.session;
  const shown = inspect([shared, ring.all, initiator.initiations, responder.cookies], {
    depth: 9,
    showHidden: false,
  });
  expect(shown.match(/Buffer|Uint8Array/g)).toHaveLength(1); // the handshake's hash, which is public
});
