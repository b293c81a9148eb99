import type { Compressor } from '../channel/compressor.js';
import type { Decompressor } from '../channel/decompressor.js';
import type { Config, PeerConfig } from '../config/config.js';
import type { Log, LogLimiter } from '../health/log-limiter.js';
import type { WorkerIo } from '../io/worker-io.js';
import type { Activity } from '../path/activity.js';
import type { Endpoint } from '../path/endpoint.js';
import type { Route } from '../path/path.js';
import type { Bottlenecks } from '../path/bottleneck.js';
import type { PacketStore } from '../queue/store.js';
import type { Uplink } from '../queue/uplink.js';
import type { ReplyLimiter } from '../session/encrypted/reply-limiter.js';
import type { Counters } from '../stats/counters.js';
import type { LoopDetector } from '../transport/loop-detector.js';
import type { Packet } from '../wire/packet.js';
import type { BatchSender } from './batch-sender.js';
import type { DropRecorder } from './drop-recorder.js';
import type { LevelController } from './level-controller.js';
import type { HostNetwork } from './link/host-network.js';
import type { Names } from './link/names.js';
import type { Refusals } from './link/refusals.js';
import type { Stamp } from './link/testimony.js';
import type { LocalHosts } from './local-hosts.js';
import type { TimerQueue } from './timer-queue.js';
import type { UnprovenDatagrams } from './unproven-datagrams.js';

/** What a worker tells the gateway. The arguments are plain data, since they may come from another thread. */
export interface WorkerEvents {
  log: Log;
  /** `movesHost` says whether the host's routes and rules may have to follow, as they need not for an MTU or a port. */
  routeChanged(peer: string, route: Route | undefined, movesHost: boolean): void;
  /** A probe of the MTU was answered. Another worker may have sent it. */
  probeAnswered(peer: string, size: number): void;
  /** A peer's link is now dead, or is no longer. The other workers have to be told. */
  outageChanged(peer: string, isDead: boolean): void;
  /** A peer's MTU, or a PPP link's state or address, may have changed. */
  linkChanged(): void;
  /** A peer has spent its quota, or enough that the count is to be stored; or it has told us its limits and its date. */
  quotaNews(peer: string): void;
  /** The worker cannot go on. */
  failed(message: string): void;
}

/** What only the first worker does. The others' calls reach it as messages. */
export interface FirstWorker {
  takeActivity(peer: string, activity: Activity): void;
  /** Takes a message of the roaming exchange. */
  takeMessage(message: Uint8Array, from: Endpoint): void;
  followPort(peer: string, port: number): void;
  /** An error suggests that the route to this address, or its MTU, has changed. */
  suspectRoute(remote: Uint8Array): void;
  /** A packet to this address drew any other ICMP error. */
  noteRefusal(remote: Uint8Array): void;
}

/** What the peers of one worker share. */
export interface WorkerContext {
  readonly config: Config;
  /** Only the first of several workers sends keepalives and handshakes, judges liveness, and finds routes. */
  readonly isFirst: boolean;
  readonly first: FirstWorker;
  /** `link` is a place in the peer's list. */
  readonly coordinator: { routeChanged(peer: string, link: number, before: Route | undefined): void };
  /** Undefined in a worker that is told its routes: on another thread, or in `analyze`. */
  readonly host: { readonly network: HostNetwork; readonly names: Names } | undefined;
  readonly refusals: Refusals;
  /** The date to tell peers. */
  readonly calendar: { stampAt(now: number): Stamp } | undefined;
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
  /** Undefined without `interface.rate`. */
  readonly uplink: Uplink | undefined;
  readonly bottlenecks: Bottlenecks;
  readonly loops: LoopDetector;
  readonly unproven: UnprovenDatagrams;
  readonly localHosts: LocalHosts;
  /** Finds the only peer that an inner packet may come from. */
  readonly peers: {
    behind(inner: Packet): unknown;
    toward(inner: Packet): { readonly config: PeerConfig } | undefined;
  };
  /** Tells an inner packet's sender, by ICMP, that it was too big. */
  reportMtu(offender: Packet, mtu: number): void;
  /** Returns the ICMP error that refuses a packet, if one may be sent. It is valid until the next. */
  prohibit(offender: Packet): Packet | undefined;
  /** Runs a job that is not part of a batch, and sends what comes of it. */
  run(job: () => void): void;
}
