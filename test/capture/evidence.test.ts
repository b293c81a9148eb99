import { describe, expect, test } from 'vitest';
import { advise } from '../../src/capture/advice.js';
import { cover } from '../../src/capture/cover.js';
import { Overlap } from '../../src/capture/overlap.js';
import { PacketFinder } from '../../src/capture/packets.js';
import { Survey } from '../../src/capture/survey.js';
import { dictionaryOf } from '../../src/codec/dictionary.js';
import { ipcomp as run } from '../support/cli.js';
import { DATA, noise, prose, reading } from '../support/data.js';
import { halvesOf } from '../support/halves.js';
import { ip, ipcomp, join, pcap, tcp, udp } from '../support/packets.js';

const many = (count, make) => Array.from({ length: count }, (_, i) => make(i));
const text = (i) => tcp(prose(900, i), { id: i, seq: 900 * i });
const ack = (i) => tcp(Buffer.alloc(0), { id: i, ack: 900 * i });

/** Feeds packets, 1 ms apart and cut to `snap` bytes, to something with an `add`. */
function feed(judge, packets, snap = Infinity) {
  const finder = new PacketFinder();
  packets.forEach((packet, i) => {
    const frame = { linkType: 101, bytes: packet.subarray(0, snap), originalLength: packet.length };
    finder.each({ ...frame, seconds: 0, nanoseconds: 1e6 * i }, (...seen) => judge.add(...seen));
  });
  return judge.caveats(finder.counters).map(({ kind, decisive }) => `${kind}${decisive ? '!' : ''}`);
}

test.each([
  ['ordinary traffic', many(300, text), []],
  ['one packet', [text(0)], ['few_packets!']],
  ['a hundred packets', many(100, text), ['few_packets']],
  ['IPComp', many(300, (i) => ip(108, ipcomp(4, text(i)))), ['tunnel!']],
  [
    'IPComp among plain outer packets',
    many(300, (i) => (i % 2 ? ip(4, text(i)) : ip(108, ipcomp(4, text(i))))),
    ['tunnel!'],
  ],
  ['carrier udp', many(300, (i) => udp(noise(99, i), { dport: 10108 })), ['tunnel!']],
  ['carrier udp on another port', many(300, (i) => udp(ipcomp(4, text(i)))), ['tunnel!']],
  ['some IPComp', many(300, (i) => (i % 3 ? text(i) : ip(108, ipcomp(4, text(i))))), ['tunnel']],
  ['IP in IP', many(300, (i) => ip(4, text(i))), ['tunnel']],
  ['WireGuard', many(300, (i) => udp(join('04000000', noise(92, i)))), ['vpn!']],
  ['ESP', many(300, (i) => ip(50, noise(99, i))), ['vpn!']],
  [
    'both sides of a router',
    many(150, (i) => [64, 63].map((ttl) => udp(reading(i), { id: i, ttl }))).flat(),
    ['duplicates'],
  ],
  ['zeroed payloads', many(300, (i) => udp(Buffer.alloc(900), { id: i })), ['blank']],
  [
    'packets chopped afterwards',
    many(300, (i) => (i % 3 ? text(i).subarray(0, 96) : ack(i))),
    ['malformed!'],
  ],
])('a capture of %s', (_, packets, kinds) => expect(feed(new Survey(), packets)).toEqual(kinds));

test('a snap length that spares most packets, but not most bytes, leaves no verdict', () => {
  expect(
    feed(
      new Survey(),
      many(3000, (i) => (i % 20 ? ack(i) : text(i))),
      96,
    ),
  ).toEqual(['truncated!']);
});

test('a capture of a few round trips is too brief for history', () => {
  const survey = new Survey();
  feed(survey, many(300, text));
  expect([10, 100].map((roundTripMs) => survey.timingCaveats(roundTripMs).length)).toEqual([0, 1]);
});

test('analyze then says what the capture is, and how to take a better one', () => {
  const input = pcap(many(300, (i) => (i % 2 ? ack(i) : [text(i).subarray(0, 96), 940])));
  expect(JSON.parse(run(['analyze', '--json', '-'], { input }).stdout)).toMatchObject({
    worth_compressing: null,
    advice: expect.stringMatching(/^This capture gives no verdict: 96% .* snap length.*"tcpdump -s 0"/),
  });
});

