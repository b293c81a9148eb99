/**
 * The addresses, routes and rules that bring packets to the TUN device.
 *
 * Most prefixes are ordinary routes. One that covers a peer's endpoint, such as a default route or that of
 * transport mode, would catch our own outer packets. It goes in a table of its own, which rules hide from
 * our sockets by their mark. For each prefix length there, a rule first lets longer routes of the main
 * table win, so the outcome is still the longest match.
 *
 * A prefix that covers a name server goes there too, so that a look-up can bypass it while the tunnel is down.
 *
 * An endpoint itself stays outside the tunnel. But anyone on the link can forge an answer from DNS, or the source
 * address of a peer's packet. So an address that was learned in either way stays inside an encrypted peer's prefix.
 */
import {
  type IpVersion,
  type Prefix,
  covers,
  formatAddress,
  formatPrefix,
  hostPrefix,
  isHost,
  versionOf,
} from '../wire/address.js';
import { IPCOMP, IPV4, IPV6, TCP, UDP } from '../wire/protocol.js';
import { SOCKET_MARK, markTest, tableOf } from './marks.js';

const FIRST_RULE_PRIORITY = 10108;
/** Just before the rules of a default route and its halves. */
const BEFORE_DEFAULT_PRIORITY = FIRST_RULE_PRIORITY + 2 * (128 - 1) - 1;
const MAX_OUTSIDE_RULES = 32;
/** DNS over UDP, TCP and TLS. */
export const DNS_SERVICES = [
  [UDP, 53],
  [TCP, 53],
  [TCP, 853],
];
/** Network managers flush the rules that they do not know, except those of this protocol. */
const RULE_PROTOCOL = 'protocol kernel';

/** Where a peer is now. */
export interface PeerAddress {
  readonly address: Uint8Array;
  /** Whether the configuration gives this very address. */
  readonly isConfigured: boolean;
  /** Where we send to it from. There is no address while there is no route, and the port is 0 for `carrier: ip`. */
  readonly local: Uint8Array | undefined;
  readonly localPort: number;
}

export interface DesiredRouting {
  readonly mtu: number;
  readonly addresses: readonly Prefix[];
  /** `source` is for sockets that do not choose their own. */
  readonly routes: readonly {
    readonly prefix: Prefix;
    readonly source?: Uint8Array;
    readonly encrypted: boolean;
  }[];
  readonly peers: readonly PeerAddress[];
  /** The name servers that endpoints depend on. They stay reachable while a default route's tunnel is down. */
  readonly resolvers: readonly Uint8Array[];
  /** Our outer addresses at which strict reverse-path filtering is to let routers' ICMP errors in. */
  readonly filtered: readonly Uint8Array[];
  /** The addresses from which this host answers outside a full tunnel. */
  readonly uplinkAddresses: readonly Uint8Array[];
  /** Whether this host's DNS queries are to stay outside the tunnel, whichever server they are for. */
  readonly dnsOutside: boolean;
}

/** The commands for one address, route or rule. */
export interface Step {
  /** Creates the object, or replaces an earlier form of it. */
  readonly set: string;
  /** Creates the object, and fails if it exists. */
  readonly add: string;
  readonly remove: string;
}

/** Whether the prefix is a default route, or half of one. */
export function isDefault({ length }: Prefix): boolean {
  return length <= 1;
}

/** Whether the prefix goes in our own table. The halves of a default route do before any name is resolved. */
export function needsOwnTable(prefix: Prefix, endpoints: readonly Uint8Array[]): boolean {
  return isDefault(prefix) || endpoints.some((each) => covers(prefix, each));
}

function addressesOf(peers: readonly PeerAddress[]): Uint8Array[] {
  return peers.map(({ address }) => address);
}

