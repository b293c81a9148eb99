/** Which end has which addresses. Each keeps what it had under WireGuard, though a file tells only half of that. */
import {
  type Prefix,
  contains,
  covers,
  formatPrefix,
  hostPrefix,
  isHost,
  networkOf,
} from '../../../wire/address.js';
import { freeAddress } from '../plan.js';
import type { Report } from './sections.js';
import { type WgFile, type WgPeer, distinctPrefixes } from './settings.js';

/** What to assume of a client's subnet, by the bytes in an address, where its file gives none. */
const USUAL_LENGTHS: Record<number, number> = { 4: 24, 16: 64 };

export interface SiteAddresses {
  readonly addresses: readonly Prefix[];
  /** What else the hub routes to the site. */
  readonly networks: readonly Prefix[];
}

const isSameVersion = (a: Prefix, b: Prefix): boolean => a.address.length === b.address.length;

/** A hub can have one peer with an Endpoint too. It listens, routes no subnet of its own to it, and has the lower address. */
export function isClient({ peers, addresses, listenPort }: WgFile): boolean {
  if (peers.length !== 1 || peers[0].endpoint === undefined) return false;
  if (listenPort === undefined) return true;
  return peers[0].allowedIps.some(({ value: allowed }) =>
    addresses.some(
      (own) =>
        covers(allowed, own.address) ||
        (isHost(allowed) && isSameVersion(allowed, own) && Buffer.compare(allowed.address, own.address) < 0),
    ),
  );
}

/** What a hub routes to each peer. As in WireGuard, a prefix that two peers list belongs to the later. */
export function prefixesByPeer(
  peers: readonly WgPeer[],
  hub: readonly Prefix[],
  report: Report,
): Map<WgPeer, Prefix[]> {
  const taken = new Set(hub.map(({ address }) => formatPrefix(hostPrefix(address))));
  const kept = peers.toReversed().map((peer): [WgPeer, Prefix[]] => {
    const prefixes = peer.allowedIps.flatMap(({ line, value }) => {
      let prefix = networkOf(value);
      const hasHostBits = Buffer.compare(prefix.address, value.address) !== 0;
      if (hasHostBits && hub.some((own) => covers(prefix, own.address) && covers(own, value.address))) {
        prefix = hostPrefix(value.address);
        report.skip(
          line,
          'AllowedIPs: a prefix length that covers the hub too; the site gets its one address',
        );
      }
      if (!taken.has(formatPrefix(prefix))) return [prefix];
      report.skip(line, `AllowedIPs: ${formatPrefix(prefix)} belongs to the hub or to a later peer`);
      return [];
    });
    for (const prefix of prefixes) taken.add(formatPrefix(prefix));
    if (prefixes.length === 0) report.skip(peer.line, 'a peer with no AllowedIPs of its own gets no files');
    return [peer, distinctPrefixes(prefixes)];
  });
  return new Map(kept.reverse().filter(([, prefixes]) => prefixes.length > 0));
}

/** A site's own addresses are its first host in each of the hub's subnets, or failing that its first host. */
export function splitPrefixes(prefixes: readonly Prefix[], hub: readonly Prefix[]): SiteAddresses {
  const hosts = prefixes.filter(isHost);
  const own = new Map<Prefix, Prefix>();
  for (const subnet of hub) {
    const host = hosts.find((each) =>
      isHost(subnet) ? isSameVersion(subnet, each) : contains(subnet, each),
    );
    if (host && !own.has(host)) own.set(host, { ...host, length: subnet.length });
  }
  if (own.size === 0 && hosts.length > 0) own.set(hosts[0], hosts[0]);
  return { addresses: [...own.values()], networks: prefixes.filter((prefix) => !own.has(prefix)) };
}

/** A client's file does not give the hub's addresses. It is a host that the client routes, or its subnet's first. */
export function guessHubAddresses(
  client: readonly Prefix[],
  allowed: readonly Prefix[],
  given: Prefix | undefined,
): Prefix[] {
  const guesses = client.flatMap((own) => {
    const usual = { ...own, length: USUAL_LENGTHS[own.address.length] };
    const routed = allowed.find((each) => each.length >= usual.length - 8 && contains(each, own));
    const subnet = networkOf(
      [given, own, routed].find((each) => each && !isHost(each) && covers(each, own.address)) ?? usual,
    );
    const listed = allowed.find(
      (each) => isHost(each) && contains(subnet, each) && !covers(each, own.address),
    );
    const hosts = client.map(({ address }) => hostPrefix(address));
    return listed ? { ...listed, length: subnet.length } : (freeAddress(subnet, hosts) ?? []);
  });
  return distinctPrefixes(guesses);
}
