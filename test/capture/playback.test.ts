import { describe, expect, test } from 'vitest';
import { Playback } from '../../src/capture/playback.js';
import { HistoryTrial } from '../../src/capture/trial.js';
import { defaultAssociation } from '../../src/channel/policy.js';
import { CoderPool } from '../../src/codec/index.js';
import { SimulatedPair } from '../../src/datapath/simulated-pair.js';
import { Packet } from '../../src/wire/packet.js';
import { noise } from '../support/data.js';
import { ADDRESSES, be16, ip, join, tcp, udp } from '../support/packets.js';

const coders = new CoderPool();
const BACK = { from: ADDRESSES[4].to, to: ADDRESSES[4].from };
const back = (port = 40000, sport = 80) => ({ ...BACK, sport, dport: port });
const many = (count, make) => Array.from({ length: count }, (_, i) => make(i)).flat();

function parsed(bytes) {
  const packet = new Packet();
  packet.parse(bytes, 0, bytes.length);
  return packet;
}

/** Returns when each packet is sent, with a hold of 20 ms and a round trip of 100. `watch` sees the count after each. */
function timesOf(packets, capturedAt, watch) {
  const START_MS = 5000;
  const delays = (side) => (playback.outerSent(side), [50]);
  let state = 1;
  const pair = new SimulatedPair(coders, { mtu: 1500, delays, random: () => state++ });
  const times = [];
  const playback = new Playback(pair, 100, (packet) => {
    const worker = pair.workers[Number(packet.bytes[packet.sourceAt + 3] === 2)];
    worker.run(() => worker.peers.all[0].send(packet));
    times.push(Math.round(pair.now - START_MS));
  });
  for (const side of [0, 1]) pair.startEnd(side, { history: 'full', holdMs: 20 });
  for (const [i, bytes] of packets.entries()) {
    playback.add(parsed(bytes), START_MS + capturedAt[i]);
    watch?.(i + 1 - times.length);
  }
  playback.finish();
  return times;
}

const request = (i, sport) => tcp(noise(12, i), { seq: 12 * i, ack: 12 * i, sport });
const reply = (i, port) => tcp(noise(12, -i), { ...back(port), seq: 12 * i, ack: 12 * i + 12 });
const polls = (count) => many(count, (i) => [request(i), reply(i)]);
const datagrams = (make) => many(2, (i) => [udp(make(i), { dport: 80 }), udp(make(i), back())]);

describe('a held packet', () => {
  test.each([
    ['TCP', polls(2)],
    ['UDP', datagrams((i) => noise(20, i))],
    ['a connection for each request', many(2, (i) => [request(0, 1000 + i), reply(0, 1000 + i)])],
  ])('delays its reply, and that the next request: %s', (_, packets) => {
    expect(timesOf(packets, [0, 100, 101, 201])).toEqual([0, 120, 141, 261]);
  });

  test('does not delay a request that waited for a timer', () => {
    expect(timesOf(polls(2), [0, 100, 1000, 1100])).toEqual([0, 120, 1000, 1120]);
  });

  test('delays the whole of a reply that follows a bare acknowledgement', () => {
    const packets = [request(0), tcp('', { ...back(), seq: 0, ack: 12 }), reply(0)];
    expect(timesOf(packets, [0, 100, 130])).toEqual([0, 120, 150]);
  });

  test.each([
    [
      'TCP one way',
      many(2, (i) => [tcp(noise(12), { seq: 12 * i }), tcp('', { ...back(), ack: 12 * i + 12 })]),
    ],
    [
      'ping',
      many(2, (i) => [ip(1, join('0800 0000 0001', be16(i))), ip(1, join('0000 0000 0001', be16(i)), BACK)]),
    ],
  ])('does not delay a sender that waits for nothing: %s', (_, packets) => {
    expect(timesOf(packets, [0, 100, 101, 201])).toEqual([0, 101, 120, 221]);
  });

  const jitterMs = (i) => (i * 7) % 11;

  test('does not slow a poll that keeps a short period, but slows one that pauses after each answer', () => {
    const lastLagMs = (askedAt) => {
      const capturedAt = many(30, (i) => [askedAt(i), askedAt(i) + 100 + jitterMs(i)]);
      return timesOf(polls(30), capturedAt).at(-2) - capturedAt.at(-2);
    };
    const afterPause = (i) => (i === 0 ? 0 : afterPause(i - 1) + 100 + jitterMs(i - 1) + 500);
    expect(lastLagMs((i) => 200 * i)).toBe(0);
    expect(lastLagMs(afterPause)).toBeGreaterThan(25 * 40);
  });

  test('shares the jitter of its outer packet with the others in it', () => {
    const round = (i) => [request(i, 1), request(i, 2), reply(i, 1), reply(i, 2)];
    const times = timesOf(many(2, round), [0, 5, 100, 105, 1000, 1005, 1102, 1120]);
    expect(times.slice(-2)).toEqual([1122, 1122]);
  });

  test('does not slow a call down', () => {
    const voice = (i) => join('8000', be16(i), '00000000 01020304', noise(20, i));
    const packets = many(50, (i) => [udp(voice(i), { dport: 80 }), udp(voice(i), back())]);
    expect(
      timesOf(
        packets,
        many(100, (i) => 10 * i),
      ).at(-1),
    ).toBe(990 + 20);
  });
});

test('a capture that falls ever further behind waits in bounded memory, and loses no packet', () => {
  let most = 0;
  const times = timesOf(polls(5000), Array(10_000).fill(0), (waiting) => (most = Math.max(most, waiting)));
  expect(most).toBe(8192);
  expect(times.length).toBe(10_000);
  expect(times.at(-1)).toEqual(20 * 9999);
});

test('a poll captured on a LAN costs under a hold what it does at the round trip of the link', () => {
  const wireBytes = (holdMs, gapMs) => {
    const link = { roundTripMs: 100, loss: 0, holdMs, framing: 'encrypted' };
    const trial = new HistoryTrial(coders, 'full', defaultAssociation('deflate'), link, 1500);
    for (const [i, bytes] of polls(300).entries()) trial.add(parsed(bytes), i * gapMs);
    trial.finish();
    expect(trial.bundled).toBe(0);
    return trial.wireBytes;
  };
  expect(wireBytes(20, 0.1) / wireBytes(0, 50)).toBeCloseTo(1, 1);
});

test('clients that poll under a fixed hold drift into one bundle, as they do in a live tunnel', () => {
  const link = { roundTripMs: 100, loss: 0, holdMs: 20, framing: 'encrypted' };
  const trial = new HistoryTrial(coders, 'headers', undefined, link, 1500);
  const events = [0, 2, 4, 6, 8, 42, 44, 66].flatMap((startMs, client) =>
    many(600, (i) => [
      { ms: startMs + 100 * i, bytes: request(i, 1000 + client) },
      { ms: startMs + 100 * i + 99.9, bytes: reply(i, 1000 + client) },
    ]),
  );
  for (const { ms, bytes } of events.sort((a, b) => a.ms - b.ms)) trial.add(parsed(bytes), ms);
  trial.finish();
  // They start in three groups, in which five packets of eight join another. In one group, seven do.
  expect(trial.bundled).toBeGreaterThan(6.5 / 8);
});
