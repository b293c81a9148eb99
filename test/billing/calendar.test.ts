// Sites and hubs whose clocks are wrong.
import { describe, expect, test } from 'vitest';
import { HOUR_MS, STOP, Site, WITH_HUB, inZone, spent } from './support.js';

const wireOf = (site, period) => site.usage({ period }).total.wire_bytes;

describe('a site alone', () => {
  test.each(['1970-01-01T00:00', '2025-06-15T00:00', '2036-02-07T06:28'])(
    'keeps its count through a boot at %s',
    async (date) => {
      const site = await spent().restart(date);
      expect(site.wait(600_000).send(10)).toBe(0);
      expect(site.setClock('2026-03-11T09:00').send(10)).toBe(0);
    },
  );

  test("that boots showing last month goes on with this month's count", async () => {
    const site = new Site({ bytes: '1MB', then: 'stop' }, { date: '2026-02-28T23:59' });
    site.send(780);
    site.wait(HOUR_MS).send(310);
    await site.reboot('2026-02-28T23:00');
    expect(site.wait(2 * HOUR_MS).status).toMatchObject({
      used_bytes: expect.closeTo(335_000, -4.5),
      resets_on: '2026-04-01',
    });
    expect(site.send(100)).toBe(100);
  });

  test('that boots with the time of its stop moves its bytes once the clock is set', async () => {
    const site = new Site(STOP);
    site.send(50);
    (await site.reboot()).send(100);
    site.setClock('2026-04-03T08:00');
    expect(wireOf(site, '2026-03')).toBeCloseTo(51_500, -3.5);
    expect(site.status.used_bytes).toBeCloseTo(103_000, -3.5);
  });

  test('has one count when its clock is put right, after it showed the next month', () => {
    const site = spent();
    site.setClock('2026-04-10T12:00').send(50);
    expect(site.setClock('2026-03-10T12:05').send(10)).toBe(0);
    expect(site.status.used_bytes).toBe(site.before + site.linkBytes);
    expect(wireOf(site, '2026-04')).toBe(0);
  });

  test('leaves a wrong date that it has stored, an hour after its clock is set', async () => {
    const site = new Site(STOP, { date: '2036-02-07T06:28' });
    (await site.reboot()).setClock('2026-03-10T12:00');
    expect(site.wait(HOUR_MS).status.resets_on).toBe('2026-04-01');
  });

  test('gets nothing from a time zone where the reset is still to come', async () => {
    inZone('Pacific/Auckland');
    const site = spent(STOP, { date: '2026-04-01T01:00' });
    inZone('America/Los_Angeles');
    for (let hours = 0; hours < 24; hours += 2) {
      site.host.offset += 2 * HOUR_MS;
      expect((await site.restart()).wait(hours === 0 ? 1.1 * HOUR_MS : 0).send(10)).toBe(0);
    }
  });
});

describe('a site with an encrypted hub', () => {
  test.each(['1970-01-01T00:00', '2026-02-20T00:00', '2026-03-10T12:01', '2026-06-10T12:00'])(
    "takes the hub's date after a month without power, though it boots at %s",
    async (date) => {
      const site = spent(STOP, WITH_HUB);
      await site.reboot('2026-04-12T09:00', site.hub);
      await site.restart(date);
      expect(site.status.resets_on).toBe('2026-05-01');
      expect(site.send(300)).toBeCloseTo(188, -1);
    },
  );

  test('gets no second allowance from a boot, or a step, into the next month', async () => {
    const site = spent(STOP, WITH_HUB);
    expect(
      site
        .setClock('2026-04-10T12:00')
        .wait(2 * HOUR_MS)
        .send(10),
    ).toBe(0);
    expect((await site.restart()).wait(2 * HOUR_MS).send(10)).toBe(0);
    expect(wireOf(site, '2026-04')).toBe(0);
  });

  test('does not follow a hub that boots into the next month, and holds it back', async () => {
    const site = spent(STOP, WITH_HUB);
    await site.reboot('2026-04-10T12:00', site.hub);
    expect(site.wait(30_000).send(10)).toBe(0);
    expect(site.hub.books.calendar.day).toBe('2026-03-10');
  });

  test('follows at once when both clocks are set', () => {
    const site = spent(STOP, WITH_HUB);
    site.setClock('2026-04-10T12:00').setClock('2026-04-10T12:00', site.hub);
    expect(site.send(10)).toBe(10);
  });

  test("cannot move its hub's date on, to reset the quota there", async () => {
    const site = new Site(undefined, { ...WITH_HUB, b: { ...WITH_HUB.b, quota: STOP } });
    site.wait(1000).send(300);
    await site.reboot(undefined, site.hub);
    site.net.a.worker.calendar = {
      stampAt: (now) => ({
        time: Date.parse('2026-04-10') + now,
        clock: Date.parse('2026-04-10') + now,
        trust: 2,
      }),
    };
    site.net.a.peer.links.retell();
    expect(site.wait(2 * HOUR_MS).hub.books.calendar.day).toBe('2026-03-10');
    expect(site.net.b.peer.links.witness.trust).toBe(2);
  });
});
