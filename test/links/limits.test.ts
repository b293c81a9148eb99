import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { noise } from '../support/data.js';
import { encrypted } from '../support/encryption.js';
import { configFrom, twoSites } from '../support/network.js';
import { ip, tcp, udp } from '../support/packets.js';
import { INNER, siteConfig } from '../support/sites.js';
import { describeConfig } from '../../src/config/describe.js';
import { loadConfig } from '../../src/config/load.js';
import { yamlSource } from '../../src/config/yaml-source.js';
import { scratch } from '../support/cli.js';
import { BACK, BULK, inUse, ping, problemsOf, setLoss, vessel } from './support.js';

const DAY_MS = 86_400_000;
const lteIsDead = (net) => setLoss(net.lte, 1);
const toPort = (net, from, dport) => tcp(noise(500), { sport: 40_000, dport, ...(from === net.b && BACK) });

/** What becomes of a packet: it is `carried`, or `refused` by ICMP at once and at no cost, or `returned` by the far end. */
function fateOf(net, from, packet) {
  const to = from === net.a ? net.b : net.a;
  const isProhibited = (each) =>
    each[20] === 3 && each[21] === 13 && each.subarray(28, 56).equals(packet.subarray(0, 28));
  net.forget();
  from.send(packet);
  if (from.delivered.some(isProhibited) && net.wire.length === 0) return 'refused';
  net.wait(1500);
  return to.delivered.length > 0 ? 'carried' : from.delivered.some(isProhibited) ? 'returned' : 'lost';
}

const fatesOf = (net, port) => [net.a, net.b].map((from) => fateOf(net, from, toPort(net, from, port)));

describe('only', () => {
  test('keeps the rest off its link at both ends, for as long as that link is in use', () => {
    const net = vessel({ satellite: { only: ['tcp/22'] } });
    expect(fatesOf(net, 443)).toEqual(['carried', 'carried']);
    lteIsDead(net);
    net.wait(60_000);
    expect(fatesOf(net, 443)).toEqual(['refused', 'refused']);
    expect(fatesOf(net, 22)).toEqual(['carried', 'carried']);
    setLoss(net.lte, 0);
    expect(fatesOf(net.wait(30_000), 443)).toEqual(['carried', 'carried']);
  });

  test('stops a download that outlives a switch, with what was queued for LTE', () => {
    const net = vessel({ lte: { rate: 'auto' }, satellite: { only: ['udp/7'] } });
    const before = net.satellite.bytes.hub;
    ping(net, 20_000, { each: (at) => (at === 5000 && lteIsDead(net), net.b.send(...Array(6).fill(BULK))) });
    expect(inUse(net.b)).toBe('satellite');
    expect(net.satellite.bytes.hub - before).toBeLessThan(15_000);
    expect(net.a.drops).not.toContain('not_allowed');
  });

  test('holds from the first packet of a hub that has restarted', () => {
    const net = vessel({ satellite: { only: ['udp/7'] }, before: lteIsDead });
    const { route } = net.b.peer.path;
    const before = net.satellite.bytes.hub;
    net.b.start().worker.run(() => net.b.peer.link.moveTo(route));
    ping(net, 8000, { each: () => net.b.send(BULK) });
    expect(net.b.peer.session.ready).toBe(true);
    expect(net.satellite.bytes.hub - before).toBeLessThan(8000);
  });

  test("at the hub holds beside the site's, which cannot loosen it", () => {
    const hub = { links: [{ name: 'satellite', only: ['tcp/22', 'tcp/25'] }] };
    const net = vessel({ hub, satellite: { only: ['tcp/22', 'tcp/80'] }, before: lteIsDead });
    expect(fatesOf(net, 22)).toEqual(['carried', 'carried']);
    for (const port of [25, 80]) expect(fatesOf(net, port)).toEqual(['refused', 'refused']);
    net.a.peer.link.allowance.only = undefined;
    expect(fateOf(net, net.a, toPort(net, net.a, 80))).toBe('lost');
    expect(net.b.drops).toEqual(['not_allowed']);
  });

  test.each(['a', 'b'])(
    'works on a peer with no links, from the file at %s, until that is changed',
    (end) => {
      const net = twoSites({ peer: encrypted(), [end]: { only: ['tcp/22'] } });
      expect(fatesOf(net, 80)).toEqual(['refused', 'refused']);
      expect(fatesOf(net, 22)).toEqual(['carried', 'carried']);
      net[end].entries.peers[0].only = undefined;
      net[end].start();
      expect(fatesOf(net.wait(3000), 80)).toEqual(['carried', 'carried']);
    },
  );

  test('without encrypt, which has no way to tell the peer, answers it by ICMP', () => {
    const net = twoSites({ a: { only: ['tcp/22'] } });
    expect(fatesOf(net, 80)).toEqual(['refused', 'returned']);
  });

  test('refuses IPv6 too, and later fragments with their first', () => {
    const net = twoSites({ peer: encrypted(), a: { only: ['udp/514'] } });
    net.a.send(udp(noise(9), { version: 6, ...INNER[6] }));
    expect([...net.a.delivered[0].subarray(40, 42)]).toEqual([1, 1]);
    const fragments = (id, dport) =>
      [0x2000, 100].map((field, i) => {
        const packet = i === 0 ? udp(noise(792), { dport }) : ip(17, noise(100));
        const header = Buffer.from(packet.subarray(0, 20));
        header.writeUInt32BE(((id << 16) | field) >>> 0, 4);
        return Buffer.concat([withChecksum(header), packet.subarray(20)]);
      });
    net.a.send(...fragments(1, 514), ...fragments(2, 53));
    expect(net.wait(500).b.delivered).toEqual(fragments(1, 514));
  });
});

