/** Watches every peer, and words what is wrong with it. It reads the peers, and decides nothing for them. */
import { isDeepStrictEqual } from 'node:util';
import type { Config, GivenAs, PeerConfig } from '../config/config.js';
import { formatEndpoint } from '../config/endpoint.js';
import { formatSetting } from '../config/flags.js';
import type { Link } from '../datapath/link/link.js';
import type { Peer } from '../datapath/peer/peer.js';
import type { PacketWorker } from '../datapath/worker.js';
import type { Finding } from '../health/finding.js';
import { newKeysDiffer } from '../health/keys.js';
import { bothLead, limitsIgnored, linkDown, linkLossy, linkUnknown } from '../health/links.js';
import { duplicateKey, mtuBlackHole, nameUnresolved } from '../health/path.js';
import { PeerWatch } from '../health/peer-watch.js';
import { type Facts, explainSymptom } from '../health/peers.js';
import { ipv6Prefixes } from '../host/checks.js';
import { formatCodec } from '../monitor/words.js';
import { formatRemote } from '../path/endpoint.js';
import { MIN_PATH_MTU } from '../path/mtu-search.js';
import { identifierOf } from '../session/encrypted/messages.js';
import type { Bytes, PeerCounters } from '../stats/peer-counters.js';
import { MINIMUM_MTU } from '../wire/ipv6.js';

export function factsOf(
  peer: PeerConfig,
  { cpi, recent }: PeerWatch,
  refused: boolean,
  givenAs: GivenAs,
): Facts {
  const { endpoint, send } = peer;
  return {
    peer,
    endpoint: endpoint ? formatEndpoint(endpoint) : '',
    sending: send ? formatCodec({ ...send, dictionary: send.dictionary?.hash ?? null }) : 'none',
    cpi,
    refused,
    recent,
    inFile: givenAs === 'file',
    set: (key, value) => formatSetting(givenAs, key, value),
  };
}

interface Entry {
  readonly watch: PeerWatch;
  config: PeerConfig;
  /** When it was last ticked. */
  second?: number;
}

export class PeerWatches {
  /** A watch reads how its counters grow, so it lasts exactly as long as they do. */
  private readonly entries = new WeakMap<PeerCounters, Entry>();

  constructor(private readonly worker: PacketWorker) {}

  /** A second in which the peer did nothing may be left out. Returns the bytes that it has newly carried. */
  tick(peer: Peer, counters: PeerCounters, second: number): Bytes {
    const entry = this.entryOf(peer);
    entry.watch.skip(second - 1 - (entry.second ?? second - 1));
    entry.second = second;
    return entry.watch.tick(counters, peer.path.liveness.state === 'down');
  }

  isCountingDrops(peer: Peer): boolean {
    return this.entryOf(peer).watch.isCountingDrops;
  }

  trafficProblems(peer: Peer): Finding[] {
    const { config, path, channel } = peer;
    // A channel that knows what is wrong says it better than its counters do.
    const problem = channel.status?.().problem;
    if (problem) return [{ ...problem, peer: config.name }];
    const { watch } = this.entryOf(peer);
    const facts = (): Facts =>
      factsOf(config, watch, path.liveness.tunnel.refused, this.worker.config.givenAs);
    return watch.symptoms(path.liveness, config).map((symptom) => explainSymptom(symptom, facts()));
  }

  private entryOf({ counters, config }: Peer): Entry {
    const entry = this.entries.get(counters) ?? { watch: new PeerWatch(), config };
    if (entry.config !== config && !isDeepStrictEqual(entry.config, config)) entry.watch.reconfigured();
    this.entries.set(counters, Object.assign(entry, { config }));
    return entry;
  }
}

export function linkProblems(peer: Peer, config: Config, now: number): Finding[] {
  const { name, links: own } = peer.config;
  const { all, limits, failover } = peer.links;
  const troubles = all.flatMap((link) => pathProblems(peer, link, config, now));
  const [newer, older] = peer.config.keys;
  const { newerKey } = limits.theirs;
  if (older && newerKey !== undefined && newerKey !== identifierOf(newer)) troubles.push(newKeysDiffer(name));
  if (limits.isIgnored && (failover ?? peer.config.only)) return [...troubles, limitsIgnored(name)];
  if (failover?.leads && limits.theirs.leads) troubles.push(bothLead(name));
  for (const link of failover ? all : []) {
    if (link.isDown) troubles.push(linkDown(name, link.config.name, link.obstacle));
    else if (link.heartbeat?.isLossy) troubles.push(linkLossy(name, link.config.name));
  }
  const unknown = own.filter((link) => !all.some(({ config }) => config.name === link.name));
  // The peer's list comes just after its handshake.
  if (peer.session.ready && limits.isSettled)
    troubles.push(...unknown.map((link) => linkUnknown(name, link.name)));
  return troubles;
}

function pathProblems(peer: Peer, { path, finder, prober }: Link, config: Config, now: number): Finding[] {
  const { route, liveness, conflict } = path;
  const [name, endpoint] = [peer.config.name, finder?.name];
  const isCutOff = liveness.state === 'down' || route === undefined;
  const rival = conflict.rivalAt(now);
  const size = liveness.tunnel.fault ? undefined : prober?.discovery.suspectSize(now);
  return [
    endpoint?.error && isCutOff ? nameUnresolved(name, endpoint.host, endpoint.error) : [],
    rival && route ? duplicateKey(name, formatRemote(route), rival) : [],
    size
      ? mtuBlackHole(name, size, formatSetting(config.givenAs, 'interface.mtu', safeMtu(peer, config, size)))
      : [],
  ].flat();
}

/** An `interface.mtu` that the host accepts, and that leaves the outer packets well under this size. */
function safeMtu({ path, session }: Peer, config: Config, size: number): number {
  const fitting = Math.min(MINIMUM_MTU, size - size / 8) - (path.mtu - session.writer.mtu);
  return Math.max(fitting, ipv6Prefixes(config).length > 0 ? MINIMUM_MTU : MIN_PATH_MTU) & ~3;
}
