/** Keeps a watchdog for each peer that has an `endpoint`, and does what those ask. It runs on the first worker's thread. */
import { isDeepStrictEqual } from 'node:util';
import type { EndpointConfig } from '../config/endpoint.js';
import { formatSetting } from '../config/flags.js';
import type { PeerPipeline } from '../datapath/peer-pipeline.js';
import type { RoamingDriver } from '../datapath/roaming-driver.js';
import type { PacketWorker } from '../datapath/worker.js';
import type { Finding } from '../health/finding.js';
import { duplicateKey, mtuBlackHole, nameUnresolved } from '../health/path.js';
import { ipv6Prefixes } from '../host/checks.js';
import type { PathResolver } from '../host/path-resolver.js';
import { formatRemote, sameAddress } from '../path/endpoint.js';
import { MIN_PATH_MTU } from '../path/mtu-search.js';
import type { Route } from '../path/path.js';
import { type Actions, Watchdog } from '../path/watchdog.js';
import { NO_PEER } from '../stats/counters.js';
import { type PeerCounters, newPeerCounters } from '../stats/peer-counters.js';
import { Verdict } from '../stats/verdict.js';
import type { IpVersion } from '../wire/address.js';
import { MINIMUM_MTU } from '../wire/ipv6.js';

export interface ReconnectorContext {
  readonly worker: PacketWorker;
  readonly resolver: PathResolver;
  readonly roaming: RoamingDriver;
  /** Gives the peer a socket on a new port, in place of its last. Returns the port; or 0, for `listen_port`. */
  readonly openPort: (peer: string, version: IpVersion) => number;
}

/** The counts whose growth the watchdog is told of. */
interface Counts {
  readonly sentBytes: number;
  readonly offered: number;
  readonly heard: number;
  readonly linkDown: number;
}

interface Entry {
  readonly watchdog: Watchdog;
  readonly endpoint: EndpointConfig;
  counts: Counts;
  route: Route | undefined;
}

const sumOf = (verdicts: Float64Array, end: number): number =>
  verdicts.subarray(0, end).reduce((a, b) => a + b, 0);

function countsOf({ tx, rx }: PeerCounters): Counts {
  return {
    sentBytes: tx.wireBytes,
    linkDown: tx.verdicts[Verdict.link_down],
    offered: tx.innerBytes + tx.verdicts[Verdict.unreachable] + tx.verdicts[Verdict.no_session],
    heard: rx.wireBytes + sumOf(rx.verdicts, Verdict.no_session), // a packet that we drop has still arrived
  };
}

export class Reconnector {
  private readonly entries = new WeakMap<PeerPipeline, Entry>();
  private strangerPackets = 0;

  constructor(private readonly context: ReconnectorContext) {}

  /** To be called once a second, with the counters of all the workers together. */
  tick(counters: ReadonlyMap<string, PeerCounters>): void {
    const { worker } = this.context;
    const now = worker.io.readClock();
    const strangerPackets = counters.get(NO_PEER)?.rx.verdicts[Verdict.unknown_source] ?? 0;
    const strangers = strangerPackets > this.strangerPackets;
    this.strangerPackets = strangerPackets;
    for (const peer of worker.peers.all) {
      const { config, path } = peer;
      const own = counters.get(config.name);
      if (config.endpoint === undefined || own === undefined) continue;
      const entry = this.entryOf(peer, config.endpoint, now);
      const [before, counts] = [entry.counts, countsOf(own)];
      const second = {
        sentBytes: counts.sentBytes - before.sentBytes,
        sentTraffic: counts.offered > before.offered,
        heard: counts.heard > before.heard,
        strangers,
        silent: path.liveness.silence.fault === 'peer_silent' || counts.linkDown > before.linkDown,
        roundTripMs: path.rtt.ms ?? 0,
      };
      entry.counts = counts;
      if (hasMoved(entry.route, path.route)) this.probe(peer);
      entry.watchdog.tick(second, now);
      entry.route = path.route;
    }
  }

  problems(): Finding[] {
    const { worker, resolver } = this.context;
    const now = worker.io.readClock();
    return worker.peers.all.flatMap((peer) => {
      const { config, path, prober } = peer;
      const name = resolver.names.of(config);
      const isCutOff = this.entries.get(peer)?.watchdog.lost || path.route === undefined;
      const rival = path.conflict.rivalAt(now);
      const size = path.liveness.silence.fault ? undefined : prober?.discovery.suspectSize(now);
      return [
        name?.error && isCutOff ? nameUnresolved(config.name, name.host, name.error) : [],
        rival && path.route ? duplicateKey(config.name, formatRemote(path.route), rival) : [],
        size
          ? mtuBlackHole(
              config.name,
              size,
              formatSetting(worker.config.givenAs, 'interface.mtu', this.safeMtu(peer, size)),
            )
          : [],
      ].flat();
    });
  }

  /** An `interface.mtu` that the host accepts, and that leaves the outer packets well under this size. */
  private safeMtu({ path, writer }: PeerPipeline, size: number): number {
    const hasIpv6 = ipv6Prefixes(this.context.worker.config).length > 0;
    return (
      Math.max(
        Math.min(MINIMUM_MTU, size - size / 8) - (path.mtu - writer.mtu),
        hasIpv6 ? MINIMUM_MTU : MIN_PATH_MTU,
      ) & ~3
    );
  }

  private entryOf(peer: PeerPipeline, endpoint: EndpointConfig, now: number): Entry {
    const { resolver, openPort } = this.context;
    const keyed = peer.config.key !== undefined;
    const known = this.entries.get(peer);
    if (
      known?.watchdog.keyed === keyed &&
      (known.endpoint === endpoint || isDeepStrictEqual(known.endpoint, endpoint))
    )
      return known;
    const { name } = peer.config;
    const actions: Actions = {
      probe: () => this.probe(peer),
      resolve: () => {
        const hostName = resolver.names.of(peer.config);
        if (hostName) resolver.names.request(hostName);
      },
      tryAnother: (step) => resolver.tryAnother(name, step, (version) => openPort(name, version)),
    };
    const watchdog = new Watchdog(keyed, actions, now);
    const entry = {
      watchdog,
      endpoint,
      counts: known?.counts ?? countsOf(newPeerCounters()),
      route: peer.path.route,
    };
    this.entries.set(peer, entry);
    return entry;
  }

  private probe(peer: PeerPipeline): void {
    const { worker, roaming } = this.context;
    if (peer.config.key && !peer.config.encrypt) return roaming.probe(peer.config.name);
    worker.run(() => {
      if (peer.session.probe) peer.session.probe(worker.now);
      else peer.path.liveness.sentAt = -Infinity; // so that a keepalive goes at once, if it sends any
      worker.timers.update(peer);
    });
  }
}

/** Whether we now reach the peer from or at another address, which it cannot know until we send. */
function hasMoved(before: Route | undefined, route: Route | undefined): boolean {
  if (!route?.mtu || route === before) return false;
  return !(before?.mtu && sameAddress(before.local, route.local) && sameAddress(before.remote, route.remote));
}
