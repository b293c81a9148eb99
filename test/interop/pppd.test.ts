//     gateway ─ pty ─ socat ─ this test, which can spoil a byte ─ QEMU's serial port ─ pppd and ppp_deflate
import { existsSync } from 'node:fs';
import { connect } from 'node:net';
import { afterAll, afterEach, expect } from 'vitest';
import { PppDeflateDecompressor } from '../../src/channel/ppp/deflate.js';
import { parseFrame } from '../../src/channel/ppp/frame.js';
import { Deframer } from '../../src/channel/ppp/hdlc.js';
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
  const line = { toGuest: [], fromGuest: [] };
  const relay = (from, to, way) =>
    from.on('data', (bytes) => {
      if (spoil[way] >= 0 && spoil[way] < bytes.length) bytes[spoil[way]] ^= 0x40;
      spoil[way] -= bytes.length;
      line[way].push(bytes);
      to.write(bytes);
    });
  relay(child.stdout, port, 'toGuest');
  relay(port, child.stdin, 'fromGuest');
  await until(() => existsSync(device));
  return { ...net, guest, device, spoil, line };
}

/** `secrets` are lines for both of pppd's files: client, server, secret. */
async function peerWithPppd(ppp, options, { secrets = [], ...config } = {}) {
  const net = await (booted ??= boot());
  const lines = secrets.map((each) => `${each} *\\n`).join('');
  await net.guest.sh(`printf '${lines}' | tee /etc/ppp/pap-secrets > /etc/ppp/chap-secrets`);
  for (const bytes of Object.values(net.line)) bytes.length = 0;
  const peer = { endpoint: undefined, carrier: 'ppp', ppp: { device: net.device, speed: 921_600, ...ppp } };
  const gateway = await net.a.gateway(siteConfig('a', { ...config, peer }));
  stop = () => gateway.process.stop().then(() => net.guest.sh('kill $!; wait'));
  await net.guest.sh(
    `pppd.real /dev/ttyS1 115200 local nodetach debug +ipv6 ${INNER[4].to}:${INNER[4].from} ${options} > /tmp/log 2>&1 &`,
  );
  const log = () => net.guest.sh('cat /tmp/log');
  return { ...net, gateway, log };
}

