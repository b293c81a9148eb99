import type { Compressor } from '../channel/compressor.js';
import type { Decompressor } from '../channel/decompressor.js';
import type { Config } from '../config/config.js';
import type { Log, LogLimiter } from '../health/log-limiter.js';
import type { WorkerIo } from '../io/worker-io.js';
import type { Endpoint } from '../path/endpoint.js';
import type { PacketStore } from '../queue/store.js';
import type { ReplyLimiter } from '../session/encrypted/reply-limiter.js';
import type { Counters } from '../stats/counters.js';
import type { LoopDetector } from '../transport/loop-detector.js';
import type { Packet } from '../wire/packet.js';
import type { BatchSender } from './batch-sender.js';
import type { DropRecorder } from './drop-recorder.js';
import type { LevelController } from './level-controller.js';
import type { LocalHosts } from './local-hosts.js';
import type { TimerQueue } from './timer-queue.js';
import type { UnprovenDatagrams } from './unproven-datagrams.js';

/** What a worker tells the gateway. The arguments are plain data, since they may come from another thread. */
export interface WorkerEvents {
  log: Log;
  /** A UDP peer was heard from another port. */
  portChanged(peer: string, port: number): void;
  /** An encrypted peer has shown where it is; or, with no endpoint, a keyed peer has lost its own to one. */
  peerMoved(peer: string, to: Endpoint | undefined): void;
  /** A message of the roaming exchange came, or an initiation with a key that no peer has. */
  roamingMessage(message: Uint8Array, from: Endpoint): void;
  /** An error suggests that the route to this address, or its MTU, has changed. */
  routeSuspect(remote: Uint8Array): void;
  /** A probe of the MTU was answered. Another worker may have sent it. */
  probeAnswered(peer: string, size: number): void;
  /** A peer's MTU, or a PPP link's state or address, may have changed. */
  linkChanged(): void;
  /** A peer has spent its quota, or enough of it that the count is to be stored. */
  quotaReached(): void;
  /** The worker cannot go on. */
  failed(message: string): void;
}

/** What the pipelines of one worker share. */
export interface WorkerContext {
  readonly config: Config;
  /** Only the first of several workers sends keepalives. */
  readonly isFirst: boolean;
  /** False where the link is known to carry its MTU, as in `analyze`. */
  readonly probesMtu: boolean;
  /** When the batch in hand began, on the steady clock. */
  readonly now: number;
  readonly io: WorkerIo;
  readonly events: WorkerEvents;
  readonly counters: Counters;
  readonly drops: DropRecorder;
  readonly warnings: LogLimiter;
  readonly replies: ReplyLimiter;
  readonly sender: BatchSender;
  readonly timers: TimerQueue;
  readonly compressor: Compressor;
  readonly decompressor: Decompressor;
  readonly levels: LevelController;
  readonly store: PacketStore;
  readonly loops: LoopDetector;
  readonly unproven: UnprovenDatagrams;
  readonly localHosts: LocalHosts;
  /** Finds the only peer that an inner packet may come from. */
  readonly peers: { behind(inner: Packet): unknown };
  /** Tells an inner packet's sender, by ICMP, that it was too big. */
  reportMtu(offender: Packet, mtu: number): void;
  /** Runs a job that is not part of a batch, and sends what comes of it. */
  run(job: () => void): void;
}
