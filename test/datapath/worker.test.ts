// Whole workers on a simulated clock: what joins the stages, apart from what only a kernel can show.
import { constants } from 'node:os';
import { describe, expect, test } from 'vitest';
import { Verdict } from '../../src/stats/verdict.js';
import { noise, prose, reading } from '../support/data.js';
import { Network, twoSites } from '../support/network.js';
import { ip, payloadOf, sized, tcp, udp } from '../support/packets.js';
import { INNER, OUTER, siteConfig } from '../support/sites.js';

const BACK = { from: INNER[4].to, to: INNER[4].from };
const TEXT = udp(prose(600));
const SERIAL = (device) => ({ endpoint: undefined, carrier: 'ppp', ppp: { device, speed: 1_000_000 } });
const sentBy = (net, gateway) => net.wire.filter(({ from }) => from === gateway);
const total = (numbers) => numbers.reduce((sum, each) => sum + each, 0);

describe.each([
  [{ carrier: 'ip' }, 4, 1480, 0],
  [{ carrier: 'ip', history: 'full' }, 6, 1460, 0],
  [{ carrier: 'udp' }, 6, 1452, 48],
  [{ carrier: 'udp', history: 'full', hold: '10ms', rate: '10mbit' }, 4, 1472, 28],
  [{ carrier: 'ppp' }, 4, 1468, 28],
])('%j over IPv%i', (peer, outer, mtu, kernelBytes) => {
  test('carries packets compressed, and both ends count what crossed', () => {
    const net = twoSites({ outer, peer: { ...peer, keepalive: 0 } });
    const [{ tx }, { rx }] = [net.a.peer.counters, net.b.peer.counters];
    const before = [tx.wireBytes, rx.wireBytes];
    const packets = [TEXT, ...[1, 2, 3].map((i) => udp(reading(i))), udp(prose(600), { version: 6 })];
    net.a.send(...packets);
    net.wait(1000);
    const wireBytes = total(sentBy(net, net.a).map(({ bytes }) => bytes.length + kernelBytes));
    expect(net.b.delivered).toEqual(packets);
    expect(tx.wireBytes - before[0]).toEqual(wireBytes);
    expect(rx.wireBytes - before[1]).toEqual(wireBytes);
    expect([tx.innerBytes, rx.innerBytes]).toEqual(Array(2).fill(Buffer.concat(packets).length));
    expect(wireBytes).toBeLessThan(0.9 * tx.innerBytes);
  });

  test(`has an MTU of ${mtu}, which senders learn by ICMP and by the MSS`, () => {
    const net = twoSites({ outer, peer });
    net.a.send(sized(mtu, noise), sized(mtu + 1, Buffer.alloc));
    net.a.send(tcp(Buffer.alloc(0), { tcpFlags: 2, tcpOptions: '02042000' }));
    net.wait(1000);
    expect(net.a.drops).toEqual(['too_big']);
    expect(net.a.delivered.map((error) => payloadOf(error).readUInt32BE(4))).toEqual([mtu]);
    const [full, syn] = net.b.delivered.toSorted((x, y) => y.length - x.length);
    expect(full.length).toEqual(mtu);
    expect(syn.readUInt16BE(42)).toEqual(mtu - 40);
  });

  test('drops its own outer packets when the host routes them back', () => {
    const net = twoSites({ outer, peer, a: { allowed_ips: ['0.0.0.0/0', '::/0'] } });
    const fields = { ...OUTER[outer], sport: 10108, dport: 10108 };
    net.a.send(peer.carrier === 'ip' ? ip(108, prose(99), fields) : udp(prose(99), fields));
    expect(net.a.drops).toEqual(['looped']);
    expect(net.wire).toEqual([]);
  });
});

test.each([4, 6])(
  'a packet without DF is fragmented over IPv%i, and counted once with all its bytes',
  (outer) => {
    const net = twoSites({ outer });
    const packet = sized(4000, noise, { flags: 0 });
    net.a.send(packet, TEXT);
    expect(net.wait(100).b.delivered).toEqual([packet, TEXT]);
    const { wireBytes, innerBytes } = net.a.peer.counters.tx;
    expect(net.wire.length).toBe(4);
    expect(wireBytes).toEqual(total(net.wire.map(({ bytes }) => bytes.length)));
    expect(innerBytes).toBe(4628);
  },
);

