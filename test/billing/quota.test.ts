import { describe, expect, test } from 'vitest';
import { dayOf } from '../../src/billing/period.js';
import { rowOf } from '../../src/billing/row.js';
import { writeQuery } from '../../src/wire/dns.js';
import { MemoryFolder } from '../support/books.js';
import { noise } from '../support/data.js';
import { encrypted } from '../support/encryption.js';
import { Nat } from '../support/network.js';
import { tcp, udp } from '../support/packets.js';
import { INNER } from '../support/sites.js';
import { BACK, HOUR_MS, PAYLOAD, STOP, Site, WITH_HUB, inZone, spent } from './support.js';

const OTHER_KEY = noise(32, 'another key').toString('base64');

describe('what follows when it is spent', () => {
  test('both directions count, each packet with its overhead', () => {
    const site = new Site({ bytes: '1MB' }, { a: { overhead: 40, rate: '100mbit' } });
    site.send(30);
    site.send(20, 'b');
    expect(site.status.used_bytes - site.before).toBe(site.linkBytes + 40 * site.net.wire.length);
  });

  test('warn lists the problems in turn, and stops nothing', () => {
    const site = new Site({ bytes: '200kB' }, { date: '2026-03-31T23:50' });
    const steps = [5, 165, 100].map((count) => [site.send(count), ...site.problems]);
    expect(steps).toEqual([[5], [165, 'quota_low'], [100, 'quota_spent']]);
  });

  test.each([
    ['stateless', {}],
    ['encrypted, with history', { ...encrypted(), history: 'full' }],
  ])('stop ends within a few packets, and then costs what an idle link does: %s', (_, peer) => {
    const site = spent(STOP, { peer: { keepalive: 25, ...peer } });
    expect(site.linkBytes + site.before).toBeGreaterThanOrEqual(200_000);
    expect(site.linkBytes).toBeLessThan(203_000);

    const idle = new Site({ bytes: '1GB' }, { peer: { keepalive: 25, ...peer } });
    for (const each of [site, idle]) each.wait(10_000).net.forget();
    for (let i = 0; i < 100; i++) expect(site.send(10)).toBe(0);
    expect(site.linkBytes).toBeLessThanOrEqual(idle.wait(101_000).linkBytes);
    expect(site.send(10, 'b')).toBe(0);
    expect(new Set(site.net.a.drops)).toEqual(new Set(['over_quota']));
  });

  test('keepalives are then spaced out, to 1% of the quota in a month', () => {
    const site = new Site(
      { bytes: '100MB', then: 'stop' },
      { ...WITH_HUB, a: { keepalive: 25 }, b: { endpoint: undefined, keepalive: 25 } },
    );
    site.host.books.add('b', rowOf([0, 1.005e8]));
    site.wait(60_000).net.forget();
    expect(site.wait(6 * HOUR_MS).linkBytes * 4 * 31).toBeLessThan(0.011 * 1e8);
    expect(site.net.wire.length).toBeGreaterThan(72);
  });

  test('what allow names still crosses, both ways', () => {
    const { net } = spent({ ...STOP, allow: ['tcp/22'] });
    const [ssh, answer] = [tcp(PAYLOAD, { ...BACK, dport: 22 }), tcp(PAYLOAD, { sport: 22, dport: 40_000 })];
    net.forget().b.send(ssh, tcp(PAYLOAD, BACK));
    net.a.send(answer, tcp(PAYLOAD));
    expect(net.wait(200).a.delivered).toEqual([ssh]);
    expect(net.b.delivered).toEqual([answer]);
  });

  test.each([{}, WITH_HUB])('a host can still find a time server and ask it, and little else', (options) => {
    const { net } = spent(STOP, options);
    const lookUp = (name) => udp(writeQuery({ id: 1, name, version: 4 }), { sport: 40_000, dport: 53 });
    const ntp = (first, way) => udp(Buffer.alloc(48, first), { sport: 123, dport: 123, ...way });
    const wanted = [lookUp('2.debian.pool.ntp.org'), ntp(0x23)];
    net.forget().a.send(...Array(50).fill(lookUp('example.net')), udp(PAYLOAD, { dport: 123 }), ...wanted);
    net.b.send(ntp(0x24, BACK));
    expect(net.wait(200).b.delivered).toEqual(wanted);
    expect(net.a.delivered).toEqual([ntp(0x24, BACK)]);

    net.forget().a.send(...Array(100).fill(ntp(0x23)));
    expect(net.wait(200).b.delivered).toHaveLength(14);
    net.wait(HOUR_MS).forget().a.send(ntp(0x23), ntp(0x23));
    expect(net.wait(200).b.delivered).toHaveLength(1);
  });

  test('a speed holds the peer to it, until the reset', () => {
    const site = spent({ bytes: '200kB', then: '64kbit' });
    site.wait(10_000).net.forget();
    for (let i = 0; i < 20; i++) site.send(20);
    expect((8 * site.linkBytes) / 20.4 / 64_000).toBeCloseTo(1, 1);
    expect(site.setClock('2026-04-01T00:00').wait(10_000).send(100)).toBe(100);
  });

  test('a reload that raises it takes effect at once, and keeps the count', () => {
    const site = spent();
    site.net.a.change({ quota: { ...STOP, bytes: '300kB' } });
    expect(site.send(200)).toBeCloseTo(97, -1);
  });

  test('per_day stops one day, at both ends, and the next goes on', () => {
    const site = spent(
      { bytes: '1MB', per_day: '100kB', then: 'stop' },
      { ...WITH_HUB, date: '2026-03-10T23:58' },
    );
    expect(site.status).toMatchObject({
      per_day_bytes: 100_000,
      used_today_bytes: expect.closeTo(101_000, -4),
    });
    expect(site.host.problems).toMatchObject([
      {
        kind: 'quota_spent',
        cause: expect.stringContaining('100 kB a day'),
        remedy: expect.stringContaining('2026-03-11'),
      },
    ]);
    site.net.forget();
    expect(site.send(10, 'b')).toBe(0);
    expect(site.linkBytes).toBe(0);
    expect(site.wait(120_000).send(50, 'b')).toBe(50);
    expect(site.status.used_today_bytes).toBeLessThan(55_000);
  });
});

