import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { Deframer, ESCAPE_ALL, ESCAPE_XON_XOFF, stuff } from '../../src/channel/ppp/hdlc.js';
import { anyBytes, damaged } from '../support/arbitrary.js';
import { cut, noise, prose, seeded } from '../support/data.js';
import { be16, ip, join, udp } from '../support/packets.js';
import { linkEnd, simulation } from '../support/ppp.js';

const TEXT = udp(prose(400));
const LZS = (lzs) => ({ compression: ['lzs'], lzs });

/** Hands an end a control packet, and returns its first answer's code and data. */
function answer(end, protocol, code, data) {
  const skip = end.sent.length;
  end.take(join('ff03', protocol, [code, 77], be16(4 + join(data).length), data));
  const frames = end.sent.slice(skip).map((frame) => (frame[0] === 0xff ? frame.subarray(2) : frame));
  const reply = frames.find((frame) => frame[2] !== 1 && frame[2] !== 5);
  return reply && [reply[2], reply.toString('hex', 6)];
}

describe('framing', () => {
  function deframe(line, accm, size = 7) {
    const frames = [];
    const deframer = new Deframer(400, {
      accm: () => accm,
      take: (frame) => frames.push(frame && Buffer.from(frame)),
    });
    for (const piece of cut(line, size)) deframer.push(piece);
    return frames;
  }

  test('flags, escapes and mapped bytes are escaped, and the FCS follows', () => {
    expect(stuff(Buffer.from('123456789'), 0)).toEqual(join('7e 313233343536373839 6e90 7e'));
    expect(stuff(join('7e 7d 11 13 03'), ESCAPE_XON_XOFF).subarray(0, 10)).toEqual(
      join('7e 7d5e 7d5d 7d31 7d33 03'),
    );
  });

  test('a frame survives any noise before it, and control bytes that a modem adds', () => {
    fc.assert(
      fc.property(
        anyBytes(900),
        anyBytes(400).filter(({ length }) => length >= 2),
        fc.nat(),
        (garbage, frame, at) => {
          const line = [...stuff(frame, ESCAPE_ALL)];
          expect(
            deframe(join(garbage, line.toSpliced(at % line.length, 0, 0x11)), ESCAPE_ALL).at(-1),
          ).toEqual(frame);
        },
      ),
    );
  });

  test('a bad FCS and an overlong frame are errors; an abort and a runt are not', () => {
    expect(
      deframe(join(stuff(prose(50), 0).with(9, 0x55), stuff(prose(401), 0), '7e 61626364 7d7e 6162 7e'), 0),
    ).toEqual([undefined, undefined]);
  });
});

