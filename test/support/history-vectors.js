// Prints docs/reference/history-vectors.jsonl. The vectors pin a version, so run it only for a new one.
import { defaultAssociation } from '#gateway/channel/policy.js';
import { dictionaryOf } from '#gateway/codec/dictionary.js';
import { prose, reading, seeded } from './data.js';
import { ReferenceReceiver, readGreeting } from './history-reference.js';
import { KINDS, traffic } from './history-traffic.js';
import { Pair } from './history.js';
import { join, udp } from './packets.js';

const CONTENT = join(reading(1000), reading(1001), prose(200));
const EPOCHS = [
  { epoch: 'full, DEFLATE', count: 90 },
  { epoch: 'full, LZS, a dictionary, bundles', codec: 'lzs', content: CONTENT, holdMs: 30 },
  { epoch: 'full, DEFLATE, a dictionary, bundles', content: CONTENT, holdMs: 30 },
  {
    epoch: 'headers at one end, DEFLATE, a dictionary, bundles',
    content: CONTENT,
    holdMs: 30,
    b: { history: 'headers' },
  },
  { epoch: 'full, DEFLATE, a pool that overflows', count: 70, fills: true },
];
const hex = (bytes) => bytes.toString('hex');

for (const { epoch, codec = 'deflate', content, count = 50, fills, ...settings } of EPOCHS) {
  console.log(JSON.stringify({ epoch, dictionary: content && hex(content) }));
  const random = seeded(epoch);
  const pair = new Pair({
    ...settings,
    delayMs: 10,
    send: defaultAssociation(codec, content && dictionaryOf(content)),
  });
  const [greetings, receivers] = [[], []];
  let loss = 0;
  pair.fate = (from, bytes) => {
    const message = Buffer.from(bytes);
    const greeting = readGreeting(message);
    if (greeting) greetings[from] = greeting;
    else receivers[from] ??= new ReferenceReceiver(greetings[from], greetings[1 - from], content);
    const lost = random() < loss || undefined;
    const { packets } = greeting ? { packets: [] } : receivers[from].read(message, { declines: lost });
    console.log(JSON.stringify({ from, message: hex(message), packets: packets.map(hex), lost }));
    return lost ? [] : [10];
  };
  pair.wait(1000);
  loss = 0.06;
  const next = [KINDS, ['voice', 'tls', 'http']].map((kinds, side) =>
    traffic(random, {
      side,
      kinds: fills ? ['readings', 'polls'] : kinds,
      count: fills ? 2 : kinds.length,
      maxBytes: 200,
    }),
  );
  for (let i = 0; i < count; i++) {
    if (fills) pair.send(0, udp(Buffer.alloc(1200, `${i % 7} `)));
    // A conversation that leaves the pool and returns, and one that loses only its start.
    if (fills && i % 68 === 0) pair.send(0, udp(reading(i), { dport: 1 }));
    if (fills && i % 17 === 0)
      pair.send(0, udp(Buffer.from(i < 68 ? `${reading(i)}` : 'Content-Type: text/html'), { dport: 2 }));
    const side = Number(fills || i % 3 === 2);
    pair.send(side, next[side]());
    pair.wait(24 * random());
  }
  loss = 0;
  pair.wait(200).stop(0);
}
