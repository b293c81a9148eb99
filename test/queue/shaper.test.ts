import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { PacketStore } from '../../src/queue/store.js';
import { seeded } from '../support/data.js';
import { be16, ip, join, sized, tcp, tosOf } from '../support/packets.js';
import { parsed } from '../support/pair.js';
import { Simulation, pace, packet } from './simulation.js';

const total = (sent) => sent.reduce((sum, { wire }) => sum + wire, 0);
const PING = 7;

describe('the pacer', () => {
  test.each([9600, 64e3, 2e6, 30e6, 200e6])(
    'keeps to %d bit/s within a two-hundredth, with late timers',
    (rate) => {
      const sim = new Simulation(rate);
      const random = seeded(rate);
      sim.lateness = () => (random() < 0.05 ? 12 * random() : random());
      sim.saturate(1, Math.max(rate / 4e5, 8));
      const ms = Math.max((1000 * 1000 * 12_000) / rate, 1000);
      sim.run(ms);
      expect((8000 * total(sim.sent)) / ms / rate).toBeCloseTo(1, 2);
    },
  );

  test.each([
    ['compressed bytes', {}, 500, 500],
    ['the overhead of each packet', { overheadBytes: 25 }, 100, 125],
    ["a serial line's start and stop bits", { bitsPerByte: 10 }, 100, 125],
  ])('counts %s', (_, options, wire, cost) => {
    const sim = new Simulation(8000, options);
    sim.wireBytes = () => wire;
    sim.offer(packet(1), 3);
    expect(sim.run(5000).sent.map(({ at }) => at)).toEqual([0, cost - 2, 2 * cost - 2]);
  });

  test('counts what did not come through the queue, up to ten seconds of it', () => {
    for (const [frames, at] of [
      [3, 280],
      [1000, 10_100],
    ]) {
      const sim = new Simulation(8000);
      for (let i = 0; i < frames; i++) sim.shaper.charge(100, 1, 0);
      sim.offer(packet(1));
      expect(sim.run(20_000).sent[0].at).toBe(at);
    }
  });

  test('saves up no burst while idle, and little through a stall', () => {
    const sim = new Simulation(12e6).run(60_000);
    sim.offer(packet(1), 100);
    expect(sim.sent.length).toBe(3);
    sim.shaper.tick((sim.now += 500));
    expect(sim.sent.length).toBe(3 + 21);
  });

  test('sets no timer and takes no memory until a packet must wait', () => {
    const sim = new Simulation(2e6);
    sim.every(10, () => sim.offer(packet(1)));
    expect(sim.run(1000).sent.length).toBe(101);
    expect(sim.wakes).toBe(0);
    expect(sim.store.usedBytes).toBe(0);
    sim.events = [];
    sim.offer(packet(1), 5);
    expect(sim.run(60_000).wakes).toBe(5);
    expect(sim.shaper.wakeAt).toEqual(Infinity);
    expect(sim.store.usedBytes).toBe(0);
  });

  test('gives nothing to a line that flow control holds up, and shows the wait', () => {
    const sim = new Simulation(115_200);
    sim.backlog = () => (sim.now < 3000 ? 4000 : 0);
    sim.offer(packet(1), 2);
    expect(sim.run(2500).sent.length).toBe(0);
    expect(sim.status.delay_ms).toBe(2500);
    expect(sim.run(1000).sent.length).toBe(2);
  });

  test('takes a higher rate at once, and a lower one without loss', () => {
    const sim = new Simulation(1200);
    sim.offer(packet(1), 2);
    sim.shaper.change(pace(12e6), 0);
    expect(sim.run(2).sent.length).toBe(2);
    sim.offer(packet(1, 1480, { tos: 2 }), 200);
    sim.shaper.change(pace(64e3), sim.now);
    sim.offer(packet(2));
    expect(sim.run(60_000).sent.length).toBe(203);
    expect(sim.lost).toEqual([]);
  });
});

