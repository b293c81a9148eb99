import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { defaultAssociation } from '../../src/channel/policy.js';
import { anyBytes, damaged } from '../support/arbitrary.js';
import { noise, prose, reading, seeded } from '../support/data.js';
import { dictionaryFor } from '../support/dictionaries.js';
import { Pair, settledPair } from '../support/history.js';
import { ADDRESSES, ip, join, sized, tcp, udp } from '../support/packets.js';

const range = (count, make) => Array.from({ length: count }, (_, i) => make(i));
const readings = (count, first = 0) => range(count, (i) => udp(reading(first + i), { id: first + i }));
const isFrame = (bytes) => bytes[0] >= 0x80;
const meanLength = (packets) => packets.reduce((total, { length }) => total + length, 0) / packets.length;
const rejoin = (packets) => packets.map((each) => each.toString('hex'));

/** A packet each way every `gapMs`. */
function talk(pair, count, gapMs = 20) {
  for (const packet of readings(count)) {
    pair.send(0, packet);
    pair.send(1, packet);
    pair.wait(gapMs);
  }
  return pair.wait(pair.delayMs);
}

describe('restores exactly', () => {
  const odd = [
    tcp(prose(90), { tcpOptions: '020405b4 0402 080a0000000100000000 01 030307', tcpFlags: 2 }),
    tcp(prose(90), { tcpOptions: '0101080a0000000100000002 0101050a0000100000002000' }),
    tcp(prose(90), { tcpOptions: 'ff'.repeat(40), version: 6, flow: 0xfffff, tos: 0xb8 }),
    tcp(prose(90), { options: '94040000' }),
    tcp(prose(90), { version: 6, extensions: [[0, '010400000000']] }),
    udp(prose(90), { flags: 0x2000 }),
    udp(prose(90), { flags: 0x80b9 }),
    udp(Buffer.alloc(0), { version: 6 }),
    ip(17, Buffer.alloc(3)),
    ip(6, Buffer.alloc(30)),
    ip(1, noise(56)),
    ip(59, Buffer.alloc(0), { version: 6 }),
  ];
  /** The bytes of the version and the length stay, so that it is still a packet. */
  const spoiled = fc
    .tuple(
      fc.constantFrom(...odd),
      fc.array(fc.tuple(fc.nat(70), fc.constantFrom(0, 1, 0x80, 0xff)), { maxLength: 5 }),
    )
    .map(([sample, edits]) => {
      const bytes = Buffer.from(sample);
      for (const [at, value] of edits) bytes[7 + (at % (bytes.length - 7))] = value;
      return bytes;
    });

  test.each(['headers', 'full'])('odd options, fragments and bad checksums, under %s', (history) => {
    fc.assert(
      fc.property(
        fc.array(spoiled, { minLength: 10, maxLength: 30 }),
        fc.constantFrom(0, 100),
        (packets, holdMs) => {
          const pair = talk(settledPair({ history, holdMs }), 3).wait(200).forget();
          pair.stream(0, [...odd, ...packets], 40).wait(200);
          expect(rejoin(pair.delivered[1])).toEqual(rejoin([...odd, ...packets]));
          expect(pair.wire[0].every(isFrame)).toBe(true);
        },
      ),
    );
  });

  test('each value of a checksum, whether right, zero or half made', () => {
    // Some payload makes the sum zero, which UDP writes as ffff and TCP as 0000.
    const packets = [tcp, udp].flatMap((make) => {
      const at = make === tcp ? 36 : 26;
      const zero = make(make(Buffer.alloc(2)).subarray(at, at + 2));
      return [0x0000, 0xffff, 0x1234, 0x546b + zero[9] + zero.length - 20].map((value) => {
        const packet = Buffer.from(zero);
        packet.writeUInt16BE(value, at);
        return packet;
      });
    });
    expect(rejoin(settledPair().stream(0, packets).delivered[1])).toEqual(rejoin(packets));
  });

  test('or drops: frames replayed each time that their numbers come round', () => {
    const pair = talk(settledPair(), 300);
    const old = pair.wire[0].slice();
    const sent = new Set(rejoin(readings(300)));
    for (let lap = 0; lap < 20; lap++) {
      talk(pair.forget(), 256, 1).forget();
      for (const frame of old) pair.arrive(1, frame);
      expect(rejoin(pair.delivered[1]).filter((each) => !sent.has(each))).toEqual([]);
    }
    expect(new Set(pair.drops[1])).toEqual(new Set(['out_of_sync']));
    expect(talk(talk(pair, 20).forget(), 20).delivered[1]).toHaveLength(20);
  });

  test('past frame 2^32', () => {
    const pair = settledPair();
    for (const side of [0, 1]) {
      const { encoder, receipts, acknowledged } = pair.channel(side).handshake.epoch;
      encoder.sent =
        encoder.unacked.base =
        receipts.newest =
        receipts.known =
        acknowledged.frame =
          2 ** 32 - 100;
    }
    expect(rejoin(talk(pair, 400).delivered[1])).toEqual(rejoin(readings(400)));
    expect(meanLength(pair.wire[0].slice(-100))).toBeLessThan(22);
  });

  test('or drops: damaged frames and noise, which leave the epoch as it was', () => {
    const pair = talk(settledPair({ holdMs: 50 }), 100).wait(100);
    const frames = pair.wire[0].slice(-20);
    const sent = new Set(rejoin(readings(100)));
    const noisy = anyBytes(60).map((bytes) => Buffer.concat([frames[0].subarray(0, 8), bytes]));
    pair.forget();
    fc.assert(
      fc.property(fc.oneof(damaged(...frames), noisy), (bytes) => pair.arrive(1, bytes)),
      { numRuns: 5000 },
    );
    expect(pair.drops[1].length).toBeGreaterThan(3000);
    expect(rejoin(pair.delivered[1]).filter((each) => !sent.has(each))).toEqual([]);
    const { epoch } = pair.channel(0).handshake;
    expect(talk(pair.wait(500).forget(), 20).wait(100).delivered[1]).toHaveLength(20);
    expect(pair.channel(0).handshake.epoch === epoch).toBe(true);
  });
});

