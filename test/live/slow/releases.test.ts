// This tree at site a, and an earlier release at site b. The cases share a lab, and each starts its own gateways.
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, beforeEach, describe, expect, onTestFinished } from 'vitest';
import { noise, prose } from '../../support/data.js';
import { encrypted, kindOf } from '../../support/encryption.js';
import { testWith } from '../../support/interop.js';
import { CLI, Lab, until } from '../../support/lab.js';
import { cable, historyActive, isFromA, pppUp, test, transfer, wire } from '../../support/live.js';
import { HUB, behindNat, renumber } from '../../support/nat.js';
import { payloadOf, protocolOf } from '../../support/packets.js';
import { RELEASES, cliOf, hasReleases } from '../../support/releases.js';
import { INNER, OUTER, siteConfig, sites } from '../../support/sites.js';

const TEXT = prose(100_000);
const withReleases = describe.skipIf(!process.env.CI && !hasReleases());

async function start(host, config, cli) {
  const gateway = await host.gateway(config, cli);
  onTestFinished(() => gateway.process.stop());
  return gateway;
}

/** Sends text there and back, and checks that each gateway has both compressed and decompressed it. */
async function crossesCompressed(net, to, content = TEXT) {
  const peers = () => Promise.all([net.ga.peer(), net.gb.peer()]);
  const before = await peers();
  await transfer(net, content, to);
  for (const [i, after] of (await peers()).entries())
    for (const way of ['tx', 'rx'])
      expect(after[way].packets.compressed - before[i][way].packets.compressed).toBeGreaterThan(
        content.length / 2000,
      );
}

