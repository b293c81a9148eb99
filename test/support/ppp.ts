// PPP links on a simulated clock.
import { PppLink } from '../../src/channel/ppp/link.js';
import { Verdict, isDrop } from '../../src/stats/verdict.js';
import { noise, seeded } from './data.js';
import { bytesOf } from './packets.js';
import { contentOf, parsed } from './pair.js';

export function linkSettings(name, settings) {
  const defaults = {
    mru: 1500,
    accm: 0,
    ordered: true,
    echoMs: 1000,
    ipv4: true,
    ipv6: true,
    compression: ['deflate', 'lzs'],
    level: 'default',
    deflate: { window: 15 },
  };
  const lzs = { histories: 1, check: 'sequence', withoutCcp: false, ...settings?.lzs };
  return {
    ...defaults,
    localAddress: bytesOf(name === 'a' ? '198.51.100.1' : '198.51.100.2'),
    ...settings,
    lzs,
  };
}

export function linkEnd(name, settings, transmit, now = 0) {
  const end = { sent: [], warnings: [], states: [], delivered: [], verdicts: new Set() };
  let draws = 0;
  end.put = (frame) => end.sent.push(Buffer.from(frame)) && transmit?.(Buffer.from(frame));
  end.link = new PppLink(linkSettings(name, settings), {
    transmit: end.put,
    warn: (...parts) => end.warnings.push(parts.join('; ')),
    changed: () => end.states.push(end.link.status.state),
    random: (bytes) => noise(bytes, `${name}${draws++}`),
  });
  end.take = (frame, now = 0) => {
    const verdict = end.link.receive(frame, now);
    if (verdict !== undefined) end.verdicts.add(Verdict[verdict]);
    if (verdict !== undefined && !isDrop(verdict)) end.delivered.push(contentOf(end.link.packet));
  };
  end.send = (packet, excluded = false) => {
    const verdict = end.link.send(parsed(packet), excluded);
    if (!isDrop(verdict)) end.put(end.link.frame);
    return Verdict[verdict];
  };
  end.link.start(now);
  return end;
}

/** Two ends and a wire with a delay of 10 ms, which `faults` can spoil. */
export function simulation(aSettings, bSettings = aSettings, seed = 1) {
  const random = seeded(seed);
  const world = { now: 0, faults: {}, flying: [] };
  const toward = (name) => (frame) => {
    const { loss = 0, reorder = 0, duplicate = 0 } = world.faults;
    const copies = random() < loss ? 0 : random() < duplicate ? 2 : 1;
    for (let i = 0; i < copies; i++)
      world.flying.push({ name, frame, at: world.now + 10 + (random() < reorder ? 40 * random() : 0) });
  };
  world.restart = (name, settings) =>
    (world[name] = linkEnd(name, settings, toward(name === 'a' ? 'b' : 'a'), world.now));
  world.run = (ms) => {
    for (const end = world.now + ms; world.now < end;) {
      world.now += 5;
      const due = world.flying.filter(({ at }) => at <= world.now);
      world.flying = world.flying.filter(({ at }) => at > world.now);
      for (const { name, frame } of due) world[name].take(frame, world.now);
      for (const { link } of [world.a, world.b]) if (link.wakeAt <= world.now) link.tick(world.now);
    }
    return world;
  };
  world.restart('a', aSettings);
  world.restart('b', bSettings);
  return world;
}
