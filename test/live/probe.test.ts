import { expect } from 'vitest';
import { encrypted } from '../support/encryption.js';
import { network, test, tunnel } from '../support/live.js';
import { INNER, siteConfig } from '../support/sites.js';

const probe = (net, ...args) => net.a.ipcomp('probe', 'b', '--timeout', '400', ...args);

async function names(net, pattern, ...args) {
  const { code, stdout } = await probe(net, ...args);
  expect(code).toBe(1);
  expect(stdout).toEqual(expect.stringMatching(pattern));
}

test('probe passes a good tunnel, and names each blocked protocol', async () => {
  const net = await tunnel();
  for (const version of [4, 6]) {
    const { code, stdout } = await probe(net, '--to', INNER[version].to);
    expect(code).toBe(0);
    expect(stdout).toEqual(expect.stringMatching(/The tunnel works, for packets of up to 1480 bytes.\n$/));
  }
  await net.router.call('impair', { block: [108] });
  await names(
    net,
    /Either protocol 108 is blocked, or the peer does not accept CPI 2[^]*"ipcomp status" on the peer[^]*carrier: udp/,
  );
  await net.router.call('impair', { block: [4] });
  await names(net, /protocol 4 is blocked/);
  await net.router.call('impair', { block: [41] });
  await names(net, /protocol 41 is blocked/, '--to', INNER[6].to);
});

test('probe names a CPI that either end does not accept, and a peer that is gone', async () => {
  const net = await tunnel({ a: { send: { codec: 'lzs', cpi: 300 } } });
  await names(net, /does not accept CPI 300[^]*add "- { cpi: 300, codec: lzs }"/);
  await net.gb.change({ send: { cpi: 400 }, receive: { codec: 'lzs', cpi: 300 } });
  await names(net, /a CPI that this gateway does not accept/);
  await net.gb.process.stop();
  await names(net, /No answer from the peer at 203.0.113.2/);
});

test.each([
  ['plain', {}],
  ['encrypted', encrypted()],
])('probe does not blame a peer to which this host has no route: %s', async (_, peer) => {
  const net = await network({ wire: false });
  await net.a.sh('ip route del default');
  await net.a.gateway(siteConfig('a', { peer }));
  await names(net, /This gateway has no route to the endpoint/);
});

test('probe finds a smaller path MTU, and sees the gateway learn it once ICMP passes', async () => {
  const net = await tunnel();
  await net.router.sh('ip link set wire mtu 1300; ip rule add iif lo ipproto 1 blackhole');
  await names(net, /over 1280 bytes vanish[^]*"mtu: 1280"/);
  // Either gateway's own probes may have found the MTU meanwhile, or may be about to.
  await Promise.all([net.ga.process.stop(), net.gb.process.stop()]);
  await net.router.sh('ip rule del iif lo ipproto 1 blackhole');
  await Promise.all([net.ga.start(), net.gb.start()]);
  const { code, stdout } = await probe(net);
  expect(code).toBe(0);
  expect(stdout).toEqual(expect.stringMatching(/up to 1280 bytes[^]*followed it down from 1480/));
});
