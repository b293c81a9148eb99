import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { allocate, copy } from '../../src/bytes.js';
import { formatAddress } from '../../src/wire/address.js';
import { sum } from '../../src/wire/checksum.js';
import { emitFragment, fragmentPayloadBytes } from '../../src/wire/fragment.js';
import { emitTooBig, mayAnswer } from '../../src/wire/icmp.js';
import { Packet } from '../../src/wire/packet.js';
import { clampMss } from '../../src/wire/tcp.js';
import { anyBytes, damaged } from '../support/arbitrary.js';
import { noise } from '../support/data.js';
import { bytesOf, checksum, ip, join, tcp, udp } from '../support/packets.js';
import { parsed } from '../support/pair.js';

test('the checksum agrees with the plain definition, at any offset and length', () => {
  fc.assert(
    fc.property(
      fc.oneof(
        anyBytes(400),
        fc.integer({ min: 500, max: 1600 }).map((length) => noise(length, length)), // these go to the addon
      ),
      fc.nat(7),
      (bytes, skip) =>
        sum(bytes, Math.min(skip, bytes.length), bytes.length) === (checksum(bytes.subarray(skip)) ^ 0xffff),
    ),
  );
  for (const bytes of [Buffer.alloc(65535, 0xff), noise(65535)])
    expect(sum(bytes, 0, 65535)).toBe(checksum(bytes) ^ 0xffff);
});

test('a copy moves exactly its range, between any kinds of buffer', () => {
  const kinds = fc.constantFrom(allocate, (size) => Buffer.alloc(size));
  fc.assert(
    fc.property(
      kinds,
      kinds,
      fc.nat(50),
      fc.nat(100),
      fc.nat(50),
      (makeSource, makeTarget, start, length, at) => {
        const [source, target] = [makeSource(200), makeTarget(200)];
        source.set(noise(200));
        copy(source, start, start + length, target, at);
        return join(
          Buffer.alloc(at),
          noise(200).subarray(start, start + length),
          Buffer.alloc(200 - at - length),
        ).equals(target);
      },
    ),
  );
});

test.each([
  '::',
  '::1',
  '2001:db8::',
  '2001:db8:0:1:1:1:1:1',
  '2001:0:0:1::1',
  '2001:db8::1:0:0:1',
  '10:0:100::',
  '192.0.2.1',
])('%s is written as RFC 5952 asks', (text) => {
  expect(formatAddress(bytesOf(text))).toBe(text);
});

test('whatever parses stays within its bytes, and can be handled', () => {
  const syn = { tcpFlags: 2, tcpOptions: '01 020405b4 010101' };
  const samples = [
    tcp(noise(30), { ...syn, options: '01010100' }),
    tcp(noise(30), {
      ...syn,
      version: 6,
      extensions: [
        [0, '010400000000'],
        [44, '000000000001'],
      ],
    }),
  ];
  fc.assert(
    fc.property(fc.oneof(anyBytes(80), damaged(...samples)), (bytes) => {
      const [packet, room] = [new Packet(), join(bytes, Buffer.alloc(64, 0xee))];
      if (!packet.parse(room, 0, bytes.length)) return;
      expect(packet.payloadStart).toBeLessThanOrEqual(packet.transportStart);
      expect(packet.transportStart).toBeLessThanOrEqual(bytes.length);
      clampMss(packet, 600);
      expect(room.subarray(bytes.length)).toEqual(Buffer.alloc(64, 0xee));
    }),
    { numRuns: 3000 },
  );
});

test.each([
  ['IPv4', 4, '020405b4', '02040500'],
  ['IPv6', 6, '020405a0', '020404ec'],
  ['an odd offset', 4, '01 020405b4 010101', '01 02040500 010101'],
  ['a smaller MSS', 4, '02040218', '02040218'],
])('the MSS is clamped to an MTU of 1,320, with a right checksum: %s', (_, version, before, after) => {
  const syn = tcp(Buffer.alloc(0), { version, tcpFlags: 2, tcpOptions: before });
  clampMss(parsed(syn), 1320);
  expect(syn).toEqual(tcp(Buffer.alloc(0), { version, tcpFlags: 2, tcpOptions: after }));
});

describe('a "too big" error', () => {
  test.each([
    [4, 576, '0304'],
    [6, 1280, '0200'],
  ])('for IPv%i quotes the packet and gives the MTU', (version, size, typeAndCode) => {
    const [offender, target] = [udp(noise(1450), { version }), Buffer.alloc(1500)];
    const error = parsed(target.subarray(0, emitTooBig(parsed(offender), 1400, target, 0)));
    const message = target.subarray(error.transportStart, error.end);
    expect(error.length).toEqual(size);
    expect(message.toString('hex', 0, 2)).toEqual(typeAndCode);
    expect(message.readUInt32BE(4)).toBe(1400);
    expect(error.checksumsValid()).toBe(true);
    expect(message.subarray(8)).toEqual(offender.subarray(0, message.length - 8));
  });

  test('never answers an error, a later fragment or a multicast', () => {
    const silent = [
      ip(1, join('0301', noise(20))),
      ip(58, join('0100', noise(20)), { version: 6 }),
      udp(noise(20), { flags: 5 }),
      udp(noise(20), { to: '224.0.0.9' }),
    ];
    expect(silent.map((each) => mayAnswer(parsed(each)))).toEqual([false, false, false, false]);
    expect(mayAnswer(parsed(ip(1, join('0800', noise(20)))))).toBe(true);
  });
});

test('only options marked for it are copied into later IPv4 fragments', () => {
  const [payload, target] = [noise(1000), Buffer.alloc(600)];
  const whole = parsed(ip(17, payload, { flags: 0, options: '94040000 07030400' }));
  const step = fragmentPayloadBytes(whole, 576);
  const piece = (from, to) =>
    Buffer.from(target.subarray(0, emitFragment(whole, 28 + from, 28 + to, 9, target, 0)));
  expect(piece(0, step)).toEqual(
    ip(17, payload.subarray(0, 544), { flags: 0x2000, options: '94040000 07030400' }),
  );
  expect(piece(step, 1000)).toEqual(
    ip(17, payload.subarray(544), { flags: 68, options: '94040000 01010100' }),
  );
});
