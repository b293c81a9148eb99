import type { PeerConfig } from '../../config/config.js';
import type { Route } from '../../path/path.js';
import type { Check } from '../../path/tunnel-check.js';
import type { IpVersion } from '../../wire/address.js';

export type KernelRoute = Pick<Route, 'local' | 'mtu'>;

/** What links need of the host, to find their peers. host/ has the real thing, and simulations supply their own. */
export interface HostNetwork {
  /** `family` is 0 for both IP versions. */
  lookUpName(host: string, family: IpVersion | 0, done: (result: Uint8Array[] | Error) => void): void;
  /** The route from that address; or else from the best one, keeping `inUse` if it still suits. With a `device`,
   * it is one by that device. Throws if there is none, or if the device is missing, down or without an address. */
  findRoute(
    remote: Uint8Array,
    from: Uint8Array | undefined,
    inUse: Uint8Array | undefined,
    device?: string,
  ): KernelRoute;
  /**
   * Returns the port of a socket of the owner's own, which sends by that device; or 0 if there can be none. It is the
   * same as last time, unless `isFresh`, or the IP version or the device has changed.
   */
  portFor(owner: object, version: IpVersion, device: string | undefined, isFresh: boolean): number;
  closePort(owner: object): void;
  /** Has the host send a check through the tunnel. */
  sendCheck(peer: PeerConfig, kind: Check, answered: () => void): void;
}
