import { expect } from 'vitest';
import { noise, prose } from '../support/data.js';
import { testWith } from '../support/interop.js';
import { until } from '../support/lab.js';
import { cable, network, pppUp, test, transfer, tunnel } from '../support/live.js';
import { sized, udp } from '../support/packets.js';
import { INNER, siteConfig } from '../support/sites.js';

test.each([
  ['deflate', {}],
  ['lzs', { histories: 300 }],
  ['lzs', { check: 'extended' }],
])(
  'PPP over UDP with %s %j moves a file whole at 1% loss, and returns after a restart',
  async (codec, lzs) => {
    const net = await tunnel({ peer: { carrier: 'ppp', ppp: { compression: codec, lzs } } });
    await pppUp(net);
    await net.router.call('impair', { loss: 0.01 });
    const content = Buffer.concat([prose(400_000), noise(50_000), prose(100_000, 1)]);
    await Promise.all([4, 6].map((version) => transfer(net, content, INNER[version].to)));
    const { link, send, tx, rx } = await net.ga.peer();
    expect(link).toBe('up');
    expect(send.codec).toEqual(codec);
    expect(tx.ratio).toBeGreaterThan(1.8);
    expect(rx.drops.out_of_sync).toBeGreaterThan(0);

    await net.router.call('impair', {});
    await net.gb.process.stop('SIGKILL');
    await (await net.gb.start()).process.says('the PPP link is up');
    await transfer(net, prose(50_000));
    expect((await net.gb.peer()).rx.packets.compressed).toBeGreaterThan(30);
  },
);

test('a slow PPP link drops before it compresses, keeps its history over a reload, and fragments to the MRU', async () => {
  const net = await tunnel({
    interface: { mtu: 1400 },
    peer: { carrier: 'ppp', ppp: { speed: 64_000, mru: 1300 } },
  });
  await pppUp(net);
  await net.b.call('sink', 7000);
  await net.a.call(
    'inject',
    Array.from({ length: 200 }, (_, i) => udp(prose(1000, i))),
  );
  await net.ga.change({ exclude: { protocol: 'tcp' } });
  const dropsOf = ({ tx }) => Object.values(tx.drops).reduce((total, each) => total + each, 0);
  const { tx } = await until(async () => {
    const peer = await net.ga.peer();
    return peer.tx.packets.compressed + dropsOf(peer) === 200 && peer;
  });
  const drops = dropsOf({ tx });
  expect(drops).toBeGreaterThan(150);
  await net.b.collect('udp7000', 200 - drops);

  await net.a.call('inject', [sized(1400, prose, { flags: 0 })]);
  expect((await net.b.collect('udp7000', 1))[0]).toEqual(prose(1372));
  expect((await net.gb.peer()).rx.packets).toMatchObject({ compressed: 200 - drops, plain: 2 });
  expect((await net.gb.peer()).rx.drops).toEqual({});
  expect(net.ga.log.includes('link is down')).toBe(false);
});

testWith('socat')(
  'a wrong secret is a problem until it is mended, and an assigned address outlasts a restart',
  async () => {
    const net = await network({ wire: false });
    const [near, far] = await cable(net);
    const secretFile = net.lab.file('secret', 'mistyped\n');
    [net.ga, net.gb] = await Promise.all([
      net.a.gateway(
        siteConfig('a', {
          interface: { addresses: [] },
          peer: near({ auth: { name: 'site', secret_file: secretFile } }),
        }),
      ),
      net.b.gateway(
        siteConfig('b', { peer: far({ auth: { require: 'chap', peer_name: 'site', peer_secret: '007' } }) }),
      ),
    ]);
    const kinds = async (gateway) => (await gateway.status()).problems.map(({ kind }) => kind);
    for (const gateway of [net.ga, net.gb])
      await until(async () => (await kinds(gateway)).includes('ppp_authentication'));

    net.lab.file('secret', '007\n');
    await net.ga.change({});
    const assigned = async () =>
      (await net.a.sh('ip -4 address show dev ipcomp0')).includes(`${INNER[4].from}/32`);
    await until(assigned);
    await transfer(net, prose(5000));
    for (const gateway of [net.ga, net.gb]) await until(async () => (await kinds(gateway)).length === 0);

    await net.gb.process.stop();
    await until(async () => !(await assigned()));
    await net.gb.start();
    await until(assigned);
    await transfer(net, prose(5000));
  },
);
