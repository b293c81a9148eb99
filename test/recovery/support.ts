// A site behind a NAT, which knows its hub by a name with an address of each IP version.
import { encrypted } from '../support/encryption.js';
import { sizeOf } from '../support/loaded-link.js';
import { Nat, Network } from '../support/network.js';
import { udp } from '../support/packets.js';
import { INNER, OUTER, siteConfig } from '../support/sites.js';

export const MODES = [{ encrypt: false }, { encrypt: true }];
const BACK = { from: INNER[4].to, to: INNER[4].from, sport: 7000, dport: 1234 };
const THERE = { sport: 1234, dport: 7000 };

export function roamingPair({ encrypt, site, hub, ipv6 = false, natMs, ...options }) {
  const net = new Network(options);
  const shared = { ...encrypted(), encrypt };
  net.dns['hub.test'] = [OUTER[6].to, OUTER[4].to];
  net.b = net.add(OUTER[4].to, siteConfig('b', { peer: { ...shared, endpoint: undefined, ...hub } }), {
    address6: OUTER[6].to,
  });
  net.a = net.add('100.64.0.2', siteConfig('a', { peer: { ...shared, endpoint: 'hub.test', ...site } }), {
    nat: new Nat(OUTER[4].from, natMs),
    address6: ipv6 ? OUTER[6].from : undefined,
  });
  return net.wait(10_000).forget();
}

export const fromSite = (payload = Buffer.from('a reading')) => udp(payload, THERE);
export const fromHub = (payload = Buffer.from('an answer')) => udp(payload, BACK);

/** The site sends `request` twice a second, and the hub answers. Returns the seconds until an answer is back. */
export function secondsToAnswer(net, request = fromSite(), limit = 120) {
  const began = net.now;
  net.a.delivered.length = net.b.delivered.length = 0;
  while (net.a.delivered.length === 0 && net.now - began < 1000 * limit) {
    net.a.send(request);
    if (net.wait(250).b.delivered.splice(0).length > 0) net.b.send(fromHub());
    net.wait(250);
  }
  return (net.now - began) / 1000;
}

export const bytesOn = (net) => net.wire.reduce((total, each) => total + sizeOf(each), 0);
export const problemsOf = (gateway) => gateway.problems.map(({ kind }) => kind);
