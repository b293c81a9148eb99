// A site with a quota, on a simulated clock and calendar.
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { QuotaFile } from '../../src/gateway/quota-file.js';
import { Quotas } from '../../src/gateway/quotas.js';
import { dayOf } from '../../src/monitor/period.js';
import { Totals } from '../../src/monitor/totals.js';
import { scratch } from '../support/cli.js';
import { noise } from '../support/data.js';
import { encrypted } from '../support/encryption.js';
import { twoSites } from '../support/network.js';
import { tcp, udp } from '../support/packets.js';
import { INNER } from '../support/sites.js';

const HOUR_MS = 3_600_000;
const BACK = { from: INNER[4].to, to: INNER[4].from };
const PAYLOAD = noise(972);
const UDP_OVER_IPV4 = 28;

/** Does for site `a` what a gateway does once a second, with a store that outlives a kill. */
class Site {
  stored = new Map();
  writes = 0;
  totals = new Totals('2026-01-01T00:00:00.000Z');

  constructor(quota, { date = '2026-03-10T12:00', peer, a } = {}) {
    this.net = twoSites({ peer: { carrier: 'udp', ...peer }, a: { quota, ...a } });
    this.boot(date);
  }

  boot(date) {
    const { worker } = this.net.a;
    const store = {
      load: () => structuredClone(this.stored),
      save: (accounts) => ([this.stored, this.writes] = [structuredClone(accounts), this.writes + 1]),
    };
    if (date) this.offset = new Date(date).getTime() - this.net.now;
    this.quotas = new Quotas(worker, store, () => this.net.now + this.offset);
    worker.events.quotaReached = () => this.net.simulation.after(0, () => this.quotas.update());
    this.quotas.update(this.totals);
    return this;
  }

  /** A power cut, and a start with the clock at `date`. */
  restart(date) {
    this.net.a.start();
    return this.boot(date).wait(1000);
  }

  setClock(date) {
    this.offset = new Date(date).getTime() - this.net.now;
    return this.wait(1000);
  }

  wait(ms) {
    for (let left = ms; left > 0; left -= 1000) {
      this.net.wait(Math.min(left, 1000));
      this.quotas.update();
    }
    return this;
  }

  /** Sends this many packets of 1,000 bytes, ten at a time, and returns how many arrive. */
  send(count, from = 'a') {
    const { net } = this;
    const to = net[from === 'a' ? 'b' : 'a'];
    to.delivered.length = 0;
    for (let i = 0; i < count; i += 10) {
      net[from].send(...Array(Math.min(10, count - i)).fill(udp(PAYLOAD, from === 'a' ? {} : BACK)));
      net.wait(10);
    }
    this.wait(1000);
    return to.delivered.length;
  }

  get status() {
    return this.quotas.status(this.net.a.peer);
  }

  get problems() {
    return this.quotas.findings().map(({ kind }) => kind);
  }

  get linkBytes() {
    return this.net.wire.reduce((total, { bytes }) => total + bytes.length + UDP_OVER_IPV4, 0);
  }
}

const STOP = { bytes: '200kB', then: 'stop' };

function spent(quota = STOP, options = {}) {
  const site = new Site(quota, options);
  site.send(300);
  return site;
}

function inZone(zone) {
  onTestFinished(() => void vi.unstubAllEnvs());
  vi.stubEnv('TZ', zone);
}

describe('what follows when it is spent', () => {
  test('both directions count, each packet with its overhead', () => {
    const site = new Site({ bytes: '1MB' }, { a: { overhead: 40, rate: '100mbit' } });
    site.send(30);
    site.send(20, 'b');
    expect(site.status.used_bytes).toBe(site.linkBytes + 40 * site.net.wire.length);
  });

  test('warn lists the problems in turn, and stops nothing', () => {
    const site = new Site({ bytes: '200kB' });
    const steps = [100, 70, 100].map((count) => [site.send(count), ...site.problems]);
    expect(steps).toEqual([[100], [70, 'quota_low'], [100, 'quota_spent']]);
  });

  test.each([
    ['stateless', {}],
    ['encrypted, with history', { ...encrypted(), history: 'full' }],
  ])('stop ends within a few packets, and then costs what an idle link does: %s', (_, peer) => {
    const site = spent(STOP, { peer: { keepalive: 25, ...peer } });
    expect(site.linkBytes).toBeGreaterThanOrEqual(200_000);
    expect(site.linkBytes).toBeLessThan(203_000);

    const idle = new Site({ bytes: '1GB' }, { peer: { keepalive: 25, ...peer } });
    for (const each of [site, idle]) each.wait(10_000).net.forget();
    for (let i = 0; i < 100; i++) expect(site.send(10)).toBe(0);
    expect(site.linkBytes).toBeLessThanOrEqual(idle.wait(101_000).linkBytes);
    expect([site.send(10, 'b'), ...new Set(site.net.a.drops)]).toEqual([0, 'over_quota']);
  });

  test('what allow names still crosses, both ways', () => {
    const { net } = spent({ ...STOP, allow: ['tcp/22'] });
    const [ssh, answer] = [tcp(PAYLOAD, { ...BACK, dport: 22 }), tcp(PAYLOAD, { sport: 22, dport: 40_000 })];
    net.forget().b.send(ssh, tcp(PAYLOAD, BACK));
    net.a.send(answer, tcp(PAYLOAD));
    expect(net.wait(200).a.delivered).toEqual([ssh]);
    expect(net.b.delivered).toEqual([answer]);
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
    site.quotas.update();
    expect(site.send(200)).toBeCloseTo(97, -1);
  });

  test('the pace of the last days gives the date', () => {
    const site = new Site({ bytes: '20MB' }, { date: '2026-03-10T00:00' });
    for (let day = 1; day <= 9; day++) site.totals.add(`2026-03-0${day}`, 'b', [0, 600_000, 0, 400_000]);
    site.stored.clear();
    site.restart();
    expect(site.status).toMatchObject({
      used_bytes: expect.closeTo(9e6, -3),
      runs_out_on: '2026-03-21',
      resets_on: '2026-04-01',
    });
    expect(site.quotas.findings()).toMatchObject([
      { kind: 'quota_low', cause: expect.stringContaining('2026-03-21') },
    ]);
  });
});

