// `interface.rate`: a hub on the simulated clock, whose sites only listen.
import { describe, expect, test } from 'vitest';
import { describeConfig } from '../../src/config/describe.js';
import { flagSource } from '../../src/config/flag-source.js';
import { loadConfig } from '../../src/config/load.js';
import { noise } from '../support/data.js';
import { Link } from '../support/link-model.js';
import { loadedLink, saturate } from '../support/loaded-link.js';
import { Network, configFrom } from '../support/network.js';
import { udp } from '../support/packets.js';

const RATE = 1_900_000;
const entriesOf = (count, rate, own = {}) => ({
  interface: { addresses: ['10.201.0.1/32'], rate },
  peers: Array.from({ length: count }, (_, i) => ({
    name: `site${i}`,
    endpoint: `203.0.113.${i + 1}`,
    allowed_ips: [`10.200.0.${i + 1}`],
    send: { codec: 'none' },
    ...own[i],
  })),
});
/** They take marks, so CoDel drops none. */
const packetFor = (site, size = 1400, sport = 1) =>
  udp(noise(size - 28), { from: '10.201.0.1', to: `10.200.0.${site + 1}`, sport, tos: 2 });
const range = (count) => [...Array(count).keys()];
const sum = (numbers) => numbers.reduce((total, each) => total + each, 0);

function hubOf(...args) {
  const net = new Network();
  const hub = net.add('192.0.2.1', entriesOf(...args));
  const link = new Link({ rate: 2e6 });
  const sent = [];
  net.fate = ({ remote, bytes }) => {
    sent.push({ site: remote[3] - 1, bytes: bytes.length, at: net.now + link.offer(bytes.length, net.now) });
    return [];
  };
  const queueOf = (site) => hub.worker.peers.all[site].queue;
  /** Keeps the first sites busy, with packets of several sizes in one to four flows. Returns their bits a second. */
  const load = (count, ms, each = () => {}) => {
    const packets = range(count).map((site) =>
      range(8).map((i) => packetFor(site, 1400 - 300 * (site % 3), i % (1 + (site % 4)))),
    );
    const from = sent.length;
    for (const end = net.now + ms; net.now < end; net.wait(20)) {
      for (const site of range(count)) if (queueOf(site).packets < 8) hub.send(...packets[site]);
      each();
    }
    const of = (site) => sent.slice(from).filter((packet) => packet.site === site);
    return range(count).map((site) => (8000 * sum(of(site).map(({ bytes }) => bytes))) / ms);
  };
  return { net, hub, sent, queueOf, load };
}

test.each([8, 50])('%d busy sites fill the rate in equal shares, and an idle one passes them', (count) => {
  const { net, hub, sent, load } = hubOf(count + 1, '1900kbit');
  load(count, 1000);
  const [pingedAt, ping] = [[], packetFor(count, 84)];
  const rates = load(count, 20_000, () => {
    if (net.now - (pingedAt.at(-1) ?? 0) < 50) return;
    pingedAt.push(net.now);
    hub.send(ping);
  });
  const pings = sent.filter(({ site, bytes }) => site === count && bytes === 20 + ping.length);
  expect(pings).toHaveLength(pingedAt.length);
  expect(Math.max(...pings.map(({ at }, i) => at - pingedAt[i]))).toBeLessThan(20);
  expect((sum(rates) + sum(pings.map(({ bytes }) => bytes)) * 0.4) / RATE).toBeCloseTo(1, 2);
  expect(Math.max(...rates) / Math.min(...rates)).toBeLessThan(1.05);
});

test('the stricter rate holds, and the others get what is left', () => {
  const { load, queueOf, net } = hubOf(3, '1900kbit', { 0: { rate: '100kbit' }, 1: { rate: '1mbit' } });
  const rates = load(3, 10_000);
  [100e3, 900e3, 900e3].forEach((rate, i) => expect(rates[i] / rate).toBeCloseTo(1, 1));
  expect(range(3).map((site) => queueOf(site).status(net.now).rate)).toEqual([100e3, 1e6, RATE]);
});