describe('flows', () => {
  test.each([1, 2, 3])('a ping waits for one packet at most, beside 100 downloads (salt %d)', (salt) => {
    const sim = new Simulation(12e6, { salt });
    for (let port = 1000; port < 1100; port++) sim.saturate(port, 5);
    sim.run(500).every(200, () => sim.offer(packet(PING, 84)));
    const waits = sim
      .run(4100)
      .of(PING)
      .map(({ at }, i) => at - 500 - 200 * i);
    expect(waits.length).toBe(21);
    expect(Math.max(...waits)).toBeLessThanOrEqual(2);
  });

  test('a flood of five times the link costs a call nothing', () => {
    const sim = new Simulation(2e6);
    const flood = packet(1);
    sim.every(1.2, () => sim.offer(flood));
    sim.every(20, () => sim.offer(packet(PING, 200)));
    const waits = sim
      .run(10_010)
      .of(PING)
      .map(({ at }, i) => at - 20 * i);
    expect(waits.length).toBe(501);
    expect(Math.max(...waits)).toBeLessThanOrEqual(7);
    expect(sim.status.bytes).toBeLessThanOrEqual(500_000);
    expect(sim.status.drops).toBe(sim.lost.length);
  });

  test('share the wire equally, whatever their sizes and however they compress', () => {
    const sim = new Simulation(2e6);
    sim.wireBytes = ({ sourcePort, length }) => (sourcePort === 2 ? length / 4 : length);
    [1480, 1480, 200].forEach((size, i) => sim.saturate(i + 1, 10, size));
    sim.run(10_000);
    for (const port of [1, 2, 3]) expect(total(sim.of(port)) / total(sim.sent)).toBeCloseTo(1 / 3, 2);
  });

  test('that keep coming back as new cannot starve an old one', () => {
    const sim = new Simulation(2e6);
    sim.saturate(1, 10);
    for (const port of [2, 3]) sim.saturate(port, 1, 280);
    expect(total(sim.run(5000).of(1)) / total(sim.sent)).toBeGreaterThan(0.3);
  });

  test('keep the fragments of a packet together, and one ping apart from another', () => {
    const echo = (id, size) => ip(1, join('08000000', be16(id), Buffer.alloc(size - 26)));
    const fragment = (flags, size) => ip(17, Buffer.alloc(size - 20, 1), { flags });
    const sim = new Simulation(2e6);
    sim.offer(echo(1, 1000), 3);
    for (const bytes of [fragment(0x2000, 1020), fragment(125, 100), echo(2, 84)]) sim.offer(bytes);
    expect(sim.run(100).sent.map(({ bytes }) => bytes.length)).toEqual([1000, 1000, 1020, 84, 1000, 100]);
  });
});

describe('CoDel', () => {
  test('leaves a burst alone', () => {
    const sim = new Simulation(12e6);
    sim.every(500, () => sim.offer(packet(1), 90));
    expect(sim.run(5000).lost).toEqual([]);
  });

  test('drops nothing from a long burst that is over', () => {
    const sim = new Simulation(12e6);
    sim.offer(packet(1), 900);
    expect(sim.run(1000).sent.length).toBe(900);
  });

  test('drops from a standing queue after an interval, then at gaps of interval / √count', () => {
    const sim = new Simulation(12e6);
    sim.offer(packet(1), 900);
    sim.every(50, () => sim.offer(packet(1)));
    const drops = sim.run(400).lost;
    expect(drops).toEqual([105, 205, 276, 334, 384].map((at) => ({ at, reason: 'congestion' })));
  });

  test('resumes at its last pace if the queue soon stands again, and afresh if not', () => {
    const gapAfter = (pauseMs) => {
      const sim = new Simulation(12e6);
      const stand = () => {
        sim.offer(packet(1), 590);
        for (let ms = 55; ms < 600; ms += 55) sim.after(ms, () => sim.offer(packet(1)));
      };
      stand();
      sim.run(600 + pauseMs).lost = [];
      stand();
      const [first, second] = sim.run(300).lost;
      return second.at - first.at;
    };
    expect(gapAfter(100)).toBe(34);
    expect(gapAfter(2000)).toBe(100);
  });

  test.each([4, 6])('marks an IPv%d packet that allows it, and changes nothing else', (version) => {
    const sim = new Simulation(12e6);
    const [capable, marked] = [0xb9, 0xbb].map((tos) => packet(1, 1480, { version, tos }));
    sim.offer(capable, 400);
    const changed = sim.run(1000).sent.filter(({ bytes }) => tosOf(bytes) !== 0xb9);
    expect(changed.map(({ bytes }) => bytes)).toEqual(Array(5).fill(marked));
    expect(sim.status).toMatchObject({ marks: 5, drops: 0 });
  });

  test('allows for the time that one packet takes at 9,600 bit/s', () => {
    const sim = new Simulation(9600);
    sim.offer(packet(1), 6);
    expect(sim.run(10_000).sent.length).toBe(6);
  });

  test.each([
    [[], 105],
    [[30], 105],
    [[600], 705],
    [[600, 600, 1, 2900, 600], 705],
    [[600, 600, 600, 30, 30, 30], 105],
    [[2900], 1785],
    [[3500], 105],
  ])('after TCP round trips of %j ms, first drops at %d ms', (trips, at) => {
    const sim = new Simulation(12e6);
    const answer = (fields) =>
      sim.path.rtt.tcp.received(
        parsed(tcp(Buffer.alloc(0), { sport: 80, dport: 40_000, ...fields })),
        sim.now,
      );
    for (const ms of trips) {
      sim.offer(tcp(Buffer.alloc(100), { seq: 2 ** 32 - 50 }));
      answer({ ack: 2 ** 32 - 50 });
      answer({ ack: 50, dport: 40_001 });
      sim.run(ms);
      answer({ ack: 50 });
      sim.run(200);
    }
    const [began, bytes] = [sim.now, packet(1)];
    sim.offer(bytes, 500);
    sim.every(1, () => sim.offer(bytes));
    expect(sim.run(2000).lost[0].at - began).toBe(at);
  });

  test("keeps a Reno sender's delay short, and the link full", () => {
    const sim = new Simulation(10e6);
    const bytes = packet(1);
    let [window, flying, seen] = [10, 0, 0];
    const send = () => {
      for (; flying < window; flying++) sim.offer(bytes);
    };
    sim.onSent = () => {
      const missing = sim.lost.length - seen;
      seen += missing;
      sim.after(20, () => {
        flying -= 1 + missing;
        window = missing ? window / 2 : window + 1 / window;
        send();
      });
    };
    send();
    const delays = [];
    sim.every(100, () => delays.push(sim.status.delay_ms));
    expect((8 * total(sim.run(20_000).sent)) / 20 / 10e6).toBeGreaterThan(0.9);
    expect(Math.max(...delays)).toBeLessThan(20);
  });
});

