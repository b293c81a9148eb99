import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { VjCompressor, VjDecompressor } from '../../src/channel/ppp/van-jacobson.js';
import { anyBytes, damaged } from '../support/arbitrary.js';
import { noise, prose } from '../support/data.js';
import { join, tcp, udp } from '../support/packets.js';
import { parsed } from '../support/pair.js';
import { IPCP, LCP, NAK, PROTOCOL_REJECT, REQUEST, facing } from '../support/ppp-peer.js';
import { simulation } from '../support/ppp.js';

const TERMS = { slots: 16, omitSlot: true };
const KEY = Buffer.from('k');
const NOTHING = Buffer.alloc(0);
const ends = (terms = TERMS) => [new VjCompressor(terms), new VjDecompressor(terms)];
/** The nth segment of a transfer. */
const segment = (n, fields) => tcp(prose(100, n), { seq: 100 * n, id: n, ...fields });

// The mask is followed by the checksum, here left out, and then by the numbers.
test.each([
  ['an echoed keystroke', KEY, { seq: 2, ack: 2, tcpFlags: 0x18 }, '1b'],
  ['data one way', KEY, { seq: 2 }, '0f'],
  ['an acknowledgement', NOTHING, { ack: 256 }, '04 ff'],
  ['a larger one, and a smaller window', NOTHING, { ack: 257, window: 498 }, '06 00fffe 000100'],
  ['a gap, and the same identification', KEY, { seq: 16, id: 1 }, '28 0f 000000'],
  ['urgent data', KEY, { seq: 2, tcpFlags: 0x30 }, '09 000000 01'],
])('the header of %s', (_, data, fields, expected) => {
  const [sender] = ends();
  const [first, second] = [tcp(KEY), tcp(data, { id: 2, ...fields })];
  expect(sender.compress(parsed(first))).toEqual({ protocol: 0x2f, data: Buffer.from(first).fill(0, 9, 10) });
  expect(sender.compress(parsed(second))).toEqual({
    protocol: 0x2d,
    data: join(expected.slice(0, 2), second.subarray(36, 38), expected.slice(2), data),
  });
});

test.each([
  ['UDP', udp(KEY), undefined],
  ['IPv6', segment(2, { version: 6 }), undefined],
  ['a fragment', segment(2, { flags: 0x2000 }), undefined],
  ['a SYN', segment(2, { tcpFlags: 0x12 }), undefined],
  ['a FIN', segment(2, { tcpFlags: 0x11 }), undefined],
  ['a reset', segment(2, { tcpFlags: 0x14 }), undefined],
  ['a wrong checksum', segment(2).fill(0, 10, 12), undefined],
  ['a retransmission', segment(1, { ack: 9 }), 0x2f],
  ['a leap', segment(700), 0x2f],
  ['a congestion mark', segment(2, { tos: 3 }), 0x2f],
  ['its echo', segment(2, { tcpFlags: 0x50 }), 0x2f],
  ['what looks like a special case', segment(2, { tcpFlags: 0x30, window: 9 }), 0x2f],
])('%s keeps its header', (_, packet, protocol) => {
  const [sender] = ends();
  sender.compress(parsed(segment(1)));
  expect(sender.compress(parsed(packet))?.protocol).toBe(protocol);
});

test('any run of segments comes back identical', () => {
  const mostly = (usual, other) =>
    fc.oneof({ weight: 12, arbitrary: fc.constant(usual) }, { weight: 1, arbitrary: other });
  const step = fc.oneof(
    fc.constantFrom(0, 'data', 'data'),
    fc.constantFrom(1, 255, 256, 65535, 65536, -1),
    fc.nat(2000),
  );
  const change = fc.record({
    flow: mostly(0, fc.nat(5)),
    size: fc.constantFrom(0, 1, 1, 256, 300),
    seq: fc.oneof(fc.constant('data'), step),
    ack: fc.oneof(fc.constant(0), step),
    window: mostly(0, fc.nat(65535)),
    id: mostly(1, fc.oneof(fc.constant(0), fc.nat(65535))),
    tcpFlags: fc.oneof(mostly(0x10, fc.nat(255)), fc.constantFrom(0x10, 0x18, 0x18, 0x30)),
    urgent: mostly(0, fc.constantFrom(1, 300)),
    other: mostly(
      {},
      fc.constantFrom(
        { ttl: 9 },
        { tos: 2 },
        { flags: 0 },
        { options: '01010100' },
        { options: '01010101' },
        { tcpOptions: '01010100' },
        { tcpOptions: '01010101' },
      ),
    ),
  });
  const terms = fc.record({ slots: fc.constantFrom(1, 2, 3, 256), omitSlot: fc.boolean() });
  const masks = new Set();
  fc.assert(
    fc.property(terms, fc.array(change, { maxLength: 60, size: 'max' }), (terms, changes) => {
      const [sender, receiver] = ends(terms);
      const flows = [];
      for (const { flow, size, other, tcpFlags, urgent, ...steps } of changes) {
        const state = (flows[flow] ??= {
          seq: 2 ** 32 - 500,
          ack: 2 ** 31 - 500,
          window: 0,
          id: 65530,
          size: 0,
        });
        for (const [field, by] of Object.entries(steps)) state[field] += by === 'data' ? state.size : by;
        state.size = size;
        // The urgent pointer is put in by a swap with the window, which leaves the checksum right.
        const packet = tcp(noise(size), {
          ...state,
          ...other,
          tcpFlags,
          sport: flow,
          ...(urgent && { window: urgent }),
        });
        const at = 4 * (packet[0] & 15);
        if (urgent) packet.fill(0, at + 14, at + 16).writeUInt16BE(urgent, at + 18);
        const sent = sender.compress(parsed(packet));
        if (sent) expect(join(receiver.decompress(sent))).toEqual(packet);
        if (sent?.protocol === 0x2f) expect(sent.data[9]).toBeLessThan(terms.slots);
        if (sent?.protocol === 0x2d) masks.add(sent.data[0] & 0x0f);
        if (sent?.protocol === 0x2d && !terms.omitSlot) expect(sent.data[0] & 0x40).toBe(0x40);
      }
    }),
    { numRuns: 300 },
  );
  expect(masks.size).toBeGreaterThan(12);
});

