/** Watches every peer: sends the knocks that each watch asks for, and words what it finds. */
import { isDeepStrictEqual } from 'node:util';
import type { Config, PeerConfig } from '../config/config.js';
import { REASONS } from '../channel/history/handshake.js';
import type { PeerPipeline } from '../datapath/peer-pipeline.js';
import { PeerWatch } from '../health/peer-watch.js';
import type { Finding } from '../monitor/problems.js';
import type { Bytes } from '../monitor/totals.js';
import type { Report } from '../stats/counters.js';
import { formatAddress } from '../wire/address.js';
import { knock } from './knock.js';
import { explain } from '../health/peers.js';

/** Hosts send ICMP errors at about one a second. */
const REFUSAL_MS = 2500;

interface Entry {
  readonly watch: PeerWatch;
  readonly peer: PeerConfig;
}

export class PeerWatches {
  private config: Config | undefined;
  private entries = new Map<string, Entry>();
  /** The counters gives a peer's counters back if the next reload restores it, so its watch is kept as long. */
  private former = this.entries;

  /** To be called once a second. Returns the bytes that each peer gained. */
  tick(config: Config, stations: readonly PeerPipeline[], report: Report, now: number): Map<string, Bytes> {
    if (config !== this.config) this.configure(config);
    const gains = new Map<string, Bytes>();
    for (const { peer, channel } of stations) {
      const { policy, path } = peer;
      const tallies = report.peers.get(policy.name);
      const watch = this.entries.get(policy.name)?.watch;
      if (tallies === undefined || watch === undefined) continue; // a reload came in between
      const { history } = channel.status();
      const refusedAt = path && report.refusals.size > 0 && report.refusals.get(formatAddress(path.remote));
      const { bytes, knocks } = watch.tick(tallies, {
        refused: Math.abs(now - (refusedAt || 0)) < REFUSAL_MS,
        transport: policy.mode === 'transport',
        acknowledges: history?.active === true,
        overdue: history?.reason === REASONS.silent,
      });
      for (const kind of knocks) watch.knocked(knock(policy, kind, () => watch.answer(kind)));
      if (bytes.some(Boolean)) gains.set(policy.name, bytes);
    }
    return gains;
  }

  findings(stations: readonly PeerPipeline[]): Finding[] {
    const { config } = this;
    return stations.flatMap(({ peer: { policy }, channel }) => {
      const entry = this.entries.get(policy.name);
      if (entry === undefined || config === undefined) return [];
      // A channel that knows what is wrong says it better than its counters do.
      const known = channel.status().troubles ?? [];
      const troubles =
        known.length > 0
          ? known
          : entry.watch.symptoms.map((symptom) => explain(symptom, entry.peer, entry.watch, config.givenAs));
      return troubles.map((trouble) => ({ ...trouble, peer: policy.name }));
    });
  }

  private configure(config: Config): void {
    const entries = config.peers.map((peer) => {
      const before = this.entries.get(peer.name) ?? this.former.get(peer.name);
      if (before && !isDeepStrictEqual(before.peer, peer)) before.watch.reconfigured();
      return [peer.name, { peer, watch: before?.watch ?? new PeerWatch() }] as const;
    });
    [this.config, this.former, this.entries] = [config, this.entries, new Map(entries)];
  }
}
