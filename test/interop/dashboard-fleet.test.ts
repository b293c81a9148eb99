// The dashboard on simulated and made-up hubs, in one browser. Screenshots go to .cache/screenshots/.
import { spawnSync } from 'node:child_process';
import { chromium } from 'playwright-core';
import { afterAll, expect, onTestFinished } from 'vitest';
import { unknownKeyOffered } from '../../src/health/keys.js';
import { linkDown } from '../../src/health/links.js';
import { ping, setLoss, vessel } from '../links/support.js';
import { encrypted } from '../support/encryption.js';
import { testWith } from '../support/interop.js';
import { Fleet, serve, snapshotOf } from '../support/monitor.js';
import { twoSites } from '../support/network.js';

const test = testWith('chromium');
const PHONE = { viewport: { width: 360, height: 740 }, hasTouch: true };
const NAME = '<img src=x> & co';

let launching;
afterAll(async () => (await launching)?.close());

async function open(link, options = PHONE) {
  launching ??= chromium.launch({
    executablePath: spawnSync('sh', ['-c', 'command -v chromium'], { encoding: 'utf8' }).stdout.trim(),
    args: ['--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'],
  });
  const page = await (await launching).newPage(options);
  const errors = [];
  page.on('pageerror', (error) => errors.push(error.message));
  page.on('console', (message) => /Content Security/.test(message.text()) && errors.push(message.text()));
  onTestFinished(() => page.close().then(() => expect(errors).toEqual([])));
  await page.goto(link);
  return {
    page,
    shows: (selector, pattern) =>
      expect.poll(() => page.innerText(selector), { timeout: 30_000 }).toMatch(pattern),
    names: () => page.$$eval('#peers tbody tr', (rows) => rows.map((row) => row.dataset.key).filter(Boolean)),
    shoot: (name) => page.screenshot({ path: `.cache/screenshots/${name}.png` }),
    fits: async () => expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(360),
  };
}

const SATELLITE = { rate: '240kbit', quota: { bytes: '200MB', per_day: '20MB', then: 'stop' } };

/** Its sites have two links and a quota, as a hub sees a simulated vessel. */
function fleetOf(count) {
  const net = vessel({ satellite: SATELLITE, hub: { quota: { bytes: '5GB', per_day: '300MB' } } });
  return new Fleet(count, snapshotOf(net.b).peers()[0]);
}

const every = (step, from) =>
  Array.from({ length: Math.floor((1000 - from) / step) + 1 }, (_, i) => from + i * step);
const named = (...numbers) => numbers.flat().map((number) => `site-${number}`);