function withChecksum(header) {
  header.writeUInt16BE(0, 10);
  let sum = 0;
  for (let at = 0; at < 20; at += 2) sum += header.readUInt16BE(at);
  header.writeUInt16BE(~((sum & 0xffff) + (sum >> 16)) & 0xffff, 10);
  return header;
}

describe("a link's quota", () => {
  const download = (net, ms) => ping(net, ms, { each: (at) => at % 60 === 0 && net.b.send(BULK) });
  const quota = { bytes: '200kB', then: 'stop' };

  test.each([
    ['site', { satellite: { quota } }],
    ['hub', { hub: { links: [{ name: 'satellite', quota }] } }],
  ])('in the file at the %s counts that link alone, and stops both ends', (_, options) => {
    const net = vessel(options);
    expect(download(net, 30_000).lost).toBe(0);
    lteIsDead(net);
    download(net, 60_000);
    expect(net.satellite.bytes.site).toBeGreaterThan(195_000);
    expect(net.satellite.bytes.site).toBeLessThan(220_000);
    for (const { host, peer } of [net.a, net.b]) {
      const { quotas } = host.books;
      expect(host.problems).toMatchObject([
        { kind: 'quota_spent', cause: expect.stringContaining('satellite') },
      ]);
      expect(quotas.status(peer, peer.link).used_bytes / net.satellite.bytes.site).toBeCloseTo(1, 1);
    }
    setLoss(net.lte, 0);
    expect(download(net.wait(30_000), 5000).lost).toBe(0);
  });

  test('that is spent moves traffic to the next link, through a restart of either end, until the reset', () => {
    const net = vessel({ lte: { quota: '300kB' }, peer: { keepalive: 3600 } });
    expect(download(net, 30_000).lost).toBe(0);
    for (const gateway of [net.a, net.b]) {
      gateway.start();
      ping(net, 15_000);
      expect(inUse(net.b)).toBe('satellite');
      expect(net.b.peer.links.failover.reason).toBe('spent');
    }
    net.simulation.now += 22 * DAY_MS;
    ping(net, 30_000);
    expect(inUse(net.b)).toBe('lte');
  });

  test("stands beside the peer's, which counts all links, each with its overhead", () => {
    const net = vessel({ site: { quota: '1GB' }, satellite: { overhead: 100 } });
    download(net, 5000);
    const used = () => net.wait(1000).a.host.books.quotas.status(net.a.peer).used_bytes;
    lteIsDead(net);
    ping(net, 5000);
    const [before, lte, satellite] = [used(), net.lte.bytes.site, net.satellite.bytes.site];
    ping(net, 11_000);
    const extra = used() - before - (net.lte.bytes.site - lte) - (net.satellite.bytes.site - satellite);
    expect(extra % 100).toBe(0);
    expect(extra).toBeGreaterThanOrEqual(100 * 100);
  });
});

