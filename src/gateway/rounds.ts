/**
 * Once a second, the gateway books its peers' bytes and looks for their problems. Most of a hub's peers are idle, so a
 * *round* visits only those that have done something since the last or have a problem, and a few others in turn.
 */
import type { Bookkeeper } from '../billing/bookkeeper.js';
import type { Peer } from '../datapath/peer/peer.js';
import type { PacketWorker } from '../datapath/worker.js';
import type { Finding } from '../health/finding.js';
import type { Steps } from '../slices.js';
import { type Bytes, NO_BYTES, type PeerCounters, combine } from '../stats/peer-counters.js';
import { PeerWatches, linkProblems } from './peer-watches.js';

/** These visits find what only time has changed. A gateway with no more peers visits them all in every round. */
const IDLE_PEERS_PER_ROUND = 50;

export class Rounds {
  private readonly watches: PeerWatches;
  private count = 0;
  private visited: readonly Peer[] = [];
  /** Those to visit in the next round, whatever they do. */
  private readonly watched = new Set<Peer>();
  private cursor = 0;
  private day: string | undefined;

  constructor(private readonly worker: PacketWorker) {
    this.watches = new PeerWatches(worker);
  }

  /** Returns the bytes that have newly been carried. With several workers, `sums` are the counters of them all. */
  *visit(books: Bookkeeper | undefined, sums?: ReadonlyMap<string, PeerCounters>): Steps<Bytes> {
    const { worker, watches } = this;
    books?.followChanges();
    // A new day renews quotas, and another worker's peers change unseen.
    const isForAll = books?.calendar.day !== this.day || sums !== undefined;
    this.day = books?.calendar.day;
    this.visited = this.choose(isForAll);
    this.count++;
    let carried = NO_BYTES;
    for (const peer of this.visited) {
      const counters = sums ? sums.get(peer.config.name) : peer.counters;
      if (counters === undefined || !worker.peers.has(peer)) continue; // a reload has come in between
      books?.review(peer, counters);
      carried = combine(carried, watches.tick(peer, counters, this.count));
      if (watches.isCountingDrops(peer)) this.watched.add(peer);
      yield;
    }
    books?.saveIfDue();
    return carried;
  }

  /** What is wrong with the peers and their quotas. */
  *findings(books: Bookkeeper | undefined): Steps<Finding[]> {
    const { worker, watches } = this;
    const [ofLinks, ofTraffic, ofQuotas]: Finding[][] = [[], [], []];
    for (const peer of this.visited) {
      if (!worker.peers.has(peer)) continue;
      const found = [
        linkProblems(peer, worker.config, worker.io.readClock()),
        watches.trafficProblems(peer),
        books?.problemsOf(peer) ?? [],
      ];
      [ofLinks, ofTraffic, ofQuotas].forEach((list, i) => list.push(...found[i]));
      if (found.some(({ length }) => length > 0)) this.watched.add(peer);
      yield;
    }
    const ofKeys = worker.inbound.problems(worker.io.readClock());
    return ofLinks.concat(ofKeys, ofTraffic, books?.storeProblems() ?? [], ofQuotas);
  }

  /** In the order of the configuration. */
  private choose(isForAll: boolean): readonly Peer[] {
    const { all } = this.worker.peers;
    const due = new Set([...this.worker.takeActivePeers(), ...this.watched]);
    this.watched.clear();
    if (isForAll || all.length <= IDLE_PEERS_PER_ROUND) return all;
    for (let i = 0; i < IDLE_PEERS_PER_ROUND; i++)
      due.add(all[(this.cursor = (this.cursor + 1) % all.length)]);
    return [...due].sort((a, b) => a.usage.peer - b.usage.peer);
  }
}
