// Seeded runs of everything at once: loss, reordering, duplication, replay, restarts, moves, reloads and clock jumps.
import { afterEach, expect, test, vi } from 'vitest';
import { EncryptedSession } from '../../src/session/encrypted/session.js';
import { SessionKeys } from '../../src/session/encrypted/keys.js';
import { noise } from '../support/data.js';
import { ephemeralOf } from '../support/encryption.js';
import { OUTER } from '../support/sites.js';
import { BACK, STRANGER, carries, fresh, handshakesOf, siteAndHub } from './support.js';

const SEEDS = Array.from({ length: Number(process.env.IPCOMP_TEST_SEEDS ?? 12) }, (_, i) => i + 1);

afterEach(() => vi.restoreAllMocks());

/** Makes the ephemeral keys follow from the seed. Returns the nonces that were used twice with a key. */
function watchNonces(seed) {
  let made = 0;
  vi.spyOn(EncryptedSession.prototype, 'newEphemeral').mockImplementation(() =>
    ephemeralOf(noise(32, `${seed} ${made++}`)),
  );
  const [used, repeated] = [new Set(), []];
  const { encrypt } = SessionKeys.prototype;
  vi.spyOn(SessionKeys.prototype, 'encrypt').mockImplementation(function (...args) {
    const nonce = `${this.hash.toString('hex')} ${this.initiated} ${this.sent}`;
    if (used.has(nonce) || this.sent >= 2 ** 30) repeated.push(nonce);
    used.add(nonce);
    return encrypt.apply(this, args);
  });
  return repeated;
}

test.each(SEEDS)(
  'seed %i: no nonce repeats, nothing is delivered twice or wrongly, and the pair recovers',
  (seed) => {
    const repeated = watchNonces(seed);
    const net = siteAndHub({
      seed,
      peer: { history: seed & 1 ? 'full' : 'off' },
      b: seed & 2 ? { endpoint: OUTER[4].from } : {},
    });
    const { random, a, b } = net;
    const pick = (items) => items[Math.floor(random() * items.length)];
    const sent = new Map([a, b].map((gateway) => [gateway, new Set()]));
    const EVENTS = [
      () => pick([a, b]).start(),
      () => [a, b].forEach((each) => each.start()),
      (gateway = pick([a, b])) => (gateway.stop(), gateway.start()),
      () => seed & 2 || (a.outside = { address: '192.0.2.50', port: 2000 + Math.floor(1000 * random()) }),
      (gateway = pick([a, b])) => [false, true].forEach((encrypt) => gateway.change({ encrypt })),
      () => (net.simulation.now += pick([40_000, 200_000, 4 * 3_600_000])),
      () => [a, b].forEach(({ peer }) => peer.session.initiator.start(net.now)),
      (keys = pick([a, b]).peer.session.ring.current) =>
        keys && (keys.sent = Math.max(keys.sent, pick([4090, 2 ** 29 - 3, 2 ** 30 - 3]))),
    ];

    for (let round = 0; round < 8; round++) {
      const [loss, jitterMs] = [pick([0, 0.05, 0.3, 0.9]), pick([0, 100, 3000])];
      net.fate = () =>
        Array.from({ length: random() < loss ? 0 : random() < 0.1 ? 2 : 1 }, () => 20 + jitterMs * random());
      for (let step = 0; step < 150; step++) {
        if (random() < 0.04) pick(EVENTS)();
        const replayed = pick(net.wire);
        if (replayed && random() < 0.5)
          net.deliver({
            ...replayed,
            source: net.now - replayed.at > 4000 ? pick([replayed.source, STRANGER]) : replayed.source,
          });
        const from = pick([a, b]);
        const packet = fresh(from === b ? BACK : {});
        sent.get(from).add(packet.toString('hex'));
        from.send(packet);
        net.wait(60 * random());
      }

      net.fate = () => [50];
      for (let second = 0; second < 30; second++) {
        const packet = fresh();
        sent.get(a).add(packet.toString('hex'));
        net.wait(1000).a.send(packet);
      }
      for (const [from, to] of [
        [a, b],
        [b, a],
      ])
        for (const packet of net.wait(100) && to.delivered.splice(0))
          expect(sent.get(from).delete(packet.toString('hex'))).toBe(true);
      carries(net);
      a.delivered.length = b.delivered.length = 0;
      expect(a.peer.session.ring.current.hash).toEqual(b.peer.session.ring.current.hash);
    }
    expect(repeated).toEqual([]);
    expect(handshakesOf(a)).toBeGreaterThan(0);
  },
);

test.each(SEEDS)(
  'seed %i: handshakes that cross, in any order, lose nothing and end in the same keys',
  (seed) => {
    watchNonces(seed);
    const net = siteAndHub({ seed, b: { endpoint: OUTER[4].from } });
    for (let round = 0; round < 4; round++) {
      net.forget().fate = () => [200 * net.random()];
      for (const { peer, worker } of [net.a, net.b])
        worker.run(() => peer.session.initiator.start(net.now + 100 * net.random()));
      for (let i = 0; i < 50; i++) {
        net.wait(20).a.send(fresh());
        net.b.send(fresh(BACK));
      }
      net.wait(40_000);
      expect(net.a.delivered.length).toBe(50);
      expect(net.b.delivered.length).toBe(50);
      const [ours, theirs] = [net.a, net.b].map(({ peer }) => peer.session.ring.all.map(({ hash }) => hash));
      expect(ours.length).toBe(1);
      expect(ours).toEqual(theirs);
    }
  },
);
