//     gateway ─ pty ─ socat ─ this test, which can spoil a byte ─ QEMU's serial port ─ pppd and ppp_deflate
import { existsSync } from 'node:fs';
import { connect } from 'node:net';
import { afterAll, afterEach, expect } from 'vitest';
import { noise, prose } from '../support/data.js';
import { GUEST_TOOLS, bootGuest } from '../support/guest.js';
import { testWith } from '../support/interop.js';
import { Lab, until } from '../support/lab.js';
import { INNER, siteConfig, sites } from '../support/sites.js';

const test = testWith('socat', ...GUEST_TOOLS);
const lab = new Lab();
let booted, stop;
afterEach(() => stop?.());
afterAll(() => lab.close());

async function boot() {
  const net = await sites(lab);
  const guest = await bootGuest(net);
  // Linux numbers, and then drops, what it compresses before pppd has seen CCP open; that would cost a reset.
  await guest.sh('echo 0 > /proc/sys/net/ipv6/conf/default/router_solicitations');
  const [device, port] = [`${lab.folder}/pty`, connect(guest.serial).on('error', () => {})];
  const { child } = lab.spawn('socat', [`pty,link=${device},raw,echo=0`, 'stdio']);
  /** Counts down the bytes each way, and spoils the one at zero. */
  const spoil = { toGuest: Infinity, fromGuest: Infinity };
  const relay = (from, to, way) =>
    from.on('data', (bytes) => {
      if (spoil[way] >= 0 && spoil[way] < bytes.length) bytes[spoil[way]] ^= 0x40;
      spoil[way] -= bytes.length;
      to.write(bytes);
    });
  relay(child.stdout, port, 'toGuest');
  relay(port, child.stdin, 'fromGuest');
  await until(() => existsSync(device));
  return { ...net, guest, device, spoil };
}

async function peerWithPppd(ppp, options) {
  const net = await (booted ??= boot());
  const gateway = await net.a.gateway(
    siteConfig('a', { peer: { endpoint: undefined, carrier: 'ppp', ppp: { device: net.device, ...ppp } } }),
  );
  stop = () => gateway.process.stop().then(() => net.guest.sh('kill $!; wait'));
  await net.guest.sh(
    `pppd.real /dev/ttyS1 115200 local nodetach debug +ipv6 ${INNER[4].to}:${INNER[4].from} ${options} > /tmp/log 2>&1 &`,
  );
  const log = () => net.guest.sh('cat /tmp/log');
  return { ...net, gateway, log };
}

async function up(net) {
  await until(async () =>
    /remote IP address[^]*remote LL address|remote LL address[^]*remote IP address/.test(await net.log()),
  );
  await net.guest.sh(`ip address add ${INNER[6].to}/64 dev ppp0`);
  return net;
}

test.each([15, 10])(
  'Deflate with pppd at window %i carries all kinds of traffic, and recovers from a spoiled frame each way',
  async (window) => {
    const net = await up(await peerWithPppd({ deflate: { window } }, `noauth deflate ${window}`));
    await expect
      .poll(() => net.gateway.peer(), { timeout: 10_000 })
      .toMatchObject({ send: { codec: 'deflate', window }, receive: [{ codec: 'deflate', window }] });

    const mixed = Buffer.concat([
      prose(9000),
      noise(9000),
      Buffer.alloc(9000, prose(1500, 1)),
      noise(3000, 1),
      prose(9000, 2),
    ]);
    for (const version of [4, 6]) {
      for (const content of [prose(30_000), noise(10_000), mixed]) {
        await net.guest.transfer(net.a, content, INNER[version].from);
      }
    }
    const clean = await net.gateway.peer();
    expect([
      clean.tx.ratio > 1.4,
      clean.rx.ratio > 1.4,
      clean.tx.packets.no_gain > 10,
      clean.rx.packets.plain > 10,
    ]).toEqual([true, true, true, true]);
    expect(await net.log()).not.toContain('ResetReq');

    for (const [way, exchange] of [
      ['toGuest', /sent \[CCP ResetReq[^]*rcvd \[CCP ResetAck/],
      ['fromGuest', /rcvd \[CCP ResetReq[^]*sent \[CCP ResetAck/],
    ]) {
      net.spoil[way] = 3000;
      await net.guest.transfer(net.a, prose(60_000, 3), INNER[4].from);
      expect(await net.log()).toMatch(exchange);
    }
    const before = await net.gateway.peer();
    await net.guest.transfer(net.a, prose(30_000, 4), INNER[4].from);
    const { tx, rx } = await net.gateway.peer();
    expect([
      tx.packets.compressed - before.tx.packets.compressed > 20,
      rx.packets.compressed - before.rx.packets.compressed > 20,
      rx.drops,
    ]).toEqual([true, true, before.rx.drops]);
  },
);

test.each([
  [['lzs', 'deflate'], 'deflate'],
  [['lzs'], 'none'],
])('pppd rejects LZS, and %j falls back to %s', async (compression, codec) => {
  const net = await up(await peerWithPppd({ compression }, 'noauth'));
  await net.guest.transfer(net.a, prose(20_000), INNER[4].from);
  expect(await net.log()).toMatch(/sent \[CCP ConfRej id=\w+ < 11 05 00 01 03>/);
  expect(await net.gateway.peer()).toMatchObject({ link: 'up', send: { codec }, receive: [{ codec }] });
});

test("pppd's demand for authentication is declined, and the log says what to do", async () => {
  await (await (booted ??= boot())).guest.sh('echo "* * secret *" > /etc/ppp/pap-secrets');
  const net = await peerWithPppd({}, 'require-pap');
  await net.gateway.process.says('pppd: noauth');
  await until(async () => (await net.log()).includes('peer refused to authenticate'));
  stop = () => net.gateway.process.stop();
});