describe('on a bad link', () => {
  test.each([0.05, 0.3])(
    'every frame that arrives is restored, at a loss of %d with reordering and duplicates',
    (loss) => {
      const pair = settledPair();
      const random = seeded(5);
      let arriving = 0;
      pair.fate = (from, bytes) => {
        const delays = range(random() < loss ? 0 : random() < 0.05 ? 2 : 1, () => 50 + 60 * random());
        if (from === 0 && bytes.length > 14) arriving += delays.length;
        return delays;
      };
      talk(pair, 5000, 10).wait(500);
      expect(pair.drops).toEqual([[], []]);
      expect(pair.delivered[1].length).toBeGreaterThanOrEqual(arriving);
      expect(meanLength(pair.wire[0])).toBeLessThan(28);
      expect(pair.status(0).loss).toBeCloseTo(loss, 1);
    },
  );

  test('a burst of loss longer than the short sequence number costs nothing after it', () => {
    const pair = talk(settledPair(), 50);
    pair.fate = () => [];
    pair.stream(0, readings(3000), 0.1).fate = () => [50];
    expect(talk(pair.forget(), 50).delivered[1]).toHaveLength(50);
    expect(pair.drops).toEqual([[], []]);
  });

  test.each([20, 600])(
    'the round trip of %d ms is measured to 4%, whichever way traffic flows',
    (roundTripMs) => {
      const pair = settledPair({ delayMs: 1 });
      pair.delayMs = roundTripMs / 2;
      const oneWay = pair.stream(0, readings(2000), 15).status(0);
      const twoWay = talk(pair, 1000).status(1);
      for (const { round_trip_ms: measured, loss } of [oneWay, twoWay]) {
        expect(Math.abs(measured / roundTripMs - 1)).toBeLessThan(1 / 25);
        expect(loss).toBe(0);
      }
    },
  );

  test('a one-way flow gains, and draws few acknowledgements', () => {
    const pair = settledPair().stream(0, readings(1000), 1000);
    expect(pair.delivered[1]).toHaveLength(1000);
    expect(meanLength(pair.wire[0])).toBeLessThan(25);
    expect(pair.wire[1].length).toBeLessThan(50);
  });

  test('with the way back dead, traffic crosses stateless; when that mends, the same history goes on', () => {
    const pair = talk(settledPair(), 50);
    pair.fate = (from) => (from === 0 ? [50] : []);
    expect(pair.forget().stream(0, readings(1000), 100).delivered[1]).toHaveLength(1000);
    expect(pair.status(0)).toMatchObject({
      active: false,
      reason: expect.stringContaining('stopped acknowledging'),
    });
    const { epoch } = pair.channel(0).handshake;
    pair.fate = () => [50];
    expect(pair.stream(0, readings(100), 100).status(0)).toMatchObject({ active: true, reason: null });
    expect(pair.channel(0).handshake.epoch === epoch).toBe(true);
  });

  test('once a link has reordered, frames that are long overtaken are still restored', () => {
    const pair = settledPair({ delayMs: 10 });
    let count = 0;
    pair.fate = (from) => [from === 0 && ++count % 50 === 0 ? 60 : 10];
    const packets = range(2000, (i) => udp(prose(1400, i)));
    packets.forEach((packet, i) => {
      pair.send(0, packet);
      if (i % 2) pair.send(1, udp(Buffer.alloc(0)));
      pair.wait(0.6);
    });
    expect(pair.wait(100).delivered[1].length).toBeGreaterThanOrEqual(1998);
    expect(pair.status(0).loss).toBeLessThan(0.005);
  });

  test('hours of quiet do not pass for a round trip', () => {
    const pair = talk(talk(settledPair(), 50).wait(36e6), 50);
    expect(pair.status(0).round_trip_ms).toBeLessThan(105);
    const unconfirmed = new Pair({ b: { history: 'off' } }).wait(9000);
    unconfirmed.start(1, { history: 'full' });
    unconfirmed.fate = (_, bytes) => (isFrame(bytes) ? [] : [50]);
    unconfirmed.wait(36e5).fate = () => [50];
    expect(unconfirmed.stream(1, readings(1)).status(0)).toMatchObject({ active: true, round_trip_ms: null });
  });

  test('an idle link sends nothing, with an epoch or without', () => {
    expect(talk(settledPair(), 50).wait(1000).forget().wait(864e5).wire).toEqual([[], []]);
    expect(settledPair({ b: { history: 'off' } }).wait(864e5).wire).toEqual([[], []]);
  });
});