test('the slot that has rested longest is taken for a new connection', () => {
  const [sender] = ends({ ...TERMS, slots: 2 });
  const sent = [1, 2, 1, 3, 1, 2].map((sport, n) => sender.compress(parsed(segment(n, { sport }))).protocol);
  expect(sent).toEqual([0x2f, 0x2f, 0x2d, 0x2f, 0x2d, 0x2f]);
});

test('arbitrary bytes give nothing or an IP packet, and the next whole header recovers', () => {
  const [sender] = ends();
  const [whole, short] = [1, 3].map((n) => sender.compress(parsed(segment(n))));
  const frame = fc.record({
    protocol: fc.constantFrom(0x2d, 0x2f),
    data: fc.oneof(anyBytes(50), damaged(whole.data.subarray(0, 44), whole.data, short.data)),
  });
  fc.assert(
    fc.property(fc.array(frame), (frames) => {
      const [, receiver] = ends();
      for (const each of [whole, ...frames, whole]) {
        const restored = receiver.decompress(each);
        if (restored) expect(parsed(restored).protocol).toBe(6);
      }
      expect(join(receiver.decompress(short))).toEqual(segment(3));
    }),
  );
});

describe('on a link', () => {
  const linked = (settings) => simulation({ vanJacobson: true, compression: [], ...settings }).run(200);

  test('a keystroke takes 5 bytes, not 42', () => {
    const world = linked();
    const keys = [1, 2].map((n) => tcp(KEY, { seq: n, id: n }));
    expect(keys.map((each) => world.a.send(each))).toEqual(['plain', 'compressed']);
    expect(world.a.sent.slice(-2).map(({ length }) => length)).toEqual([42, 5]);
    expect(world.run(20).b.delivered).toEqual(keys);
  });

  test.each([
    ['it is turned off', { vanJacobson: false }],
    ['frames are lost unseen', { ordered: false }],
  ])('it is neither offered nor accepted where %s', (_, settings) => {
    const { a } = simulation({ vanJacobson: true }, { vanJacobson: true, ...settings }).run(200);
    expect(a.link.status).toMatchObject({ state: 'up', vanJacobson: undefined });
  });

  test("the peer's terms are followed, another method gets a Nak, and a Protocol-Reject ends it", () => {
    const peer = facing({ vanJacobson: true }).open(LCP);
    expect(peer.say(IPCP, REQUEST, '02040037')).toMatchObject([{ code: NAK, data: '0206002d0f01' }]);
    expect(peer.answer(IPCP, NAK, '0206002d0300')[0].data).toContain('0206002d0300');
    peer.open(IPCP, '0206002d0200');
    const start = (n) => peer.end.send(segment(n)) && peer.end.sent.at(-1).toString('hex', 2, 5);
    expect(start(1)).toBe('002f45');
    expect(start(2)).toBe('002d4f');
    peer.say(LCP, PROTOCOL_REJECT, '002d');
    expect(start(3)).toBe('002145');
  });

  test('after a damaged frame, no packet is applied to the wrong connection', () => {
    const world = linked();
    const [mine, yours] = [1, 2].map((sport) => (n) => segment(n, { sport }));
    for (const packet of [yours(1), mine(1)]) world.a.send(packet);
    world.run(20).a.send(yours(2));
    world.flying[0].frame = undefined;
    for (const packet of [yours(3), mine(2), yours(4), yours(2), yours(3)]) world.a.send(packet);
    expect(world.run(20).b.delivered.slice(2)).toEqual([mine(2), yours(2), yours(3)]);
  });

  test.each(['deflate', 'lzs'])('under %s, the reset after a loss refills the slots too', (codec) => {
    const world = linked({ compression: [codec] });
    for (let n = 1; n <= 20; n++) {
      world.a.send(segment(n));
      if (n === 10) world.flying.pop();
      world.run(30);
    }
    const arrived = [1, 2, 3, 4, 5, 6, 7, 8, 9, 12, 13, 14, 15, 16, 17, 18, 19, 20];
    expect(world.b.delivered).toEqual(arrived.map((n) => segment(n)));
  });
});
