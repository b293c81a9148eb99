// The page of the format is true and whole if a receiver written from it alone reads what the product sends.
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { dictionaryOf } from '../../dist/codec/dictionary.js';
import { defaultAssociation } from '../../dist/channel/policy.js';
import { noise, prose, seeded } from '../support/data.js';
import { ReferenceReceiver, readGreeting } from '../support/history-reference.js';
import { Pair } from '../support/history.js';
import { be32, checksum, ip, join, tcp, udp } from '../support/packets.js';

const hex = (bytes) => bytes.toString('hex');

/** Reads one session's messages as they arrive, and gives its frames and the receiver of each side's. */
function follow(messages, dictionary) {
  const [greetings, receivers, frames] = [[], [], []];
  for (const { from, bytes, ...rest } of messages) {
    const greeting = readGreeting(bytes);
    if (greeting) greetings[from] = greeting;
    if (bytes[0] < 0x80) continue;
    receivers[from] ??= new ReferenceReceiver(greetings[from], greetings[1 - from], dictionary);
    frames.push({ from, ...rest, ...receivers[from].read(bytes) });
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

const sessions = [];
for (const line of readFileSync('docs/reference/history-vectors.jsonl', 'utf8')
  .trim()
  .split('\n')
  .map(JSON.parse)) {
  if (line.session) sessions.push({ ...line, messages: [] });
  else
    sessions.at(-1).messages.push({ ...line, bytes: Buffer.from(line.message, 'hex'), pinned: line.packets });
}

test.each(sessions)('the page reads the vectors: $session', ({ dictionary = '', messages }) => {
  const arrived = messages.filter(({ lost }) => !lost);
  const session = follow(arrived, Buffer.from(dictionary, 'hex'));
  expect(session.frames.flatMap(({ packets }) => packets.map(hex))).toEqual(
    arrived.flatMap(({ pinned }) => pinned),
  );
  checkAcknowledgements(session);
});

const [CONTENT, NOISE] = [prose(3000), noise(3000)];
const DELAY_MS = 40;

/** Gives a maker of packets in a dozen flows, which between them take every form of a record. */
function traffic(random) {
  const below = (limit) => Math.floor(random() * limit);
  const pick = (...choices) => choices[below(choices.length)];
  const flows = Array.from({ length: 12 }, (_, i) => ({
    make: [tcp, tcp, udp, (payload, fields) => ip(50, payload, fields)][i % 4],
    version: i % 3 ? 4 : 6,
    options: i === 10 ? '01010100' : '',
    ...{ sport: pick(1024 + i, below(65536)), ttl: pick(64, 9), flow: below(2 ** 20) },
    ...{ id: 65500, seq: 2 ** 32 - 900, ack: below(2 ** 32), clock: below(2 ** 32) },
  }));
  return () => {
    const flow = pick(...flows);
    const from = below(1500);
    const payload = pick(CONTENT, CONTENT, NOISE).subarray(from, from + pick(0, 40, 40, below(300)));
    flow.clock += below(50);
    const stamps = flow.ttl === 64 ? join('0101080a', be32(flow.clock), be32(flow.clock - 77)) : '';
    const sack = join('0101050a', be32(flow.ack + 1400), be32(below(2 ** 32)));
    const packet = flow.make(payload, {
      ...flow,
      tcpOptions: join(stamps, pick('', '', sack)),
      tcpFlags: pick(16, 24, 17, 0xc2),
      window: pick(500, 503, 60_000),
    });
    flow.id += pick(1, 1, 2, 9000);
    flow.seq += payload.length;
    flow.ack += pick(0, 90);
    if (below(10) === 0) packet[8 + below(Math.min(packet.length - 8, 40))] ^= 1 << below(8);
    if (below(4) === 0 && flow.make === udp && packet[0] === 0x45) {
      // As a sender leaves them for its network card to finish.
      const pseudo = checksum(join(packet.subarray(12, 20), '0011', packet.subarray(24, 26))) ^ 0xffff;
      packet.writeUInt16BE(0, 10);
      packet.writeUInt16BE(pick(0, pseudo), 26);
    }
    return packet;
  };
}

test.each([
  { history: 'full', codec: 'deflate', holdMs: 0, gapMs: 10 },
  { history: 'full', codec: 'deflate', holdMs: 20, gapMs: 5, content: CONTENT },
  { history: 'full', codec: 'lzs', holdMs: 20, gapMs: 5 },
  { history: 'full', codec: 'lzs', holdMs: 0, gapMs: 0.5, content: CONTENT },
  { history: 'headers', codec: 'deflate', holdMs: 20, gapMs: 5 },
  { history: 'headers', codec: 'lzs', holdMs: 20, gapMs: 5, content: CONTENT },
])(
  'the page reads a lossy link: $history, $codec, hold $holdMs',
  ({ codec, content, gapMs, ...settings }) => {
    const random = seeded(codec.length + gapMs * 2 + settings.history.length);
    const pair = new Pair({ ...settings, send: defaultAssociation(codec, content && dictionaryOf(content)) });
    const messages = [];
    pair.fate = (from, bytes) => {
      const delays = random() < 0.05 ? [] : [DELAY_MS + (random() < 0.02 ? 30 : 0) + random() / 100];
      if (random() < 0.02) delays.push(DELAY_MS + 20 * random());
      for (const delay of delays)
        messages.push({ from, bytes: Buffer.from(bytes), sent: pair.now, arrived: pair.now + delay });
      return delays;
    };
    pair.wait(10_000);
    const next = traffic(random);
    for (let i = 0; i < 700; i++) {
      pair.send(i % 2, next());
      pair.wait(2 * random() * gapMs);
    }
    pair.wait(10_000);

    const session = follow(
      messages.sort((a, b) => a.arrived - b.arrived),
      content,
    );
    for (const side of [0, 1]) {
      const restored = session.frames.flatMap((frame) => (frame.from === side ? frame.packets.map(hex) : []));
      expect(restored.length).toBeGreaterThan(300);
      expect(restored).toEqual(pair.delivered[1 - side].map(hex));
    }
    checkAcknowledgements(session);

    const reports = session.frames.filter(({ acknowledgement }) => acknowledgement?.report);
    expect(reports.length).toBeGreaterThan(0);
    for (const { from, sent, acknowledgement } of reports) {
      const came = session.frames.filter((frame) => frame.from !== from && frame.arrived <= sent);
      const newest = came.reduce((best, frame) => (frame.number > best.number ? frame : best));
      const loss = 1 - new Set(came.map(({ number }) => number)).size / newest.number;
      expect(Math.abs(acknowledgement.report.delayMs - (sent - newest.arrived))).toBeLessThanOrEqual(1);
      expect(Math.abs(acknowledgement.report.loss - loss)).toBeLessThan(0.03);
    }
  },
);