describe('the count outlives', () => {
  test('a power cut at any moment, but for 1%, in at most 200 writes', () => {
    const site = new Site({ bytes: '5MB', then: 'stop' });
    while (site.send(90) > 0) expect(site.linkBytes - site.stored.get('b').usedBytes).toBeLessThan(50_000);
    expect(site.writes).toBeLessThanOrEqual(202);
    expect(site.restart().send(10)).toBe(0);
  });

  test.each(['1970-01-01T00:00', '2025-06-15T00:00', '2036-02-07T06:28'])('a boot at %s', (date) => {
    const site = spent().restart(date);
    expect(site.wait(600_000).send(10)).toBe(0);
    expect(site.setClock('2026-03-11T09:00').send(10)).toBe(0);
  });

  test('a clock that is put right after it showed the next month', () => {
    const site = spent();
    site.setClock('2026-04-10T12:00').send(50);
    expect(site.setClock('2026-03-10T12:05').send(10)).toBe(0);
    expect(site.status.used_bytes).toBe(site.linkBytes);
  });

  test('a move to a time zone where the reset is still to come', () => {
    inZone('Pacific/Auckland');
    const site = spent(STOP, { date: '2026-04-01T01:00' });
    inZone('America/Los_Angeles');
    for (let hours = 0; hours < 24; hours += 2) {
      site.offset += 2 * HOUR_MS;
      expect(
        site
          .restart()
          .wait(hours === 0 ? 1.1 * HOUR_MS : 0)
          .send(10),
      ).toBe(0);
    }
  });

  test('a change of reset_day, by way of the daily totals', () => {
    const site = new Site({ bytes: '1MB' });
    for (const day of ['2026-02-14', '2026-02-15', '2026-03-09']) site.totals.add(day, 'b', [0, 100, 0, 20]);
    site.net.a.change({ quota: { bytes: '1MB', reset_day: 15 } });
    expect(site.wait(1000).status).toMatchObject({ used_bytes: 240, resets_on: '2026-03-15' });
  });

  test('in its file, which is counted afresh if damaged', async () => {
    const [file, warnings] = [scratch(), []];
    const open = () => new QuotaFile(file('quota.json'), (message) => warnings.push(message));
    const { stored } = spent().setClock('2026-04-02T00:00');
    const first = open();
    first.save(stored);
    await first.close();
    expect(open().load()).toEqual(stored);
    expect(warnings).toEqual([]);
    file('quota.json', '{"version":1,"peers":[{"na');
    expect(open().load().size).toBe(0);
    expect(warnings).toEqual([expect.stringContaining('from the daily totals')]);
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
      site.offset += 12 * HOUR_MS;
      if (site.wait(1000).send(10) > 0) resets.push(dayOf(site.net.now + site.offset));
    }
    expect(resets).toEqual(expected);
  });

  test('comes at midnight, and also if the site was off then', () => {
    const site = spent(STOP, { date: '2026-03-31T23:59:50' });
    expect(site.send(10)).toBe(0);
    expect(site.wait(9000).send(300)).toBeGreaterThan(190);
    expect(site.restart('2026-05-03T08:00').send(10)).toBe(10);
  });

  test('comes after a year on a shelf, once the clock has held for an hour', () => {
    const site = spent().restart('2027-03-10T12:00');
    expect(site.send(10)).toBe(0);
    expect(site.wait(HOUR_MS).send(10)).toBe(10);
  });
});