test('ICMP errors are limited to 100 a second, after a burst of 20', () => {
  const net = twoSites();
  for (let ms = 0; ms < 1000; ms++) net.wait(1).a.send(sized(1500, noise));
  expect(net.a.drops.length).toBe(1000);
  expect(net.a.delivered.length).toBe(119);
});

test.each([
  ['ENOBUFS', 'queue_full', []],
  ['EMSGSIZE', 'too_big', [OUTER[4].to]],
  ['ENETUNREACH', 'unreachable', [OUTER[4].to]],
  ['EPERM', 'send_failed', [OUTER[4].to]],
])('%s from the kernel drops each packet of a bundle as %s', (errno, reason, lookUps) => {
  const net = twoSites({ peer: { history: 'full', hold: '10ms' } });
  const { wireBytes } = net.a.peer.counters.tx;
  net.wait(500).forget();
  net.a.errno = constants.errno[errno];
  net.a.send(udp(reading(1)), udp(reading(2)));
  net.wait(20);
  expect(net.a.drops).toEqual([reason, reason]);
  expect(net.a.routeLookUps).toEqual(lookUps);
  expect(net.a.peer.counters.tx.wireBytes).toEqual(wireBytes);
});

test('a hub routes by the longest prefix, and keeps each peer to its own addresses', () => {
  const net = twoSites();
  const c = net.add('203.0.113.3', {
    peers: [{ name: 'hub', endpoint: OUTER[4].from, allowed_ips: '0.0.0.0/0' }],
  });
  const peers = [...net.a.entries.peers, { name: 'c', endpoint: c.address, allowed_ips: '198.51.100.0/24' }];
  net.a.reload({ peers });
  const toC = udp(prose(200), { to: '198.51.100.3' });
  net.a.send(TEXT, toC, udp(prose(200), { to: '10.1.1.1' }));
  c.send(udp(prose(200), BACK));
  net.wait(100);
  expect(net.b.delivered).toEqual([TEXT]);
  expect(c.delivered).toEqual([toC]);
  expect(net.a.drops).toEqual(['no_peer', 'forbidden_source']);
  expect(net.a.log).toEqual([
    'dropped a packet: no peer has 10.1.1.1 in its allowed_ips',
    "dropped a packet: the inner source 198.51.100.2 is not in this peer's allowed_ips",
  ]);
});

test('a stranger is counted every time, and logged once in ten seconds', () => {
  const net = twoSites();
  const stranger = net.add('203.0.113.66', siteConfig('b'));
  for (let i = 0; i < 250; i++) {
    stranger.send(udp(prose(200), BACK));
    net.wait(100);
  }
  const checks = 5; // which the stranger makes of a peer that does not answer
  expect(net.a.worker.counters.unattributed.rx.verdicts[Verdict.unknown_source]).toBe(250 + checks);
  expect(net.a.delivered).toEqual([]);
  expect(net.a.log).toEqual(
    Array(3).fill(expect.stringContaining('203.0.113.66 is not the endpoint of any peer')),
  );
});

