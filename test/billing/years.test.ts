// Three years of a site and its hub, with all that befalls their clocks, their power and their files.
import { expect, test } from 'vitest';
import { DAY_MS, dayOf, monthOf } from '../../src/billing/period.js';
import { seeded } from '../support/data.js';
import { udp } from '../support/packets.js';
import { BACK, HOUR_MS, PAYLOAD, Site, WITH_HUB } from './support.js';

const START = new Date('2026-01-01T00:30').getTime();
const QUOTA_BYTES = 2e6;
const ntp = (first, way) => udp(Buffer.alloc(48, first), { sport: 123, dport: 123, ...way });

test('no byte is charged twice, the site can always set its clock, and no month passes the quota by 2%', async () => {
  const random = seeded(33);
  const pick = (...choices) => choices[Math.floor(random() * choices.length)];
  const site = new Site(
    { bytes: '2MB', then: 'stop' },
    { date: START, peer: { ...WITH_HUB.peer, keepalive: 0 }, b: WITH_HUB.b },
  );
  const { net, host, hub } = site;
  const began = net.now;
  const trueTime = () => START + net.now - began;
  net.tickMs = 6 * HOUR_MS;
  /** The bytes that crossed the site's link, by true month. */
  const carried = new Map([['2026-01', site.before]]);
  let [isOff, stoppedAt, renames] = [false, 0, 0];
  net.fate = ({ bytes }) => {
    const month = monthOf(dayOf(trueTime()));
    if (!isOff) carried.set(month, (carried.get(month) ?? 0) + bytes.length + 28);
    return isOff ? [] : [net.delayMs];
  };
  const wrongTime = () =>
    pick(0, START - 200 * DAY_MS, stoppedAt, stoppedAt - 30 * DAY_MS, trueTime() + 31 * DAY_MS, 2085978496e3);
  const settle = async () => {
    for (const each of [host, hub]) each.books.update();
    await Promise.all([host.books.settle(), hub.books.settle()]);
    net.forget().wait(1000);
  };
  const EVENTS = {
    async powerCut() {
      stoppedAt = trueTime();
      const folder = host.folder.afterCut();
      isOff = true;
      net.a.worker.io.fireTimer = () => (net.a.worker.io.timerAt = Infinity);
      net.wait(pick(60_000, 3 * HOUR_MS, 20 * HOUR_MS, random() < 0.1 ? 40 * DAY_MS : DAY_MS));
      [isOff, host.folder] = [false, folder];
      await site.restart(random() < 0.7 ? wrongTime() : trueTime());
    },
    clockStep: () => host.setClock(wrongTime()),
    async hubRestart() {
      await site.reboot(undefined, hub);
      site.send(1); // it finds that the hub has restarted
    },
    rename: () => net.a.change({ name: `hub ${++renames}` }),
    reload: () => net.a.change({ quota: { ...net.a.entries.peers[0].quota, allow: pick([], ['tcp/22']) } }),
    setClock() {
      net.forget().a.send(ntp(0x23));
      expect(net.wait(2000).b.delivered).toEqual([ntp(0x23)]);
      net.b.send(ntp(0x24, BACK));
      expect(net.wait(2000).a.delivered).toEqual([ntp(0x24, BACK)]);
      host.setClock(trueTime());
    },
  };

  const checked = [];
  while (net.now - began < 3 * 365 * DAY_MS) {
    for (let packets = Math.floor(random() * 18); packets > 0; packets--) {
      const [from, way] = pick([net.a, {}], [net.b, BACK]);
      from.send(...Array(from === net.a ? 20 : 5).fill(udp(PAYLOAD, way)));
      await site.wait(200).host.books.settle();
    }
    if (random() < 0.8) await EVENTS[pick(...Object.keys(EVENTS), 'powerCut', 'powerCut')]();
    await settle();
    net.wait(2 * random() * DAY_MS);
    await settle();

    const month = monthOf(dayOf(trueTime()));
    expect(site.status.resets_on > dayOf(trueTime()), dayOf(trueTime())).toBe(true);
    for (const [each, bytes] of carried) {
      if (each === month || checked.includes(each)) continue;
      checked.push(each);
      const booked = site.usage({ period: each }).total.wire_bytes;
      expect(bytes, each).toBeLessThan(1.02 * QUOTA_BYTES);
      expect(booked, each).toBeLessThanOrEqual(bytes + 2000); // a handshake may cross midnight
      expect(booked, each).toBeGreaterThan(bytes - 0.02 * QUOTA_BYTES);
    }
  }
  expect(checked.filter((month) => carried.get(month) > 0.99 * QUOTA_BYTES).length).toBeGreaterThan(20);
});

test.each([
  ['with an encrypted hub', WITH_HUB],
  ['alone', {}],
])(
  "a site %s writes under 5 MB to its flash, on a day of four trips that spend a tenth of the month's quota",
  async (_, options) => {
    const site = new Site({ bytes: '1GB' }, options);
    site.net.tickMs = 10_000;
    const hosts = Array.from({ length: 40 }, (_, i) => `10.2.0.${i}`);
    for (let step = 0; step < 8640; step++) {
      if (step % 2160 === 0) await site.restart();
      site.net.a.peer.counters.tx.wireBytes += 11_600;
      site.host.books.addUsage([
        { peer: 'b', kind: 'hosts', name: hosts[step % 40], innerBytes: 9, wireBytes: 9 },
      ]);
      await site.wait(10_000).host.books.settle();
      site.net.forget();
    }
    expect(site.status.used_bytes).toBeGreaterThan(0.98e8);
    expect(site.host.folder.writtenBytes).toBeLessThan(5e6);
  },
);
