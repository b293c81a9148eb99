import { expect } from 'vitest';
import { noise, prose } from '../../support/data.js';
import { badPackets } from '../../support/hostile.js';
import { until } from '../../support/lab.js';
import { test, tunnel } from '../../support/live.js';
import { udp } from '../../support/packets.js';

test('a million good and bad packets leave memory flat', async () => {
  const net = await tunnel({ wire: false });
  const good = Array.from({ length: 500 }, (_, i) =>
    udp((i % 2 ? noise : prose)(100, i), { sport: 1024 + i, dport: 1024 + i }),
  );
  const bad = badPackets(4).flatMap(([, reason, packet]) =>
    Array(reason === 'oversize' ? 1 : 45).fill(packet),
  );
  const handled = async () => {
    const { rx } = await net.gb.status();
    return Object.values({ ...rx.packets, ...rx.drops, queue_full: 0 }).reduce((a, b) => a + b);
  };
  const floodTo = async (count) => {
    await until(
      async () =>
        (await net.a.call('inject', [...good, ...bad], { rounds: 20, burst: 100 })) === 0 &&
        (await handled()) >= count,
      `${count} packets`,
      100_000,
    );
    return [await net.ga.residentBytes(), await net.gb.residentBytes()];
  };
  const [early, late] = [await floodTo(200_000), await floodTo(1_200_000)];
  // Keeping 16 bytes a packet would show.
  expect(Math.max(late[0] - early[0], late[1] - early[1])).toBeLessThan(16e6);
});
