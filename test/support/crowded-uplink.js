// A simulated hub with `rate: auto` for each of its sites, which it reaches through one uplink.
import { noise } from './data.js';
import { Link } from './link-model.js';
import { sizeOf } from './loaded-link.js';
import { Network } from './network.js';
import { udp } from './packets.js';

const [HUB, HUB_INNER] = ['203.0.113.2', '198.51.100.254'];
const outerOf = (i) => `192.0.2.${i + 1}`;
const innerOf = (i) => `198.51.100.${i + 1}`;
const STEP_MS = 20;

/** Each of `sites` may have a `roundTripMs`, a `jitterMs`, and the `rate` of a link of its own behind the uplink. */
export function crowdedUplink(rate, sites, seed = 1) {
  const net = new Network({ delayMs: 12, seed });
  const peer = (name, endpoint, inner) => ({ name, endpoint, allowed_ips: [inner], history: 'headers' });
  net.hub = net.add(HUB, {
    interface: { addresses: [`${HUB_INNER}/24`] },
    peers: sites.map((_, i) => ({ ...peer(`site${i}`, outerOf(i), innerOf(i)), rate: 'auto' })),
  });
  net.uplink = new Link({ rate, startAt: net.now });
  net.sites = sites.map(({ roundTripMs = 25, jitterMs = 0, rate: own }, i) => ({
    roundTripMs,
    jitterMs,
    link: new Link({ rate: own ?? 1e10, startAt: net.now }),
    packet: udp(noise(1400, i), { from: HUB_INNER, to: innerOf(i), tos: 2 }),
    gateway: net.add(outerOf(i), {
      interface: { addresses: [`${innerOf(i)}/24`] },
      peers: [peer('hub', HUB, HUB_INNER)],
    }),
  }));
  net.fate = (packet) => {
    if (packet.from !== net.hub) return [net.sites[packet.from.index - 1].roundTripMs / 2];
    const { link, roundTripMs, jitterMs } = net.sites[packet.remote[3] - 1];
    const waitMs = net.uplink.offer(sizeOf(packet), net.now);
    const ownMs = waitMs && link.offer(sizeOf(packet), net.now + waitMs);
    return ownMs === undefined ? [] : [waitMs + ownMs + roundTripMs / 2 + jitterMs * net.random()];
  };
  return net.wait(3000).forget();
}

/**
 * Keeps the queues of the first `busy` sites full for that long. Returns the share of the uplink that was used, the
 * bits a second that each site got, and the median and 95th percentile of what an idle site's ping would have waited.
 */
export function load(net, ms, busy = net.sites.length, each = () => {}) {
  const { hub, uplink } = net;
  const [from, waits] = [net.now, []];
  const sites = net.sites.slice(0, busy);
  for (; net.now < from + ms; net.wait(STEP_MS).forget()) {
    sites.forEach(({ packet }, i) => {
      const { queue, channel } = hub.worker.peers.all[i];
      const wanted = channel.status().history.active ? 4 + uplink.rate / 2e5 / busy : 1;
      if (queue.packets < wanted) hub.send(...Array(Math.ceil(wanted - queue.packets)).fill(packet));
    });
    each();
    waits.push((8000 * Math.max(uplink.next - uplink.capacityBy(net.now), 0)) / uplink.rate);
  }
  waits.sort((a, b) => a - b);
  return {
    used: uplink.figures(from, net.now).used,
    rates: sites.map(({ link }) => link.figures(from, net.now).used * link.rate),
    medianMs: waits[waits.length >> 1],
    highMs: waits[Math.floor(0.95 * waits.length)],
  };
}
