// The page of the format is true and whole if a receiver written from it alone reads what the product sends.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { dictionaryOf } from '../../src/codec/dictionary.js';
import { defaultAssociation } from '../../src/channel/policy.js';
import { BUILT_IN_DICTIONARY as PRODUCT_DICTIONARY } from '../../src/codec/words/built-in-dictionary.js';
import { encrypting } from '../../src/datapath/simulated-pair.js';
import { noise, prose, seeded } from '../support/data.js';
import { BUILT_IN_DICTIONARY, ReferenceReceiver, readGreeting } from '../support/history-reference.js';
import { Pair } from '../support/history.js';
import { KINDS, traffic } from '../support/history-traffic.js';
import { udp } from '../support/packets.js';

const hex = (bytes) => bytes.toString('hex');

/** Reads one epoch's messages as they arrive, and gives its frames and the receiver of each side's. */
function follow(messages, dictionary, isShort) {
  const [greetings, receivers, frames] = [[], [], []];
  for (const { from, bytes, ...rest } of messages) {
    const greeting = readGreeting(bytes);
    if (greeting) greetings[from] = greeting;
    if (bytes[0] < 0x80) continue;
    receivers[from] ??= new ReferenceReceiver(greetings[from], greetings[1 - from], dictionary);
    frames.push({ from, bytes, ...rest, ...receivers[from].read(bytes, { isShort }) });
  }
  return { frames, receivers };
}

/** Does with each acknowledgement what its reader would, and checks what that learns against what was taken in. */
function checkAcknowledgements({ frames, receivers }) {
  const [newest, bases] = [
    [0, 0],
    [[0], [0]],
  ];
  for (const { from, number, base, acknowledgement } of frames) {
    expect(bases[from].includes(base)).toBe(true);
    if (number <= newest[from]) continue;
    newest[from] = number;
    if (!acknowledgement) continue;
    const { width, low, runs } = acknowledgement;
    const present = bases[1 - from].at(-1);
    const named = present + ((low - present) & (2 ** width - 1));
    const listed = runs.flatMap(({ taken, gaps }) => [
      ...Array(taken).fill(true),
      ...Array(gaps).fill(false),
    ]);
    const numbers = Array.from({ length: named - present }, (_, i) => named - i);
    expect(numbers.map((_, i) => listed[i] ?? true)).toEqual(
      numbers.map((n) => receivers[1 - from].taken.has(n)),
    );
    bases[1 - from].push(named);
  }
}

const epochs = [];
for (const line of readFileSync('docs/reference/history-vectors.jsonl', 'utf8')
  .trim()
  .split('\n')
  .map(JSON.parse)) {
  if (line.epoch) epochs.push({ ...line, messages: [] });
  else
    epochs.at(-1).messages.push({ ...line, bytes: Buffer.from(line.message, 'hex'), pinned: line.packets });
}

test.each(epochs)('the page reads the vectors: $epoch', ({ dictionary = '', messages }) => {
  const arrived = messages.filter(({ lost }) => !lost);
  const epoch = follow(arrived, Buffer.from(dictionary, 'hex'));
  expect(epoch.frames.flatMap(({ packets }) => packets.map(hex))).toEqual(
    arrived.flatMap(({ pinned }) => pinned),
  );
  checkAcknowledgements(epoch);
});

test("the page's dictionary is the product's", () => {
  expect(hex(BUILT_IN_DICTIONARY)).toBe(hex(Buffer.from(PRODUCT_DICTIONARY)));
});

const CONTENT = prose(3000);
const DELAY_MS = 40;

/** A pair on a link that loses, delays and doubles, and a function that has the page read all that arrived. */
function watched({ codec = 'deflate', content, loss = 0.05, ...settings }, random) {
  const send = codec === 'none' ? undefined : defaultAssociation(codec, content && dictionaryOf(content));
  const pair = new Pair({ ...settings, send });
  const messages = [];
  pair.fate = (from, bytes) => {
    const delays = random() < loss ? [] : [DELAY_MS + (random() < 0.02 ? 30 : 0) + random() / 100];
    if (random() < 0.02) delays.push(DELAY_MS + 20 * random());
    for (const delay of delays)
      messages.push({ from, bytes: Buffer.from(bytes), sent: pair.now, arrived: pair.now + delay });
    return delays;
  };
  const readAll = () => {
    pair.wait(10_000);
    const epoch = follow(
      messages.sort((a, b) => a.arrived - b.arrived),
      content,
    );
    for (const side of [0, 1]) {
      const restored = epoch.frames.flatMap((frame) => (frame.from === side ? frame.packets.map(hex) : []));
      expect(restored).toEqual(pair.delivered[1 - side].map(hex));
    }
    checkAcknowledgements(epoch);
    return { ...epoch, parts: epoch.frames.flatMap(({ parts }) => parts.filter(({ rest }) => rest)) };
  };
  return { pair: pair.wait(10_000), readAll };
}

const valuesOf = (parts, name) => [...new Set(parts.map(({ row }) => row[name]))].sort();

