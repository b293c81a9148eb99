// `rate: auto` at a hub whose sites are all behind its one uplink.
import { expect, test } from 'vitest';
import { crowdedUplink, load } from '../support/crowded-uplink.js';

const many = (count, site = {}) => Array(count).fill(site);

function expectShortAndFull({ highMs, used }) {
  expect(highMs).toBeLessThan(100);
  expect(used).toBeGreaterThan(0.9);
}

test.each([
  [2, 6000],
  [8, 5000],
  [50, 14_000],
])('%i busy sites keep its queue short, and share it evenly', (count, settleMs) => {
  const net = crowdedUplink(2e6, many(count));
  load(net, settleMs);
  const figures = load(net, 6000);
  expectShortAndFull(figures);
  expect(Math.min(...figures.rates) / Math.max(...figures.rates)).toBeGreaterThan(0.8);
});

test('a distant site gets its share, and a slow one what it can take', () => {
  const net = crowdedUplink(2e6, [{ roundTripMs: 600 }, { rate: 32_000 }, ...many(6)]);
  load(net, 8000);
  const figures = load(net, 10_000);
  expectShortAndFull(figures);
  const [distant, slow, near] = figures.rates;
  expect(distant / near).toBeGreaterThan(0.8);
  expect(slow).toBeGreaterThan(25_000);
});

test('queues at the sites themselves hold no other site back', () => {
  const net = crowdedUplink(20e6, [
    { rate: 2e6 },
    { rate: 1e6, roundTripMs: 600 },
    ...many(4, { rate: 64_000 }),
  ]);
  load(net, 8000);
  const [near, distant] = load(net, 10_000).rates;
  expect(near).toBeGreaterThan(0.95 * 2e6);
  expect(distant).toBeGreaterThan(0.9 * 1e6);
});

test('the queues of many slow sites are not taken for that of the uplink', () => {
  const net = crowdedUplink(1e6, [...many(8, { rate: 64_000 }), ...many(2)]);
  load(net, 15_000);
  expectShortAndFull(load(net, 10_000));
});

test('a longer route to every site is not taken for a queue', () => {
  const net = crowdedUplink(2e6, many(8));
  load(net, 5000);
  for (const site of net.sites) site.roundTripMs = 150;
  load(net, 6000);
  expectShortAndFull(load(net, 6000));
});

test('the sites follow an uplink that becomes faster', () => {
  const net = crowdedUplink(1e6, many(8));
  load(net, 10_000);
  Object.assign(net.uplink, { rate: 3e6, startAt: net.now, next: 0 });
  load(net, 12_000);
  expectShortAndFull(load(net, 5000));
});

test('beside a download outside the tunnel they are not starved', () => {
  const net = crowdedUplink(2e6, many(8));
  const { uplink } = net;
  const download = () => {
    while (uplink.next - uplink.capacityBy(net.now) < 100_000) uplink.offer(1500, net.now);
  };
  load(net, 5000);
  load(net, 8000, 8, download);
  expect(Math.min(...load(net, 5000, 8, download).rates)).toBeGreaterThan(100_000);
});
