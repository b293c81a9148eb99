import { inflateRawSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { createCodec } from '../../src/index.js';
import { defaultAssociation } from '../../src/channel/policy.js';
import { anyBytes, repetitive } from '../support/arbitrary.js';
import { noise, prose } from '../support/data.js';
import { bytesOf, ip, join, payloadOf, protocolOf, sized, tcp, udp } from '../support/packets.js';
import { pair } from '../support/pair.js';
import { OUTER } from '../support/sites.js';

describe.each([
  [4, 4],
  [4, 6],
  [6, 4],
  [6, 6],
])('IPv%i in IPv%i', (version, outer) => {
  const nextHeader = version === 4 ? 4 : 41;
  const fields = { ...OUTER[outer], id: 0, tos: 0xb9 };

  test('a compressed packet is the outer header, the IPComp header and the data', () => {
    const inner = sized(1400, prose, { version, tos: 0xb9 });
    const { wire } = pair({ outer }).send(inner);
    const data = payloadOf(wire).subarray(4);
    expect(wire).toEqual(ip(108, join([nextHeader, 0, 0, 2], data), fields));
    expect(inflateRawSync(data)).toEqual(inner);
  });

  test('a packet that does not shrink goes plain, with no IPComp header', () => {
    const inner = sized(1400, noise, { version, tos: 0xb9 });
    expect(pair({ outer, send: defaultAssociation('lzs') }).send(inner).wire).toEqual(
      ip(nextHeader, inner, fields),
    );
  });

  test.each(['deflate', 'lzs'])('any packet comes back identical and never grows, with %s', (codec) => {
    for (const carrier of ['ip', 'udp']) {
      const { send, receive } = pair({
        outer,
        carrier,
        adaptive: false,
        threshold: 0,
        send: defaultAssociation(codec),
      });
      fc.assert(
        fc.property(fc.oneof(repetitive, anyBytes()), (payload) => {
          const inner = udp(payload, { version });
          const { wire } = send(inner);
          expect((carrier === 'ip' ? payloadOf(wire) : wire).length).toBeLessThanOrEqual(inner.length);
          expect(receive(wire).inner.equals(inner)).toBe(true);
        }),
      );
    }
  });
});

test('89 bytes are not tried, and 90 are', () => {
  const verdicts = (ends) => [89, 90].map((size) => ends.send(sized(size, Buffer.alloc)).verdict);
  expect(verdicts(pair())).toEqual(['below_threshold', 'compressed']);
  expect(verdicts(pair({ threshold: 89 }))).toEqual(['compressed', 'compressed']);
});

test('a packet is compressed only if it then saves at least one byte', () => {
  const { send } = pair({ adaptive: false, send: defaultAssociation('lzs') });
  const savings = new Set();
  for (let zeros = 0; zeros < 80; zeros++) {
    const inner = udp(join(noise(200 + (zeros % 7)), Buffer.alloc(zeros)));
    const saving = inner.length - 4 - createCodec('lzs').compress(inner, Buffer.alloc(999));
    savings.add(saving);
    expect(send(inner).verdict).toBe(saving > 0 ? 'compressed' : 'no_gain');
  }
  expect([...savings]).toEqual(expect.arrayContaining([0, 1]));
});

test('the CPI is the configured one, in network order', () => {
  const { wire } = pair({ send: { codec: 'lzs', cpi: 0xf001 } }).send(udp(prose(500)));
  expect(payloadOf(wire).toString('hex', 0, 4)).toBe('0400f001');
});

test('codec none sends plain, and still receives', () => {
  const quiet = pair({ send: undefined });
  expect(protocolOf(quiet.send(udp(prose(500))).wire)).toBe(4);
  expect(quiet.receive(pair().send(udp(prose(500))).wire).verdict).toBe('compressed');
});

test("someone else's IPComp is carried, and not compressed again", () => {
  const [{ send, receive }, inner] = [pair(), ip(108, prose(500))];
  expect(receive(send(inner).wire)).toEqual({ verdict: 'plain', inner });
});

test('transport mode leaves IP-in-IP alone, which would pass for tunnel mode', () => {
  expect(pair({ mode: 'transport' }).send(ip(4, udp(prose(500)))).verdict).toBe('plain');
});

test('too big does not depend on how well a packet compresses', () => {
  const { send } = pair({ mtu: 1300 });
  const refused = (size, fields) =>
    [Buffer.alloc, noise].map((fill) => send(sized(size, fill, fields)).verdict === 'too_big');
  expect(refused(1280)).toEqual([false, false]);
  expect(refused(1281)).toEqual([true, true]);
  expect(refused(1281, { flags: 0 })).toEqual([false, false]);
});

test('IPv6 gets its 1,280 bytes over any path, without DF', () => {
  const { send } = pair({ mtu: 1000 });
  const flags = (ends, size) => ends.send(sized(size, noise, { version: 6 })).wire.readUInt16BE(6);
  const [DONT_FRAGMENT, MORE_FRAGMENTS] = [0x4000, 0x2000];
  expect(flags({ send }, 1280)).toEqual(MORE_FRAGMENTS);
  expect(flags(pair(), 1280)).toBe(0);
  expect(flags(pair(), 1281)).toEqual(DONT_FRAGMENT);
  expect(send(sized(1281, noise, { version: 6 })).verdict).toBe('too_big');
});

test('exclude rules match by protocol, port and prefix, at either end', () => {
  const exclude = [
    {
      protocols: [6],
      ports: [
        [22, 22],
        [8000, 8099],
      ],
    },
    { prefixes: [{ address: bytesOf('10.9.0.0'), length: 17 }] },
  ];
  const excluded = (inner) => pair({ exclude }).send(inner).verdict === 'excluded';
  const text = prose(500);
  const matching = [
    tcp(text, { dport: 22 }),
    tcp(text, { sport: 8099, version: 6 }),
    udp(text, { from: '10.9.127.1' }),
    udp(text, { to: '10.9.0.1' }),
    ip(6, text, { flags: 100 }),
  ];
  const others = [
    udp(text, { dport: 22 }),
    tcp(text, { dport: 8100 }),
    udp(text, { to: '10.9.128.1' }),
    ip(17, text, { flags: 100 }),
  ];
  expect(matching.map(excluded)).toEqual(matching.map(() => true));
  expect(others.map(excluded)).toEqual(others.map(() => false));
});

describe('adaptive skipping', () => {
  const random = (i) => tcp(noise(1400, i), { dport: 443 });
  const verdicts = ({ send }, count, make) => Array.from({ length: count }, (_, i) => send(make(i)).verdict);
  const tried = (list) => list.flatMap((verdict, i) => (verdict === 'skipped' ? [] : [i]));
  const lzs = { send: defaultAssociation('lzs') };

  test.each(['deflate', 'lzs'])(
    'with %s, a random flow is skipped and the text beside it keeps its saving',
    (codec) => {
      const [adaptive, always] = [true, false].map((on) =>
        pair({ adaptive: on, send: defaultAssociation(codec) }),
      );
      let [skipped, saved, possible] = [0, 0, 0];
      for (let i = 0; i < 1000; i++) {
        const text = tcp(prose(1400, i));
        skipped += adaptive.send(random(i)).verdict === 'skipped';
        saved += text.length - adaptive.send(text).wire.length;
        possible += text.length - always.send(text).wire.length;
      }
      expect(skipped).toBeGreaterThanOrEqual(900);
      expect(saved).toBe(possible);
    },
  );

  test('it backs off further after each failed probe', () => {
    expect(tried(verdicts(pair(lzs), 200, random))).toEqual([0, 1, 2, 3, 12, 29, 62, 123, 184]);
  });

  test.each([
    ['text', (i) => prose(1400, i), 0],
    ['a pattern that looks random', (i) => Buffer.alloc(1400, noise(256, i)), 63],
  ])('a flow that turns to %s is compressed again, whenever it turns', (_, fill, latest) => {
    for (let turn = 120; turn < 190; turn += 3) {
      const ends = pair(lzs);
      verdicts(ends, turn, random);
      const after = verdicts(ends, 70, (i) => tcp(fill(i), { dport: 443 }));
      expect(new Set(after.slice(latest))).toEqual(new Set(['compressed']));
    }
  });

  test('a flow that looks compressible and is not backs off too', () => {
    const misleading = (i) => tcp(noise(1400, i).fill(0, 670, 730));
    expect(tried(verdicts(pair(lzs), 1000, misleading)).length).toBeLessThan(100);
  });

  test('with adaptive off, every packet is tried', () => {
    expect(verdicts(pair({ adaptive: false }), 50, random)).not.toContain('skipped');
  });
});
