import { expect } from 'vitest';
import { noise, prose } from '../support/data.js';
import { badPackets } from '../support/hostile.js';
import { until } from '../support/lab.js';
import { test, transfer, tunnel } from '../support/live.js';
import { checksum, ip, ipcomp, join, sized, udp } from '../support/packets.js';
import { INNER, OUTER } from '../support/sites.js';

test.each([4, 6])(
  'over IPv%i, each bad packet is counted under its reason, and logged sparingly, while traffic goes on',
  async (outer) => {
    const net = await tunnel({ outer });
    const bad = badPackets(outer);
    await Promise.all([
      net.a.call(
        'inject',
        bad.map(([, , packet]) => packet),
        { rounds: 50 },
      ),
      transfer(net, prose(500_000)),
    ]);

    const expected = {};
    for (const [, reason] of bad) expected[reason] = (expected[reason] ?? 0) + 50;
    const drops = async () => {
      const { peers, unattributed_drops: strays } = await net.gb.status();
      return { ...peers[0].rx.drops, ...strays.rx };
    };
    await expect.poll(drops, { timeout: 10_000 }).toEqual(expected);
    expect(net.gb.log).toContain('CPI 4660 is not accepted; add "- { cpi: 4660, codec: deflate }"');
    expect(net.gb.log).toContain("the inner source 198.51.100.66 is not in this peer's allowed_ips");
    expect(net.gb.log.split('\n').length).toBeLessThan(30);
    expect((await net.gb.get('/metrics')).body).toContain(
      'ipcomp_dropped_total{peer="a",direction="rx",reason="oversize"} 50',
    );

    await net.b.call('sink', 7000);
    const large = sized(60_000, Buffer.alloc);
    await net.a.call('inject', [ip(108, ipcomp(4, large), OUTER[outer])]);
    expect((await net.b.collect('udp7000', 1))[0].length).toBe(60_000 - 28);
  },
);

const PORTS = { sport: 10108, dport: 10108 };

/** Tells site b that a datagram of its gateway's found no open port at this address. */
function portUnreachable(to) {
  const message = join('0303 0000 00000000', udp(noise(9), { ...PORTS, from: OUTER[4].to, to }));
  message.writeUInt16BE(checksum(message), 2);
  return ip(1, message, OUTER[4]);
}

test("bursts of ICMP errors about another address cost a peer's packets nothing", async () => {
  const net = await tunnel({ wire: false, peer: { carrier: 'udp' } });
  await net.a.call('sink', 7000);
  const packet = udp(prose(300), { from: INNER[4].to, to: INNER[4].from });
  await net.a.call('flood', Array(50).fill(portUnreachable('192.0.2.77')), 0.3);
  await net.b.call('inject', [packet], { rounds: 200, burst: 1 });
  await expect
    .poll(async () => (await net.gb.peer()).tx, { timeout: 10_000 })
    .toMatchObject({ packets: { compressed: 200 } });
  await net.a.collect('udp7000', 200);
});

test('an ICMP error that finds the socket full does not stop the gateway reading', async () => {
  const net = await tunnel({ wire: false, peer: { carrier: 'udp' } });
  net.gb.process.child.kill('SIGSTOP');
  await net.a.call('inject', [udp(join('ff'), { ...PORTS, ...OUTER[4] })], { rounds: 20_000, burst: 500 });
  await net.a.call('inject', [portUnreachable(OUTER[4].from)]);
  net.gb.process.child.kill('SIGCONT');
  await until(async () => (await net.gb.peer()).rx.wire_bytes > 1000);
  await transfer(net, prose(50_000));
  expect((await net.gb.status()).unattributed_drops.rx.queue_full).toBeGreaterThan(0);
});