describe('negotiation', () => {
  test('two ends open, and carry IPv4 and IPv6 compressed', () => {
    const world = simulation().run(200);
    const packets = [TEXT, udp(prose(400), { version: 6 })];
    expect(packets.map((each) => world.a.send(each))).toEqual(['compressed', 'compressed']);
    expect(world.run(20).b.delivered).toEqual(packets);
    expect(world.a.sent.at(-1)[0]).toBe(0xfd); // with both field compressions
  });

  test('each direction negotiates alone', () => {
    const { a } = simulation(
      { compression: ['lzs', 'deflate'], lzs: { histories: 9, check: 'crc' } },
      { deflate: { window: 10 } },
    ).run(200);
    expect(a.link.status).toEqual({
      state: 'up',
      sending: { codec: 'deflate', window: 10 },
      receiving: { codec: 'lzs', histories: 9, check: 'crc' },
    });
  });

  test('a rejected method gives way to the next', () => {
    const { a } = simulation({ compression: ['lzs', 'deflate'] }, { compression: ['deflate'] }).run(200);
    expect(a.link.status.receiving.codec).toBe('deflate');
  });

  test.each([[['deflate']], [[]]])('with no common method the link runs plain: %j', (compression) => {
    const world = simulation(LZS(), { compression }).run(20_000);
    expect(world.a.send(TEXT)).toBe('plain');
    expect(world.b.send(TEXT)).toBe('plain');
    expect(world.run(20).a.delivered).toEqual([TEXT]);
    expect(world.b.delivered).toEqual([TEXT]);
  });

  test('LZS without CCP uses protocol 0x4021, until that is rejected', () => {
    const world = simulation({ compression: ['lzs', 'deflate'], lzs: { withoutCcp: true } }, LZS()).run(100);
    world.b.put(join('ff03 c021 08 01 0006 80fd')); // a Protocol-Reject of CCP
    world.run(20).a.send(TEXT);
    expect(world.a.sent.at(-1).toString('hex', 0, 2)).toBe('4021');
    expect(world.run(20).b.delivered).toEqual([TEXT]);

    const other = simulation(LZS({ withoutCcp: true }), { compression: [] }).run(200);
    expect(other.a.send(TEXT)).toBe('compressed');
    expect(other.run(50).a.send(TEXT)).toBe('plain');
  });

  test('an IP version that the peer lacks is rejected, and the other runs', () => {
    const { a } = simulation({}, { ipv6: false }).run(200);
    expect(a.send(TEXT)).toBe('compressed');
    expect(a.send(udp(prose(99), { version: 6 }))).toBe('link_down');
  });

  test("the peer's MRU and map are followed", () => {
    const { a } = simulation({ ipv6: false }, { mru: 296, accm: ESCAPE_XON_XOFF }).run(200);
    expect(a.link.lcp.terms).toMatchObject({ peerMru: 296, sendAccm: 0xa0000, receiveAccm: 0 });
  });

  test.each([
    ['authentication', 'c021', 1, '0304c023', [4, '0304c023']],
    ['an MRU too small', 'c021', 1, '01040128', [3, '01040500']],
    ['an MRU of the wrong length', 'c021', 1, '010305', [3, '010405dc']],
    ['a magic number of zero', 'c021', 1, '050600000000', [3, expect.stringMatching(/^0506(?!0{8})/)]],
    ['an unknown code', 'c021', 99, 'abcd', [7, '634d0006abcd']],
    ['an unknown protocol', '8031', 1, '', [8, '8031014d0004']],
    ['header compression', '8021', 1, '0206002d0f01 0306c6336402', [4, '0206002d0f01']],
    ['a request for an address', '8021', 1, '030600000000', [3, '0306c6336409']],
    ["pppd's three offers", '80fd', 1, '1a047800 18047800 15032f', [4, '1804780015032f']],
    ['a Deflate window of 8', '80fd', 1, '1a040800', [3, '1a041800']],
    ['another Deflate method or check', '80fd', 1, '1a047701', [3, '1a047800']],
    ['65,535 histories', '80fd', 1, '1105ffff03', [2, '1105ffff03']],
    ['extended mode with two histories', '80fd', 1, '1105000204', [3, '1105000104']],
    ['a history with no check', '80fd', 1, '1105000100', [3, '1105000000']],
    ['a Stac option of the wrong length', '80fd', 1, '11060001030f', [3, '1105000103']],
    ['reserved check bits', '80fd', 1, '1105000183', [3, '1105000103']],
    ['a Reset-Request', '80fd', 14, '0001', [15, '0001']],
  ])('the answer to %s', (_, protocol, code, data, expected) => {
    const { a } = simulation({ peerAddress: join('c6336409') }).run(200);
    expect(answer(a, protocol, code, data)).toEqual(expected);
  });

  test('authentication is explained in the log', () => {
    const end = linkEnd('a');
    answer(end, 'c021', 1, '0305c22305');
    expect(end.warnings).toEqual([expect.stringContaining('we have no secret')]);
  });
});

