import { deflateRawSync, inflateRawSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { defaultAssociation } from '../../src/channel/policy.js';
import { formatAddress } from '../../src/wire/address.js';
import { damaged } from '../support/arbitrary.js';
import { noise, prose, reading } from '../support/data.js';
import { dictionaryFor } from '../support/dictionaries.js';
import { badPackets } from '../support/hostile.js';
import { referenceDecode } from '../support/lzs-reference.js';
import { bytesOf, ip, ipcomp, join, payloadOf, sized, udp } from '../support/packets.js';
import { pair, parsed } from '../support/pair.js';
import { OUTER } from '../support/sites.js';

const INNER = udp(prose(400));
const sourceOf = (packet) =>
  formatAddress(packet[0] >> 4 === 4 ? packet.subarray(12, 16) : packet.subarray(8, 24));
const guarded = (options) =>
  pair({ allowedIps: [{ address: bytesOf('198.51.100.1'), length: 32 }], ...options });

describe.each([4, 6])('over IPv%i', (outer) => {
  const { receive } = guarded({ outer });
  const wrap = (payload, fields) => ip(108, payload, { ...OUTER[outer], ...fields });

  test.each(badPackets(outer))('%s is dropped as %s', (_, reason, packet) =>
    expect(receive(packet, sourceOf(packet)).verdict).toBe(reason),
  );

  test('truncation at every offset is dropped', () => {
    const whole = ipcomp(4, INNER);
    for (let length = 0; length < whole.length; length++) {
      expect(receive(wrap(whole.subarray(0, length))).verdict).toBe(length <= 4 ? 'truncated' : 'corrupt');
      expect(receive(wrap(whole).subarray(0, length)).verdict).toBe('truncated');
    }
  });

  test('flags, padding and a packet that grew are all accepted', () => {
    const grown = join('04000002', deflateRawSync(INNER, { level: 0 }));
    for (const payload of [ipcomp(4, INNER, 2, 0xff), join(ipcomp(4, INNER), '000000'), grown]) {
      expect(receive(wrap(payload))).toEqual({ verdict: 'compressed', inner: INNER });
    }
  });

  test('the largest packet is restored whole', () => {
    const largest = sized(65535, prose);
    expect(receive(wrap(ipcomp(4, largest))).inner.equals(largest)).toBe(true);
  });

  test.each([4, 6])("the ECN field of IPv%i follows RFC 6040's figure 4", (version) => {
    const [NOT, ECT1, ECT0, CE] = [0, 1, 2, 3];
    const table = [
      [NOT, [NOT, NOT, NOT, 'drop']],
      [ECT0, [ECT0, ECT0, ECT1, CE]],
      [ECT1, [ECT1, ECT1, ECT1, CE]],
      [CE, [CE, CE, CE, CE]],
    ];
    const inner = (ecn) => udp(prose(200), { version, tos: 0xb8 | ecn });
    for (const [own, results] of table) {
      [NOT, ECT0, ECT1, CE].forEach((mark, i) => {
        const expected =
          results[i] === 'drop'
            ? { verdict: 'congestion' }
            : { verdict: 'compressed', inner: inner(results[i]) };
        expect(
          pair({ outer }).receive(wrap(ipcomp(version === 4 ? 4 : 41, inner(own)), { tos: mark })),
        ).toEqual(expected);
      });
    }
  });
});

test('any number of CPIs are accepted, each with its codec', () => {
  const receive = Array.from({ length: 300 }, (_, i) => ({ cpi: 256 + i, codec: i % 2 ? 'lzs' : 'deflate' }));
  const far = pair({ receive });
  for (const send of [receive[0], receive[299]])
    expect(far.receive(pair({ send }).send(INNER).wire).inner).toEqual(INNER);
  expect(far.receive(pair().send(INNER).wire).verdict).toBe('unknown_cpi');
});

test('a tunnel packet from the endpoint itself is not let back in', () => {
  const { receive } = pair();
  const again = ip(4, ip(108, ipcomp(4, INNER), OUTER[4]), OUTER[4]);
  expect(receive(ip(108, ipcomp(4, again), OUTER[4])).verdict).toBe('nested');
});

test('a peer in transport mode drops tunnel packets', () => {
  const { receive } = pair({ mode: 'transport' });
  expect([ip(4, INNER), ip(108, ipcomp(4, INNER))].map((each) => receive(each).verdict)).toEqual([
    'wrong_mode',
    'wrong_mode',
  ]);
});

test.each([{}, { carrier: 'udp' }, { mode: 'transport' }, { outer: 6, send: defaultAssociation('lzs') }])(
  'damaged packets give a drop or a whole packet: %o',
  (options) => {
    const { send, receive } = pair(options);
    fc.assert(
      fc.property(damaged(send(INNER).wire, send(udp(noise(40))).wire), (wire) => {
        const { verdict, inner } = receive(wire);
        expect(verdict).toBeTypeOf('string');
        if (inner) expect(parsed(inner).length).toBe(inner.length);
      }),
      { numRuns: 2000 },
    );
  },
);

describe.each(['deflate', 'lzs'])('dictionaries with %s', (codec) => {
  const [north, south] = ['north', 'south'].map((site) => defaultAssociation(codec, dictionaryFor(site)));
  const packets = Array.from({ length: 500 }, (_, i) => udp(reading(100 + i)));
  const verdicts = (ends) => new Set(packets.map((packet) => ends.receive(ends.send(packet).wire).verdict));

  test('the same one halves short packets', () => {
    const ends = pair({ send: north, receive: [north] });
    expect(verdicts(ends)).toEqual(new Set(['compressed']));
    expect(payloadOf(ends.send(packets[0]).wire).length).toBeLessThan(packets[0].length / 2);
  });

  test('on the wire, the stream is masked with the hash', () => {
    const mask = Buffer.from(north.dictionary.hash, 'hex');
    const data = payloadOf(pair({ send: north }).send(packets[0]).wire)
      .subarray(4)
      .map((byte, i) => byte ^ mask[i % 32]);
    const dictionary = north.dictionary.content;
    expect(
      codec === 'lzs' ? referenceDecode(data, dictionary) : inflateRawSync(data, { dictionary }),
    ).toEqual(packets[0]);
  });

  test('different ones deliver nothing, on their own CPIs or on the same', () => {
    expect(north.cpi).not.toBe(south.cpi);
    for (const cpi of [south.cpi, north.cpi]) {
      expect(verdicts(pair({ send: north, receive: [{ ...south, cpi }] }))).toEqual(
        new Set(['dictionary_mismatch']),
      );
    }
  });

  test('a packet with a bad checksum crosses plain, and is not taken for a mismatch', () => {
    const [{ send, receive }, inner] = [
      pair({ send: north, receive: [north] }),
      join(packets[0].with(-1, 0)),
    ];
    expect(receive(send(inner).wire)).toEqual({ verdict: 'plain', inner });
  });
});
