// Two workers with history on a simulated link, for tests, the fuzzer and the long run.
import { WELL_KNOWN_ASSOCIATIONS, defaultThreshold } from '#gateway/channel/policy.js';
import { CoderPool } from '#gateway/codec/index.js';
import { SimulatedPair } from '#gateway/datapath/simulated-pair.js';
import { Packet } from '#gateway/wire/packet.js';
import { seeded } from './data.js';
import { watchDrops } from './drops.js';

const coders = new CoderPool();

export class Pair {
  /** By the side that sent them, or took them. */
  wire = [[], []];
  delivered = [[], []];
  drops = [[], []];
  /** Gives the delay of each copy of an outer packet that arrives. */
  fate = () => [this.delayMs];

  /** `a` and `b` are settings for one end alone. Carrier `udp` shows frames with no outer header. */
  constructor({ delayMs = 50, carrier = 'udp', mtu = 1500, seed = 1, a, b, ...settings } = {}) {
    const random = seeded(seed);
    this.delayMs = delayMs;
    this.settings = [a, b].map((own) => ({ history: 'full', carrier, ...settings, ...own }));
    this.simulation = new SimulatedPair(coders, {
      mtu,
      random: () => random() * 2 ** 32,
      delays: (from, { bytes }) => this.sent(from, bytes),
      delivered: (side, packet) => this.settled(side, 'delivered', packet),
    });
    this.start(0);
    this.start(1);
  }

  sent(from, bytes) {
    this.wire[from].push(Buffer.from(bytes));
    return this.fate(from, bytes);
  }

  settled(side, verdict, packet) {
    if (packet) this.delivered[side].push(Buffer.from(packet.bytes.subarray(packet.start, packet.end)));
    else this.drops[side].push(verdict);
  }

  /** Starts an end afresh, as after a kill. */
  start(side, changes) {
    const settings = Object.assign(this.settings[side], changes);
    const receive = [...WELL_KNOWN_ASSOCIATIONS, ...(settings.send ? [settings.send] : [])];
    const threshold = defaultThreshold(settings.send?.dictionary);
    watchDrops(this.simulation.startEnd(side, { receive, threshold, ...settings }), (reason, direction) => {
      if (direction === 'tx') this.refusal = reason;
      else this.settled(side, reason);
    });
  }

  /** Changes an end's settings, as a reload does. */
  reload(side, changes) {
    const worker = this.simulation.workers[side];
    const [{ config, path }] = worker.peers.all;
    worker.configure(
      { ...worker.config, peers: [{ ...config, ...changes }] },
      new Map([['peer', path.route]]),
      coders,
    );
    return this;
  }

  /** Stops an end in good order. */
  stop(side) {
    this.simulation.workers[side].stop();
  }

  /** Has a UDP payload arrive at one end, as if from the other. */
  arrive(side, bytes) {
    const { io, peers } = this.simulation.workers[side];
    io.arrive({ ...peers.all[0].path.route, kind: 'udp', bytes, trafficClass: 0 });
  }

  get now() {
    return this.simulation.now;
  }

  channel(side) {
    return this.simulation.workers[side].peers.all[0].channel;
  }

  status(side) {
    return this.channel(side).status().history;
  }

  /** Returns the reason, if the packet is dropped at once. With `more`, another follows, as from a queue. */
  send(side, bytes, more = false) {
    const packet = new Packet();
    if (!packet.parse(bytes, 0, bytes.length)) throw new Error('not an IP packet');
    const worker = this.simulation.workers[side];
    const [peer] = worker.peers.all;
    this.refusal = undefined;
    worker.run(() => {
      peer.forward(packet, more);
      worker.timers.update(peer);
    });
    return this.refusal;
  }

  wait(ms) {
    this.simulation.advance(this.now + ms);
    return this;
  }

  /** Sends each packet, `gapMs` apart, and lets the last arrive. */
  stream(side, packets, gapMs = 10) {
    for (const packet of packets) {
      this.send(side, packet);
      this.wait(gapMs);
    }
    return this.wait(this.delayMs);
  }

  forget() {
    for (const list of [...this.wire, ...this.delivered, ...this.drops]) list.length = 0;
    return this;
  }
}

/** A pair whose epoch has begun. */
export const settledPair = (options) => new Pair(options).wait(5000).forget();