describe('recovery', () => {
  test('where frames can swap, Deflate leaves plain what no checksum could vouch for', () => {
    const world = simulation({ ordered: false }).run(200);
    const [first, second] = [1, 2].map((seed) => ip(47, noise(1000, seed)));
    for (const packet of [first, second]) world.a.send(packet);
    world.flying.reverse();
    world.a.send(first);
    expect(world.run(20).b.delivered).toEqual([second, first, first]);
  });

  test('the link returns after the peer restarts with other settings', () => {
    const world = simulation({}, { compression: ['lzs'] }).run(200);
    world.restart('b', { compression: ['deflate'] });
    expect(world.run(200).a.link.status).toMatchObject({
      state: 'up',
      sending: { codec: 'deflate' },
      receiving: { codec: 'deflate' },
    });
  });

  test('echoes notice a dead line, and the link returns with it however late', () => {
    const world = simulation().run(200);
    world.faults = { loss: 1 };
    expect(world.run(5000).a.link.status.state).toBe('down');
    expect(world.a.warnings[0]).toEqual(expect.stringContaining('did not answer'));
    world.run(100_000).faults = {};
    expect(world.run(5000).a.link.status.state).toBe('up');
  });

  test('arbitrary and damaged frames never crash or wedge it', () => {
    const samples = simulation({ compression: ['lzs', 'deflate'] }, {}).run(200).b.sent;
    fc.assert(
      fc.property(
        fc.array(fc.oneof(anyBytes(30), damaged(...samples)), { maxLength: 30, size: 'max' }),
        fc.nat(60),
        (frames, ms) => {
          const world = simulation().run(ms);
          for (const frame of frames) world.a.take(frame, world.now);
          world.restart('b');
          expect(world.run(8000).a.link.status.state).toBe('up');
        },
      ),
    );
  });

  test.each([
    ['Deflate', { compression: ['deflate'] }],
    ['LZS with sequence numbers', LZS({})],
    ['LZS with 8 histories', LZS({ histories: 8 })],
    ['LZS with no history', LZS({ histories: 0, check: 'none' })],
    ['LZS with an LCB', LZS({ check: 'lcb' })],
    ['LZS with a CRC', LZS({ check: 'crc' })],
    ['LZS in extended mode', LZS({ check: 'extended' })],
  ])(
    '%s: under loss, reordering and duplication, nothing wrong is delivered and the link recovers',
    (name, settings) => {
      // Stac's sequence numbers have to manage without the help of checksums.
      const ordered = /sequence|8 histories|extended/.test(name);
      for (let seed = 1; seed <= 12; seed++) {
        const world = simulation({ ...settings, ordered }, undefined, seed).run(200);
        const random = seeded(seed);
        const sent = new Set();
        const send = (i) => {
          const packet = udp(random() < 0.2 ? noise(200, i) : prose(100 + (i % 200), i % 7), {
            id: i,
            sport: 1000 + (i % 16),
          });
          sent.add(packet.toString('hex'));
          world.a.send(packet);
          world.run(5);
          return packet;
        };
        world.faults = { loss: 0.03, reorder: 0.03, duplicate: 0.03 };
        for (let i = 0; i < 400; i++) send(i);
        world.faults = {};
        for (let i = 400; i < 800; i++) send(i);
        const last = Array.from({ length: 32 }, (_, i) => send(800 + i));
        expect(world.run(50).b.delivered.slice(-32)).toEqual(last);
        expect(world.b.delivered.filter((packet) => !sent.has(packet.toString('hex')))).toEqual([]);
        expect(world.b.verdicts.has('out_of_sync')).toBe(name !== 'LZS with no history');
      }
    },
  );
});

test.each(['deflate', 'lzs'])(
  '%s skips a long run of noise, but no noise among text, and both ends stay in step',
  (codec) => {
    const world = simulation({ compression: [codec] }).run(1000);
    const random = Array.from({ length: 200 }, (_, i) => udp(noise(1000, i)));
    const mixed = random.flatMap((packet) => [TEXT, packet]);
    const verdicts = [random, mixed].map((packets) => packets.map((packet) => world.a.send(packet)));
    expect(verdicts[0].filter((verdict) => verdict === 'skipped').length).toBeGreaterThan(150);
    expect(new Set(verdicts[1])).toEqual(new Set(['compressed', 'no_gain']));
    expect(Buffer.concat(world.run(100).b.delivered).equals(Buffer.concat([...random, ...mixed]))).toBe(true);
  },
);
