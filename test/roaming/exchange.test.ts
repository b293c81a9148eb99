import { createHmac } from 'node:crypto';
import { inspect } from 'node:util';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { NOTICE, Signer, Type, cookieOf, parseRequest, refusal } from '../../src/session/roaming/messages.js';
import { EndpointTable } from '../../src/path/endpoint.js';
import { noise } from '../support/data.js';
import { DATA, HUB, World, keyOf } from './world.js';

const [HOME, AWAY, THIRD] = ['203.0.113.1:4000', '203.0.113.2:5000', '198.51.100.9:6000'];
const KEY = keyOf(1);
const atHub = (key = KEY) => [{ name: 'site', key }];
const atSite = (key = KEY) => [{ name: 'hub', key, endpoint: HUB }];

function pair(options, siteKey = KEY) {
  const world = new World(options);
  const hub = world.start(HUB, atHub());
  const site = world.start(HOME, atSite(siteKey));
  world.run(5000);
  return { world, hub, site };
}

const bytesOf = (datagrams) => datagrams.reduce((total, { payload }) => total + payload.length, 0);
const sentBy = (world, from, type) =>
  world.wire.filter((each) => each.from === from && (!type || each.type === type));

test('the messages are as docs/reference/formats.md specifies', () => {
  const [nonce, cookie] = [noise(8, 1), noise(16, 2)];
  const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
  const mac = (...parts) =>
    createHmac('sha256', KEY)
      .update(join('ipcomp roaming 1', ...parts))
      .digest()
      .subarray(0, 16);
  const identifier = mac().subarray(0, 8);
  const signer = new Signer(KEY);
  expect(NOTICE).toEqual(join([0x10]));
  expect(signer.hello(nonce)).toEqual(join([0x11], identifier, nonce, Buffer.alloc(16)));
  expect(signer.challenge(nonce, cookie)).toEqual(join([0x12], cookie, mac([0x12], nonce, cookie)));
  expect(signer.proof(nonce, cookie)).toEqual(join([0x13], identifier, nonce, mac([0x13], nonce, cookie)));
  expect(signer.welcome(nonce)).toEqual(join([0x14], mac([0x14], nonce)));
  expect(refusal(nonce)).toEqual(join([0x15], nonce));
  expect(signer.keepalive()).toEqual(join([0x16], identifier.subarray(0, 2)));
  expect(inspect(signer, { showHidden: true })).not.toContain(inspect(KEY));
});

describe('a site', () => {
  test('is learned in four messages, after which both ends are quiet', () => {
    const { world, hub } = pair();
    world.run(600_000, undefined, 1000);
    expect(hub.where('site')).toBe(HOME);
    expect(world.wire.map(({ type }) => Type[type])).toEqual(['hello', 'challenge', 'proof', 'welcome']);
  });

  test.each([20, 600, 2400])(
    'is back within three round trips of %i ms, at each of several moves',
    (roundTripMs) => {
      const { world, hub, site } = pair({ roundTripMs });
      for (const at of [AWAY, THIRD, HOME]) {
        site.at = at;
        world.run(3 * roundTripMs, () => site.send(DATA));
        expect(hub.where('site')).toBe(at);
      }
    },
  );

  test('is back three round trips after its keepalive reaches a restarted hub', () => {
    const { world, site } = pair();
    const hub = world.start(HUB, atHub());
    site.send(new Signer(KEY).keepalive());
    world.run(300);
    expect(hub.where('site')).toBe(HOME);
  });

  test('that is idle is back within 2 s of a hub that took its leave', () => {
    const { world, hub: before } = pair();
    before.listener.stop();
    before.at = 'nowhere';
    world.run(3000);
    const hub = world.start(HUB, atHub());
    world.run(2000);
    expect(hub.where('site')).toBe(HOME);
  });

  test('whose hub was down for an hour has spent little, and is back three round trips after its next packet', () => {
    const world = new World();
    const site = world.start(HOME, atSite());
    world.run(3_600_000, undefined, 1000);
    expect(world.wire.length).toBeLessThan(85);
    const hub = world.start(HUB, atHub());
    site.send(DATA);
    world.run(300);
    expect(hub.where('site')).toBe(HOME);
  });

  test('that moves between its HELLO and its PROOF is challenged again', () => {
    const world = new World();
    const hub = world.start(HUB, atHub());
    const site = world.start(HOME, atSite());
    world.blocks = ({ type }) => type === Type.proof && site.at === HOME;
    world.run(100);
    site.at = AWAY;
    site.send(world.wire.at(-1).payload);
    world.run(60);
    expect(hub.where('site')).toBeUndefined();
    world.run(100);
    expect(hub.where('site')).toBe(AWAY);
  });

  test.each(['notice', 'hello', 'challenge', 'proof'])(
    'that is sending makes up for a lost %s in under a second',
    (lost) => {
      const { world, hub, site } = pair();
      world.wire = [];
      world.blocks = (datagram) => datagram === world.wire.find(({ type }) => type === Type[lost]);
      site.at = AWAY;
      world.run(900, () => site.send(DATA));
      expect(hub.where('site')).toBe(AWAY);
    },
  );

  test('is followed through loss, duplicates and reordering', () => {
    fc.assert(
      fc.property(fc.nat(), (seed) => {
        const { world, hub, site } = pair({ loss: 0.2, duplicate: 0.2, jitterMs: 300, seed });
        for (const at of [AWAY, HOME]) {
          site.at = at;
          world.run(60_000, () => site.send(DATA), 200);
          expect(hub.where('site')).toBe(at);
        }
      }),
      { numRuns: 40 },
    );
  });

  test('that is given the port of a dead one is found out by its keepalive', () => {
    const world = new World();
    const hub = world.start(HUB, [...atHub(), { name: 'other', key: keyOf(2) }]);
    world.start(HOME, atSite());
    const other = world.start(AWAY, atSite(keyOf(2)));
    world.run(1000);
    other.at = HOME;
    other.send(new Signer(keyOf(2)).keepalive());
    world.run(300);
    expect(hub.where('site')).toBe(undefined);
    expect(hub.where('other')).toEqual(HOME);
  });

  test('pays for one message a second at most, however many notices are forged', () => {
    const { world } = pair();
    world.run(100_000, () => world.post(HUB, HOME, NOTICE));
    expect(sentBy(world, HOME).length).toBeLessThan(120);
  });
});

