// `rate: auto` and the queue's classes, between whole gateways on a simulated link.
import { describe, expect, test } from 'vitest';
import { DATA, noise, reading } from '../support/data.js';
import { encrypted } from '../support/encryption.js';
import { loadedLink, overRecording, saturate, sizeOf } from '../support/loaded-link.js';
import { udp } from '../support/packets.js';

const STEADY = { rate: 2e6 };

/** The figures of the uplink for `ms`, after three seconds in which to settle. */
function measure(net, ms = 10_000, senders = [net.a], each = undefined) {
  const from = saturate(net, 3000, senders, each).now;
  return saturate(net, ms, senders, each).up.figures(from, net.now);
}

/** Keeps a link's buffer a second full, as a download outside the tunnel does. */
const fill = (net, link) => () => link.next - link.capacityBy(net.now) < 250_000 && link.offer(1500, net.now);

describe('rate: auto', () => {
  test.each([
    ['a steady link', {}, 0.95, 45],
    ['encrypt', { peer: encrypted() }, 0.95, 45],
    ['2% of random loss', { loss: 0.02 }, 0.93, 45],
    ['a long round trip', { roundTripMs: 600 }, 0.85, 400],
    ['steps in the delay', { delayAt: (ms) => (ms % 8000 < 4000 ? 25 : 75) }, 0.85, 70],
    ['packets that bypass history', { peer: { exclude: { protocol: 'udp' } } }, 0.85, 45],
  ])('with %s, it fills the link and keeps its buffer short', (_, options, used, waitMs) => {
    const figures = measure(loadedLink({ up: STEADY, ...options }));
    expect(figures.used).toBeGreaterThan(used);
    expect(figures.waitMs).toBeLessThan(waitMs);
  });

  test('it shows the speed, spends under 2% on acknowledgements, and sends nothing once idle', () => {
    const net = loadedLink({ up: STEADY, peer: { ...encrypted(), keepalive: 0 } });
    measure(net);
    const bytes = ({ departures }, max) =>
      departures.reduce((total, [, size]) => total + (size <= max ? size : 0), 0);
    expect((bytes(net.down, 100) + bytes(net.up, 100)) / bytes(net.up, 1500)).toBeLessThan(0.02);
    expect(net.a.peer.queue.status(net.now).rate / STEADY.rate).toBeCloseTo(1, 0.7);
    expect(net.wait(10_000).forget().wait(600_000).wire).toEqual([]);
  });

  test.each([[[100, 0]], [[100, 100]]])(
    'frames that random delays of %j ms reorder are not lost',
    (jitterMs) => {
      const { used, waitMs } = measure(loadedLink({ up: { rate: 1e6 }, jitterMs }), 20_000);
      expect(used).toBeGreaterThan(0.8);
      expect(waitMs).toBeLessThan(250);
    },
  );

  test('when the round trip rises from 50 to 250 ms, it fills the link again within 1.5 s', () => {
    const net = loadedLink({ up: STEADY, delayAt: (ms) => (ms < 3000 ? 25 : 125) });
    const from = saturate(net, 4500).now;
    expect(saturate(net, 1000).up.figures(from, net.now).used).toBeGreaterThan(0.9);
  });

  test('at 9,600 bit/s two or three packets wait', () => {
    const net = loadedLink({ up: { rate: 9600 }, down: { rate: 9600 } });
    saturate(net, 40_000);
    const { used, waitMs } = measure(net, 60_000);
    expect(used).toBeGreaterThan(0.9);
    expect(waitMs).toBeLessThan(3900);
  });

  test('a full link in the other direction is not congestion', () => {
    const both = loadedLink({ up: STEADY, down: STEADY });
    expect(measure(both, 10_000, [both.a, both.b]).used).toBeGreaterThan(0.9);
    const net = loadedLink({ up: STEADY, down: STEADY });
    saturate(net, 12_000, [net.a], fill(net, net.down));
    expect(measure(net, 15_000, [net.a], fill(net, net.down)).used).toBeGreaterThan(0.85);
  });

  test('beside a download outside the tunnel it is not starved', () => {
    const net = loadedLink({ up: STEADY });
    const sent = () => net.a.peer.counters.tx.wireBytes;
    const before = (saturate(net, 15_000, [net.a], fill(net, net.up)), sent());
    saturate(net, 10_000, [net.a], fill(net, net.up));
    expect((8 * (sent() - before)) / 10 / STEADY.rate).toBeGreaterThan(0.3);
  });

  test.each([
    [3000, 500],
    [30_000, 7500], // the link is dead by then, and waits for its next try
  ])('after an outage of %i ms it fills the link within a second of %i ms', (ms, backMs) => {
    const net = loadedLink({ up: STEADY });
    const { fate } = saturate(net, 3000);
    saturate(Object.assign(net, { fate: () => [] }), ms);
    const from = saturate(Object.assign(net, { fate }), backMs).now;
    expect(saturate(net, 1000).up.figures(from, net.now).used).toBeGreaterThan(0.8);
  });

  test('a burst after a silence is not held to a stale estimate', () => {
    const net = loadedLink({ up: { rate: 200_000 } });
    saturate(net, 10_000).wait(60_000).forget();
    Object.assign(net.up, { rate: 20e6, startAt: net.now, next: 0 });
    net.a.send(...Array.from({ length: 200 }, (_, i) => udp(noise(1400, i))));
    expect(net.wait(700).b.delivered.length).toBe(200);
  });

  test('while history is not active nothing is paced, and the status says so', () => {
    const net = loadedLink({ up: STEADY, b: { history: 'off', rate: undefined } });
    net.forget().a.send(...Array(100).fill(udp(noise(1400))));
    expect(net.wire.filter((each) => sizeOf(each) > 1400).length).toBe(100);
    expect(net.a.peer.queue.status(net.now)).toMatchObject({ auto: true, unpaced: true });
  });

  test.skipIf(!DATA)('on a recording of a cellular link, most of it is used with a short wait', () => {
    const { used, waitMs } = overRecording('TMobile-UMTS-driving.down', 50, 30_000);
    expect(used).toBeGreaterThan(0.8);
    expect(waitMs).toBeLessThan(60);
  });
});