describe('a restart', () => {
  test.each([
    ['the receiver', 1, false],
    ['the sender', 0, false],
    ['the receiver, whose first offer is lost,', 1, true],
  ])('of %s stops traffic for under two round trips, and history returns', (_, side, lost) => {
    const pair = talk(settledPair(), 100);
    pair.start(side);
    let losses = Number(lost);
    pair.fate = (from) => (from === side && losses-- > 0 ? [] : [50]);
    pair.stream(0, readings(10), 10);
    // These leave from a round trip after the restart, and so arrive within two.
    expect(rejoin(pair.forget().stream(0, readings(200, 10)).delivered[1])).toEqual(
      rejoin(readings(200, 10)),
    );
    expect(meanLength(pair.wire[0].slice(-50))).toBeLessThan(25);
  });

  test('of both at once ends in one epoch', () => {
    const pair = talk(new Pair(), 100);
    expect(pair.delivered.map(({ length }) => length)).toEqual([100, 100]);
    expect(pair.wire[0].filter((bytes) => bytes[0] === 4 && bytes[1] === 2)).toHaveLength(2);
  });

  test('with history off is noticed at once after a stop, and within seconds after a kill', () => {
    const stopped = talk(settledPair(), 50);
    stopped.stop(1);
    stopped.start(1, { history: 'off' });
    expect(stopped.wait(50).forget().stream(0, readings(50)).delivered[1]).toHaveLength(50);
    const killed = talk(settledPair(), 50);
    killed.start(1, { history: 'off' });
    expect(killed.stream(0, readings(20), 200).forget().stream(0, readings(50)).delivered[1]).toHaveLength(
      50,
    );
  });

  test('with history off is noticed within ten packets of a slow one-way flow', () => {
    const pair = settledPair().stream(0, readings(50), 60_000);
    pair.start(1, { history: 'off' });
    expect(pair.forget().stream(0, readings(30), 60_000).delivered[1].length).toBeGreaterThanOrEqual(20);
  });

  test('that is only an old offer, replayed, costs no packet and no history', () => {
    const pair = new Pair().wait(1000);
    const [offer] = pair.wire[1];
    const { epoch } = talk(pair, 50).channel(0).handshake;
    pair.forget().arrive(0, offer);
    expect(talk(pair, 50).delivered.map(({ length }) => length)).toEqual([50, 50]);
    expect(pair.channel(0).handshake.epoch === epoch).toBe(true);
  });
});