describe('a dictionary is known to come from the capture', () => {
  const overlap = (trainedOn, triedOn) =>
    feed(new Overlap(dictionaryOf(cover(trainedOn, 32768, { gramBytes: 6, pieceBytes: 256 }))), triedOn);
  const check = (earlier, later, others) =>
    expect([
      overlap([earlier], earlier),
      overlap([others, earlier], earlier),
      overlap([earlier], later),
    ]).toEqual([['trained_on'], ['trained_on'], []]);
  const readings = (from, site) => many(500, (i) => udp(reading(from + i, site), { id: from + i }));

  test('alone or with others, and not from later traffic', () =>
    check(readings(0), readings(500), readings(0, 'south')));

  test('where the sender counts nothing', () => {
    const [earlier, later] = [0, 500].map((from) =>
      many(500, (i) => udp(join(reading(i), noise(24, from + i)), { version: 6 })),
    );
    expect(overlap([earlier], earlier)).toEqual(['trained_on']);
    expect(overlap([earlier], later)).toEqual([]);
  });

  test.skipIf(!DATA).each(['DnsPackets', 'smb2', 'sip'])('on %s', async (name) =>
    check(...(await halvesOf(name)), readings(0)),
  );
});

describe('the advice', () => {
  const row = (mode, ratio, more = {}) => ({
    ...{ codec: 'deflate', level: 'default', mode, dictionary: false },
    ...{ inner_bytes: 1000, wire_bytes: 1000 / ratio, ratio, ...more },
  });
  const POOR = [row('tunnel', 0.99), row('transport', 1.04), row('ppp', 1)];

  test.each([
    [row('tunnel', 1.5), 'Use "send: { codec: deflate }" to save 33% (ratio 1.50).'],
    [row('tunnel', 1.097, { level: 'best' }), '"send: { codec: deflate, level: best }"'],
    [row('transport', 1.2), '"mode: transport"'],
    [row('ppp', 1.22), 'Use "carrier: ppp", on a link with little loss, to save 18% (ratio 1.22).'],
  ])('never calls traffic worthless under a row that pays: %#', (paying, advice) => {
    expect(advise([...POOR, paying], [])).toMatchObject({
      worth_compressing: true,
      advice: expect.stringContaining(advice),
    });
  });

  const history = (mode, ratio, holdMs = 0) => row('history', ratio, { history: mode, hold_ms: holdMs });

  test.each([
    [[history('headers', 1.2), history('full', 1.7)], ['history: full']],
    [[history('headers', 1.2), history('full', 1.21)], ['history: headers']],
    [[history('full', 1.7), history('full', 1.72, 20)], ['history: full']],
    [
      [history('full', 1.7), history('full', 2.2, 20)],
      ['history: full', 'hold: 20ms'],
    ],
    [
      [history('full', 1.7), { ...history('full', 2, 5), hold_auto: true }],
      ['history: full', 'hold: auto'],
    ],
    [[history('full', 1.7), row('ppp', 1.9), row('tunnel', 1.72, { dictionary: true })], ['history: full']],
    [[history('full', 1.5), row('tunnel', 1.5)], ['send: { codec: deflate }']],
  ])('takes the lines that save most for their price: %#', (rows, settings) => {
    const advice = advise([...POOR, ...rows], [], { dictionaryFile: 'a.dict' });
    expect(advice.settings).toEqual(settings);
    expect(advice.advice.includes('Without the hold the ratio is 1.70.')).toEqual(settings.length > 1);
  });

  test('leaves out a hold that bundles nothing, though its row is the best', () => {
    const rows = [...POOR, history('full', 1.2), { ...history('full', 1.7, 20), bundled: 0.01 }];
    expect(advise(rows, [])).toMatchObject({
      settings: ['history: full'],
      advice: expect.stringContaining('A hold gains nothing'),
    });
  });

  test('does not rest on a dictionary that has seen the capture', () => {
    const rows = [...POOR, row('tunnel', 1.58, { dictionary: true })];
    expect(advise(rows, [], { dictionaryFile: 'a, b.dict' }).advice).toContain('dictionary: "a, b.dict" }');
    expect(advise(rows, [{ kind: 'trained_on' }], { dictionaryFile: 'a.dict' }).worth_compressing).toBe(
      false,
    );
  });
});
