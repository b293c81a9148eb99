import type { PeerConfig } from '../../config/config.js';
import type { Route } from '../../path/path.js';
import type { Check } from '../../path/tunnel-check.js';
import type { IpVersion } from '../../wire/address.js';

export type KernelRoute = Pick<Route, 'local' | 'mtu'>;

/** What links need of the host, to find their peers. host/ has the real thing, and simulations supply their own. */
export interface HostNetwork {
  /** `family` is 0 for both IP versions. */
  lookUpName(host: string, family: IpVersion | 0, done: (result: Uint8Array[] | Error) => void): void;
  /** The route from that address; or else from the best one, keeping `inUse` if it still suits. Throws if there is none. */
  findRoute(remote: Uint8Array, from: Uint8Array | undefined, inUse: Uint8Array | undefined): KernelRoute;
  /** Gives the peer a socket on a new port, in place of its last. Returns the port; or 0, for `listen_port`. */
  openPort(peer: string, version: IpVersion): number;
  /** Has the host send a check through the tunnel. */
  sendCheck(peer: PeerConfig, kind: Check, answered: () => void): void;
}
