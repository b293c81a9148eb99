import { describe, expect, test } from 'vitest';
import { MAX_PIECES, Resplitter, UNKNOWN, UNTOUCHED } from '../../src/wire/resplit.js';
import { TABLE_WORDS } from '../../src/wire/segment-sizes.js';
import { cut, noise } from '../support/data.js';
import { ADDRESSES, be16, bytesOf, checksum, ip, join, tcp, udp } from '../support/packets.js';

const [SYN, PSH, ACK] = [0x02, 0x08, 0x10];
const hex = (packets) => packets.map((packet) => packet.toString('hex'));

describe.each([
  [4, 4],
  [4, 6],
  [6, 4],
  [6, 6],
])('IPv%i in IPv%i', (version, outer) => {
  const tcpAt = version === 4 ? 20 : 40;
  const full = 1500 - (outer === 4 ? 20 : 40) - tcpAt - 20;
  const wrap = (inner) => ip(version === 4 ? 4 : 41, inner, { version: outer, tos: 0x2a });

  /** What crosses the link for one write of a sender, and what the kernel makes of it. */
  function burst(bytes, size, { seq = 1, flags = ACK | PSH } = {}) {
    const data = noise(bytes);
    const segments = cut(data, size).map((part, i, { length }) =>
      tcp(part, { version, id: 1 + i, seq: seq + i * size, tcpFlags: i === length - 1 ? flags : ACK }),
    );
    const whole = tcp(data, { version, seq, tcpFlags: flags });
    const { from, to } = ADDRESSES[version];
    const withChecksum = (value) =>
      wrap(join(whole.subarray(0, tcpAt + 16), be16(value), whole.subarray(tcpAt + 18)));
    return {
      crossed: segments.map(wrap),
      merged: withChecksum(~checksum(join(bytesOf(from), bytesOf(to), be16(6), be16(20 + bytes)))),
      listed: withChecksum(segments[0].readUInt16BE(tcpAt + 16)),
      whole: wrap(whole),
    };
  }

  /** `testimony` is what the kernel says of every packet. */
  function receiver(testimony = UNKNOWN) {
    const resplitter = new Resplitter(new Int32Array(TABLE_WORDS), () => testimony);
    return (packet) => {
      const [bytes, pieces] = [Buffer.from(packet), []];
      if (!resplitter.begin(bytes, 0, bytes.length)) return [bytes];
      while (resplitter.take()) pieces.push(Buffer.from(bytes.subarray(resplitter.start, resplitter.end)));
      return pieces;
    };
  }

  test.each([
    ['full segments', 44 * full, full],
    ['segments of a narrower path', 7 * 1248, 1248],
    ['one segment that a bridge split off again', full, full],
  ])('a merged packet of %s becomes the packets that crossed', (_, bytes, size) => {
    const { crossed, merged } = burst(bytes, size);
    expect(hex(receiver()(merged))).toEqual(hex(crossed));
  });

  test('so does one that rx-gro-list merged', () => {
    const { crossed, listed } = burst(3 * full, full, { flags: ACK });
    expect(receiver()(listed)).toEqual(crossed);
  });

  test("a flow's size is learnt from a single segment, and learnt again when its path narrows", () => {
    const receive = receiver();
    const bursts = [
      burst(1000, 1000, { flags: ACK }),
      burst(2345, 1000, { seq: 1001 }),
      burst(1072, 536, { seq: 1001 }),
      burst(1200, 536, { seq: 9001 }),
    ];
    expect(receive(bursts[0].whole)).toEqual(bursts[0].crossed);
    expect(receive(bursts[1].merged)).toEqual(bursts[1].crossed);
    receive(burst(536, 536, { seq: 1001, flags: ACK }).whole);
    for (const { merged, crossed } of bursts.slice(2)) expect(receive(merged)).toEqual(crossed);
  });

  test.each([100, full, 3 * full])('no flipped bit in a packet with %i bytes of data is mended', (bytes) => {
    const { whole } = burst(bytes, full);
    const receive = receiver();
    for (let bit = 0; bit < 8 * 200; bit++) {
      const damaged = Buffer.from(whole);
      damaged[(bit >> 3) % whole.length] ^= 1 << (bit & 7);
      expect(join(...receive(damaged)).equals(damaged)).toBe(true);
    }
  });

  test("the kernel's word counts before any sign", () => {
    const { crossed, merged } = burst(1200, 100);
    expect(receiver(100)(merged)).toEqual(crossed);
    expect(receiver(UNTOUCHED)(merged)).toEqual([merged]);
    expect(receiver(1)(merged).length).toBeLessThanOrEqual(MAX_PIECES);
  });

  test("UDP is split on the kernel's word, and never by a guess", () => {
    const data = noise(2500);
    const merged = wrap(udp(data, { version }).fill(1, tcpAt + 6, tcpAt + 8));
    expect(receiver(1200)(merged)).toEqual(
      cut(data, 1200).map((part, i) => wrap(udp(part, { version, id: 1 + i }))),
    );
    expect(receiver()(merged)).toEqual([merged]);
  });

  test('what the kernel would never have merged is left alone', () => {
    const { merged } = burst(2 * full, full);
    const badHeader = merged.with(merged.length - 2 * full - 32, 9); // IPv4's TTL, or IPv6's address
    for (const packet of [burst(100, full, { flags: SYN }).merged, Buffer.from(badHeader)])
      expect(receiver()(packet)).toEqual([packet]);
  });
});
