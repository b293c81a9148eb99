import { expect } from 'vitest';
import { noise, prose, reading } from '../support/data.js';
import { until } from '../support/lab.js';
import { isFromA, test, transfer, tunnel, wire } from '../support/live.js';
import { tosOf, udp } from '../support/packets.js';

const CE = 3;
const numbered = (count, fields) => Array.from({ length: count }, (_, i) => udp(prose(1000, i), fields));

test('rate lets a sparse flow pass, marks a standing queue, and changes on a reload without loss', async () => {
  const { a, b, ga, ...net } = await tunnel({ peer: { carrier: 'udp' }, a: { rate: '2400bit' } });
  await b.call('sink', 7000);
  const bulk = numbered(30, { tos: 2 });
  await a.call('inject', [...bulk, udp(Buffer.from('hello'), { sport: 22 })]);
  await until(async () => (await ga.peer()).queue.packets > 20);

  // The keepalive replaces the transport, and the queue outlives that too.
  await ga.change({ rate: '100kbit', keepalive: '7s' });
  const arrived = await b.collect('udp7000', 31);
  expect(arrived.findIndex(({ length }) => length === 5)).toBeLessThan(15);
  expect(arrived.filter(({ length }) => length > 5)).toEqual(bulk.map((packet) => packet.subarray(28)));
  const { queue, tx } = await ga.peer();
  const marked = (await wire(net)).packets.filter((packet) => tosOf(packet) === CE);
  expect(queue).toMatchObject({ rate: 100_000, packets: 0, drops: 0, marks: marked.length });
  expect(marked.length).toBeGreaterThan(0);
  expect(tx.packets.compressed).toBe(30);

  await ga.change({ rate: '2400bit' });
  await a.call('inject', numbered(200, { tos: 2 }));
  const full = await until(async () => {
    const peer = await ga.peer();
    return peer.tx.packets.compressed + peer.queue.packets + peer.queue.drops === 230 && peer;
  });
  expect(full.queue.drops).toBeGreaterThan(60);
  expect(full.tx.drops).toEqual({ queue_full: full.queue.drops });
  await ga.change({ rate: undefined });
  await b.collect('udp7000', 200 - full.queue.drops);
  expect((await ga.peer()).queue).toBe(null);
});

test('rate is never exceeded, counting the overhead, by TCP on a lossy link or by a flood', async () => {
  const net = await tunnel({ a: { rate: '8mbit', overhead: 200 } });
  /** The time spans the whole look at the wire, so a busy machine can only lower the figure. */
  const bitsPerSecond = async (load) => {
    const began = performance.now();
    await wire(net);
    await load();
    const fromA = (await wire(net)).packets.filter(isFromA);
    const seconds = (performance.now() - began) / 1000;
    return (8 * fromA.reduce((total, { length }) => total + length + 200, 0)) / seconds;
  };
  await net.router.call('impair', { loss: 0.01, delay: 5 });
  const content = Buffer.concat([prose(600_000), noise(400_000)]);
  expect(await bitsPerSecond(() => transfer(net, content))).toBeLessThan(1.01 * 8e6);
  expect((await net.ga.peer()).tx.packets.compressed).toBeGreaterThan(400);

  // TCP holds itself back. These do not, and most of what each costs is overhead.
  await net.router.call('impair', {});
  await net.ga.change({ rate: '800kbit' });
  await net.b.call('sink', 7000);
  const before = (await net.ga.peer()).queue.drops;
  const flood = () => net.a.call('inject', [udp(noise(50)), udp(prose(150))], { rounds: 2000, burst: 4 });
  expect(await bitsPerSecond(flood)).toBeLessThan(1.01 * 800_000);
  expect((await net.ga.peer()).queue.drops).toBeGreaterThan(before); // so it was the rate that held them back
  await net.b.collect('udp7000', 100);
});

test('with history and no hold, short packets that wait together share outer packets', async () => {
  const net = await tunnel({ peer: { history: 'full' }, a: { rate: '9600bit' } });
  await until(async () => (await net.ga.peer()).history.active);
  await Promise.all([net.b.call('sink', 7000), wire(net)]);
  const readings = Array.from({ length: 40 }, (_, i) => Buffer.from(reading(i)));
  await net.a.call(
    'inject',
    readings.map((payload) => udp(payload, { tos: 2 })),
    { burst: 40 },
  );
  expect(await net.b.collect('udp7000', 40)).toEqual(readings);
  expect((await wire(net)).packets.filter(isFromA).length).toBeLessThan(20);
});