describe('the bound', () => {
  test.each([
    [9600, 1480, 32 << 10],
    [2e6, 1480, 500_000],
    [2e6, 40, (4 * 500_000 * 40) / 256],
    [1e9, 1480, 8 << 20],
  ])('at %d bit/s, packets of %d bytes fill %d bytes', (rate, size, bound) => {
    const sim = new Simulation(rate);
    const bytes = packet(1, size);
    let most = 0;
    while (sim.lost.length === 0) {
      most = sim.status.bytes;
      sim.offer(bytes);
    }
    expect(most).toEqual(bound - (bound % size));
    expect(sim.lost[0].reason).toBe('queue_full');
  });

  test('holds for all the peers together, and still leaves each a little', () => {
    const store = new PacketStore();
    const sims = Array.from({ length: 12 }, () => new Simulation(1e8, { store }));
    const bytes = packet(1, 8000);
    for (const sim of sims) sim.offer(bytes, 1000);
    expect(store.usedBytes).toBeLessThan(65 << 20);
    expect(Math.min(...sims.map(({ status }) => status.packets))).toBeGreaterThan(1);
    for (const sim of sims) sim.shaper.discard();
    expect(store.usedBytes).toBe(0);
  });
});

test('a channel that bundles gets the short packets that wait, an MTU at a time', () => {
  const sim = new Simulation(64e3);
  sim.channel.bundles = true;
  sim.offer(packet(1, 100), 21);
  sim.offer(packet(1, 1000));
  sim.offer(packet(1, 100));
  const turns = sim.run(5000).sent.map(({ more }) => (more ? '+' : '.'));
  expect(turns.join('')).toBe(`.${'+'.repeat(13)}.${'+'.repeat(5)}...`);
});

test('every packet is sent whole and in the order of its flow, or is counted as dropped', () => {
  const step = fc.record({
    port: fc.integer({ min: 1, max: 6 }),
    size: fc.oneof(fc.integer({ min: 32, max: 1480 }), fc.constantFrom(256, 257, 9000, 65_535)),
    pause: fc.constantFrom(0, 0, 0, 1, 300),
  });
  const steps = fc.array(step, { maxLength: 80, size: 'max' });
  fc.assert(
    fc.property(fc.constantFrom(9600, 2e6), fc.boolean(), steps, (rate, bundles, steps) => {
      const sim = new Simulation(rate);
      sim.channel.bundles = bundles;
      const offered = steps.map(({ port, size, pause }, i) => {
        const bytes = sized(size, (length) => Buffer.alloc(length, i), { sport: port });
        sim.run(pause).offer(bytes);
        return bytes;
      });
      sim.shaper.drain(sim.now);
      const last = {};
      for (const { bytes, port } of sim.sent) {
        const index = bytes.at(-1);
        expect(bytes.equals(offered[index]) && index > (last[port] ?? -1)).toBe(true);
        last[port] = index;
      }
      expect(sim.sent.length + sim.lost.length).toEqual(steps.length);
      expect(sim.store.usedBytes).toBe(0);
      expect(sim.sent.at(-1)?.more).not.toBe(true);
    }),
    { numRuns: 60 },
  );
});