describe('a greeting of another version', () => {
  const greeting = (version) => join([4, version], 'ff48 0202 01020304 00000000 00000000');

  test.each([
    [1, 'upgrade the peer'],
    [3, 'upgrade this end'],
  ])('%i, from a peer that was replaced, ends the epoch and says: %s', (version, remedy) => {
    const pair = talk(settledPair(), 50);
    pair.start(1, { history: 'off' });
    pair.arrive(0, greeting(version));
    expect(pair.wait(100).forget().stream(0, readings(50)).delivered[1]).toHaveLength(50);
    expect(pair.status(0)).toMatchObject({ active: false, reason: expect.stringContaining(remedy) });
    expect(pair.wait(60_000).forget().wait(864e5).wire).toEqual([[], []]);
  });

  test.each([0, 50])(
    'that is a stray costs no packet of %i, and history is back within a second',
    (count) => {
      const pair = talk(settledPair(), 50).wait(1000).forget();
      pair.arrive(0, greeting(1));
      talk(pair, count).wait(500);
      expect(pair.delivered.map(({ length }) => length)).toEqual([count, count]);
      expect(pair.drops).toEqual([[], []]);
      expect([pair.status(0), pair.status(1)]).toMatchObject(Array(2).fill({ active: true, reason: null }));
    },
  );
});

describe('memory', () => {
  /** The bytes of the arrays that can be reached from `root`, but not through the worker's shared parts. */
  function bytesHeld(root, seen = new Set()) {
    if (typeof root !== 'object' || root === null || seen.has(root)) return 0;
    seen.add(root);
    if (root instanceof ArrayBuffer) return root.byteLength;
    if (ArrayBuffer.isView(root)) return bytesHeld(root.buffer, seen);
    const parts =
      root instanceof Map || root instanceof Set
        ? [...root]
        : Object.entries(root).filter(([key]) => key !== 'context');
    return parts.flat().reduce((total, part) => total + bytesHeld(part, seen), 0);
  }

  test.each([
    ['in order', 0, 355],
    ['reordered', 200, 660],
  ])('10,000 conversations, %s, stay within the bounds of a peer and a worker', (_, lateMs, peerKiB) => {
    const pair = settledPair({ delayMs: 5, holdMs: 5 });
    let count = 0;
    pair.fate = (from) => [from === 0 && ++count % 50 === 0 ? 5 + lateMs : 5];
    for (let i = 0; i < 10_000; i++) {
      const packet = udp(reading(i), { from: `10.0.${i >> 8}.${i & 255}` });
      pair.send(0, packet);
      if (i % 8 === 0) pair.send(1, packet);
      pair.wait(0.5);
    }
    expect(pair.wait(1000).delivered[1].length).toBeGreaterThan(9950);
    for (const side of [0, 1]) {
      const channel = pair.channel(side);
      const { windows, words } = channel.context.compressor;
      expect(bytesHeld([windows, words]) / 1024).toBeLessThanOrEqual(4500);
      expect(bytesHeld(channel) / 1024).toBeLessThanOrEqual(peerKiB);
    }
    expect(pair.channel(0).handshake.epoch.encoder.payloads.pool.total).toBeGreaterThan(900_000);
  });

  test('the room for unacknowledged frames is given back once they are acknowledged', () => {
    const pair = settledPair({ delayMs: 50 });
    const heldKiB = () => bytesHeld(pair.channel(0).handshake.epoch.encoder.unacked) / 1024;
    for (let i = 0; i < 40; i++) pair.send(0, udp(prose(1000, i)));
    expect(heldKiB(), 'during a burst').toBeGreaterThan(32);
    pair.wait(200).send(1, udp(reading(0)));
    expect(pair.wait(200).delivered[1]).toHaveLength(40);
    expect(heldKiB(), 'after it').toBeLessThan(7);
  });
});

