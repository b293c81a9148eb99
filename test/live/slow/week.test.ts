import { expect, test } from 'vitest';
import { noise } from '../../support/data.js';
import { sizeOf } from '../../support/loaded-link.js';
import { tcp } from '../../support/packets.js';
import { INNER } from '../../support/sites.js';
import { inUse, ping, setLoss, vessel } from '../../links/support.js';
import { MODES, fromHub, roamingPair, secondsToAnswer } from '../../recovery/support.js';

const DAY_MS = 86_400_000;
const FIRST_SEED = Number(process.env.IPCOMP_TEST_SEED ?? 1);

test.each(MODES)(
  'with encrypt: $encrypt, a site and its hub come back together through a week of faults',
  ({ encrypt }) => {
    const history = { history: 'full' };
    const net = roamingPair({
      encrypt,
      seed: FIRST_SEED + Number(encrypt),
      ipv6: true,
      site: history,
      hub: history,
    });
    const { a: site, b: hub, random } = net;
    const pick = (items) => items[Math.floor(random() * items.length)];
    const link = { up: true, ipv6: true, mtu: 1500, loss: 0 };
    net.fate = (packet) =>
      link.up &&
      (link.ipv6 || packet.remote.length === 4) &&
      sizeOf(packet) <= link.mtu &&
      random() >= link.loss
        ? [50]
        : [];
    let serial = 0;
    const next = () => 10 + (serial++ % 200);
    const EVENTS = [
      () => site.start(),
      () => hub.start(),
      () => (hub.stop(), hub.start()),
      () => (site.address = `100.64.${next()}.2`),
      () => (site.address6 = pick([undefined, `2001:db8:a::${next()}`])),
      () => (link.ipv6 = !link.ipv6),
      () => (link.mtu = pick([1500, 1400, 1300])),
      () => (link.loss = pick([0, 0, 0.02])),
      () => site.nat.mappings.clear(),
      () => (site.nat.address = `192.0.2.${next()}`),
      () =>
        (net.dns['hub.test'] = [
          (hub.address6 = `2001:db8:b::${next()}`),
          (hub.address = `203.0.113.${next()}`),
        ]),
      () => {
        const { dns } = net;
        [link.up, net.dns] = [false, {}];
        net.wait(pick([5000, 300_000, 3_600_000]));
        [link.up, net.dns] = [true, dns];
      },
    ];

    let rounds = 0;
    for (; net.now < 7 * DAY_MS; rounds++) {
      for (let count = pick([1, 1, 2, 3]); count > 0; count--) {
        pick(EVENTS)();
        net.wait(pick([0, 2000, 60_000]));
      }
      if (random() < 0.5) {
        expect(secondsToAnswer(net), `round ${rounds}`).toBeLessThan(60);
      } else {
        net.wait(1_200_000).forget();
        for (let i = 0; i < 3; i++) net.wait(300).b.send(fromHub());
        expect(net.wait(500).a.delivered.length, `idle round ${rounds}`).toBeGreaterThan(0);
      }
      net.forget();
      for (let i = 0; i < 40 && hub.delivered.length === 0; i++)
        net.wait(500).a.send(tcp(noise(site.peer.mtu - 40), { sport: 1234, dport: 80, seq: 1 }));
      expect(hub.delivered.length, `full packets in round ${rounds}`).toBeGreaterThan(0);
      hub.send(tcp(Buffer.of(), { from: INNER[4].to, to: INNER[4].from, sport: 80, dport: 1234, ack: 2000 }));
      net.wait(3_600_000 * random()).forget();
    }
    expect(rounds).toBeGreaterThan(150);
  },
  240_000,
);

test('a vessel takes the best link that works, through a week in which both come and go', () => {
  const net = vessel({
    seed: FIRST_SEED,
    lte: { rate: 'auto' },
    satellite: { rate: '240kbit', only: ['udp/7'] },
  });
  const { a: site, b: hub, lte, satellite, random } = net;
  site.host = hub.host = undefined; // there is no quota to keep
  const pick = (items) => items[Math.floor(random() * items.length)];
  let serial = 0;
  const EVENTS = [
    () => site.start(),
    () => hub.start(),
    () => (hub.stop(), hub.start()),
    (link) =>
      setLoss(
        link,
        ...pick([
          [1, 1],
          [1, 0],
          [0, 1],
        ]),
      ),
    (link) => (link.isUp = false),
    (link) => (setLoss(link, pick([0, 0, 0.02])), (link.isUp = true)),
    (link) => (setLoss(link, 0), (link.isUp = true)),
    (link) => (setLoss(link, 0), (link.isUp = true)),
    (link) => link.nat.mappings.clear(),
    (link) => (link.nat.address = `192.0.2.${(link === lte ? 30 : 130) + (serial++ % 100)}`),
    (link) => (link.address = `100.${link === lte ? 64 : 65}.${serial++ % 200}.2`),
  ];
  const works = ({ isUp, loss }) => isUp && Math.max(loss.up, loss.down) < 1;

  const used = { lte: 0, satellite: 0 };
  for (let round = 0; net.now < 7 * DAY_MS; round++) {
    for (let count = pick([1, 1, 2, 3]); count > 0; count--) {
      pick(EVENTS)(pick([lte, lte, satellite]));
      net.wait(pick([0, 2000, 60_000]));
    }
    const best = Object.keys(used).find((name) => works(net[name]));
    const from = pick([site, hub]);
    if (from === hub) net.wait(600_000);
    else ping(net, 90_000, { everyMs: 1000 });
    const { arrivals } = ping(net, 5000, { from });
    expect(arrivals.length > 15, `round ${round}`).toBe(best !== undefined);
    for (const end of best ? [site, hub] : []) expect(inUse(end), `round ${round}`).toBe(best);
    if (best) used[best]++;
    net.wait(3_600_000 * random()).forget();
  }
  expect(used.lte).toBeGreaterThan(50);
  expect(used.satellite).toBeGreaterThan(25);
}, 240_000);
