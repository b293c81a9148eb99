/** What finding a peer needs of the host. Simulations supply their own. */
import { lookup } from 'node:dns';
import { address } from '../config/values.js';
import type { IpVersion } from '../wire/address.js';
import { SOCKET_MARK } from './marks.js';
import { type KernelRoute, routeTo, stableRouteTo } from './source-address.js';

export interface HostNetwork {
  /** On a steady clock. */
  now(): number;
  /** `family` is 0 for both IP versions. */
  lookUpName(host: string, family: IpVersion | 0, done: (result: Uint8Array[] | Error) => void): void;
  /** The route from that address; or else from the best one, keeping `inUse` if it still suits. Throws if there is none. */
  findRoute(remote: Uint8Array, from: Uint8Array | undefined, inUse: Uint8Array | undefined): KernelRoute;
}

export const KERNEL_NETWORK: HostNetwork = {
  now: () => performance.now(),
  lookUpName: (host, family, done) =>
    lookup(host, { all: true, family }, (error, answers) =>
      done(error ?? answers.flatMap((each) => (each.address.includes('%') ? [] : [address(each.address)]))),
    ),
  findRoute: (remote, from, inUse) =>
    from ? routeTo(remote, SOCKET_MARK, from) : stableRouteTo(remote, SOCKET_MARK, inUse),
};