describe('a quota at the hub alone', () => {
  function hubQuota(quota, options = WITH_HUB) {
    const site = new Site(undefined, { ...options, b: { ...options.b, quota } });
    site.gapMs = 100;
    site.wait(1000).send(400);
    return site;
  }

  test('stops the site too, which says so, also after a restart of either', async () => {
    const site = hubQuota(STOP);
    expect(site.linkBytes).toBeLessThan(225_000);
    expect(site.status).toMatchObject({ bytes: 200_000, set_by_peer: true });
    expect(site.problems).toEqual(['quota_spent']);
    for (const host of [site.host, site.hub]) {
      await site.restart(undefined, host);
      site.wait(30_000).net.forget();
      expect(site.send(100)).toBe(0);
      expect(site.linkBytes).toBeLessThan(2000);
    }
    site.net.b.change({ quota: { ...STOP, bytes: '1MB' } });
    expect(site.wait(200).send(100)).toBe(100);
  });

  test.each([false, true])(
    'lets a site with no keepalives go on after the reset, behind NAT; the hub restarts: %s',
    async (restarts) => {
      const site = new Site(undefined, {
        peer: { ...WITH_HUB.peer, keepalive: 0 },
        b: { ...WITH_HUB.b, quota: STOP },
        date: '2026-03-31T22:00',
      });
      site.net.a.nat = new Nat('192.0.2.77');
      site.net.tickMs = 10_000;
      site.wait(1000).send(300);
      expect(site.wait(HOUR_MS).send(1)).toBe(0);
      if (restarts) await site.wait(60_000).restart(undefined, site.hub);
      site.wait(2 * HOUR_MS).send(1);
      expect(site.wait(10_000).send(10)).toBe(10);
    },
  );

  test('holds the site to its speed', () => {
    const site = hubQuota({ bytes: '200kB', then: '64kbit' });
    site.wait(10_000).net.forget();
    for (let i = 0; i < 20; i++) site.send(20);
    expect((8 * site.linkBytes) / 24 / 64_000).toBeCloseTo(1, 0.7);
  });

  test('books what an unencrypted site still sends to its host, and says that it is paid for', () => {
    const site = hubQuota(STOP, {});
    const { total, hosts } = site.usage({}, site.hub);
    expect(total.wire_bytes).toBeGreaterThan(400_000);
    expect(hosts[0].wire_bytes).toBeGreaterThan(0.99 * total.wire_bytes);
    expect(site.hub.problems[0].cause).toContain('what a sends is still paid for');
  });

  test('counts what it drops for any other reason', () => {
    const site = new Site(undefined, { b: { quota: STOP, receive: ['lzs'] } });
    const before = site.usage({}, site.hub).total.wire_bytes;
    site.net.a.send(udp(Buffer.alloc(1000)), udp(PAYLOAD.subarray(0, 20), { from: '10.99.0.1' }));
    expect(site.wait(2000).net.b.drops).toEqual(['unknown_cpi', 'forbidden_source']);
    expect(site.usage({}, site.hub).total.wire_bytes - before).toBe(site.linkBytes);
  });
});

