/** Runs the roaming exchange on the main thread, and joins it to the lanes and the resolver. */
import type { Config } from '../config/config.js';
import { Courier } from '../datapath/courier.js';
import type { WorkerPool } from '../datapath/worker-pool.js';
import { MAX_MESSAGE_BYTES } from '../session/roaming/messages.js';
import type { Endpoint } from '../path/endpoint.js';
import { type KeyProblem, Roaming } from '../session/roaming/exchange.js';
import type { PeerTable } from '../datapath/peer-table.js';
import type { Logger } from './log.js';
import type { PathResolver } from '../host/path-resolver.js';

/** Rerouting looks at every peer, so the moves that come within this long share one look. */
const REROUTE_MS = 50;

export class RoamingService {
  private readonly roaming: Roaming;
  private config: Config | undefined;
  private rerouting: NodeJS.Timeout | undefined;
  /** Whether a move since the last look was to or from an address that is routed into the tunnel. */
  private routesStale = false;
  private stopped = false;

  constructor(
    private readonly lanes: WorkerPool,
    private readonly resolver: PathResolver,
    log: Logger,
    private readonly reroute: (moved: boolean) => void,
  ) {
    const courier = new Courier(lanes.first);
    this.roaming = new Roaming({
      placeOf: (name) => this.peers.named(name)?.path,
      peerAt: (place) => this.peers.keyedAt(place)?.policy.name,
      move: (name, to) => this.move(name, to),
      send: (message, to) => courier.send(message, to),
      trafficOf: (name) => {
        const tallies = this.peers.named(name)?.tallies;
        return { sent: tallies?.tx.wireBytes ?? 0, heard: tallies?.rx.wireBytes ?? 0 };
      },
      log: (level, fields, message) => log[level](fields, message),
    });
  }

  /** To be called when the lanes have new settings, and about once a second. */
  tick(): void {
    this.work((now) => this.roaming.tick(now));
  }

  /** Deferred, since a lane must not be given a path in the middle of a batch. */
  take(message: Uint8Array, from: Endpoint): void {
    queueMicrotask(() => this.work((now) => this.roaming.take(message, from, now)));
  }

  /** To be called before the lanes stop. */
  stop(): void {
    this.work(() => this.roaming.leave());
    this.stopped = true;
    clearTimeout(this.rerouting);
  }

  problems(): KeyProblem[] {
    return this.roaming.problems();
  }

  private get peers(): PeerTable {
    return this.lanes.first.inbound.peers;
  }

  /** The keys in force are always those of the first lane, whose table of peers is the one consulted. */
  private work(job: (now: number) => void): void {
    if (this.stopped) return;
    const lane = this.lanes.first;
    lane.work(() => {
      if (this.config !== lane.config) {
        this.config = lane.config;
        const keyed = lane.config.peers.flatMap(({ name, key, endpoint, keepaliveSeconds }) =>
          key ? [{ name, key, called: endpoint !== undefined, keepaliveMs: 1000 * keepaliveSeconds }] : [],
        );
        this.roaming.configure(keyed, lane.now);
      }
      job(lane.now);
    });
  }

  private move(name: string, to: Endpoint | undefined): void {
    const peer = this.peers.named(name);
    if (peer === undefined) return;
    const before = peer.path;
    void this.lanes.all('follow', new Map([[name, this.resolver.place(name, to)]]));
    this.routesStale ||= [before, peer.path].some((path) => path && this.peers.routes(path.remote));
    this.rerouting ??= setTimeout(() => {
      this.reroute(this.routesStale);
      [this.rerouting, this.routesStale] = [undefined, false];
    }, REROUTE_MS).unref();

    if (to === undefined) return;
    // Its HELLO, our CHALLENGE and its PROOF crossed while it was a stranger.
    const { counters } = this.lanes.first;
    counters.countOverhead(peer.tallies.rx, 2 * (peer.overheadBytes + MAX_MESSAGE_BYTES));
    counters.countOverhead(peer.tallies.tx, peer.overheadBytes + MAX_MESSAGE_BYTES);
  }
}