test('of 1,000 sites, each that is down, spent or on its dear link is found on a phone, by keyboard alone', async () => {
  const fleet = fleetOf(1000);
  const [cut, silent, never] = [every(100, 1), every(20, 2), every(20, 3)];
  const [spent, spentToday, linkSpent, dear] = [every(100, 4), every(100, 5), every(100, 6), every(25, 9)];
  const [down, ...allSpent] = [named(cut, silent, never), spent, spentToday, linkSpent];
  for (const site of cut.map((n) => fleet.site(n))) {
    Object.assign(site, { link: 'satellite', link_reason: 'none_up', link_explanation: 'no link is up' });
    for (const link of site.links) {
      link.state = 'down';
      fleet.problems.push(linkDown(site.name, link.name, undefined));
    }
  }
  for (const name of named(cut, silent)) fleet.silentMs.set(name, 3_600_000);
  for (const name of named(never)) fleet.silentMs.set(name, null);
  for (const n of spent) fleet.site(n).quota.used_bytes = 5e9;
  for (const n of spentToday) fleet.site(n).quota.used_today_bytes = 3e8;
  for (const n of linkSpent) fleet.site(n).links[1].quota.used_bytes = 2e8;
  for (const n of dear)
    Object.assign(fleet.site(n), { link: 'satellite', link_reason: 'down', link_explanation: 'lte is down' });
  fleet.site(777).peer_version = '0.2.9';

  const { page, shows, names, shoot, fits } = await open((await serve(fleet.snapshot)).link);
  const { keyboard } = page;
  const focused = () => page.evaluate('document.activeElement.id || document.activeElement.innerText');
  const listed = async (wanted) => expect((await names()).sort()).toEqual(wanted.toSorted());
  await shows(
    '#counts',
    /^110 down or silent\s+50 never heard\s+30 quota spent\s+40 on a fallback link\s+890 up$/,
  );
  await shoot('fleet-phone');

  await keyboard.press('Tab');
  await keyboard.press('Enter');
  await listed(down);
  expect(await focused()).toBe('state');
  await shoot('fleet-down-phone');
  for (const wanted of [named(never), named(...allSpent), named(dear)]) {
    await keyboard.press('ArrowDown');
    await listed(wanted);
  }
  await shows('#peers', /Link: satellite[^]*on a fallback link/);
  await fits();

  await keyboard.press('Home');
  await keyboard.press('Shift+Tab');
  const search = (text) => keyboard.press('Control+A').then(() => keyboard.insertText(text));
  await search('quota');
  await listed(named(...allSpent));
  await shows('#peers', /site-4\n[^]*?quota spent/);
  await search('0.2.9');
  await shows('#peers tbody', /^site-777\n[^]*ipcomp 0\.2\.9/);
  await search('down');
  await shows('#found', '110 of 1,000 peers');
  for (let i = 0; i < 3; i++) await keyboard.press('Tab');
  await keyboard.press('Enter');
  await listed(down);
  expect(await focused(), 'the first row that was added').toContain(`${(await names())[100]}\n`);
});

test('a wrong key points to the sites never heard; and a search and a selection outlast updates', async () => {
  const fleet = fleetOf(30);
  for (const { name } of fleet.peers.slice(4)) fleet.silentMs.set(name, null);
  fleet.site(30).name = NAME;
  fleet.silentMs.set(NAME, null);
  fleet.problems.push(unknownKeyOffered('192.0.2.77:4500', undefined));
  const { page, shows, names, shoot, fits } = await open((await serve(fleet.snapshot)).link);
  await shows('#problems', /192\.0\.2\.77:4500[^]*cannot be named[^]*never heard/);
  await shoot('wrong-key-phone');
  await page.tap('text=Show the 26 never heard');
  expect(await names()).toHaveLength(26);
  expect(await names()).toContain(NAME);
  expect(await page.locator('img').count()).toBe(0);
  await fits();
  const isCut = (menu) => menu.clientWidth < document.body.appendChild(menu.cloneNode(true)).clientWidth;
  expect(await page.$eval('#order', isCut)).toBe(false);

  await page.selectOption('#state', '');
  await page.fill('#search', 'site-2');
  await page.reload();
  await shows('#found', '11 of 30 peers');
  await page.$eval('tr[data-key="site-25"] td', (cell) => getSelection().selectAllChildren(cell));
  const selected = () => page.evaluate('String(getSelection())');
  // Its row moves to the end as it is heard, and to the top as it falls silent.
  fleet.silentMs.delete('site-25');
  await shows('#counts', '25 never heard');
  expect((await names()).at(-1)).toBe('site-25');
  expect(await selected()).toMatch(/^site-25\n[^]*Link: lte/);
  fleet.silentMs.set('site-25', 3_600_000);
  await shows('#counts', '26 down');
  expect((await names())[0]).toBe('site-25');
  expect(await selected()).toMatch(/^site-25\n[^]*Link: lte/);
});