test.each([
  [4e6, 1e6],
  [500e3, 500e3],
])('with `rate: auto` on a link of %d bit/s, 1mbit gives %d', (rate, expected) => {
  const net = loadedLink({ up: { rate }, interface: { rate: '1mbit' } });
  const began = saturate(net, 3000).now;
  const { used, waitMs } = saturate(net, 4000).up.figures(began, net.now);
  expect((used * rate) / expected).toBeCloseTo(1, 1);
  expect(waitMs).toBeLessThan(150);
});

test("counts each peer's overhead", () => {
  const [first, second] = hubOf(2, '1900kbit', { 0: { overhead: 710 } }).load(2, 5000);
  expect((1.5 * first) / (RATE / 2)).toBeCloseTo(1, 1);
  expect(second / (RATE / 2)).toBeCloseTo(1, 1);
});

test('counts keepalives', () => {
  const chatty = { carrier: 'udp', keepalive: 1, overhead: 971 };
  const [rate] = hubOf(2, '80kbit', { 1: chatty }).load(1, 30_000);
  expect(rate / 72e3).toBeCloseTo(1, 1);
});

test('leaves a serial line alone', () => {
  const serial = { carrier: 'ppp', endpoint: undefined, send: undefined, ppp: { device: '/dev/ttyS9' } };
  const { queueOf, net } = hubOf(1, '9600bit', { 0: serial });
  expect(queueOf(0).status(net.now).rate).toBe(115_200);
});

test('a reload sets, changes and removes it, and loses no packet', () => {
  const { net, hub, sent } = hubOf(3, 'none');
  const rates = ['1mbit', '64kbit', '2mbit', 'none', '500kbit'];
  for (const rate of rates) {
    hub.reload(entriesOf(3, rate, { 0: { rate: '1mbit' } }));
    for (const site of range(3)) hub.send(...Array(4).fill(packetFor(site)));
    net.wait(30);
  }
  net.wait(2000);
  const carried = sent.filter(({ bytes }) => bytes === 1420); // the rest are probes of the MTU
  expect([carried.length, hub.drops]).toEqual([12 * rates.length, []]);
  expect([hub.worker.store.usedBytes, hub.worker.uplink.wakeAt]).toEqual([0, Infinity]);
});

test('a peer that is removed gives up its place in line', () => {
  const { net, hub, sent, load } = hubOf(3, '1900kbit');
  load(3, 200);
  hub.reload(entriesOf(2, '1900kbit'));
  sent.length = 0;
  net.wait(1000);
  expect(new Set(sent.map(({ site }) => site))).toEqual(new Set([0, 1]));
  expect(hub.worker.store.usedBytes).toBe(0);
});

test("a flooded peer's queue shrinks to suit its share", () => {
  const { hub, queueOf, load } = hubOf(20, '1900kbit');
  const flood = packetFor(0);
  hub.send(...Array(100).fill(flood));
  load(20, 2000, () => hub.send(flood));
  expect(queueOf(0).packets).toBeLessThan(30);
});

describe('the key', () => {
  test.each([
    [{ interface: { rate: 'auto' } }, /interface.rate: auto is only for a peer's own rate; give/],
    [{ interface: { rate: '20' } }, /interface.rate: 20 has no unit/],
    [{ interface: { rate: '2mbit' }, workers: 2 }, /interface.rate: .*set "workers: 1"/],
  ])('refuses %j', (entries, message) => {
    expect(() => configFrom({ ...entriesOf(1), ...entries })).toThrow(message);
  });

  test("has a flag apart from the peer's, is described, and gives overhead a use", () => {
    const flags = { endpoint: '192.0.2.2', 'allowed-ips': '10.2.0.0/16', overhead: '14' };
    const { config, warnings } = loadConfig(
      flagSource(new Map(Object.entries({ ...flags, 'interface-rate': '20mbit' }))),
    );
    expect([config.interface.rate, config.peers[0].rate, warnings]).toEqual([20e6, 0, []]);
    expect(describeConfig(config)).toContain('\n  rate: 20mbit\n');
  });
});