describe('the forecast', () => {
  test('takes the pace of the last days', async () => {
    const site = new Site({ bytes: '20.5MB' }, { date: '2026-03-10T00:00' });
    const { totals } = site.host.books;
    totals.since = '2026-01-01T00:00:00.000Z';
    for (let day = 1; day <= 9; day++) totals.add(`2026-03-0${day}`, 'b', rowOf([0, 600_000, 0, 400_000]));
    expect(site.wait(1000).status).toMatchObject({
      used_bytes: expect.closeTo(9e6, -3),
      runs_out_on: '2026-03-21',
      resets_on: '2026-04-01',
    });
    expect(site.host.problems).toMatchObject([
      { kind: 'quota_low', cause: expect.stringContaining('2026-03-21') },
    ]);
  });

  test.each([0, 30])('sees a fifth of the quota go in three minutes, %i hours after the start', (hours) => {
    const site = new Site({ bytes: '3MB' }, { date: '2026-03-29T06:00' });
    site.net.tickMs = hours > 0 ? 60_000 : 1000;
    site.wait(hours * HOUR_MS);
    for (let i = 0; i < 18; i++) site.wait(9000).send(31);
    expect(site.wait(60_000).status.runs_out_on).toBe(dayOf(site.host.time));
    expect(site.problems).toEqual(['quota_low']);
  });

  test('is not alarmed by one download', () => {
    const site = new Site({ bytes: '50MB' });
    site.send(500);
    expect(site.problems).toEqual([]);
  });
});

