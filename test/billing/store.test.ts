import { execFileSync } from 'node:child_process';
import {
  chmodSync,
  mkdirSync,
  readFileSync,
  readdirSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { checkOf } from '../../src/billing/journal.js';
import { MAX_MONTHS } from '../../src/billing/month-files.js';
import { Owners } from '../../src/billing/owners.js';
import { addDays, dayOf, formatPeriod, periodOn } from '../../src/billing/period.js';
import { billedIn, rowOf } from '../../src/billing/row.js';
import { Store } from '../../src/billing/store.js';
import { monthsFor, usageReport } from '../../src/billing/usage-report.js';
import { atOnce } from '../../src/slices.js';
import { tightenFiles } from '../../src/gateway/durable.js';
import { DiskFolder } from '../../src/gateway/state-folder.js';
import { TotalsClaim } from '../../src/gateway/totals-claim.js';
import { billing, wholeBilling } from '../../src/monitor/snapshot.js';
import { MemoryFolder } from '../support/books.js';
import { scratch } from '../support/cli.js';
import { encrypted } from '../support/encryption.js';
import { configFrom } from '../support/network.js';
import { siteConfig } from '../support/sites.js';
import { inZone } from './support.js';

const TODAY = '2026-03-09';
const MARCH = 'totals-ipcomp0.2026-03.journal';
const on = (day = TODAY) => ({ time: Date.parse(`${day}T12:00Z`), day });
const wire = (bytes) => rowOf([0, bytes]);
const hostRow = (name, wireBytes, peer = 'b') => ({ peer, kind: 'hosts', name, innerBytes: 0, wireBytes });

/** Returns what opens a store there, as a start does. */
function place(files = {}, folder = new MemoryFolder()) {
  const [memory, warnings] = [new MemoryFolder(), []];
  for (const [name, text] of Object.entries(files))
    (name.startsWith('today') ? memory : folder).files.set(name, text);
  const open = () =>
    new Store({ device: 'ipcomp0', folder, memory }, on().time, (text) => warnings.push(text));
  return Object.assign(open, { folder, memory, warnings });
}

const used = ({ totals }, key = 'b', from = '2026-03-01', to = '2026-03-31') =>
  billedIn(totals.sum(key, { from, to }));
const reportOf = ({ totals }, period, resetDays = []) =>
  atOnce(usageReport(totals, new Map(resetDays), { period }, TODAY));
const named = (rows) => Object.fromEntries(rows.map(({ name, wire_bytes: bytes }) => [name, bytes]));

/** Ten saves of ten bytes more for each of two peers. */
async function written(open = place()) {
  const store = open();
  for (let i = 0; i < 10; i++) {
    for (const peer of ['b', 'c']) store.totals.add(TODAY, peer, wire(10));
    await store.save(on());
  }
  return open;
}

test("a day is the time zone's", () => {
  const days = ['Pacific/Auckland', 'UTC'].map((zone) => (inZone(zone), dayOf(Date.UTC(2026, 2, 31, 20))));
  expect(days).toEqual(['2026-04-01', '2026-03-31']);
});

test('a save writes what has changed, and a file that is mostly waste is written anew', async () => {
  const open = place();
  const store = open();
  for (let i = 0; i < 1000; i++) store.totals.add(TODAY, `site ${i}`, wire(1));
  await store.save(on());
  const sizes = [open.folder.read(MARCH).length];
  for (let i = 0; i < 6000; i++) {
    store.totals.add(TODAY, 'site 7', wire(1));
    await store.save(on());
    sizes.push(open.folder.read(MARCH).length);
  }
  expect(sizes[1] - sizes[0]).toBeLessThan(250);
  expect(sizes.at(-1)).toBeLessThan(0.5 * Math.max(...sizes));
  expect(used(open(), 'site 7')).toBe(6001);
});

test('each of the last 13 months adds up, and wrong clocks push out no more than one other', async () => {
  const open = place();
  const store = open();
  for (let day = '2024-06-01'; day <= TODAY; day = addDays(day, 1)) {
    for (let peer = 0; peer < 20; peer++) store.totals.add(day, `site ${peer}`, wire(peer));
    await store.save(on(day));
  }
  expect(store.totals.months.size).toBe(2);
  expect(open.folder.list()).toHaveLength(MAX_MONTHS);
  for (const day of ['1970-01-01', '2099-01-01', TODAY]) await store.save(on(day));
  for (let ago = 1; ago <= 13; ago++) {
    const { days, total, to } = reportOf(open(), formatPeriod(periodOn(TODAY) - ago));
    expect({ days: days.length, bytes: total.wire_bytes }).toEqual({
      days: Number(to.slice(8)),
      bytes: 190 * days.length,
    });
  }
});

test('on a large hub, a change of reset_day shares the hosts out by their days', () => {
  const store = place()();
  for (const day of ['2026-03-01', '2026-03-02', '2026-03-08', TODAY]) {
    store.totals.add(day, 'b', wire(100));
    store.totals.addUsage(day, hostRow('10.2.0.9', 100), 1000);
  }
  expect(store.totals.month('2026-03').account('b').breakdowns.size).toBe(1);
  expect(named(reportOf(store, undefined, [['b', 5]]).hosts)).toEqual({ '10.2.0.9': 200 });
});

describe('damage', () => {
  test('to the last 9 bytes loses nothing', async () => {
    const open = await written();
    open.folder.files.set(MARCH, open.folder.read(MARCH).slice(0, -9));
    const store = open();
    store.totals.add(TODAY, 'b', wire(1));
    await store.save(on());
    expect([used(open()), used(open(), 'c')]).toEqual([101, 100]);
    expect(open.warnings).toEqual([expect.stringContaining('is damaged in 1 of its')]);
  });

  test('anywhere loses the last save at most, and never adds', async () => {
    const text = (await written()).folder.read(MARCH);
    fc.assert(
      fc.property(
        fc.nat(text.length),
        fc.string({ maxLength: 40, unit: fc.constantFrom(...'\0\n19",x') }),
        (at, junk) => {
          const store = place({ [MARCH]: text.slice(0, at) + junk + text.slice(at + junk.length) })();
          for (const peer of ['b', 'c']) expect([90, 100]).toContain(used(store, peer));
        },
      ),
    );
  });

  test('to much of a file leaves a copy of it', async () => {
    const open = place({ [MARCH]: 'one\ntwo\n' });
    await open().save(on());
    expect(open.folder.read(`${MARCH}.damaged`)).toBe('one\ntwo\n');
  });

  test('is not what an editor does', async () => {
    const [file, text] = [scratch(), (await written()).folder.read(MARCH)];
    file(MARCH, `\ufeff${text.trim().replaceAll('\n', ' \r\n')}`);
    const open = place({}, new DiskFolder(file('')));
    expect(used(open())).toBe(100);
    expect(open.warnings).toEqual([]);
  });
});

describe('the copy in memory', () => {
  async function crashed() {
    const open = await written();
    const store = open();
    store.totals.add(TODAY, 'b', wire(5));
    await store.copy(on());
    return Object.assign(open, { store });
  }

  test('outlives a crash, and counts once', async () => {
    const open = await crashed();
    expect(used(open())).toBe(105);
    open.store.totals.add(TODAY, 'b', wire(1));
    await open.store.save(on());
    expect(used(open())).toBe(106);
  });

  test('does not bring back totals that were removed', async () => {
    const open = await crashed();
    open.folder.files.clear();
    expect(used(open())).toBe(0);
  });
});

test('a file that is removed while the gateway runs comes back whole', async () => {
  const open = await written();
  const store = open();
  expect(used(store)).toBe(100);
  open.folder.files.clear();
  for (let i = 0; i < 2; i++) await store.save(on());
  expect(used(open())).toBe(100);
});

test("a later release's file is left alone; once it has gone, what was counted meanwhile is stored", async () => {
  const later = `${checkOf('{"version":3}')} {"version":3}\n`;
  const open = place({ [MARCH]: later });
  const store = open();
  store.totals.add(TODAY, 'b', wire(7));
  await store.save(on());
  expect(open.folder.read(MARCH)).toBe(later);
  expect(store.fault).toMatchObject({ isLaterFormat: true, cause: expect.stringContaining('format 3') });

  open.folder.files.set(MARCH, (await written()).folder.read(MARCH));
  await store.save(on());
  expect(store.fault).toBeUndefined();
  expect(used(open())).toBe(107);
});

test('an old month that cannot be read does not keep the present one from being stored', async () => {
  const open = place({ 'totals-ipcomp0.2026-02.journal': `${checkOf('{"version":3}')} {"version":3}\n` });
  const store = open();
  store.totals.add(TODAY, 'b', wire(7));
  expect(used(store, 'b', '2026-02-15')).toBe(7);
  await store.save(on());
  expect(store.fault.path).toContain('2026-02');
  expect(used(open())).toBe(7);
});

test('hosts that are turned off are erased from every month', async () => {
  const open = place({ 'totals-ipcomp0.json.damaged': '10.2.0.9' });
  const store = open();
  for (const day of ['2025-10-01', TODAY]) {
    store.totals.add(day, 'b', wire(5));
    store.totals.addUsage(day, hostRow('10.2.0.9', 5), 1);
  }
  await store.save(on());
  await Object.assign(open(), { keepsHosts: false }).save(on());
  expect([...open.folder.files.values()].join()).not.toContain('10.2.0.9');
  expect(reportOf(open(), '2025-10').total.wire_bytes).toBe(5);
});

test('accounts follow their keys when names are swapped or taken over, and links their devices', async () => {
  const peer = (name, key, link = 'lte') => ({
    name,
    key: Buffer.alloc(32, key),
    links: [{ name: link, device: 'wwan0' }],
  });
  const open = place();
  const store = open();
  store.totals.setOwners(new Owners([peer('a', 1), peer('b', 2), peer('c', 3), peer('d', 4)]));
  for (const [key, bytes] of Object.entries({ a: 1, b: 2, c: 3, d: 4, 'a\tlte': 5 }))
    store.totals.add(TODAY, key, wire(bytes));
  await store.save(on());

  const later = open();
  later.totals.setOwners(new Owners([peer('b', 1, '5g'), peer('a', 2), peer('d', 3)]));
  await later.save(on());
  const { peers, links } = reportOf(open());
  expect(named(peers)).toEqual({ b: 1, a: 2, d: 3, 'd (former)': 4 });
  expect(links).toMatchObject([{ peer: 'b', name: '5g', wire_bytes: 5 }]);
});

describe('the files of format 1', () => {
  const HEAD = `{"version":1,"since":"2026-02-01T00:00:00.000Z","columns":["day","peer","tx_inner_bytes","tx_wire_bytes","rx_inner_bytes","rx_wire_bytes"],"rows":[`;
  const TOTALS = `${HEAD}
["2025-02-10","b",7,7,0,0],
["2026-02-28","b",1000,1000,1000,1000],
["2026-03-01","b",40,20,30,10],
["2026-03-09","b",4,2,3,1],
["2026-03-09","__proto__",100,50,0,0]
],"periods":[
{"peer":"b","start":"2026-02-15","reset_day":15,"own_bytes":33,"hosts":[["10.2.0.9",2001,1999]],"services":[["tcp/80",2077,2000]]}
]}
`;
  const FILES = {
    'totals-ipcomp0.json': TOTALS,
    'today-ipcomp0.json': `${HEAD}\n["2026-03-09","b",9,4,3,1]\n]}\n`,
    'quota-ipcomp0.json':
      '{"version":1,"peers":[{"name":"b","reset_day":15,"period":"2026-02","used_bytes":2500}]}\n',
  };

  function expectWhole(store) {
    const snapshot = { totals: store.totals, today: TODAY };
    expect(billing(snapshot, 'b')).toMatchObject({
      today: { inner_bytes: 12, wire_bytes: 5 },
      this_month: { wire_bytes: 35 },
    });
    expect(atOnce(wholeBilling(snapshot)).this_month.inner_bytes).toBe(182);
    expect(store.totals.since).toBe('2026-02-01T00:00:00.000Z');
    expect(used(store, 'b', '2026-02-15', '2026-03-14')).toBe(2500);
    expect(reportOf(store, '2025-02').total.wire_bytes).toBe(7);
    const report = atOnce(usageReport(store.totals, new Map(), { peer: 'b' }, TODAY));
    expect(report.from).toBe('2026-02-15');
    expect(named(report.hosts)).toEqual({ '10.2.0.9': 1999, '(tunnel)': 33, '(other)': 3 });
    expect(named(report.services)).toMatchObject({ 'tcp/80': 2000 });
  }

  test('open whole, and are replaced', async () => {
    const open = place(FILES);
    expectWhole(open());
    await open().save(on());
    expect([...open.folder.list(), ...open.memory.list()].filter((name) => name.endsWith('.json'))).toEqual(
      [],
    );
    expectWhole(open());
    expect(open.warnings).toEqual([]);
  });

  test('keep their hosts if all the bytes are of the day of the upgrade', () => {
    const period =
      '{"peer":"b","start":"2026-03-01","reset_day":1,"own_bytes":0,"hosts":[["old",0,70]],"services":[]}';
    const store = place({
      'totals-ipcomp0.json': `${HEAD}["${TODAY}","b",0,70,0,0]],"periods":[${period}]}`,
    })();
    store.totals.add(TODAY, 'b', wire(30));
    store.totals.addUsage(TODAY, hostRow('new', 30), 1);
    expect(named(reportOf(store, '2026-03').hosts)).toEqual({ old: 70, new: 30 });
  });

  test.each([0, 1, 2])('count once if the power fails after %i writes', async (writes) => {
    const open = place(FILES);
    const { write } = open.folder;
    open.folder.write = (...args) =>
      open.folder.writes < writes ? write.apply(open.folder, args) : expect.fail();
    await open().save(on());
    open.folder.write = write;
    await open().save(on());
    expectWhole(open());
  });

  test('lose only the line that is damaged, and are kept', async () => {
    const text = TOTALS.replace(',40,', ',-40,').slice(0, -9);
    const open = place({ 'totals-ipcomp0.json': text });
    await open().save(on());
    expect(used(open(), 'b', '2026-02-01')).toBe(2003);
    expect(open.folder.read('totals-ipcomp0.json.damaged')).toBe(text);
    expect(open.warnings).toEqual([expect.stringContaining('is damaged')]);
  });
});

describe('on a real disk', () => {
  const storeIn = (folder) => place({}, new DiskFolder(folder))();

  test('two gateways with one folder and one device each keep their own totals, whichever starts first', async () => {
    const folder = scratch()('state');
    /** Returns the names of their totals. */
    async function run(...seeds) {
      const claims = [];
      for (const seed of seeds) {
        const config = configFrom(siteConfig('a', { peer: encrypted(seed) }));
        claims.push(await TotalsClaim.make(folder, config));
        claims.at(-1).list(config);
      }
      return claims.map((claim) => (claim.release(), claim.name));
    }
    expect(await run('an old key')).toEqual(['ipcomp0']);
    expect(await run(1, 2)).toEqual(['ipcomp0', 'ipcomp0~2']);
    expect(await run(2)).toEqual(['ipcomp0~2']);
    expect(await run(3, 2, 1)).toEqual(['ipcomp0~3', 'ipcomp0~2', 'ipcomp0']);
  });

  test('files that others can read are closed; the rest of the folder is left alone', async () => {
    const file = scratch();
    const own = [MARCH, `${MARCH}.damaged`, 'totals-renamed.json', 'endpoints-ipcomp0.json.new'];
    for (const name of [...own, 'notes.json']) chmodSync(file(name, ''), 0o644);
    symlinkSync(file('notes.json'), file('quota-link.json'));
    await tightenFiles(file(''));
    const modes = (names) => new Set(names.map((name) => statSync(file(name)).mode & 0o777));
    expect(modes(own)).toEqual(new Set([0o600]));
    expect(modes(['notes.json'])).toEqual(new Set([0o644]));
  });

  test.each([MARCH, `${MARCH}.new`])('a link in place of %s is not written through', async (name) => {
    const file = scratch();
    symlinkSync(file('other', ''), file(name));
    await storeIn(file('')).save(on());
    expect(readFileSync(file('other'), 'utf8')).toBe('');
  });

  test('a folder that cannot be made, or a pipe in place of a file, is a fault, and holds nothing up', async () => {
    const file = scratch();
    mkdirSync(file('piped'));
    execFileSync('mkfifo', [file(`piped/${MARCH}`)]);
    writeFileSync(file('plain'), '');
    const stores = ['/proc/ipcomp/state', file('piped'), file('plain'), file('new/folder')].map(storeIn);
    for (const store of stores) await store.save(on());
    expect(stores.map(({ fault }) => fault?.cause)).toEqual([
      expect.any(String),
      expect.stringContaining('not an ordinary file'),
      expect.stringContaining('not a folder'),
      undefined,
    ]);
    expect(readdirSync(file('new/folder'))).toEqual([MARCH]);
  });
});

test('an old month is read for a report in parts, whole, and is not kept', async () => {
  const folder = new DiskFolder(scratch()(''));
  const open = () => new Store({ device: 'ipcomp0', folder }, on().time, () => {});
  const names = Array.from({ length: 2000 }, (_, i) => `sité ${'€'.repeat(i % 40)} ${i}`);
  const first = open();
  for (const name of names) first.totals.add('2025-06-09', name, wire(7));
  await first.save(on());
  expect([...folder.readParts('totals-ipcomp0.2025-06.journal')].length).toBeGreaterThan(4);

  const store = open();
  const totals = atOnce(store.totalsOf(monthsFor({ period: '2025-06' }, TODAY), TODAY));
  expect(named(reportOf({ totals }, '2025-06').peers)).toEqual(
    Object.fromEntries(names.map((name) => [name, 7])),
  );
  expect(store.totals.months.has('2025-06')).toBe(false);
});

test('reports read last month once, and go on if it cannot be read', async () => {
  const folder = new DiskFolder(scratch()(''));
  const open = () => new Store({ device: 'ipcomp0', folder }, on().time, () => {});
  const lastMonth = (store) => atOnce(store.totalsOf(monthsFor({}, TODAY), TODAY)).months.get('2026-02');
  const first = open();
  first.totals.add('2026-02-09', 'branch', wire(7));
  await first.save(on());

  const store = open();
  expect([...lastMonth(store).accounts.keys()]).toEqual(['branch']);
  expect(lastMonth(store)).toBe(lastMonth(store));

  const unlucky = open();
  folder.readParts = () => {
    throw Object.assign(new Error('denied'), { code: 'EACCES' });
  };
  expect(lastMonth(unlucky).accounts.size).toBe(0);
  expect(unlucky.fault.code).toBe('EACCES');
});