describe('settings', () => {
  test('toward a peer without history, packets cross stateless, offers are few, and status says why', () => {
    const pair = settledPair({ b: { history: 'off' } }).stream(0, readings(600), 1000);
    expect(pair.delivered[1]).toHaveLength(600);
    expect(pair.drops[1].length).toBeLessThan(15);
    expect(pair.status(0)).toMatchObject({
      active: false,
      reason: expect.stringContaining('does not answer'),
    });
  });

  test.each(['deflate', 'lzs'])(
    'one long line of a stream that was joined midway comes to compress, with %s',
    (codec) => {
      const segments = range(80, (i) => tcp(prose(1200, i), { seq: 1200 * i }));
      const pair = settledPair({ send: defaultAssociation(codec) }).stream(0, segments);
      expect(meanLength(pair.wire[0].slice(-10))).toBeLessThan(600);
    },
  );

  test('a full packet of noise still fits, in any flow', () => {
    const pair = settledPair({ carrier: 'ip' });
    const packets = range(60, (i) =>
      sized(1480, (length) => noise(length, i), {
        version: i % 2 ? 4 : 6,
        sport: i * 999,
        ttl: i + 1,
        tos: 4 * i,
        id: i * 777,
      }),
    );
    expect(rejoin(pair.stream(0, packets).delivered[1])).toEqual(rejoin(packets));
    expect(Math.max(...pair.wire[0].map(({ length }) => length))).toBeLessThanOrEqual(1500);
    expect(pair.send(0, sized(1481, noise))).toBe('too_big');
  });

  /** The size of a packet that repeats a secret sent well before. */
  const echoOfSecret = (options, sport = 40_001) => {
    const secret = noise(200);
    const pair = settledPair(options);
    pair.send(0, udp(secret, { sport }));
    return talk(pair, 20)
      .wait(200)
      .forget()
      .stream(0, [udp(secret)])
      .wait(200).wire[0][0].length;
  };

  test('payloads reach across packets under full, but not under headers, at either end', () => {
    expect(echoOfSecret({})).toBeLessThan(30);
    expect(echoOfSecret({ send: defaultAssociation('lzs') })).toBeLessThan(30);
    expect(echoOfSecret({}, 1)).toBeGreaterThan(200); // another conversation
    expect(echoOfSecret({ history: 'headers' })).toBeGreaterThan(200);
    expect(echoOfSecret({ b: { history: 'headers' } })).toBeGreaterThan(200);
  });

  test('nor within a bundle under headers', () => {
    const twice = (history) =>
      settledPair({ history, holdMs: 20 }).stream(0, [udp(noise(200)), udp(noise(200))], 1).wire[0];
    expect(twice('headers').map(({ length }) => length > 400)).toEqual([true]);
    expect(twice('full').map(({ length }) => length > 400)).toEqual([false]);
  });

  test('excluded traffic enters no history, and keeps its place in the order', () => {
    const exclude = [22, 40_001].map((port) => ({ ports: [[port, port]] }));
    expect(echoOfSecret({ exclude })).toBeGreaterThan(200);
    const packets = [udp(prose(99)), udp(prose(99), { sport: 22 }), udp(prose(99))];
    const pair = settledPair({ exclude, holdMs: 20 }).stream(0, packets, 1).wait(20);
    expect(rejoin(pair.delivered[1])).toEqual(rejoin(packets));
    expect(pair.wire[0][1]).toEqual(packets[1]);
  });

  test.each([
    [4, 1, 3],
    [6, 58, 1],
  ])('nor does an IPv%i error that quotes it', (version, protocol, type) => {
    const quoted = udp(prose(300), { ...ADDRESSES[version], dport: 22 });
    const message = (first) => ip(protocol, join([first, 0], '0000 00000000', quoted), ADDRESSES[version]);
    const [error, echo] = [message(type), message(version === 4 ? 8 : 128)];
    const [sent] = settledPair({ exclude: [{ ports: [[22, 22]] }] }).stream(0, [error, echo], 1).wire;
    expect(sent[0]).toEqual(error);
    expect(sent[1].length).toBeLessThan(echo.length);
  });

  test('long payloads that do not compress do not push text out of the history', () => {
    const pair = talk(settledPair(), 50);
    pair.stream(
      0,
      range(200, (i) => tcp(noise(1400, i), { dport: 443 })),
    );
    expect(pair.forget().stream(0, readings(1)).wire[0][0].length).toBeLessThan(25);
  });

  test.each(['deflate', 'lzs'])('a dictionary is the history to start from, with %s', (codec) => {
    const first = (dictionary) =>
      settledPair({ send: defaultAssociation(codec, dictionary) }).stream(0, readings(1, 99));
    expect(first(dictionaryFor('north')).delivered[1]).toEqual(readings(1, 99));
    expect(first(dictionaryFor('north')).wire[0][0].length).toBeLessThan(0.6 * first().wire[0][0].length);
  });

  test('a dictionary that the peer lacks is named at both ends', () => {
    const pair = settledPair({ a: { send: defaultAssociation('deflate', dictionaryFor('north')) } });
    expect(pair.status(0).reason).toContain("does not accept this end's codec or dictionary");
    expect(pair.status(1).reason).toContain("does not accept the peer's codec or dictionary");
  });

  test('once a reload adds the missing dictionary, history starts at once, even on an idle link', () => {
    const send = defaultAssociation('deflate', dictionaryFor('north'));
    const pair = settledPair({ a: { send } }).wait(60_000);
    pair.reload(1, { receive: [send] });
    pair.wait(1000);
    expect([pair.status(0), pair.status(1)]).toMatchObject(Array(2).fill({ active: true, reason: null }));
  });

  test('a reload that takes the codec off the list ends the epoch, and one that excludes a held packet keeps it out', () => {
    const pair = talk(settledPair({ holdMs: 20 }), 20)
      .wait(100)
      .forget();
    pair.send(0, readings(1)[0]);
    pair.reload(0, { exclude: [{ ports: [[7000, 7000]] }] });
    expect(pair.wire[0]).toEqual(readings(1));
    pair.reload(1, { receive: [defaultAssociation('lzs')] });
    expect(pair.wait(100).stream(0, readings(5), 100).status(0).reason).toContain('does not accept');
  });

  test('in a bundle, each flow is skipped or tried on its own record', () => {
    const pair = settledPair({ holdMs: 20 });
    for (let i = 0; i < 200; i++) pair.stream(0, [udp(reading(i)), udp(noise(600, i), { sport: 443 })], 0);
    expect(meanLength(pair.wire[0].slice(-50))).toBeLessThan(635);
    expect(pair.channel(0).handshake.epoch.encoder.payloads.pool.total).toBeLessThan(
      200 * (70 + 32) + 10 * 600,
    );
  });

  test('hold: short packets wait that long and no longer, a long one never waits, and classes keep apart', () => {
    const pair = settledPair({ holdMs: 20, delayMs: 0 }).stream(0, readings(4), 4);
    expect(pair.wait(3.9).delivered[1]).toEqual([]);
    expect(pair.wait(0.2).delivered[1]).toEqual(readings(4));
    expect(pair.wire[0]).toHaveLength(1);
    expect(pair.forget().stream(0, [...readings(1), udp(prose(1000))], 0).delivered[1]).toHaveLength(2);
    expect(
      pair
        .forget()
        .stream(0, [...readings(1), udp(prose(9), { tos: 0xb8 })], 0)
        .wait(20).wire[0],
    ).toHaveLength(2);
  });

  test('packets that are handed over together share a frame, with no hold', () => {
    const pair = settledPair({ delayMs: 0 });
    readings(10).forEach((packet, i) => pair.send(0, packet, i < 9));
    expect(pair.wait(0).delivered[1]).toEqual(readings(10));
    expect(pair.wire[0]).toHaveLength(1);
  });
});
