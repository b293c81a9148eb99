import { readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { ipcomp } from '../support/cli.js';
import { noise, prose, reading } from '../support/data.js';
import { until } from '../support/lab.js';
import {
  historyActive,
  isFromA,
  isHistoryFrame,
  network,
  test,
  transfer,
  tunnel,
  wire,
} from '../support/live.js';
import { pcap, protocolOf, udp } from '../support/packets.js';
import { INNER, startGateways } from '../support/sites.js';

const readings = (count, first = 0) => Array.from({ length: count }, (_, i) => reading(first + i));

test.each([
  { carrier: 'ip', outer: 4, history: 'full' },
  { carrier: 'udp', outer: 6, history: 'full', send: 'lzs', hold: '5ms' },
  { carrier: 'ip', outer: 6, history: 'headers' },
])(
  '%j carries TCP under loss, reordering and duplication, and across a kill of either end',
  async ({ outer, ...peer }) => {
    const net = await network();
    // The round trip is an average that includes the first exchange, so that is delayed too.
    await net.router.call('impair', { delay: 5 });
    await historyActive(await startGateways(net, { outer, peer }));
    await net.router.call('impair', { delay: 5, loss: 0.02, reorder: 0.02, duplicate: 0.02 });
    await transfer(net, Buffer.concat([prose(200_000), noise(50_000)]));
    await transfer(net, prose(100_000), INNER[6].to);
    const { packets, bytes } = await wire(net);
    expect(packets.filter(isHistoryFrame).length).toBeGreaterThan(0.9 * packets.length);
    expect(bytes).toBeLessThan(0.7 * 700_000);
    for (const gateway of [net.ga, net.gb]) {
      const { rx, history } = await gateway.peer();
      expect(rx.drops).toEqual({});
      expect(history.round_trip_ms).toBeGreaterThanOrEqual(8);
    }

    await net.router.call('impair', {});
    for (const gateway of [net.ga, net.gb]) {
      await gateway.process.stop('SIGKILL');
      await gateway.start();
      await transfer(net, prose(50_000));
      await historyActive(net);
    }
  },
);

test('short packets shrink, the counters are exact, a full packet fits, and decode restores the capture', async () => {
  const net = await tunnel({ peer: { history: 'full' } });
  await historyActive(net);
  await net.b.call('sink', 7000);
  const payloads = [...readings(300), noise(1452)];
  const send = async (some) => {
    await net.a.call(
      'inject',
      some.map((payload) => udp(payload)),
      { burst: 1 },
    );
    expect(await net.b.collect('udp7000', some.length)).toEqual(some);
  };
  await send(payloads);
  await until(async () => (await net.ga.peer()).history.loss !== null);
  await net.ga.change({ hold: '50ms' });
  await send(readings(300, 300));

  // An acknowledgement or a check may cross between two looks, so look until all three agree to the byte.
  const packets = [];
  // Until its gateway is up, a's kernel answers b's offer with an ICMP error, which is not the tunnel's.
  const outbound = () => packets.filter((packet) => isFromA(packet) && protocolOf(packet) !== 1);
  const [near, far] = await until(async () => {
    const ends = [await net.ga.peer(), await net.gb.peer()];
    packets.push(...(await wire(net)).packets);
    const wireBytes = outbound().reduce((total, { length }) => total + length, 0);
    return ends[0].tx.wire_bytes === wireBytes && ends[0].tx.inner_bytes === ends[1].rx.inner_bytes && ends;
  }, 'the counters to agree with the wire');
  expect(near.tx.drops).toEqual({});
  expect(near.tx.ratio).toBeGreaterThan(1.6);
  expect(far.rx.packets.compressed).toBeGreaterThanOrEqual(600);
  expect(outbound().length).toBeLessThan(450);

  const restored = net.lab.file('inner.pcap', '');
  expect(ipcomp(['decode', net.lab.file('link.pcap', pcap(packets)), restored, '--force']).code).toBe(0);
  const capture = readFileSync(restored);
  expect([...payloads, ...readings(300, 300)].filter((payload) => !capture.includes(udp(payload)))).toEqual(
    [],
  );
});