/** Sends `packetOf(i)` at that interval beside the uploads. Returns each one's delay, or Infinity if it was lost. */
function beside(net, uploads, everyMs, packetOf, tos = 0) {
  const bulk = Array.from({ length: uploads }, (_, i) => udp(noise(1400, i), { sport: 100 + i, tos }));
  const [sentAt, delays] = [new Map(), []];
  for (let ms = 0, i = 0; ms < 22_000; ms += 5) {
    if (ms % 200 === 0) net.a.send(...bulk);
    for (; i * everyMs <= ms && ms < 20_000; i++) {
      const packet = packetOf(i);
      sentAt.set(packet.toString('hex'), net.now);
      net.a.send(packet);
    }
    for (const packet of net.wait(5).b.delivered.splice(0))
      if (packet.length < 1000) delays.push(net.now - sentAt.get(packet.toString('hex')));
  }
  return [...delays.sort((a, b) => a - b), ...Array(sentAt.size - delays.length).fill(Infinity)];
}

const syslog = (i) =>
  udp(Buffer.from(`<30>1 2026-03-09T08:30:00Z plant7 pump 812 - - ${reading(i)} #${i}`), { dport: 514 });

describe.each(['fixed', 'auto'])('with a %s rate', (kind) => {
  const link = (rate, rest) =>
    loadedLink({
      up: { rate },
      peer: { rate: kind === 'auto' ? kind : `${0.95 * rate}bit`, ...rest?.peer },
      roundTripMs: rest?.roundTripMs,
    });

  test('a call marked EF loses nothing beside 16 uploads on 512 kbit/s', () => {
    const delays = beside(link(512_000), 16, 20, (i) => udp(noise(172, i), { tos: 0xb8 }));
    expect(delays.at(-1)).toBeLessThan(Infinity);
    expect(delays[delays.length >> 1]).toBeLessThan(120);
  });

  test('uploads marked EF leave three quarters of the link to the rest', () => {
    const delays = beside(link(512_000), 16, 20, (i) => udp(noise(650, i)), 0xb8);
    expect(delays.at(-1)).toBeLessThan(1000);
  });

  test('30 syslog lines a second all arrive beside four uploads on 64 kbit/s', () => {
    expect(beside(link(64_000), 4, 1000 / 30, syslog).at(-1)).toBeLessThan(5000);
  });

  test.each(kind === 'auto' ? ['full'] : ['full', 'off'])(
    '400 syslog lines at once all arrive by satellite, with history: %s',
    (history) => {
      const net = link(500_000, { peer: { history }, roundTripMs: 600 });
      net.a.send(...Array.from({ length: 400 }, (_, i) => syslog(i)));
      expect(net.wait(10_000).b.delivered.length).toBe(400);
    },
  );
});