describe('keys', () => {
  test('a wrong one moves nothing, is a problem at each end, and is no problem once mended', () => {
    const { world, hub, site } = pair({}, keyOf(2));
    expect(hub.where('site')).toBeUndefined();
    expect(hub.problems[0].cause).toContain(`the key is wrong: ${HOME} offers`);
    expect(site.problems).toMatchObject([{ kind: 'wrong_key', peer: 'hub' }]);
    expect(hub.problems).toMatchObject([{ kind: 'wrong_key', peer: undefined }]);
    site.configure(atSite());
    world.run(200);
    expect(hub.where('site')).toEqual(HOME);
    expect(hub.problems).toEqual([]);
    expect(site.problems).toEqual([]);
  });

  test('a wrong one stays a problem while the site sends flat out', () => {
    const { world, site } = pair({}, keyOf(2));
    world.run(30_000, () => {
      site.send(DATA);
      expect(site.problems).toHaveLength(1);
    });
  });

  test('a dead path is not blamed on one, even after a refusal', () => {
    const { world, hub, site } = pair({}, keyOf(2));
    world.blocks = () => true;
    world.run(100_000);
    expect(site.problems).toEqual([]);
    expect(hub.problems).toEqual([]);
  });

  test.each(['hub', 'site'])(
    'one that is replaced at the %s first loses no packet, and the old one moves nothing',
    (first) => {
      const { world, hub, site } = pair();
      const changes = [() => hub.configure(atHub(keyOf(2))), () => site.configure(atSite(keyOf(2)))];
      for (const change of first === 'hub' ? changes : changes.toReversed()) {
        change();
        world.run(10_000, () => site.send(DATA));
      }
      world.start(THIRD, atSite());
      world.run(5000);
      expect(hub.delivered.length).toBe(2000);
      expect(hub.where('site')).toEqual(HOME);
      expect(site.problems).toEqual([]);
    },
  );

  test('a reply that is made without one is ignored', () => {
    const world = new World();
    const site = world.start(HOME, atSite());
    const { nonce } = parseRequest(world.wire[0].payload);
    const other = new Signer(keyOf(2));
    for (const reply of [other.challenge(nonce, noise(16)), other.welcome(nonce), refusal(noise(8))])
      world.post(HUB, HOME, reply);
    world.run(2000);
    expect(new Set(sentBy(world, HOME).map(({ type }) => type))).toEqual(new Set([Type.hello]));
    expect(site.problems).toEqual([]);
  });
});

describe('a recorded exchange moves nothing', () => {
  const replay = (world, recorded, from) => {
    for (const { payload } of recorded) world.post(from, HUB, payload);
    world.run(200);
  };

  test.each([HOME, THIRD])('from %s, just after the site has moved on', (from) => {
    const { world, hub, site } = pair();
    const recorded = [...world.wire];
    site.at = AWAY;
    world.run(300, () => site.send(DATA));
    replay(world, recorded, from);
    expect(hub.where('site')).toBe(AWAY);
  });

  test('after a restart at the same time of its clock', () => {
    const { world, hub: before } = pair();
    const hub = Object.assign(world.start(HUB, atHub()), { offset: before.offset - world.now });
    replay(world, [...world.wire], HOME);
    expect(hub.where('site')).toBeUndefined();
  });

  test.each([
    ['at once, from its own place, is the control', HOME, 0, HOME],
    ['from another port', '203.0.113.1:4001', 0, undefined],
    ['from another address', '203.0.113.2:4000', 0, undefined],
    ['30 s late', HOME, 30_000, undefined],
  ])('a proof that was held back: %s', (_, from, waitMs, expected) => {
    const world = new World();
    const hub = world.start(HUB, atHub());
    world.start(HOME, atSite());
    world.blocks = ({ type }) => type === Type.proof;
    world.run(100);
    const recorded = sentBy(world, HOME, Type.proof);
    world.run(waitMs);
    world.blocks = () => false;
    replay(world, recorded, from);
    expect(hub.where('site')).toBe(expected);
  });

  test("a challenge's own tag is no proof", () => {
    const world = new World();
    const hub = world.start(HUB, atHub());
    const hello = new Signer(KEY).hello(noise(8));
    replay(world, [{ payload: hello }], THIRD);
    const [{ payload }] = sentBy(world, HUB, Type.challenge);
    for (const tag of [cookieOf(payload), payload.subarray(17)])
      replay(world, [{ payload: Uint8Array.of(Type.proof, ...hello.subarray(1, 17), ...tag) }], THIRD);
    expect(hub.where('site')).toBeUndefined();
  });

  test('an end that also calls does not challenge its own HELLO', () => {
    const world = new World();
    world.start(HUB, [{ name: 'site', key: KEY, endpoint: HOME }]);
    replay(world, [...world.wire], THIRD);
    expect(sentBy(world, HUB, Type.challenge)).toEqual([]);
  });
});

