import type { Config } from '../config/config.js';
import type { TunWriter } from '../io/tun.js';
import type { PacketStore } from '../queue/store.js';
import type { Endpoint } from '../path/endpoint.js';
import type { Log } from '../channel/channel.js';
import type { LevelController } from './level-controller.js';
import type { Inbound } from './inbound.js';
import type { Counters } from '../stats/counters.js';
import type { Compressor } from '../channel/compressor.js';
import type { Peer } from './peer-table.js';
import type { Verdict } from '../stats/verdict.js';
import type { Packet } from '../wire/packet.js';
import type { TimerQueue } from './timer-queue.js';
import type { Drops } from './drop-recorder.js';
import type { Sender } from './batch-sender.js';

/** What a lane tells the gateway. The arguments are plain data, since they may come from a worker. */
export interface LaneEvents {
  log: Log;
  /** A UDP peer was heard from another port. */
  roamed(peer: string, port: number): void;
  /** A message of the roaming exchange came. */
  knocked?(message: Uint8Array, from: Endpoint): void;
  pathSuspect(remote: Uint8Array): void;
  /** A PPP link's state, and so perhaps its MTU, has changed. */
  linkChanged(): void;
  /** The lane cannot go on. */
  failed(message: string): void;
}

/** What the parts of one lane share. */
export interface LaneContext {
  config: Config;
  readonly events: LaneEvents;
  readonly counters: Counters;
  readonly drops: Drops;
  readonly sender: Sender;
  readonly writer: TunWriter;
  /** It also holds the table of peers. */
  readonly inbound: Inbound;
  readonly outbound: Compressor;
  readonly alarm: TimerQueue;
  readonly governor: LevelController;
  readonly store: PacketStore;
  readonly departures: { drop(peer: Peer, inner: Packet, reason: Verdict): void };
  /** When the work in hand began, on the channels' clock. */
  readonly now: number;
  /** The time on that clock, for what is not part of any work. */
  readClock(): number;
  /** Runs a job that is not part of one of the lane's batches, and sends what comes of it. */
  work(job: () => void): void;
}