describe('the count outlives', () => {
  test('a power cut at any moment, but for 1%', async () => {
    const site = new Site({ bytes: '5MB', then: 'stop' });
    await site.sendSlowly(2000);
    await site.restart();
    expect(site.linkBytes - site.status.used_bytes).toBeLessThan(25_000);
    await site.sendSlowly(3100);
    expect((await site.restart()).send(10)).toBe(0);
  });

  test('many short trips, and is the same as the totals', async () => {
    const site = new Site({ bytes: '500MB' });
    for (let trip = 0; trip < 3; trip++) {
      await site.sendSlowly(400);
      await site.restart();
    }
    expect(site.status.used_bytes).toBeGreaterThan(0.8 * site.linkBytes);
    expect(site.status.used_bytes).toBe(site.usage().total.wire_bytes);
  });

  test('a power cut, whole, where the hub has counted too', async () => {
    const site = new Site({ bytes: '500MB' }, WITH_HUB);
    for (let trip = 0; trip < 3; trip++) {
      site.wait(1000).send(200);
      site.send(200, 'b');
      await site.restart();
    }
    expect(site.status.used_bytes / (site.before + site.linkBytes)).toBeCloseTo(1, 2);
    expect(site.status.used_bytes).toBeLessThanOrEqual(site.before + site.linkBytes);
  });

  test.each([
    ['the folder in memory', {}, new MemoryFolder()],
    ['the hub', WITH_HUB, undefined],
  ])('a full disk, by way of %s; which is a problem while it lasts', async (_, options, memory) => {
    const site = new Site(STOP, options);
    Object.assign(site.host, { memory }).folder.errno = 'ENOSPC';
    await site.restart();
    await site.sendSlowly(300);
    expect(site.host.problems[0]).toMatchObject({
      kind: 'totals_not_stored',
      cause: expect.stringContaining('the disk is full'),
    });
    expect((await site.restart()).send(10)).toBe(0);

    site.host.folder.errno = undefined;
    await site.wait(60_000).host.books.settle();
    expect(site.host.books.store.fault).toBeUndefined();
    site.host.memory = undefined;
    expect((await site.restart()).status.used_bytes).toBeCloseTo(205_000, -4.2);
  });

  test.each([
    ['with its key', WITH_HUB],
    ['with its addresses', {}],
  ])('a new name for a peer %s, by a reload or a restart', async (_, options) => {
    const site = spent(STOP, options);
    site.net.a.change({ name: 'harbour' });
    expect(site.wait(2000).send(10)).toBe(0);
    site.net.a.entries.peers[0].name = 'quay';
    expect((await site.reboot()).send(10)).toBe(0);
    expect(site.usage().peers).toMatchObject([{ name: 'quay', wire_bytes: expect.closeTo(203_000, -4) }]);
  });

  test('a new key, and a time without a quota', () => {
    const site = spent(STOP, WITH_HUB);
    for (const end of [site.net.a, site.net.b]) end.change({ key: OTHER_KEY, quota: undefined });
    expect(site.wait(5000).send(50)).toBe(50);
    site.net.a.change({ quota: STOP });
    expect(site.status.used_bytes).toBeGreaterThan(250_000);
  });

  test('a change of reset_day, with its hosts', () => {
    const site = new Site({ bytes: '1MB' }, { date: '2026-02-14T12:00' });
    for (const [date, count] of [
      ['2026-02-15T12:00', 10],
      ['2026-03-09T12:00', 20],
      ['2026-03-10T12:00', 40],
    ]) {
      site.send(count);
      site.usage();
      site.setClock(date);
    }
    site.net.a.change({ quota: { bytes: '1MB', reset_day: 15 } });
    expect(site.status).toMatchObject({ used_bytes: expect.closeTo(62_000, -4), resets_on: '2026-03-15' });
    const { hosts, total } = site.usage();
    expect(hosts[0]).toMatchObject({ name: INNER[4].from, wire_bytes: expect.closeTo(total.wire_bytes, -3) });
  });
});

describe('the reset', () => {
  test.each([
    [31, '2026-01-31T00:00', ['2026-02-28', '2026-03-31', '2026-04-30']],
    [30, '2028-01-30T00:00', ['2028-02-29', '2028-03-30', '2028-04-30']],
    [1, '2026-10-01T00:00', ['2026-11-01', '2026-12-01', '2027-01-01']],
  ])('on day %i comes once a month, from %s', (day, date, expected) => {
    inZone('Europe/Berlin');
    const site = spent({ bytes: '5kB', then: 'stop', reset_day: day }, { date });
    const resets = [];
    for (let i = 0; i < 2 * 95; i++) {
      site.host.offset += 12 * HOUR_MS;
      if (site.wait(1000).send(10) > 0) resets.push(dayOf(site.host.time));
    }
    expect(resets).toEqual(expected);
  });

  test('comes at midnight, and also if the site was off then', async () => {
    const site = spent(STOP, { date: '2026-03-31T23:59:50' });
    expect(site.send(10)).toBe(0);
    expect(site.wait(9000).send(300)).toBeGreaterThan(190);
    expect((await site.restart('2026-05-03T08:00')).send(10)).toBe(10);
  });

  test('comes after a year on a shelf, once the clock has held for an hour', async () => {
    const site = await spent().restart('2027-03-10T12:00');
    expect(site.send(10)).toBe(0);
    expect(site.wait(HOUR_MS).send(10)).toBe(10);
  });
});

test('usage compares an encrypted peer with WireGuard, and no other', () => {
  const [plain, site] = [new Site(undefined), new Site(undefined, WITH_HUB)];
  for (const each of [plain, site]) each.send(100);
  expect(plain.usage().beside_wireguard).toBeNull();
  const { total, beside_wireguard: beside, peers } = site.usage();
  expect(total.saved_bytes).toBeLessThan(0);
  expect(beside).toMatchObject({
    wire_bytes: total.wire_bytes,
    wireguard_bytes: expect.closeTo(100 * 1068, -2),
  });
  expect(peers[0].beside_wireguard).toEqual(beside);
});
