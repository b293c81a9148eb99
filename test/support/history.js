// Two channels with history on a simulated link, for tests, the fuzzer and the long run.
import { Simulation } from '../../dist/capture/simulation.js';
import { CoderPool } from '../../dist/codec/index.js';
import { HistoryChannel } from '../../dist/channel/history/channel.js';
import { WELL_KNOWN_ASSOCIATIONS, policyOf } from '../../dist/channel/policy.js';
import { StatelessChannel } from '../../dist/channel/stateless/tunnel-mode.js';
import { Verdict } from '../../dist/stats/verdict.js';
import { Packet } from '../../dist/wire/packet.js';
import { seeded } from './data.js';
import { bytesOf } from './packets.js';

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
    const address = Uint8Array.from(bytesOf('192.0.2.1'));
    const path = { remote: address, local: address, port: carrier === 'udp' ? 10108 : 0, mtu };
    const random = seeded(seed);
    this.nonce = () => random() * 2 ** 32;
    this.delayMs = delayMs;
    this.settings = [a, b].map((own) => ({ history: 'full', carrier, ...settings, ...own }));
    this.simulation = new Simulation(
      {
        sent: (from, bytes, wireBytes) => this.sent(from, bytes, wireBytes),
        settled: (side, verdict, packet) => this.settled(side, Verdict[verdict], packet),
      },
      coders,
      path,
    );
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
    const { history: mode, ...policy } = Object.assign(this.settings[side], changes);
    const receive = [...WELL_KNOWN_ASSOCIATIONS, ...(policy.send ? [policy.send] : [])];
    this.simulation.start(side, policyOf({ receive, ...policy }), (host) =>
      mode === 'off'
        ? new StatelessChannel(host, 0)
        : new HistoryChannel(host, { mode, keepaliveMs: 0, random: this.nonce }),
    );
  }

  get now() {
    return this.simulation.now;
  }

  channel(side) {
    return this.simulation.ends[side].channel;
  }

  status(side) {
    return this.channel(side).status().history;
  }

  send(side, bytes, more = false) {
    const packet = new Packet();
    if (!packet.parse(bytes, 0, bytes.length)) throw new Error('not an IP packet');
    return Verdict[this.simulation.send(side, packet, more)];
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

/** A pair whose session has begun. */
export const settledPair = (options) => new Pair(options).wait(5000).forget();
