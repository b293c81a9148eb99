// A vessel with LTE and a satellite link, each behind its own NAT, and a hub whose file says nothing of links.
import { formatAddress } from '../../src/wire/address.js';
import { Host } from '../support/books.js';
import { noise } from '../support/data.js';
import { encrypted } from '../support/encryption.js';
import { Link } from '../support/link-model.js';
import { sizeOf } from '../support/loaded-link.js';
import { Nat, Network } from '../support/network.js';
import { udp } from '../support/packets.js';
import { INNER, OUTER, siteConfig } from '../support/sites.js';

export const BACK = { from: INNER[4].to, to: INNER[4].from };
export const START = new Date('2026-03-10T12:00').getTime();
const PING_PORT = 7;

/** A way to the hub. `loss` is by direction, and 1 for dead. `bytes` are what a capture at each end would show. */
class Uplink {
  isUp = true;
  loss = { up: 0, down: 0 };
  bytes = { site: 0, hub: 0 };

  constructor(address, outside, roundTripMs, rate, bufferMs) {
    const line = () => new Link({ rate, bufferBytes: (rate * bufferMs) / 8000 });
    Object.assign(this, { address, nat: new Nat(outside), roundTripMs, up: line(), down: line() });
  }

  carry(net, packet) {
    const [way, from, to] = packet.from === net.b ? ['down', 'hub', 'site'] : ['up', 'site', 'hub'];
    this.bytes[from] += sizeOf(packet);
    const waitMs = this[way].offer(sizeOf(packet), net.now);
    this[way].waits.length = this[way].departures.length = 0;
    if (!this.isUp || waitMs === undefined || net.random() < this.loss[way]) return [];
    this.bytes[to] += sizeOf(packet);
    return [waitMs + this.roundTripMs / 2];
  }
}

/** `lte` and `satellite` are keys for those links, `site` and `hub` for one end's peer, and `peer` for both. */
export function vessel({ lte, satellite, site, hub, peer, seed, before = () => {} } = {}) {
  const net = new Network({ seed });
  net.lte = new Uplink('100.64.0.2', '192.0.2.10', 60, 5e6, 1000);
  net.satellite = new Uplink('100.65.0.2', '192.0.2.20', 600, 256e3, 2000);
  net.fate = (packet) => {
    const addresses = [packet.source.address, formatAddress(packet.remote)];
    const uplink = [net.lte, net.satellite].find(({ nat }) => addresses.includes(nat.address));
    return uplink?.carry(net, packet) ?? [];
  };
  before(net);
  const shared = { ...encrypted(), history: 'full', ...peer };
  const links = [
    { name: 'lte', device: 'wwan0', ...lte },
    { name: 'satellite', device: 'eth1', ...satellite },
  ];
  net.b = net.add(OUTER[4].to, siteConfig('b', { peer: { ...shared, endpoint: undefined, ...hub } }));
  net.a = net.add('100.64.0.2', siteConfig('a', { peer: { ...shared, links, ...site } }), {
    uplinks: { wwan0: net.lte, eth1: net.satellite },
  });
  for (const gateway of [net.a, net.b]) new Host(gateway, START);
  return net.wait(10_000).forget();
}

export const inUse = (gateway) => gateway.peer.link.config.name;
export const statesOf = (gateway) => gateway.peer.links.all.map(({ path }) => path.liveness.state);
export const problemsOf = (gateway) =>
  gateway.problems.map(({ kind }) => kind).filter((kind) => kind !== 'not_saving');
export const setLoss = (uplink, up, down = up) => Object.assign(uplink.loss, { up, down });

/** Sends a packet every `everyMs`, which the other end returns if `echo`. `each` is called every 10 ms. */
export function ping(net, ms, { from = net.a, everyMs = 200, echo = true, each = () => {} } = {}) {
  const to = from === net.a ? net.b : net.a;
  const packet = (gateway, payload) =>
    udp(payload, { sport: PING_PORT, dport: PING_PORT, ...(gateway === net.b && BACK) });
  const taken = (gateway) =>
    gateway.delivered
      .splice(0)
      .flatMap((each) => (each[9] === 17 && each.readUInt16BE(22) === PING_PORT ? [each.subarray(28)] : []));
  const [began, arrivals] = [net.now, []];
  let sent = 0;
  for (let at = 0; at < ms; at += 10) {
    if (at % everyMs === 0 && at < ms - 1000) from.send(packet(from, Buffer.from(`${net.now} ${sent++}`)));
    each(at);
    net.wait(10).wire.length = 0;
    const [there, back] = [taken(to), taken(from)];
    if (echo) for (const payload of there) to.send(packet(to, payload));
    for (const payload of echo ? back : there) arrivals.push({ at: net.now, sentAt: parseFloat(payload) });
  }
  const times = [began, ...arrivals.map(({ at }) => at), net.now - 1000];
  const longestGapMs = Math.max(...times.slice(1).map((at, i) => at - times[i]));
  return { arrivals, longestGapMs, lost: sent - arrivals.length };
}

/** A full packet of a download, which does not compress and takes marks in place of drops. */
export const BULK = udp(noise(1300), { ...BACK, tos: 2, sport: 443, dport: 50_000 });