describe('over UDP', () => {
  test.each(['off', 'full'])('with history %s, keepalives go only after a silence', (history) => {
    const net = twoSites({ peer: { carrier: 'udp', history } });
    const keepalives = () => sentBy(net, net.a).filter(({ bytes }) => bytes.equals(Buffer.of(0xff))).length;
    net.wait(100_000);
    expect(keepalives()).toBe(4);
    for (let i = 0; i < 10; i++) net.wait(i && 10_000).a.send(TEXT);
    expect(keepalives()).toBe(4);
    expect(net.b.drops).toEqual([]);
  });

  test("replies follow the peer's port, and not that of a bad packet", () => {
    const net = twoSites({ peer: { carrier: 'udp' } });
    net.a.outside = { address: net.a.address, port: 4000 };
    net.a.send(TEXT);
    net
      .wait(1000)
      .deliver({ ...net.wire[0], bytes: Buffer.from('noise'), source: { ...net.a.outside, port: 5000 } });
    net.b.send(udp(prose(200), BACK));
    expect(net.wait(100).a.delivered.length).toBe(1);
    expect(net.b.drops).toEqual(['bad_inner']);
  });

  test('a keyed site that moves keeps its history, and the hub counts the proof', () => {
    const peer = { carrier: 'udp', history: 'full', key: noise(32).toString('base64') };
    const net = twoSites({ peer, b: { endpoint: undefined } });
    const before = net.b.peer.channel.handshake.epoch;
    net.a.outside = { address: '192.0.2.99', port: 4000 };
    for (let i = 0; i < 50; i++) net.wait(20).a.send(udp(reading(i)));
    net.b.send(udp(reading(0), BACK));
    net.wait(100);
    expect(net.b.log).toContain('the peer has proved that it is at 192.0.2.99:4000');
    expect(net.b.delivered.length).toBeGreaterThan(35);
    expect(net.a.delivered.length).toBe(1);
    expect(net.b.peer.channel.handshake.epoch === before).toBe(true);
  });
});

describe('the path', () => {
  test.each([
    ['history', { history: 'full' }],
    ["PPP's echoes", { carrier: 'ppp' }],
    ['the roaming exchange', { carrier: 'udp', key: noise(32).toString('base64') }],
  ])('learns the round trip from %s', (_, peer) => {
    const net = twoSites({ delayMs: 150, peer });
    for (let i = 0; i < 10; i++) net.wait(1000).a.send(udp(noise(1400, i)));
    expect(net.a.peer.path.rtt.ms).toBe(300);
  });

  test('says when acknowledgements stop, and when they return', () => {
    const net = twoSites({ peer: { history: 'full' } });
    const after = (count) => {
      for (let i = 0; i < count; i++) net.wait(100).a.send(udp(prose(600, i)));
      return net.a.peer.path.liveness.acknowledgements;
    };
    const states = [after(20)];
    net.fate = () => [];
    states.push(after(50));
    net.fate = () => [50];
    states.push(after(100));
    net.a.change({ history: 'off' });
    expect([...states, after(1)]).toEqual(['arriving', 'overdue', 'arriving', 'unused']);
  });
});

test('a serial line is waited for, carries PPP, and is taken up again after it is lost', () => {
  const net = new Network({ delayMs: 5 });
  net.unplugged = true;
  const [a, b] = ['a', 'b'].map((site) =>
    net.add('0.0.0.0', siteConfig(site, { peer: SERIAL(`/dev/tty${site}`) })),
  );
  const carries = () => {
    net.wait(10_000).forget();
    a.send(TEXT);
    return net.wait(100).gateways[1].delivered.length === 1;
  };
  expect(net.wait(40_000).gateways[0].log).toEqual(
    Array(2).fill(expect.stringContaining('trying again every second')),
  );
  expect(carries()).toBe(false);
  expect(a.drops).toEqual(['link_down']);
  net.unplugged = false;
  expect(carries()).toBe(true);
  expect(b.peer.counters.rx.verdicts[Verdict.compressed]).toBe(1);
  net.unplug();
  expect(a.log[0]).toEqual(expect.stringContaining('lost /dev/ttya'));
  expect(a.status.link.state).toBe('down');
  net.unplugged = false;
  expect(carries()).toBe(true);
});

test('an idle worker sets no timer, and one that is stopped tells its peer', () => {
  const net = twoSites({ peer: { history: 'full', rate: '1mbit' } });
  net.a.send(TEXT);
  net.wait(1000);
  for (const stage of ['queue', 'channel', 'session']) expect(net.a.peer[stage].wakeAt, stage).toBe(Infinity);
  // Liveness looks once more, a second after the last traffic.
  expect(net.wait(1000).a.worker.io.timerAt).toBe(Infinity);
  net.a.stop();
  expect(net.wait(100).b.status.history.reason).toContain('has stopped');
});
