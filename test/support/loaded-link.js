// Two simulated gateways with history, joined by a link-model.js in each direction, and senders that never run dry.
import { noise } from './data.js';
import { Link, recording } from './link-model.js';
import { twoSites } from './network.js';
import { udp } from './packets.js';
import { INNER } from './sites.js';

const BACK = { from: INNER[4].to, to: INNER[4].from };
export const sizeOf = ({ kind, bytes, remote }) =>
  bytes.length + (kind === 'raw' ? 0 : remote.length === 4 ? 28 : 48);

/**
 * `delayAt` gives the one-way delay, and `jitterMs` the most that is added at random, up and down, which reorders.
 * `net.up` is the link from a, and `net.down` the one to it.
 */
export function loadedLink({
  up,
  down = { rate: 1e9 },
  roundTripMs = 50,
  delayAt = () => roundTripMs / 2,
  loss = 0,
  jitterMs = [0, 0],
  peer,
  ...rest
}) {
  const net = twoSites({ delayMs: delayAt(0), peer: { history: 'full', rate: 'auto', ...peer }, ...rest });
  const began = net.now;
  [net.up, net.down] = [up, down].map((link) => new Link({ ...link, startAt: began }));
  const arrivals = new Map();
  net.fate = (packet) => {
    const link = packet.from === net.a ? net.up : net.down;
    const waitMs = link.offer(sizeOf(packet), net.now);
    if (waitMs === undefined || net.random() < loss) return [];
    // A delay that falls does not reorder.
    arrivals.set(
      link,
      Math.max(net.now + waitMs + delayAt(net.now + waitMs - began), arrivals.get(link) ?? 0),
    );
    const mostMs = jitterMs[link === net.up ? 0 : 1];
    return [arrivals.get(link) - net.now + (mostMs && mostMs * net.random())];
  };
  return net;
}

/** Keeps the senders' queues full for that long, with packets that do not compress. `each` is called every 5 ms. */
export function saturate(net, ms, senders = [net.a], each = () => {}) {
  const packets = senders.map((gateway) =>
    udp(noise(gateway.peer.mtu - 28), { tos: 2, ...(gateway === net.b && BACK) }),
  );
  for (const end = net.now + ms; net.now < end;) {
    senders.forEach((gateway, i) => {
      const missing = (gateway.status.history.active ? 250 : 1) - gateway.peer.queue.packets;
      if (missing > 0) gateway.send(...Array(missing).fill(packets[i]));
    });
    each();
    net.wait(5).forget();
  }
  return net;
}

/** Runs a recording for that long, or its whole length. Starlink has its own delays, and what the round trip exceeds 50 ms by. */
export function overRecording(name, roundTripMs, ms, options) {
  const { slots, delays } = recording(name);
  const delayAt = delays && ((at) => delays[Math.floor(at / 10) % delays.length] + (roundTripMs - 50) / 2);
  const net = loadedLink({ up: { slots }, roundTripMs, delayAt, ...options });
  const began = net.now;
  return saturate(net, Math.min(ms, slots.at(-1))).up.figures(began, net.now);
}
