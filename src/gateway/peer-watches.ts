/** Watches every peer: sends the knocks that each watch asks for, and words what it finds. */
import { isDeepStrictEqual } from 'node:util';
import type { GivenAs, PeerConfig } from '../config/config.js';
import { formatEndpoint } from '../config/describe.js';
import { formatSetting } from '../config/flags.js';
import type { PeerPipeline } from '../datapath/peer-pipeline.js';
import type { Finding } from '../health/finding.js';
import { type Growth, PeerWatch } from '../health/peer-watch.js';
import { type Facts, explainSymptom } from '../health/peers.js';
import { formatCodec } from '../monitor/words.js';
import type { Expectation } from '../path/first-contact.js';
import type { Report } from '../stats/counters.js';
import type { PeerCounters } from '../stats/peer-counters.js';
import { formatAddress } from '../wire/address.js';
import { knock } from './knock.js';

/** Hosts send ICMP errors at about one a second. */
const REFUSAL_MS = 2500;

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

/** PPP and an encrypted session report a silent peer themselves. */
function expectationOf(config: PeerConfig): Expectation | undefined {
  if (config.endpoint === undefined || config.ppp || config.encrypt) return undefined;
  if (config.key) return 'key';
  if (config.history !== 'off') return 'history';
  return config.keepaliveSeconds > 0 ? 'keepalive' : undefined;
}

export class PeerWatches {
  /** A watch reads how its counters grow, so it lasts exactly as long as they do. */
  private readonly entries = new WeakMap<PeerCounters, { watch: PeerWatch; config: PeerConfig }>();

  /** To be called once a second, with the first worker's peers. Returns the bytes that each has newly carried. */
  tick(peers: readonly PeerPipeline[], device: string, report: Report, now: number): Map<string, Growth> {
    const carried = new Map<string, Growth>();
    for (const peer of peers) {
      const { config, path } = peer;
      const counters = report.peers.get(config.name);
      if (counters === undefined) continue; // a reload came in between
      const watch = this.watchOf(peer);
      const refusedAt =
        path.route && report.refusals.size > 0 && report.refusals.get(formatAddress(path.route.remote));
      const refused = Math.abs(now - (refusedAt || 0)) < REFUSAL_MS;
      const { bytes, ownBytes, knocks } = watch.tick(
        counters,
        path.liveness,
        refused,
        config.mode === 'transport',
      );
      const heard = counters.rx.wireBytes > 0 || counters.rx.verdicts.some(Boolean);
      knocks.push(...watch.firstContact.tick(expectationOf(config), heard, refused));
      for (const kind of knocks) watch.knocked(knock(device, config, kind, () => watch.answer(kind)));
      if (bytes.some(Boolean)) carried.set(config.name, { bytes, ownBytes });
    }
    return carried;
  }

  findings(peers: readonly PeerPipeline[], givenAs: GivenAs): Finding[] {
    return peers.flatMap((peer) => {
      const { config, path, channel } = peer;
      // A channel that knows what is wrong says it better than its counters do.
      const problem = channel.status?.().problem;
      if (problem) return [{ ...problem, peer: config.name }];
      const watch = this.watchOf(peer);
      return watch
        .symptoms(path.liveness, config)
        .map((symptom) =>
          explainSymptom(symptom, factsOf(config, watch, path.liveness.silence.refused, givenAs)),
        );
    });
  }

  private watchOf({ counters, config }: PeerPipeline): PeerWatch {
    const entry = this.entries.get(counters) ?? { watch: new PeerWatch(), config };
    if (entry.config !== config && !isDeepStrictEqual(entry.config, config)) entry.watch.reconfigured();
    this.entries.set(counters, Object.assign(entry, { config }));
    return entry.watch;
  }
}
