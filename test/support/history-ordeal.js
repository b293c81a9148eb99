// A seeded run of two channels with history through everything that a link and its hosts can do. Each packet
// that is delivered must be one that the other end sent. `node test/support/history-ordeal.js PACKETS` runs it alone.
// Every other round is encrypted, so that its frames have the short check.
import { fileURLToPath } from 'node:url';
import { dictionaryOf } from '#gateway/codec/dictionary.js';
import { defaultAssociation } from '#gateway/channel/policy.js';
import { encrypting } from '#gateway/datapath/simulated-pair.js';
import { prose, reading, seeded } from './data.js';
import { KINDS, traffic } from './history-traffic.js';
import { Pair } from './history.js';
import { udp } from './packets.js';

const ROUND_PACKETS = 50_000;
const DICTIONARY = dictionaryOf(prose(5000));

class Ordeal extends Pair {
  sent(from, bytes) {
    return this.fate(from, bytes);
  }

  settled(side, verdict, packet) {
    const { totals } = this;
    if (!packet) return void (totals.drops[verdict] = (totals.drops[verdict] ?? 0) + 1);
    const text = Buffer.from(packet.bytes.buffer, packet.start, packet.length).toString('latin1');
    totals[this.known[1 - side].has(text) ? 'delivered' : 'wrong']++;
  }
}

function round(seed, totals) {
  const random = seeded(seed);
  const pick = (...choices) => choices[Math.floor(random() * choices.length)];
  const settings = () => ({
    history: pick('full', 'full', 'full', 'headers'),
    holdMs: pick(0, 0, 20),
    level: pick('fast', 'default', 'best'),
  });
  const send = defaultAssociation(pick('deflate', 'lzs'), pick(undefined, undefined, DICTIONARY));
  const isEncrypted = seed % 2 === 0;
  const [a, b] = [0, 1].map((side) => ({ ...settings(), ...(isEncrypted && encrypting(side)) }));
  const pair = new Ordeal({ seed, carrier: pick('ip', 'udp'), send, a, b });
  const packets = [0, 1].map((side) => {
    const kinds = pick(KINDS, KINDS, KINDS, ['voice'], ['bulk', 'tls', 'acks']);
    return Array.from({ length: 1500 }, traffic(random, { side, kinds, count: pick(1, 3, 12, 40) }));
  });
  Object.assign(pair, {
    totals,
    known: packets.map((list) => new Set(list.map((each) => each.toString('latin1')))),
  });

  let weather;
  const burst = [0, 0];
  pair.fate = (from, bytes) => {
    const { delayMs, jitterMs, loss, bursts, duplicates, late, damage, dead } = weather;
    if (random() < bursts) burst[from] = pick(5, 50, 300, 700);
    if (burst[from]-- > 0 || dead === from || random() < loss) return [];
    // Nothing guards a stateless packet but its own checksums, so in the clear only frames are damaged.
    const at = pair.settings[0].carrier === 'ip' ? 20 : 0;
    if (random() < damage && (isEncrypted || bytes[at] >= 0x80) && bytes.length > at + 4)
      bytes[at + 4 + Math.floor(random() * (bytes.length - at - 4))] ^= 1 << Math.floor(random() * 8);
    const delays = [delayMs + random() * jitterMs];
    if (random() < duplicates) delays.push(delayMs + random() * 50);
    if (random() < late) delays.push(pick(100, 1000, 60_000) * (1 + random()));
    return delays;
  };
  for (let i = 0, next = [0, 0]; i < ROUND_PACKETS; i++) {
    if (i % 2500 === 0) {
      weather = {
        delayMs: pick(1, 20, 50, 300),
        jitterMs: pick(0, 0, 5, 100),
        loss: pick(0, 0.01, 0.05, 0.3),
        bursts: pick(0, 0, 0.0005),
        duplicates: pick(0, 0.05),
        late: pick(0, 0.01),
        damage: pick(0, 0.002),
        dead: pick(0, 1, ...Array(14)),
        gapMs: pick(0.1, 2, 20, 200),
        share: pick(0.5, 0.5, 0.1, 1),
      };
    }
    if (random() < 0.0003) {
      const side = pick(0, 1);
      if (random() < 0.5) pair.stop(side);
      pair.start(side, settings());
      totals.restarts++;
    }
    if (isEncrypted && random() < 0.0005) {
      const worker = pair.simulation.workers[0];
      const [peer] = worker.peers.all;
      worker.run(() => {
        peer.session.initiator.start(pair.now);
        worker.timers.update(peer);
      });
      totals.rekeys++;
    }
    const side = Number(random() < weather.share);
    totals.framed += Number(pair.channel(side).bundles);
    pair.send(side, packets[side][next[side]++ % packets[side].length]);
    pair.wait(2 * random() * weather.gapMs);
  }
  totals.sent += ROUND_PACKETS;
  if (isEncrypted) totals.encrypted += ROUND_PACKETS;

  // Once the weather clears, history must come back and carry everything.
  weather = { delayMs: 20, jitterMs: 0 };
  burst.fill(0);
  pair.wait(130_000);
  const exchange = (count) => {
    const before = totals.delivered;
    for (let i = 0; i < count; i++) {
      pair.send(i % 2, udp(reading(0), { version: 6 }));
      pair.wait(100);
    }
    return totals.delivered - before;
  };
  for (const known of pair.known) known.add(udp(reading(0), { version: 6 }).toString('latin1'));
  exchange(isEncrypted ? 600 : 100); // a hub that has restarted waits for its site to notice
  if (exchange(20) < 20 || !pair.status(0).active || !pair.status(1).active) totals.stuck++;
}

export function ordeal(packets, firstSeed = 1) {
  const totals = {
    sent: 0,
    encrypted: 0,
    framed: 0,
    delivered: 0,
    wrong: 0,
    stuck: 0,
    restarts: 0,
    rekeys: 0,
    drops: {},
  };
  for (let seed = firstSeed; totals.sent < packets; seed++) round(seed, totals);
  return totals;
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const totals = ordeal(Number(process.argv[2] ?? 1e6), Number(process.argv[3] ?? 1));
  console.log(JSON.stringify(totals));
  process.exitCode = totals.wrong + totals.stuck > 0 ? 1 : 0;
}
