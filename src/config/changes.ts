/** What a reload changes. A part that stays keeps its identity, so `===` tells everyone else that there is nothing to do. */
import { isDeepStrictEqual } from 'node:util';
import { type Steps, forEach, mapEach } from '../slices.js';
import type { Config } from './config.js';

/** Whether they agree in all but their lists of peers. */
export function haveSameSettings(a: Config, b: Config): boolean {
  return isDeepStrictEqual({ ...a, peers: [], removed: [] }, { ...b, peers: [], removed: [] });
}

/** Returns `wanted`, with the old object for each peer that is as it was; or `old` itself, if everything is. */
export function* keepUnchanged(old: Config, wanted: Config): Steps<Config> {
  const byName = new Map<string, Config['peers'][number]>();
  yield* forEach(old.peers, (peer) => byName.set(peer.name, peer));
  const peers = yield* mapEach(wanted.peers, (peer) => {
    const before = byName.get(peer.name);
    return before && isDeepStrictEqual(before, peer) ? before : peer;
  });
  const config = { ...wanted, peers };
  return isDeepStrictEqual(config, old) ? old : config;
}
