import { expect, test } from 'vitest';
import { PacketFinder } from '../../src/capture/packets.js';
import { readCapture } from '../../src/capture/reader.js';
import { HistoryTrial } from '../../src/capture/trial.js';
import { CoderPool } from '../../src/codec/index.js';
import { defaultAssociation } from '../../src/channel/policy.js';
import { mappedTraffic, trafficNames } from '../support/captures.js';
import { DATA } from '../support/data.js';
import { settledPair } from '../support/history.js';

/** The geometric mean of the captures' ratios, each of which must be 1 at least on carrier ip. */
async function meanRatio(mode, conditions) {
  let product = 1;
  for (const name of trafficNames()) {
    const link = { roundTripMs: 100, loss: 0, holdMs: 0, framing: 'ip', ...conditions };
    const trial = new HistoryTrial(new CoderPool(), mode, defaultAssociation('deflate'), link, 1500);
    const finder = new PacketFinder();
    let innerBytes = 0;
    const add = (packet, nowMs) => {
      innerBytes += packet.length;
      trial.add(packet, nowMs);
    };
    await readCapture(`${DATA}/traffic/${name}.pcap`, { frame: (frame) => finder.each(frame, add) });
    trial.finish();
    if (link.framing === 'ip') expect(innerBytes / trial.wireBytes, name).toBeGreaterThanOrEqual(1);
    product *= innerBytes / trial.wireBytes;
  }
  return product ** (1 / trafficNames().length);
}

test.skipIf(!DATA)('on real traffic, history saves what the docs say, and never costs', async () => {
  const full = await meanRatio('full');
  expect(trafficNames()).toHaveLength(14);
  expect(await meanRatio('headers')).toBeGreaterThanOrEqual(1.3);
  expect(full).toBeGreaterThanOrEqual(1.63);
  expect(await meanRatio('full', { holdMs: 'auto' })).toBeGreaterThanOrEqual(1.84);
  expect(await meanRatio('full', { holdMs: 20 })).toBeGreaterThanOrEqual(2.12);
  expect(await meanRatio('full', { loss: 0.05 })).toBeGreaterThanOrEqual(0.97 * full);
});

test.skipIf(!DATA)("encrypted, it sends half of WireGuard's bytes", async () => {
  expect(await meanRatio('full', { framing: 'encrypted' })).toBeGreaterThanOrEqual(1.32);
  expect(await meanRatio('full', { framing: 'encrypted', holdMs: 'auto' })).toBeGreaterThanOrEqual(1.51);
  expect(await meanRatio('full', { framing: 'encrypted', holdMs: 20 })).toBeGreaterThanOrEqual(1.79);
});

test.skipIf(!DATA).each([0, 20, 'auto'])('and restores every packet of it, with hold %s', async (holdMs) => {
  for (const name of trafficNames()) {
    const packets = await mappedTraffic(name);
    const pair = settledPair({ holdMs, mtu: 1600 });
    const began = pair.now;
    for (const { bytes, ms, side } of packets) pair.wait(began + ms - pair.now).send(side, bytes);
    pair.wait(1000);
    for (const side of [0, 1]) {
      const sent = packets.filter((packet) => packet.side === side).map(({ bytes }) => bytes);
      expect(Buffer.concat(pair.delivered[1 - side]).equals(Buffer.concat(sent)), name).toBe(true);
    }
  }
});
