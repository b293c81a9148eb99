import { expect } from 'vitest';
import { noise, prose } from '../support/data.js';
import { encrypted } from '../support/encryption.js';
import { until } from '../support/lab.js';
import { network, test, transfer, tunnel, wire } from '../support/live.js';
import { payloadOf, sized } from '../support/packets.js';
import { INNER, startGateways } from '../support/sites.js';

const range = (first, last) => Array.from({ length: last - first + 1 }, (_, i) => first + i);
const FILLS = [Buffer.alloc, noise];
const BLOCK_ICMP = 'ip rule add iif lo ipproto 1 blackhole; ip -6 rule add iif lo ipproto 58 blackhole';

/** In a table of its own, since within a second the gateway would put back a route of its that was replaced. */
function overrideRoute(host, version, to, attributes) {
  return host.sh(`ip -${version} route add ${to} dev ipcomp0 table 7 ${attributes}
    ip -${version} rule add to ${to} table 7 priority 7`);
}

/** Sends a packet of each size, compressible and not, and returns the sizes that arrive. */
async function sweep({ a, b }, sizes, fields = {}) {
  const headerBytes = fields.version === 6 ? 48 : 28;
  await a.call('inject', [
    ...sizes.flatMap((size, i) => FILLS.map((fill) => sized(size, fill, { id: 1 + i, ...fields }))),
    sized(headerBytes, noise, fields),
  ]);
  const arrived = [];
  await until(
    async () =>
      arrived.push(...(await b.call('take', 'udp7000')).map(({ length }) => length + headerBytes)) &&
      arrived.includes(headerBytes),
  );
  return arrived.filter((size) => size > headerBytes);
}
const twice = (sizes) => sizes.flatMap((size) => [size, size]);

test.each([
  [4, 'ip', 1480],
  [6, 'ip', 1460],
  [4, 'udp', 1472],
  [6, 'udp', 1452],
])('over IPv%i and carrier %s the limit is %i, however a packet compresses', async (outer, carrier, mtu) => {
  const net = await tunnel({ outer, peer: { carrier }, interface: { mtu: 9000 } });
  await net.b.call('sink', 7000);
  for (const [version, icmp] of [
    [4, 1],
    [6, 58],
  ]) {
    // Locked, so that the kernel goes on sending what it has been told is too big.
    await overrideRoute(net.a, version, INNER[version].to, 'mtu lock 9000');
    await net.a.call('sniff', version, icmp);
    expect(await sweep(net, range(mtu - 2, mtu + 2), { version })).toEqual(twice(range(mtu - 2, mtu)));
    const errors = await net.a.collect(`ip${icmp}`, 4, (packet) => payloadOf(packet)[0] < 4);
    expect(errors.map((error) => payloadOf(error).readUInt32BE(4))).toEqual([mtu, mtu, mtu, mtu]);
  }

  await wire(net);
  const [before, sizes] = [await net.ga.peer(), [mtu, mtu + 1, 8000]];
  expect(await sweep(net, sizes, { flags: 0 })).toEqual(twice(sizes));
  const { packets, bytes } = await wire(net);
  expect(packets.length).toBe(1 + 3 + 1 + 2 + 6); // the last, those that compress, and the others' fragments
  expect((await net.ga.peer()).tx.wire_bytes - before.tx.wire_bytes).toBe(bytes);

  await net.a.call('inject', [sized(mtu + 1, noise)], { rounds: 400, burst: 100 });
  await expect.poll(async () => (await net.ga.peer()).tx.drops.too_big, { timeout: 20_000 }).toBe(408);
  expect((await net.a.call('take', 'ip1')).length).toBeLessThan(200);
});

test.each([
  [4, 'ip', 1280],
  [6, 'ip', 1260],
  [4, 'udp', 1272],
])('over IPv%i and carrier %s, mtu auto follows a 1,300-byte hop down to %i', async (outer, carrier, mtu) => {
  const net = await tunnel({ outer, peer: { carrier } });
  await net.router.sh('ip link set wire mtu 1300');
  for (const version of [4, 6]) await transfer(net, noise(200_000), INNER[version].to);
  for (const gateway of [net.ga, net.gb]) await until(async () => (await gateway.peer()).mtu === mtu);
  await until(async () => (await net.a.sh('ip link show ipcomp0')).includes('mtu 1280'));
  await net.b.call('sink', 7000);
  expect(await sweep(net, range(mtu - 1, mtu + 1))).toEqual(twice([mtu - 1, mtu]));
  expect(await sweep(net, [1279, 1280], { version: 6 })).toEqual(twice([1279, 1280]));
});

test('workers that share the UDP socket each copy DF from their own packets', async () => {
  const net = await tunnel({ workers: 4, peer: { carrier: 'udp', send: 'none' } });
  const packets = range(0, 63).map((i) => sized(100, noise, { sport: 5000 + i, flags: i % 2 ? 0x4000 : 0 }));
  await net.b.call('sink', 7000);
  const [OUTER_FLAGS, INNER_FLAGS] = [6, 28 + 6];
  for (let round = 0; round < 20; round++) {
    await net.a.call('inject', packets, { rounds: 6, burst: 400 });
    const seen = await net.router.collect('wire', 6 * 64, ({ length }) => length === 128);
    expect(seen.filter((packet) => packet[OUTER_FLAGS] !== packet[INNER_FLAGS]).length).toBe(0);
  }
});

test('encrypted packets that leave as one run keep DF, and so find a narrow hop', async () => {
  const net = await tunnel({ peer: { ...encrypted(), send: 'none' } });
  await transfer(net, noise(1000));
  await net.b.call('sink', 7000);
  await net.a.call('inject', [sized(1400, noise, { flags: 0x4000 })], { rounds: 40, burst: 40 });
  const seen = await net.router.collect('wire', 40, ({ length }) => length > 1400);
  expect(seen.map((packet) => packet[6])).toEqual(seen.map(() => 0x40));

  await net.router.sh('ip link set wire mtu 1300');
  await transfer(net, noise(200_000));
  await until(async () => (await net.ga.peer()).mtu === 1247);
});

test('mtu auto follows the route up and down', async () => {
  const net = await tunnel();
  for (const mtu of [1400, 1500]) {
    await net.a.sh(`ip link set eth0 mtu ${mtu}`);
    await until(async () => (await net.a.sh('ip link show ipcomp0')).includes(`mtu ${mtu - 20} `));
    expect((await net.ga.peer()).mtu).toBe(mtu - 20);
  }
});

test('with ICMP blocked, packets without DF cross, and an MTU set at one end saves TCP by its MSS', async () => {
  const net = await network();
  await net.router.sh(`ip link set wire mtu 1300; ${BLOCK_ICMP}`);
  await startGateways(net);
  await net.b.call('sink', 7000);
  expect(await sweep(net, range(1279, 1282), { flags: 0 })).toEqual(twice(range(1279, 1282)));
  expect(await sweep(net, [1280, 1281])).toEqual([1280, 1280, 1281]);

  // a's own device stays wide, as a host behind a gateway would; only b's clamping can tell it.
  await net.gb.reload({ ...net.gb.config, interface: { ...net.gb.config.interface, mtu: 1280 } });
  await overrideRoute(net.b, 4, INNER[4].from, 'advmss 1440');
  await transfer(net, Buffer.concat([noise(100_000), prose(100_000)]));
  expect((await net.ga.peer()).mtu).toBe(1480);
});