/** Returns the steps in order, keyed by their `set` command. */
export function plan(name: string, wanted: DesiredRouting, version: IpVersion): Map<string, Step> {
  const steps = new Map<string, Step>();
  const step = (object: string, verb: string, what: string, details = ''): void => {
    const set = `${object} ${verb} ${what}${details}`;
    steps.set(set, { set, add: set.replace(' replace ', ' add '), remove: `${object} del ${what}` });
  };
  const rule = (priority: number, what: string): void =>
    step('rule', 'add', `priority ${priority} ${what} ${RULE_PROTOCOL}`);
  const table = tableOf(name);
  const [unlessOurs, anyMark] = [`not ${markTest(table, SOCKET_MARK)}`, markTest(table, 0, 0)];
  const ours = (address: Uint8Array): boolean => versionOf(address) === version;
  const peers = wanted.peers.filter(({ address }) => ours(address));
  const routes = wanted.routes.filter(({ prefix }) => ours(prefix.address));
  const isEncrypted = (address: Uint8Array): boolean =>
    routes.some(({ prefix, encrypted }) => encrypted && covers(prefix, address));
  const staysInside = (peer: PeerAddress): boolean => !peer.isConfigured && isEncrypted(peer.address);
  const endpoints = addressesOf(peers);
  const configured = addressesOf(peers.filter(({ isConfigured }) => isConfigured));

  for (const address of wanted.addresses.filter(({ address }) => ours(address))) {
    step('address', 'replace', `${formatPrefix(address)} dev ${name}${version === 6 ? ' nodad' : ''}`);
  }
  const resolvers = wanted.resolvers.filter(ours);
  const hidden = routes.filter(({ prefix }) => needsOwnTable(prefix, [...endpoints, ...resolvers]));
  const outside = [...resolvers, ...addressesOf(peers.filter((peer) => !staysInside(peer)))];
  for (const endpoint of outside) {
    // Unless it is asked for by name, the endpoint itself stays outside the tunnel, for ARP and rp_filter.
    const covering = hidden.filter(
      ({ prefix }) =>
        covers(prefix, endpoint) && needsOwnTable(prefix, isEncrypted(endpoint) ? configured : endpoints),
    );
    if (covering.length > 0 && !covering.some(({ prefix }) => isHost(prefix))) {
      step('route', 'replace', `throw ${formatPrefix(hostPrefix(endpoint))} table ${table}`);
    }
  }
  for (const route of routes) {
    const what = `${formatPrefix(route.prefix)} dev ${name}`;
    const source = route.source && ` src ${formatAddress(route.source)}`;
    if (hidden.includes(route)) step('route', 'replace', `${what} table ${table}`, source);
    // Prepended, so that a route which was there before is back in force once ours is gone.
    else step('route', 'prepend', version === 6 ? `${what} metric 255` : what);
  }
  for (const { length } of hidden.map(({ prefix }) => prefix)) {
    const priority = FIRST_RULE_PRIORITY + 2 * (128 - length);
    const shorter = length > 0 ? ` suppress_prefixlength ${length - 1}` : '';
    rule(priority, `${unlessOurs} table main suppress_prefixlength ${length}`);
    rule(priority + 1, `${unlessOurs} table ${table}${shorter}`);
  }
  if (hidden.some(({ prefix }) => !isHost(prefix))) {
    // rp_filter looks up the route back to a router, which must not be the tunnel. The rule comes
    // after those of transport mode.
    for (const local of wanted.filtered.filter(ours))
      rule(
        FIRST_RULE_PRIORITY + 2 * (128 - 31),
        `from ${formatAddress(local)} ${anyMark} ipproto 1 table main`,
      );
  }
  // rp_filter looks up the route back to the peer, with no mark. Where the peer's address stays inside, these rules
  // pick out our own packets in another way. They do not go by the peer's port, which other traffic may use too.
  for (const { address, local, localPort } of peers.filter(staysInside)) {
    if (local === undefined) continue;
    const selectors = localPort
      ? [`ipproto ${UDP} sport ${localPort}`]
      : [IPCOMP, IPV4, IPV6].map((protocol) => `to ${formatAddress(address)} ipproto ${protocol}`);
    for (const each of selectors)
      rule(FIRST_RULE_PRIORITY - 1, `from ${formatAddress(local)} ${anyMark} ${each} table main`);
  }
  if (hidden.some(({ prefix }) => isDefault(prefix))) {
    // Rules, and not only the throw routes, since another gateway's full tunnel may come after ours.
    for (const endpoint of outside.slice(0, MAX_OUTSIDE_RULES))
      rule(BEFORE_DEFAULT_PRIORITY, `to ${formatAddress(endpoint)} ${anyMark} table main`);
    // With no inner address, the host's own connections through the tunnel would have these sources too.
    if (wanted.addresses.some(({ address }) => ours(address)))
      for (const local of wanted.uplinkAddresses.filter(ours))
        rule(BEFORE_DEFAULT_PRIORITY, `from ${formatAddress(local)} ${markTest(table, 0)} table main`);
  }
  if (wanted.dnsOutside && hidden.length > 0)
    for (const [protocol, port] of DNS_SERVICES)
      rule(FIRST_RULE_PRIORITY - 1, `${anyMark} iif lo ipproto ${protocol} dport ${port} table main`);
  return steps;
}

/**
 * A device that loses its last IPv4 address loses its routes, and packets would then leave outside the tunnel. So
 * while its addresses change, it holds one of the new ones as a /32 as well, which is in no subnet of the others.
 */
export function spareAddresses(name: string, { addresses }: DesiredRouting, version: IpVersion): Step[] {
  const ipv4 = addresses.filter(({ address }) => versionOf(address) === 4);
  if (version !== 4 || ipv4.length === 0 || ipv4.some(isHost)) return [];
  const what = `${formatPrefix(hostPrefix(ipv4[0].address))} dev ${name}`;
  return [{ set: `address replace ${what}`, add: `address add ${what}`, remove: `address del ${what}` }];
}