test.each([
  { history: 'full', codec: 'deflate', holdMs: 0, gapMs: 10 },
  { history: 'full', codec: 'deflate', holdMs: 20, gapMs: 5, content: CONTENT },
  { history: 'full', codec: 'lzs', holdMs: 20, gapMs: 5 },
  { history: 'full', codec: 'lzs', holdMs: 0, gapMs: 0.5, content: CONTENT },
  { history: 'headers', codec: 'deflate', holdMs: 20, gapMs: 5 },
  { history: 'headers', codec: 'lzs', holdMs: 20, gapMs: 5, content: CONTENT },
  { history: 'headers', codec: 'none', holdMs: 20, gapMs: 5 },
])('the page reads a lossy link: $history, $codec, hold $holdMs', ({ gapMs, ...settings }) => {
  const { codec, history } = settings;
  const random = seeded(codec.length + gapMs * 2 + history.length);
  const { pair, readAll } = watched(settings, random);
  const next = [0, 1].map((side) => traffic(random, { side, count: 2 * KINDS.length }));
  for (let i = 0; i < 700; i++) {
    pair.send(i % 2, next[i % 2]());
    pair.wait(2 * random() * gapMs);
  }
  const epoch = readAll();
  for (const delivered of pair.delivered) expect(delivered.length).toBeGreaterThan(300);

  const { parts } = epoch;
  const codings = { none: [0], lzs: [0, 1, 2], deflate: [0, 1, 2, 3, 4, 5] }[codec];
  if (history === 'full' || codec === 'none') expect(valuesOf(parts, 'coding')).toEqual(codings);
  expect(valuesOf(parts, 'omission')).toEqual(codec === 'none' ? [0] : [0, 1, 2]);
  expect(parts.some(({ row }) => row.rtp)).toBe(codec !== 'none');
  const errors = parts.filter(({ row, payload }) => row.protocol === 1 && payload[0] === 3);
  expect(valuesOf(errors, 'coding')).toEqual([0]);

  const reports = epoch.frames.filter(({ acknowledgement }) => acknowledgement?.report);
  expect(reports.length).toBeGreaterThan(0);
  for (const { from, sent, acknowledgement } of reports) {
    const came = epoch.frames.filter((frame) => frame.from !== from && frame.arrived <= sent);
    const newest = came.reduce((best, frame) => (frame.number > best.number ? frame : best));
    const loss = 1 - new Set(came.map(({ number }) => number)).size / newest.number;
    expect(Math.abs(acknowledgement.report.delayMs - (sent - newest.arrived))).toBeLessThanOrEqual(1);
    expect(Math.abs(acknowledgement.report.loss - loss)).toBeLessThan(0.03);
  }
});

const isCoded = ({ row }) => row.coding >= 2;

test.each([
  { codec: 'deflate', holdMs: 0, level: 'fast' },
  { codec: 'deflate', holdMs: 5, content: CONTENT },
  { codec: 'lzs', holdMs: 5 },
])('the page reads conversations that overflow the pool: $codec, hold $holdMs', (settings) => {
  const random = seeded(settings.codec + settings.holdMs);
  const { pair, readAll } = watched({ ...settings, loss: 0.02 }, random);
  const [long, slow, returning] = [1, 2, 3].map((side) =>
    traffic(random, { side, count: 1, kinds: ['bulk'] }),
  );
  const crowd = traffic(random, { count: 40, kinds: ['http', 'readings', 'polls'] });
  for (let i = 0; i < 300; i++) {
    pair.send(0, crowd());
    if (i < 100 || i % 2) pair.send(0, long());
    if (i % 25 === 0) pair.send(0, slow());
    if (i % 140 < 5) pair.send(0, returning());
    pair.send(1, udp(Buffer.alloc(0)));
    pair.wait(15);
  }
  const { parts, receivers } = readAll();
  expect(receivers[0].conversations.size).toBeGreaterThan(30);
  const pasts = parts.filter(isCoded).map(({ past }) => past);
  expect(pasts.some(({ lostBytes }) => lostBytes > 100_000)).toBe(true);
  expect(pasts.some(({ lostBytes, held }) => lostBytes > 0 && lostBytes < 10_000 && held.length < 8)).toBe(
    true,
  );
  expect(pasts.some(({ isReturning }) => isReturning)).toBe(true);
});

test('the page refuses a match in bytes that have left the pool', () => {
  const { pair, readAll } = watched({ loss: 0 }, seeded(1));
  for (const payload of [noise(200), prose(99), noise(200)]) {
    pair.send(0, udp(payload));
    pair.wait(200).send(1, udp(payload));
    pair.wait(200);
  }
  const { frames, receivers } = readAll();
  const { bytes, parts } = frames.findLast(({ from, packets }) => from === 0 && packets.length > 0);
  expect(receivers[0].read(bytes).packets).toEqual([udp(noise(200))]);
  receivers[0].conversations.get(parts[0].conversation)[0].before -= 65536;
  expect(() => receivers[0].read(bytes)).toThrow('left the pool');
});

test('the page reads the shorter frames of an encrypted link', () => {
  const pair = new Pair({ holdMs: 10, a: encrypting(0), b: encrypting(1) });
  const messages = [];
  for (const side of [0, 1]) {
    const channel = pair.channel(side);
    const receive = channel.receive.bind(channel);
    channel.receive = (payload, now) => {
      messages.push({
        from: 1 - side,
        bytes: Buffer.from(payload.bytes.subarray(payload.start, payload.end)),
      });
      receive(payload, now);
    };
  }
  pair.send(0, udp(prose(9)));
  pair.wait(5000).forget();
  const next = traffic(seeded(1), { count: KINDS.length, maxBytes: 600 });
  const packets = Array.from({ length: 100 }, next);
  pair.stream(0, packets).wait(100);
  expect(pair.delivered[1]).toEqual(packets);
  const { frames } = follow(messages, undefined, true);
  expect(frames.flatMap((frame) => frame.packets).slice(-100)).toEqual(packets);
});
