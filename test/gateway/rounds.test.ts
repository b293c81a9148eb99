// A hub with more peers than it visits in a second.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { keepUnchanged } from '../../src/config/changes.js';
import { PeerWatch } from '../../src/health/peer-watch.js';
import { Liveness } from '../../src/path/liveness.js';
import { atOnce, forEach, inSlices } from '../../src/slices.js';
import { newPeerCounters } from '../../src/stats/peer-counters.js';
import { Verdict } from '../../src/stats/verdict.js';
import { Host } from '../support/books.js';
import { noise } from '../support/data.js';
import { encrypted } from '../support/encryption.js';
import { crowdPeers } from '../support/nat.js';
import { configFrom, twoSites } from '../support/network.js';
import { udp } from '../support/packets.js';

const IDLE_SITES = 500;

/** Site `a` is the last of the hub's peers. */
function fleet(quota, date = '2026-03-10T12:00') {
  const net = twoSites({ peer: encrypted(), b: { endpoint: undefined, quota }, state_dir: '/state' });
  net.b.reload({ ...net.b.entries, peers: [...crowdPeers(IDLE_SITES, true), ...net.b.entries.peers] });
  const host = new Host(net.b, date);
  const site = net.b.worker.peers.named('a');
  const send = (count) => {
    for (let i = 0; i < count; i++) net.wait(10).a.send(udp(noise(972, i)));
  };
  return { net: net.wait(3000), host, site, send };
}

test('a round visits few of the idle peers, and every one in turn', () => {
  const { net } = fleet();
  const rounds = Array.from({ length: 11 }, () => net.wait(1000).b.rounds.visited);
  expect(Math.max(...rounds.map(({ length }) => length))).toBeLessThanOrEqual(51);
  expect(new Set(rounds.flat()).size).toBe(IDLE_SITES + 1);
});

test("a peer's bytes are in the totals within a second, whenever it sends", () => {
  const { net, host, send } = fleet();
  const booked = () => host.books.totals.sum('a', { from: '2026-03-01', to: '2026-03-31' })[2];
  for (let packets = 1; packets <= 12; packets++) {
    send(1);
    net.wait(1100);
    expect(booked()).toBe(1000 * packets);
    net.wait(1500);
  }
});

test('an idle peer keeps its problem from second to second, and gets its new quota at midnight', () => {
  const { net, host, site, send } = fleet({ bytes: '50kB', then: 'stop' }, '2026-03-31T23:59:30');
  const kinds = () => atOnce(net.b.rounds.findings(host.books)).map(({ kind }) => kind);
  send(100);
  for (let second = 0; second < 20; second++) expect((net.wait(1000), kinds())).toEqual(['quota_spent']);
  while (host.books.calendar.day < '2026-04-01') net.wait(100);
  expect(host.books.quotas.status(site)).toMatchObject({ used_bytes: 0, resets_on: '2026-05-01' });
  expect(kinds()).not.toContain('quota_spent');
});

test('a watch that skips the idle seconds judges the cost as one that is ticked in each', () => {
  const bursts = fc.array(fc.tuple(fc.nat(40), fc.integer({ min: 1, max: 300 })), {
    minLength: 10,
    maxLength: 30,
  });
  let costly = 0;
  fc.assert(
    fc.property(bursts, (each) => {
      const [counters, ticked, skipping] = [newPeerCounters(), new PeerWatch(), new PeerWatch()];
      for (const [idleSeconds, packets] of each) {
        for (let i = 0; i < idleSeconds; i++) ticked.tick(counters);
        skipping.skip(idleSeconds);
        counters.tx.verdicts[Verdict.no_gain] += packets;
        counters.tx.innerBytes += 1000 * packets;
        counters.tx.wireBytes += 1100 * packets;
        expect(skipping.tick(counters)).toEqual(ticked.tick(counters));
        expect(skipping.recent.wire).toBeCloseTo(ticked.recent.wire, 3);
      }
      expect(skipping.symptoms(new Liveness())).toEqual(ticked.symptoms(new Liveness()));
      costly += ticked.symptoms(new Liveness()).length;
    }),
  );
  expect(costly).toBeGreaterThan(10);
});

test('a reload sets up only the peers that have changed, and all if a setting of the gateway has', () => {
  const { net } = fleet();
  const { worker, entries } = net.b;
  const setUpBy = (changes) => {
    const before = worker.peers.all.map(({ codecs }) => codecs);
    worker.configure(atOnce(keepUnchanged(worker.config, configFrom({ ...entries, ...changes }))));
    return worker.peers.all.filter(({ codecs }, i) => codecs !== before[i]).map(({ config }) => config.name);
  };
  expect(atOnce(keepUnchanged(worker.config, configFrom(entries)))).toBe(worker.config);
  expect(setUpBy({ peers: entries.peers.with(7, { ...entries.peers[7], threshold: 200 }) })).toEqual([
    'crowd7',
  ]);
  expect(setUpBy({ interface: { ...entries.interface, mtu: 1300 } })).toHaveLength(IDLE_SITES + 1);
});

test('work in slices lets other events in, and gives its result or its error', async () => {
  let turns = 0;
  const timer = setInterval(() => turns++, 1);
  const seen = [];
  const spin = () => {
    for (const endAt = performance.now() + 3; performance.now() < endAt;);
    seen.push(turns);
  };
  await inSlices(forEach(Array(5).fill(), spin)).finally(() => clearInterval(timer));
  expect(new Set(seen).size).toBe(5);
  await expect(inSlices(forEach([0], () => JSON.parse('{')))).rejects.toThrow(SyntaxError);
});