test('a link that the hub restricts and the site does not have is a problem', () => {
  const net = vessel({ hub: { links: [{ name: 'sat', only: ['tcp/22'] }] } });
  expect(problemsOf(net.b)).toEqual(['link_unknown']);
});

test('no message from the site can break the hub', () => {
  const net = vessel();
  const tag = net.a.peer.links.failover.headerFor(net.a.peer.link).tag;
  const message = fc.tuple(
    fc.integer({ min: 1, max: 3 }),
    fc.constantFrom(0, tag),
    fc.uint8Array({ maxLength: 30 }),
  );
  fc.assert(
    fc.property(message, ([control, second, rest]) => {
      net.a.worker.run(() => net.a.peer.session.sendControl(Uint8Array.of(control, second, ...rest)));
      expect(net.wait(50).b.peer.links.all).toContain(net.b.peer.link);
    }),
    { numRuns: 500 },
  );
  net.a.start();
  expect(ping(net.wait(5000), 3000).lost).toBe(0);
});

describe('in the file', () => {
  const LTE = { name: 'lte', device: 'wwan0' };
  const read = (peer) => configFrom(siteConfig('a', { peer: { ...encrypted(), ...peer } }));

  test("a link takes the peer's values where it has none, and check prints a file that means the same", () => {
    const config = read({
      rate: '1mbit',
      only: ['tcp', 'icmp'],
      links: [
        LTE,
        { name: 'sat', endpoint: 'hub.test', rate: '240kbit', keepalive: 60, only: 'tcp/22', quota: '200MB' },
      ],
    });
    expect(config.peers[0].links).toMatchObject([
      { name: 'lte', endpoint: config.peers[0].endpoint, rate: 1e6, keepaliveSeconds: 25, only: undefined },
      {
        endpoint: { host: 'hub.test', port: 10108 },
        rate: 240e3,
        keepaliveSeconds: 60,
        quota: { bytes: 200e6 },
      },
    ]);
    const text = describeConfig(config).replace(/key: .*/, `key: ${encrypted().key}`);
    expect(loadConfig(yamlSource(scratch()('again.yaml', text))).config.peers[0].links).toEqual(
      config.peers[0].links,
    );
  });

  test.each([
    [{ encrypt: false, links: [LTE] }, 'links need encrypt'],
    [{ links: [LTE, { ...LTE, device: 'eth1' }] }, 'already names a link'],
    [{ links: [LTE, { ...LTE, name: 'other' }] }, 'the same way as "lte"'],
    [{ links: [{ name: '<b>' }] }, 'cannot name a link'],
    [{ links: [{ ...LTE, rate: 'auto' }] }, "steered by history's acknowledgements"],
    [{ links: [{ ...LTE, only: [] }] }, 'nothing could cross'],
    [{ endpoint: undefined, links: [LTE] }, 'only the end that has an endpoint'],
    [
      { endpoint: undefined, links: [{ ...LTE, endpoint: 'hub.test' }, { name: 'sat' }] },
      'give it here, or to the peer',
    ],
  ])('%j is refused', (peer, words) => {
    expect(() => read(peer)).toThrow(words);
  });
});
