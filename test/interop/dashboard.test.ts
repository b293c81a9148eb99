// Screenshots go to .cache/screenshots/.
import { chmodSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { chromium } from 'playwright-core';
import { expect, onTestFinished } from 'vitest';
import { dayOf } from '../../src/billing/period.js';
import { storeTotals } from '../support/books.js';
import { noise, prose } from '../support/data.js';
import { encrypted } from '../support/encryption.js';
import { testWith } from '../support/interop.js';
import { until } from '../support/lab.js';
import { network, transfer, tunnel } from '../support/live.js';
import { udp } from '../support/packets.js';
import { INNER, siteConfig } from '../support/sites.js';

const NAME = '<img src=x onerror="document.title=1"> & co';

const test = testWith('chromium', 'ping');

const linkOf = async ({ a }) => /http:\S+/.exec((await a.ipcomp('status')).stdout)[0];

/** Opens site a's dashboard, by the link that has its token. */
async function browse(net) {
  const executablePath = net.lab.file(
    'chromium',
    `#!/bin/sh\nexec nsenter ${net.a.entry('--net').join(' ')} chromium "$@"\n`,
  );
  chmodSync(executablePath, 0o755);
  const browser = await chromium.launch({
    executablePath,
    args: ['--host-resolver-rules=MAP evil.example 127.0.0.1'],
  });
  onTestFinished(() => browser.close());
  const page = await browser.newPage({ viewport: { width: 1100, height: 800 } });
  const [requests, errors] = [[], []];
  page.on('request', (request) => requests.push(request.url()));
  page.on('pageerror', (error) => errors.push(error.message));
  page.on('console', (message) => message.type() === 'error' && errors.push(message.text()));
  const shows = (selector, pattern) =>
    expect.poll(() => page.innerText(selector), { timeout: 30_000 }).toMatch(pattern);
  const shoot = (name) => page.screenshot({ path: `.cache/screenshots/${name}.png`, fullPage: true });
  await page.goto(await linkOf(net));
  return { page, requests, errors, shows, shoot };
}

test('the dashboard, in Chromium, from no traffic to a lost connection', async () => {
  const net = await tunnel({ wire: false, a: { name: NAME } });
  await net.ga.reload({ ...net.ga.config, state_dir: `${net.lab.folder}/state` });
  const { page, requests, errors, shows, shoot } = await browse(net);
  await page.waitForSelector('#empty');
  await shows('#peers', NAME);
  expect(await page.locator('img').count()).toBe(0);
  expect(await page.title()).toEqual(`198.51.100.1 ⇄ ${NAME} · ipcomp0`);
  await shoot('empty');

  await transfer(net, noise(100_000));
  await shows('#saved', 'Nothing');
  await net.a.call('inject', [udp(prose(99), { to: '198.51.100.9' })]);
  for (let i = 0; i < 4; i++) await Promise.all([transfer(net, prose(500_000)), sleep(700)]);
  await shows('#ratio', /^[23]\.\d\d$/);
  await shows('#outcomes', /Compressed[^]*?\t[89]\d\.\d%[^]*?\t[89]\d\.\d%[^]*Skipped/); // of the bytes, both ways
  await shows('#month', /^1\.\d\d MB$/);
  for (const chart of ['tx', 'rx']) await shows(`#chart-${chart}`, /wire[^]*bit\/s/);
  await shows('#services', /tcp\/\d+/);
  await shows('#drops', 'no_peer');
  const ratios = () => transfer(net, prose(50_000)).then(() => page.innerText('#chart-ratio'));
  await expect.poll(ratios, { timeout: 30_000 }).toMatch(/sent[23]\.\d\d\s*received[23]\.\d\d/);
  expect(await page.isVisible('#empty')).toBe(false);

  await page.reload();
  await page.waitForSelector('#chart[data-samples]');
  expect(Number(await page.getAttribute('#chart', 'data-samples'))).toBeGreaterThan(2);
  const background = () => page.evaluate('getComputedStyle(document.body).backgroundColor');
  const light = await background();
  await shoot('light');
  await page.emulateMedia({ colorScheme: 'dark' });
  await page.setViewportSize({ width: 360, height: 740 });
  expect(await background()).not.toBe(light);
  await until(async () => (await page.evaluate('document.documentElement.scrollWidth')) <= 360);
  await shoot('phone');
  expect(errors).toEqual([]);
  expect(requests.filter((url) => !url.startsWith('http://127.0.0.1:10108/'))).toEqual([]);

  await net.ga.process.stop();
  await shows('#lost', 'Lost the connection');
  await shoot('lost');
  await net.ga.start();
  await page.waitForSelector('#lost', { state: 'hidden' });
  await shows('#hosts', 'sudo ipcomp status');
});

test('without the token, the dashboard says how to get the link; and the link sends it in no address', async () => {
  const net = await tunnel({ wire: false });
  await net.ga.reload({ ...net.ga.config, state_dir: `${net.lab.folder}/state` });
  const { page, requests, errors, shows, shoot } = await browse(net);
  await transfer(net, prose(100_000));
  await page.goto('http://127.0.0.1:10108/');
  await shows('#ratio', /^[23]\.\d\d$/);
  await shows('#hosts', 'sudo ipcomp status');
  await shoot('no-token');
  await page.goto(await linkOf(net)); // only the fragment changes
  await shows('#hosts', '198.51.100.');
  await shows('#services', /tcp\/\d+/);
  expect(errors).toEqual([]);
  expect(requests.filter((url) => /^[^#]*token/.test(url))).toEqual([]);
});

test.each(['127.0.0.1:10108', ':10108'])(
  'a page whose name leads to %s reads nothing, even posing as Prometheus',
  async (listen) => {
    const net = await network({ wire: false });
    await net.a.gateway({ ...siteConfig('a'), metrics: { listen } });
    const { page } = await browse(net);
    await page.goto('http://evil.example:10108/'); // the refusal has the origin that such a page would have
    const codes =
      await page.evaluate(`Promise.all(['/status', '/usage', '/metrics', '/healthz', '/dashboard/feed'].map(async (path) => {
    const headers = { 'user-agent': 'Prometheus/2', 'x-prometheus-scrape-timeout-seconds': '5', 'accept-language': '', 'accept-encoding': 'gzip' };
    return (await fetch(path, { headers })).status;
  }))`);
    expect(codes).toEqual([403, 403, 403, 403, 403]);
  },
);

test("a banner comes within 15 s of a CPI mismatch and of the peer's death, and goes when each is mended", async () => {
  const net = await tunnel({
    wire: false,
    a: { name: NAME, receive: [{ cpi: 400, codec: 'deflate' }] },
    b: { send: { cpi: 400 } },
  });
  const { page, errors, shoot } = await browse(net);
  const banner = async (state, change) => {
    await change();
    await page.waitForSelector('#problems', { state, timeout: 15_000 });
    return page.innerText('#problems');
  };
  net.a.spawn('ping', ['-c', '100', '-s', '1000', INNER[4].to]);
  await until(async () => (await net.ga.peer()).rx.packets.compressed > 0);
  expect(await page.isVisible('#problems')).toBe(false);

  expect(await banner('visible', () => net.gb.change({ send: { cpi: 401 } }))).toContain(
    `${NAME} sends CPI 401`,
  );
  expect(await page.locator('img').count()).toBe(0);
  expect(await page.title()).toEqual(expect.stringMatching(/^⚠/));
  await shoot('mismatch');
  await banner('hidden', () => net.gb.change({ send: { cpi: 400 } }));

  await page.setViewportSize({ width: 360, height: 740 });
  expect(await banner('visible', () => net.gb.process.stop('SIGKILL'))).toMatch(
    /hear no answer[^]*203\.0\.113\.2/,
  );
  expect(await page.evaluate('document.documentElement.scrollWidth')).toBeLessThanOrEqual(360);
  await shoot('silent');
  await banner('hidden', () => net.gb.start());
  expect(errors).toEqual([]);
  expect(net.ga.log.match(/^problem( ended)?/gm)).toEqual([
    'problem',
    'problem ended',
    'problem',
    'problem ended',
  ]);
});

/** A hub with a month behind it, whose peers are all addresses of site b, and are all sent something each second. */
async function busyHub(count) {
  const net = await network({ wire: false });
  const peers = Array.from({ length: count }, (_, i) => ({
    name: `site-${i + 1}`,
    endpoint: `203.0.113.${i + 2}`,
    allowed_ips: [`198.51.100.${i + 2}`],
    history: i === 0 ? 'full' : 'off',
    quota: { bytes: i === 150 ? '100MB' : '20GB' }, // on any day of the month, only one is in trouble
  }));
  await storeTotals(net.lab.folder, (add) => {
    for (let ago = 0; ago < 31; ago++)
      for (const { name } of peers)
        add(dayOf(Date.now() - ago * 86_400_000), name, [3e8, Math.round(1e8 / (1 + (ago % 7))), 9e6, 4e6]);
  });
  await net.b.sh('for i in $(seq 3 201); do echo address add 203.0.113.$i/24 dev eth0; done | ip -batch -');
  net.gb = await net.b.gateway(siteConfig('b', { peer: { history: 'full' } }));
  net.ga = await net.a.gateway({
    ...siteConfig('a'),
    peers,
    state_dir: net.lab.folder,
    usage: { hosts: 'remote' },
  });
  const packets = () =>
    peers.map(({ allowed_ips: [to] }, i) => udp(noise(600 + (i % 600), Date.now() + i), { to }));
  const timer = setInterval(() => void net.a.call('inject', packets()), 700);
  onTestFinished(() => clearInterval(timer));
  // An open page renews its list of hosts only every 15 s, so they must be counted before it is opened.
  await until(async () => (await net.a.ipcomp('usage', '-c', net.ga.file)).stdout.includes('198.51.100.'));
  return net;
}

/** The bytes that cross site a's loopback in this time, with every header, as megabytes an hour. */
async function megabytesAnHour({ a }, seconds) {
  const read = async () => JSON.parse(await a.sh('ip -json -stats link show lo'))[0].stats64.tx.bytes;
  const before = await read();
  await sleep(1000 * seconds);
  return (((await read()) - before) * 3600) / seconds / 1e6;
}

async function checkMonthAndCost(count, limit) {
  const net = await busyHub(count);
  const { page, errors, shows, shoot } = await browse(net);
  await shows('#quotas', /site-\d+: .* of .*\n+Forecast/);
  await shows('#hosts', '198.51.100.');
  expect(await page.locator('#days .day').count()).toBe(new Date().getDate());
  await sleep(30_000); // a page that was just opened may spend this much of its allowance ahead
  const cost = await megabytesAnHour(net, 25);
  console.log(`The dashboard with ${count} peers costs ${cost.toFixed(2)} MB an hour.`);
  expect(cost).toBeLessThan(limit);

  for (const width of [1280, 360]) {
    await page.setViewportSize({ width, height: 800 });
    await until(async () => (await page.evaluate('document.documentElement.scrollWidth')) <= width);
    await shoot(`${count}-peers-${width}`);
  }
  if (count === 1) {
    await shows('#outcomes', /^[^]{0,40}Little gain/);
    await shows('#peers', /up\s*heard /);
  } else {
    await page.fill('#search', 'site-151');
    await shows('#peers', /site-151[^]*spent/);
    await page.fill('#search', '');
    await page.selectOption('#order', 'name');
    await shows('#peers', /site-1\n[^]*site-2\n/);
    await shows('#more', 'Show the other 175');
  }

  await page.evaluate(`Object.defineProperty(document, 'hidden', { value: true });
    document.dispatchEvent(new Event('visibilitychange'))`);
  await sleep(1000);
  expect(await megabytesAnHour(net, 5)).toBe(0);
  expect(errors).toEqual([]);
}

test('the month is shown at two widths, for under 1 MB an hour with 1 peer, and 10 MB with 200', async () => {
  // Each hub has a loopback of its own, so they share the wait.
  await Promise.all([checkMonthAndCost(1, 1), checkMonthAndCost(200, 10)]);
});

test("the dashboard shows a peer's links, the one in use, and why", async () => {
  const net = await network({ wire: false });
  const satellite = { rate: '240kbit', only: ['tcp/22', 'icmp'], quota: { bytes: '200MB', then: 'stop' } };
  const links = [
    { name: 'lte', endpoint: '203.0.113.2:9' }, // nothing listens there
    { name: 'satellite', ...satellite },
  ];
  const start = (site, peer) =>
    net[site].gateway(
      siteConfig(site, { state_dir: `${net.lab.folder}/${site}`, peer: { ...encrypted(), ...peer } }),
    );
  net.gb = await start('b', { endpoint: undefined });
  net.ga = await start('a', { links });
  const { page, errors, shows, shoot } = await browse(net);
  await shows('#links', /lte\s+down[^]*satellite\s+In use for \d+ seconds?, because lte is down\s+up/);
  await net.a.sh(`ping -c 3 -i 0.2 ${INNER[4].to}`);
  await shows('#links', /rate 240 kbit\/s[^]*Only: tcp\/22, icmp\s+Quota: [\d.]+ k?B of 200 MB/);
  await shows('#peers', /Link: satellite, for[^]*on a fallback link/);
  await shows('#quotas', 'satellite (b)');
  await shows('#problems .warn', 'the link lte to b is down');
  await shoot('links');
  await page.setViewportSize({ width: 360, height: 740 });
  await until(async () => (await page.evaluate('document.documentElement.scrollWidth')) <= 360);
  await shoot('links-phone');
  expect(errors).toEqual([]);

  for (const end of [net.a, net.b]) {
    const { stdout } = await end.ipcomp('usage');
    expect(stdout).toMatch(/^satellite +\S+ to \S+ +[\d.]+ k?B/m);
    expect(stdout).toMatch(/^satellite has been in use for \d+ seconds?, because lte is down\.$/m);
  }
});
