/**
 * Choosing the outer source address. The peer knows us by it, so it should be the same from one moment to the
 * next and from one start to the next; the kernel's own choice is neither, on a multipath route or where an
 * interface has several addresses.
 */
import { readFileSync } from 'node:fs';
import { networkInterfaces } from 'node:os';
import type { KernelRoute } from '../datapath/link/host-network.js';
import { requireAddon } from '../native/addon.js';
import { sameAddress } from '../path/endpoint.js';
import { covers, formatAddress } from '../wire/address.js';
import { SOCKET_MARK } from './marks.js';

/** Each lookup has a source port of its own, and so may take any branch of a multipath route. */
const LOOKUPS_TO_DETECT_MULTIPATH = 64;
const LOOKUPS_TO_COVER_MULTIPATH = 256;

// Flags of an IPv6 address.
const TEMPORARY = 0x01;
const DEPRECATED = 0x20;

/** Without `from`, the kernel chooses the source. It throws if there is no route. */
export function routeTo(remote: Uint8Array, from?: Uint8Array, device = ''): KernelRoute {
  const local = Uint8Array.from(from ?? new Uint8Array(remote.length));
  return { local, mtu: requireAddon().lookUpRoute(remote, local, SOCKET_MARK, device) };
}

/** Returns the route, keeping the source `inUse` while that still suits it. Throws if there is no route. */
export function stableRouteTo(remote: Uint8Array, inUse: Uint8Array | undefined): KernelRoute {
  const lookUp = (): KernelRoute => routeTo(remote);
  if (inUse?.length === remote.length) {
    for (let i = 0; i < LOOKUPS_TO_COVER_MULTIPATH; i++) {
      const route = lookUp();
      if (sameAddress(route.local, inUse)) return route;
      if (i === 0 && isEquivalentSource(inUse, route.local)) return routeTo(remote, inUse);
    }
  }
  const routes = Array.from({ length: LOOKUPS_TO_DETECT_MULTIPATH }, lookUp);
  if (routes.some(({ local }) => !sameAddress(local, routes[0].local)))
    routes.push(...Array.from({ length: LOOKUPS_TO_COVER_MULTIPATH }, lookUp));
  return routes.reduce((lowest, route) => (Buffer.compare(route.local, lowest.local) < 0 ? route : lowest));
}

/** Whether `ours` is a permanent address of the interface that has `chosen`, with the same reach. */
export function isEquivalentSource(ours: Uint8Array, chosen: Uint8Array): boolean {
  const addresses = Object.values(networkInterfaces()).find((each) =>
    each?.some(({ address }) => address === formatAddress(chosen)),
  );
  const cidr = addresses?.find(({ address }) => address === formatAddress(ours))?.cidr;
  if (!cidr) return false;
  const sameSubnet = covers({ address: ours, length: Number(cidr.split('/')[1]) }, chosen);
  if (ours.length === 4) return sameSubnet;
  const bothGlobal = [ours, chosen].every(([first]) => first >> 5 === 1);
  return (sameSubnet || bothGlobal) && (ipv6Flags(ours) & (TEMPORARY | DEPRECATED)) === 0;
}

function ipv6Flags(address: Uint8Array): number {
  const hex = Buffer.from(address).toString('hex');
  const lines = readFileSync('/proc/net/if_inet6', 'utf8').split('\n');
  return parseInt(lines.find((line) => line.startsWith(hex))?.split(/\s+/)[4] ?? '0', 16);
}