/** How many packets have crossed with a Van Jacobson header, be they inside Deflate or not. */
function shortHeaders(chunks) {
  const inflater = new PppDeflateDecompressor();
  let count = 0;
  const take = (frame) => {
    if (frame && inflater.decompress(parseFrame(frame))?.protocol === 0x2d) count++;
  };
  new Deframer(2000, { accm: () => 0, take }).push(Buffer.concat(chunks));
  return count;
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
    const net = await up(
      await peerWithPppd({ deflate: { window }, van_jacobson: false }, `noauth deflate ${window}`),
    );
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
    expect(clean.tx.ratio).toBeGreaterThan(1.4);
    expect(clean.rx.ratio).toBeGreaterThan(1.4);
    expect(clean.tx.packets.no_gain).toBeGreaterThan(10);
    expect(clean.rx.packets.plain).toBeGreaterThan(10);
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
    expect(tx.packets.compressed - before.tx.packets.compressed).toBeGreaterThan(20);
    expect(rx.packets.compressed - before.rx.packets.compressed).toBeGreaterThan(20);
    expect(rx.drops).toEqual(before.rx.drops);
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

test.each(['none', 'deflate'])(
  'TCP crosses with Van Jacobson compression and CCP method %s, also with a spoiled frame each way',
  async (compression) => {
    const net = await up(await peerWithPppd({ compression }, 'noauth'));
    await expect
      .poll(() => net.gateway.peer(), { timeout: 10_000 })
      .toMatchObject({ send: { codec: compression } });
    // A header whose timestamp has changed goes whole.
    await net.guest.sh('echo 0 > /proc/sys/net/ipv4/tcp_timestamps');
    const guestErrors = () =>
      net.guest
        .sh(`grep ^Tcp: /proc/net/snmp | cut -d ' ' -f 14; cat /sys/class/net/ppp0/statistics/rx_errors`)
        .then((text) => text.match(/^\d+/gm).map(Number));
    const [errors, { rx }] = [await guestErrors(), await net.gateway.peer()];
    await net.guest.transfer(net.a, Buffer.concat([prose(30_000), noise(10_000)]), INNER[4].from);
    // TCP would get through by repeating itself even if every short header were wrong.
    expect(await guestErrors()).toEqual(errors);
    expect((await net.gateway.peer()).rx.drops).toEqual(rx.drops);
    for (const chunks of Object.values(net.line)) expect(shortHeaders(chunks)).toBeGreaterThan(20);

    for (const way of ['toGuest', 'fromGuest']) {
      net.spoil[way] = 3000;
      await net.guest.transfer(net.a, prose(40_000, 1), INNER[4].from);
    }
    expect((await guestErrors())[1]).toBeGreaterThan(errors[1]);
    expect((await net.gateway.peer()).rx.drops.bad_frame).toBeGreaterThan(rx.drops.bad_frame ?? 0);
    await net.guest.sh('echo 1 > /proc/sys/net/ipv4/tcp_timestamps');
  },
);

const OURS = { name: 'site', secret: 'our-secret' };
const THEIRS = { peer_name: 'office', peer_secret: 'their-secret' };
const SECRETS = ['site * our-secret', 'office * their-secret'];

test.each(['pap', 'chap'])('%s succeeds with pppd in both roles', async (method) => {
  const auth = { ...OURS, ...THEIRS, require: method, allow_pap: method === 'pap' };
  const net = await up(await peerWithPppd({ auth }, `name office require-${method}`, { secrets: SECRETS }));
  await net.guest.transfer(net.a, prose(3000), INNER[4].from);
  const verdict = { pap: 'PAP AuthAck', chap: 'CHAP Success' }[method];
  for (const way of ['sent', 'rcvd']) expect(await net.log()).toContain(`${way} [${verdict}`);
});

test.each([
  ['PAP', 'our', { ...OURS, secret: 'wrong-secret', allow_pap: true }, 'require-pap'],
  ['CHAP', 'our', { ...OURS, secret: 'wrong-secret' }, 'require-chap'],
  ['PAP', 'its', { ...THEIRS, require: 'pap', peer_secret: 'wrong-secret' }, 'noauth'],
  ['CHAP', 'its', { ...THEIRS, require: 'chap', peer_secret: 'wrong-secret' }, 'noauth'],
])('%s with pppd fails when %s secret is wrong, and we say so', async (method, whose, auth, options) => {
  const net = await peerWithPppd({ auth }, `name office ${options}`, { secrets: SECRETS });
  const why = whose === 'our' ? 'the peer refused our name or secret' : "the peer's secret is wrong";
  const cause = `${method} authentication failed: ${why}`;
  await net.gateway.process.says(cause);
  const status = await until(() => net.gateway.status().then((each) => each.problems.length > 0 && each));
  expect(status.problems).toMatchObject([{ kind: 'ppp_authentication', peer: 'b', cause }]);
  expect(net.gateway.process.stderr + JSON.stringify(status)).not.toMatch(/(wrong|their)-secret|link is up/);
  expect(await net.log()).not.toContain('IPCP');
});

test('pppd that insists on PAP gets no secret, and the log names the key', async () => {
  const net = await peerWithPppd({ auth: OURS }, 'name office require-pap', { secrets: SECRETS });
  await net.gateway.process.says('set ppp.auth.allow_pap to true');
  await until(async () => (await net.log()).includes('peer refused to authenticate'));
  expect(await net.log()).not.toContain('PAP AuthReq');
});

test('pppd asks for EAP, settles for CHAP, challenges again, and assigns our address', async () => {
  const options = 'name office require-eap require-chap chap-interval 1';
  const config = { secrets: SECRETS, interface: { addresses: [] } };
  const net = await up(await peerWithPppd({ auth: OURS }, options, config));
  const addresses = () => net.a.sh('ip -4 address show dev ipcomp0');
  await until(async () => (await addresses()).includes(`inet ${INNER[4].from}/32`));
  await net.guest.transfer(net.a, prose(3000), INNER[4].from);
  await until(async () => /ConfNak .*<auth chap MD5>[^]*CHAP Success[^]*CHAP Success/.test(await net.log()));

  await net.guest.sh('kill $!');
  await until(async () => !(await addresses()).includes('inet '));
  expect(net.gateway.log.match(/link is (up|down)/g)).toEqual(['link is up', 'link is down']);
});

test("without a secret, pppd's demand for authentication is declined, and the log says what to do", async () => {
  const net = await peerWithPppd({}, 'require-pap', { secrets: SECRETS });
  await net.gateway.process.says('set ppp.auth.name and ppp.auth.secret_file');
  await until(async () => (await net.log()).includes('peer refused to authenticate'));
});
