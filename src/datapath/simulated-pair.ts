/** Two simulated gateways, each the other's only peer, and the link between them. */
import type { CoderPool } from '../codec/index.js';
import { type Config, DEFAULT_UDP_PORT, type PeerConfig } from '../config/config.js';
import { configOf } from '../config/defaults.js';
import type { MemoryWorld, OuterPacket } from '../io/memory.js';
import type { Packet } from '../wire/packet.js';
import { type SimulatedWorker, Simulation } from './simulation.js';

/** From the range for benchmarks (RFC 2544), so that no captured packet passes for one of the tunnel's own. */
const ADDRESSES = [Uint8Array.of(198, 19, 255, 1), Uint8Array.of(198, 19, 255, 2)];
/** Nothing that a simulation sends leaves the process. */
const KEY = new Uint8Array(32);
const EVERYTHING = [4, 16].map((size) => ({ address: new Uint8Array(size), length: 0 }));

/** The settings that make one side of a pair encrypt. Side 0 is the site, which calls; side 1 is its hub. */
export function encrypting(side: number): Partial<PeerConfig> {
  const endpoint = side === 0 ? { host: '', port: DEFAULT_UDP_PORT, address: ADDRESSES[1] } : undefined;
  return { carrier: 'udp', encrypt: true, key: KEY, keys: [KEY], endpoint };
}

export interface Link {
  readonly mtu: number;
  /** Returns the delay of each copy of the packet that arrives. */
  delays(from: number, packet: OuterPacket): readonly number[];
  delivered?(side: number, packet: Packet): void;
  random(): number;
  readonly timerLateMs?: () => number;
}

export class SimulatedPair extends Simulation {
  constructor(
    coders: CoderPool,
    private readonly link: Link,
  ) {
    super(coders, false);
  }

  /** What the two ends have sent since they started. */
  get wireBytes(): number {
    return this.workers.reduce((total, { peers }) => total + peers.all[0].counters.tx.wireBytes, 0);
  }

  /** Starts side 0 or 1. Its peer has the default settings, but for `settings`, and sends no keepalives. */
  startEnd(side: number, settings: Partial<PeerConfig>): SimulatedWorker {
    const { link } = this;
    const defaults = configOf({ interface: { clamp_mss: false }, peers: [{ name: 'peer' }] }, 'file');
    const config: Config = {
      ...defaults,
      peers: [{ ...defaults.peers[0], allowedIps: EVERYTHING, ...settings }],
    };
    const [local, remote] = [ADDRESSES[side], ADDRESSES[1 - side]];
    const route = { local, remote, port: config.interface.listenPort, mtu: link.mtu };
    const world: MemoryWorld = {
      random: () => link.random(),
      timerLateMs: link.timerLateMs,
      delivered: (packet) => link.delivered?.(side, packet),
      sent: (packet) => {
        for (const delayMs of link.delays(side, packet))
          this.after(delayMs, () =>
            this.workers[1 - side].io.arrive({ ...packet, remote: local, local: remote }),
          );
      },
    };
    return this.start(side, config, world, { routes: new Map([['peer', route]]) });
  }
}
