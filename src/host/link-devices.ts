/** The devices that links name, and the way out by each, whichever the host's routes prefer. */
import type { KernelRoute } from '../datapath/link/host-network.js';
import { sameAddress } from '../path/endpoint.js';
import { covers } from '../wire/address.js';
import { type Link, readLinks } from './kernel/links.js';
import { withSocket } from './kernel/netlink.js';
import { hasRouteBy } from './kernel/routes.js';
import { SOCKET_MARK } from './marks.js';
import { networksOn } from './plan/uplinks.js';
import { isEquivalentSource, routeTo } from './source-address.js';

export class LinkDevices {
  private devices: readonly Link[] | undefined;

  /** To be called when the kernel announces a change. Between two calls, the devices are read once at most. */
  forget(): void {
    this.devices = undefined;
  }

  named(name: string): Link | undefined {
    return this.all.find((device) => device.name === name);
  }

  /** Whether the address is on a network that other devices are attached to, and this one is not. */
  isOthersNeighbour(address: Uint8Array, name: string): boolean {
    const attached = this.all.filter((device) => networksOn(device).some((each) => covers(each, address)));
    return attached.length > 0 && attached.every((device) => device.name !== name);
  }

  /** Without `from`, the source is one of the device's own, and `inUse` while that suits. Throws if there is no way. */
  routeBy(name: string, remote: Uint8Array, from?: Uint8Array, inUse?: Uint8Array): KernelRoute {
    const device = this.named(name);
    if (device === undefined) throw new Error('the device is missing');
    if (!device.up) throw new Error('the device is down');
    if (!device.hasCarrier) throw new Error('the device has no carrier');
    const own = device.addresses.flatMap(({ address }) =>
      address.length === remote.length ? [address] : [],
    );
    if (own.length === 0) throw new Error(`the device has no IPv${remote.length === 4 ? 4 : 6} address`);
    if (from) return lookUp(device, remote, from);

    // The kernel may choose another device's address; and a rule for one source may be all that leads to a route.
    let failure: unknown;
    for (const source of [undefined, ...own]) {
      try {
        const route = lookUp(device, remote, source);
        if (!own.some((each) => sameAddress(each, route.local))) continue;
        const keeps = inUse && !sameAddress(inUse, route.local) && isEquivalentSource(inUse, route.local);
        return keeps ? lookUp(device, remote, inUse) : route;
      } catch (error) {
        failure = error;
      }
    }
    throw failure;
  }

  private get all(): readonly Link[] {
    return (this.devices ??= withSocket(readLinks));
  }
}

/** With no route by a socket's device, IPv4 takes any address for a neighbour's. That is right only where there is no ARP. */
function lookUp(device: Link, remote: Uint8Array, from: Uint8Array | undefined): KernelRoute {
  const route = routeTo(remote, from, device.name);
  const isRouted =
    remote.length === 16 ||
    device.isPointToPoint ||
    hasRouteBy(device.index, route.local, remote, SOCKET_MARK);
  if (!isRouted) throw new Error('the device needs a default route, of any metric');
  return route;
}