withReleases.each(RELEASES)('the $name release', (release) => {
  const lab = new Lab();
  let net;
  beforeAll(() => void cliOf(release));
  beforeEach(async () => void (net ??= await sites(lab)));
  afterAll(() => lab.close());

  async function connect(ours, theirs = ours) {
    [net.ga, net.gb] = await Promise.all([
      start(net.a, siteConfig('a', { peer: ours })),
      start(net.b, siteConfig('b', { peer: theirs }), cliOf(release)),
    ]);
    await wire(net);
  }

  test.each([
    ['ip', 'tunnel'],
    ['ip', 'transport'],
    ['udp', 'tunnel'],
  ])('exchanges both codecs on carrier %s in %s mode', async (carrier, mode) => {
    await connect({ carrier, mode });
    const destinations = mode === 'transport' ? [OUTER[4].to] : [INNER[4].to, INNER[6].to];
    for (const send of ['deflate', 'lzs']) {
      await Promise.all([net.ga.change({ send }), net.gb.change({ send })]);
      for (const to of destinations) {
        await crossesCompressed(net, to);
        expect((await wire(net)).bytes).toBeLessThan(0.7 * 2 * TEXT.length);
      }
    }
    for (const gateway of [net.ga, net.gb]) expect((await gateway.peer()).rx.drops).toEqual({});
  });

  test.runIf(release.history)('leaves totals and a quota that this tree opens whole', async () => {
    const peer = release.encrypts ? { quota: { bytes: '1GB', reset_day: 15 }, overhead: 14 } : {};
    const config = siteConfig('a', { peer, state_dir: `${net.lab.folder}/upgraded` });
    await start(net.b, siteConfig('b'));
    let [month, before] = [0, undefined];
    for (const each of [cliOf(release), CLI, CLI]) {
      const gateway = await start(net.a, config, each);
      expect((await gateway.status()).this_month.wire_bytes).toBe(month);
      if (before) expect((await gateway.peer()).quota.used_bytes).toBeCloseTo(before.used_bytes, -3);
      await transfer(net, TEXT);
      await sleep(1100);
      before = (await gateway.peer()).quota;
      await gateway.process.stop();
      const { total } = JSON.parse((await net.a.ipcomp('usage', '-c', gateway.file, '--json')).stdout);
      expect(total.wire_bytes).toBeGreaterThan(month + 50_000);
      month = total.wire_bytes;
    }
  });

  test('gets nothing in the clear from an end that encrypts, and gives it nothing', async () => {
    await connect(encrypted(), { carrier: 'udp', ...(release.roaming && { key: encrypted().key }) });
    const ping = (host, to) => host.run('ping', ['-c5', '-i0.2', '-W0.2', '-s500', to]);
    await Promise.all([ping(net.a, INNER[4].to), ping(net.b, INNER[4].from)]);
    await net.ga.process.says('b sends in the clear, and this end encrypts');
    const sent = (await wire(net)).packets.filter((each) => isFromA(each) && protocolOf(each) === 17);
    expect(new Set(sent.map((each) => kindOf(payloadOf(each).subarray(8))))).toEqual(new Set(['initiation']));
    for (const gateway of [net.ga, net.gb]) expect((await gateway.peer()).rx.inner_bytes).toBe(0);
  });

  // Only the last release is tried with both.
  const PPP = [
    ['deflate', {}],
    ['lzs', { compression: 'lzs', lzs: { check: 'extended' } }],
  ].slice(release === RELEASES.at(-1) ? 0 : 1);

  async function overPpp([near, far], codec, ppp) {
    await connect(near(ppp), far({}));
    await pppUp(net);
    for (const gateway of [net.ga, net.gb])
      await expect.poll(async () => (await gateway.peer()).send.codec, { timeout: 10_000 }).toBe(codec);
    for (const version of [4, 6]) await crossesCompressed(net, INNER[version].to, prose(20_000));
    const { tx, rx } = await net.ga.peer();
    expect(tx.ratio).toBeGreaterThan(1.5);
    expect(rx.ratio).toBeGreaterThan(1.5);
  }

  test.each(PPP)('exchanges %s by PPP over UDP', (codec, ppp) => {
    const overUdp = (ppp) => ({ carrier: 'ppp', ppp });
    return overPpp([overUdp, overUdp], codec, ppp);
  });

  testWith('socat').each(PPP)('exchanges %s by PPP on a serial line', async (codec, ppp) =>
    overPpp(await cable(net), codec, ppp),
  );

  if (release.history) {
    const LINKS = [
      ['carrier ip', { carrier: 'ip', history: 'full' }],
      [
        'carrier udp, rate auto',
        { carrier: 'udp', history: 'headers', ...(release.encrypts && { rate: 'auto' }) },
      ],
      ...(release.encrypts
        ? [['encrypt, rate auto', { ...encrypted(), history: 'full', rate: 'auto' }]]
        : []),
    ];
    const BULK = prose(1_000_000);

    /** Even a busy machine takes a fraction of this time, and a link held to a small window far more. */
    async function crossesFreely() {
      const began = Date.now();
      await crossesCompressed(net, INNER[4].to, BULK);
      expect(Date.now() - began).toBeLessThan(15_000);
    }

    async function expectAdvice() {
      await transfer(net, TEXT);
      await crossesFreely();
      // The peer's version shows in its next offer, which may be sent only beside traffic.
      const history = async () => (await transfer(net, TEXT), (await net.ga.peer()).history);
      await expect.poll(history, { timeout: 70_000, interval: 500 }).toMatchObject({
        active: false,
        reason: expect.stringContaining("older than this end's; upgrade the peer"),
      });
    }

    test.each(LINKS)(
      'carries traffic without history, and status says to upgrade it: %s',
      async (_, peer) => {
        await connect(peer);
        await expectAdvice();
        await crossesCompressed(net, INNER[6].to);
        expect((await net.ga.peer()).rx.drops).toEqual({});
        expect((await net.gb.peer()).history.active).toBe(false);
        expect((await net.a.ipcomp('status', '-c', net.ga.file)).stdout).toMatch(/upgrade\s+the\s+peer/);
      },
    );

    test.each(LINKS)(
      'is upgraded and downgraded at each end, while the other runs on: %s',
      async (_, peer) => {
        const replace = async (site, cli, signal) => {
          const { process, file } = net[`g${site}`];
          await process.stop(signal);
          // An earlier release does not know how to lift the kill switch.
          if (cli !== CLI) await net[site].ipcomp('down', '-c', file);
          net[`g${site}`] = await start(net[site], siteConfig(site, { peer }), cli);
        };
        const expectHistory = async () => {
          await transfer(net, TEXT);
          await historyActive(net);
          await crossesCompressed(net, INNER[4].to);
        };
        const old = cliOf(release);
        await connect(peer);
        await replace('a', old);
        await expectHistory();
        // After a kill, the other end still has a session of its own version.
        await replace('a', CLI, 'SIGKILL');
        await expectAdvice();
        await replace('b', CLI);
        await expectHistory();
        await replace('b', old, 'SIGKILL');
        await expectAdvice();
        await replace('a', old);
        await expectHistory();
      },
    );
  } else {
    test.each(['ip', 'udp'])(
      'is a peer on carrier %s, with history off or on at this end',
      async (carrier) => {
        await connect({ carrier });
        for (const history of ['off', 'full']) {
          await net.ga.change({ history });
          await transfer(net, TEXT);
          expect((await wire(net)).bytes).toBeLessThan(140_000);
        }
        expect((await net.ga.peer()).history).toMatchObject({
          active: false,
          reason: expect.stringContaining('does not answer'),
        });
        expect(Object.keys((await net.gb.peer()).rx.drops)).toEqual(['unknown_cpi']);
      },
    );
  }
});

withReleases.each(RELEASES.filter(({ roaming }) => roaming))('the $name release, across a NAT', (release) => {
  const lab = new Lab();
  let nat;
  beforeAll(() => void cliOf(release));
  beforeEach(async () => void (nat ??= await behindNat(lab, 1, { wire: false })));
  afterAll(() => lab.close());

  test.each([
    ['hub', ['192.0.2.7', '192.0.2.8']],
    ['site', ['192.0.2.9', '192.0.2.10']],
  ])('is the %s, and the site is followed when it moves', async (role, addresses) => {
    const cli = (own) => (own === role ? cliOf(release) : CLI);
    const peer = { carrier: 'udp', key: noise(32).toString('base64'), history: 'full' };
    const net = { a: nat.sites[0], b: nat.hub };
    [net.ga, net.gb] = await Promise.all([
      start(net.a, siteConfig('a', { peer: { ...peer, endpoint: HUB } }), cli('site')),
      start(net.b, siteConfig('b', { peer: { ...peer, endpoint: undefined } }), cli('hub')),
    ]);
    await until(async () => (await net.gb.peer()).address);
    for (const address of addresses) {
      await renumber(nat, address);
      await crossesCompressed(net, INNER[4].to);
      expect((await net.gb.peer()).address).toBe(address);
    }
  });
});