test("several days and many hosts are read without a mouse, and a month's end starts afresh", async () => {
  const fleet = fleetOf(1);
  const site = fleet.site(1);
  fleet.today = '2026-03-31';
  for (const date of [1, 2, 15, 30, 31])
    fleet.book(`2026-03-${String(date).padStart(2, '0')}`, site, date * 1e7);
  for (let i = 1; i <= 40; i++) {
    const row = {
      peer: site.name,
      kind: 'hosts',
      name: `10.1.0.${i}`,
      innerBytes: i * 1e6,
      wireBytes: i * 5e5,
    };
    fleet.totals.addUsage(fleet.today, row, 1);
  }
  Object.assign(site.quota, { used_bytes: 7.9e8, used_today_bytes: 3.1e8, forecast_bytes: 8e8 });
  const { page, shows, shoot, fits } = await open((await serve(fleet.snapshot)).link);
  await shows('#month', '790 MB');
  await shows('#month-note', /^948 MB \(55%\) less than WireGuard\nbeside no tunnel, saved 790 MB/);
  await shows('#today-note', 'less than WireGuard');
  await shows('#hosts', /10\.1\.0\.40\t20\.0 MB[^]*10\.1\.0\.39/);
  expect(await page.locator('#hosts tbody tr').count()).toBe(8);
  await shows('#peers', 'quota spent');
  expect(await page.locator('.meter.spent').count()).toBe(1);
  expect([await page.locator('#days > div').count(), await page.locator('.day').count()]).toEqual([31, 5]);
  await page.tap('#days');
  await shows('#each-day', /2026-03-31\t310 MB[^]*2026-03-15\t150 MB[^]*2026-03-01\t10\.0 MB/);
  const lines = await page.$$eval('time', (dates) => dates.map((date) => date.getClientRects().length));
  expect(new Set(lines)).toEqual(new Set([1]));
  await fits();
  await shoot('days-phone');

  fleet.book((fleet.today = '2026-04-01'), site, 5e6);
  await shows('#month', '5.00 MB');
  expect(await page.innerText('#days-note')).toMatch(/^2026-04-01\s+highest 5\.00 MB\s+2026-04-30$/);
  expect([await page.locator('#days > div').count(), await page.locator('.day').count()]).toEqual([30, 1]);
  expect(await page.innerText('#each-day')).not.toContain('2026-03');
});

test('a site that was up goes down; and when the gateway stops, no row says up', async () => {
  const net = vessel({ satellite: SATELLITE });
  ping(net, 5000);
  const { link, stop } = await serve(() => snapshotOf(net.b));
  const { page, shows, shoot } = await open(link);
  await shows('#peers', /up\s*heard /);
  for (const uplink of [net.lte, net.satellite]) setLoss(uplink, 1);
  ping(net, 60_000, { from: net.b });
  await shows('#peers', /down\s*heard \d+ seconds ago/);
  expect(await page.innerText('#problems')).not.toContain('keepalive');
  for (const id of ['#ratio', '#saved'])
    expect(await page.$eval(id, (figure) => getComputedStyle(figure).opacity)).toBe('1');
  for (const uplink of [net.lte, net.satellite]) setLoss(uplink, 0);
  ping(net, 120_000);
  await shows('#peers', /up\s*heard /);

  await page.evaluate('document.getElementById("peers").scrollIntoView()');
  stop();
  await shows('#lost', /^Lost the connection.*figures are from/);
  expect((await page.locator('#lost').boundingBox()).y).toBe(0);
  expect(await page.innerText('#peers')).toMatch(/unknown\s*heard at /);
  expect(await page.locator('.state', { hasText: 'up' }).count()).toBe(0);
  await shoot('stopped-phone');
});

test('a ninth page is told that too many are open, and takes the place of one that closes', async () => {
  const net = twoSites({ peer: encrypted() });
  const { link } = await serve(() => snapshotOf(net.b));
  const feeds = await Promise.all(Array.from({ length: 8 }, () => fetch(new URL('dashboard/feed', link))));
  const { page, shows } = await open(link);
  await shows('#lost', 'The gateway is running, but too many dashboards are open');
  await feeds[0].body.cancel();
  await shows('#peers', /up\s*heard /);
  expect(await page.isVisible('#lost')).toBe(false);
});