describe('a hub under a flood', () => {
  const other = new Signer(keyOf(2));
  const payloads = [
    DATA,
    Uint8Array.of(0xff),
    new Signer(KEY).keepalive(),
    other.keepalive(),
    other.hello(noise(8)),
  ];

  test.each([
    ['one port', () => THIRD, 8],
    ['one address', (i) => `198.51.100.9:${1 + (i % 60_000)}`, 21],
    ['many addresses', (i) => `10.0.${(i >> 8) & 255}.${i & 255}:9`, 84],
  ])('from %s answers at a bounded rate', (_, source, perSecond) => {
    const { world, hub } = pair();
    world.wire = [];
    let i = 0;
    world.run(10_000, () => {
      for (let n = 0; n < 20; n++) hub.receive(payloads[i % payloads.length], source(i++));
    });
    expect(world.wire.length).toBeGreaterThan(9 * perSecond);
    expect(world.wire.length).toBeLessThanOrEqual(11 * perSecond);
    expect(hub.log.length).toBeLessThan(5);
  });

  test.each([
    ['one port', () => THIRD],
    ['many ports', (i) => `198.51.100.9:${1 + (i % 60_000)}`],
  ])('of a recorded HELLO from %s still learns the site', (_, source) => {
    const world = new World();
    const hub = world.start(HUB, atHub());
    const hello = new Signer(KEY).hello(noise(8));
    let i = 0;
    const flood = () => {
      for (let n = 0; n < 5; n++) hub.receive(hello, source(i++));
    };
    world.run(5000, flood);
    world.start(HOME, atSite());
    world.run(5000, flood);
    expect(hub.where('site')).toBe(HOME);
  });

  test('never answers with more bytes than it was sent, and is moved by no noise', () => {
    const { world, hub } = pair();
    const shaped = fc.tuple(
      fc.constantFrom(...world.wire.map(({ payload }) => payload), ...payloads),
      fc.nat(40),
      fc.nat(255),
      fc.nat(40),
    );
    const mutated = shaped.map(([payload, at, byte, cut]) =>
      Uint8Array.from(payload, (old, i) => (i === at ? byte : old)).subarray(0, cut < 20 ? cut + 1 : 99),
    );
    fc.assert(
      fc.property(mutated, (payload) => {
        world.wire = [];
        world.now += 1000;
        hub.receive(payload, THIRD);
        expect(bytesOf(world.wire)).toBeLessThanOrEqual(payload.length);
        expect(hub.where('site')).toBe(HOME);
      }),
      { numRuns: 1000 },
    );
  });
});

test('a restarted hub learns 1,000 busy sites behind one address within 3 s', () => {
  const world = new World();
  const peers = Array.from({ length: 1000 }, (_, i) => ({ name: `site${i}`, key: keyOf(i) }));
  world.start(HUB, peers);
  const sites = peers.map(({ key }, i) => world.start(`203.0.113.1:${2000 + i}`, atSite(key)));
  world.run(1000);
  const hub = world.start(HUB, peers);
  world.run(3000, () => sites.forEach((site) => site.send(DATA)), 50);
  expect(peers.map(({ name }) => hub.where(name))).toEqual(sites.map(({ at }) => at));
});

test('the table of places agrees with a plain list', () => {
  const byte = fc.nat(1).map((value) => new Uint8Array(4).fill(value));
  const place = fc.record({ remote: byte, port: fc.nat(1), local: byte });
  fc.assert(
    fc.property(
      fc.array(fc.tuple(fc.nat(4), fc.option(place, { nil: undefined }))),
      place,
      (moves, asked) => {
        const table = new EndpointTable();
        let list = [];
        for (const [holder, to] of moves) {
          table.put(holder, to);
          list = [[holder, to], ...list.filter(([each]) => each !== holder)];
        }
        expect(table.find(asked)).toBe(
          list.find(([, at]) => JSON.stringify(at) === JSON.stringify(asked))?.[0],
        );
      },
    ),
  );
});
