/**
 * The routing rules, which send each packet through our tables (see claims.ts) or past them. They enforce the kill
 * switch by themselves, since a firewall can be flushed. A packet that gets past goes on to the host's own rules.
 *
 * rp_filter looks up the route back to a packet's source, with the addresses and ports swapped and no mark. So what
 * must pass it is described here by its addresses and ports.
 */
import { type IpVersion, type Prefix, hostPrefix, isHost, versionOf } from '../../wire/address.js';
import { DNS_PORT } from '../../wire/dns.js';
import { ICMP, ICMPV6, IPCOMP, IPV4, IPV6, TCP, UDP } from '../../wire/protocol.js';
import { STRICT_FILTER } from '../kernel/links.js';
import type { PortRange, Rule, Selector } from '../kernel/rules.js';
import { MARK_MASK, SOCKET_MARK, signedMark, tablesOf } from '../marks.js';
import type { Claim } from './claims.js';
import { PrefixIndex } from './prefixes.js';
import { guardedAmong, neighbourhoodOf } from './routes.js';
import type { Situation } from './situation.js';
import { type Uplinks, isPrivate } from './uplinks.js';

/** In the order in which a packet meets them. Each has a priority of its own, which all gateways share. */
const STEPS = [
  'sealed',
  'own',
  'dhcp',
  'outside',
  'ownReversed',
  'boundDns',
  'dns',
  'neighbours',
  'routerErrors',
  'inner',
  'tcpAnswers',
  'udpAnswers',
  'icmpAnswers',
  'outer',
  'end',
] as const;
type Step = (typeof STEPS)[number];
export const FIRST_PRIORITY = 10090;
const priorityOf = (step: Step): number => FIRST_PRIORITY + STEPS.indexOf(step);

/** DNS, and DNS over TLS or QUIC. */
export const DNS_PORTS = [DNS_PORT, 853];
export const DHCP_PORTS = { client: 68, server: 67 };
const CLIENT_PORTS: PortRange = [1024, 65534];
/** A rule sees an ICMP message's type and code as its destination port. */
const ICMPV6_ECHO_REPLY = 129 << 8;
/** Beyond this many prefixes that cover an endpoint or a name server, the firewall alone stops bound sockets. */
const MAX_BOUND_PREFIXES = 16;

const only = (port: number): PortRange => [port, port];

/** The device of the gateway whose rules end with this one, if any do. */
export function ownerOf({ priority, action, iif }: Rule): string | undefined {
  return priority === priorityOf('end') && action === 'nop' ? iif : undefined;
}

/**
 * Whether the rules need conntrack beside them: to sort the packets from the uplinks' addresses that they let past,
 * or to join fragments, whose ports they cannot see.
 */
export function needsConntrack(rules: readonly Rule[]): boolean {
  const priorities = (['outer', 'routerErrors', 'ownReversed'] as const).map(priorityOf);
  return rules.some(({ priority }) => priorities.includes(priority));
}

export function planRules(
  situation: Situation,
  allClaims: readonly Claim[],
  uplinks: Uplinks,
  version: IpVersion,
): Rule[] {
  const { config, host } = situation;
  const tables = tablesOf(config.interface.name);
  const isOfVersion = ({ address }: Prefix): boolean => versionOf(address) === version;
  const claims = allClaims.filter(({ prefix, table }) => isOfVersion(prefix) && table !== 'main');
  if (claims.length === 0) return [];

  const rules: Rule[] = [];
  /** With no `mark`, a packet's mark does not matter. */
  const add = (
    step: Step,
    action: Rule['action'],
    target: number,
    selector: Selector = {},
    mark?: number,
  ): void => {
    const test = { mark: signedMark(tables, mark ?? 0), mask: mark === undefined ? 0 : MARK_MASK };
    rules.push({ version, priority: priorityOf(step), ...selector, ...test, action, target });
  };
  const pass = (step: Step, selector: Selector, mark?: number): void =>
    add(step, 'goto', priorityOf('end'), selector, mark);
  const sources = uplinks.addresses.map(hostPrefix).filter(isOfVersion);
  /** The firewall marks what comes from an uplink's address and yet belongs inside. */
  const passFromUplinks = (step: Step, selector: Selector): void =>
    sources.forEach((from) => pass(step, { from, ...selector }, 0));

  add('end', 'nop', 0, { iif: config.interface.name });
  const used = new Set(claims.map(({ table }) => table));
  if (used.has('inner') || used.has('outer')) {
    pass('own', {}, SOCKET_MARK);
    const dhcp = { sourcePorts: only(DHCP_PORTS.client), destinationPorts: only(DHCP_PORTS.server) };
    if (version === 4) pass('dhcp', { iif: 'lo', protocol: UDP, ...dhcp });
    for (const to of config.interface.outside.filter(isOfVersion))
      pass('outside', to.length > 0 ? { to } : {});
  }

  const { bound, unbound } = blockedForDns(claims, uplinks);
  for (const destinationPorts of DNS_PORTS.map(only)) {
    for (const to of unbound) add('dns', 'unreachable', 0, { to, destinationPorts });
    for (const selector of bound)
      if (version === 4) add('boundDns', 'lookup', tables.dns, { ...selector, destinationPorts });
      else add('boundDns', 'unreachable', 0, { ...selector, destinationPorts });
  }

  const filters = host.devices.flatMap(({ name, rpFilter }) =>
    uplinks.devices.includes(name) ? [rpFilter] : [],
  );
  if (version === 4 && filters.some(Boolean)) {
    const skippable = new PrefixIndex(claims.filter(({ table }) => table !== 'sealed'));
    const isEncrypted = (prefix: Prefix): boolean =>
      skippable.containing(prefix).some(({ encrypted }) => encrypted);
    // A loose filter needs only some route back, which the tunnel is. Before the start there is none.
    const isStrict = filters.includes(STRICT_FILTER);
    for (const selector of ownPackets(situation, sources, (to) => isStrict && isEncrypted(to)))
      pass('ownReversed', selector);
    // ARP has no ports.
    const neighbours = [
      ...uplinks.networks.filter((each) => !isPrivate(each)),
      ...uplinks.routers.map(hostPrefix),
    ];
    for (const to of neighbours.filter(isEncrypted)) passFromUplinks('neighbours', { to });
    // Routers near the endpoint send the errors that give the path MTU. An encrypted peer's own probes find it too.
    const narrow = claims.filter(({ table }) => table === 'inner');
    const isWide = ({ prefix }: Claim): boolean => !isHost(prefix);
    if (isStrict && narrow.some(isWide) && !narrow.some(({ encrypted }) => encrypted))
      passFromUplinks('routerErrors', { protocol: ICMP });
  }

  if (used.has('outer'))
    for (const [step, selector] of answers(host.serverPorts, version)) passFromUplinks(step, selector);

  // Last, so that no table is in force before the ways past it are.
  for (const table of ['sealed', 'inner', 'outer'] as const)
    if (used.has(table)) add(table, 'lookup', tables[table]);
  return rules;
}

/**
 * What is an answer, as far as a rule can tell. When IPv6 finds no route it picks an uplink's address and tries
 * again, so there a rule must not fit a program's own datagrams and pings.
 */
function answers(serverPorts: readonly PortRange[], version: IpVersion): [Step, Selector][] {
  const tcp = serverPorts.map((sourcePorts): [Step, Selector] => [
    'tcpAnswers',
    { protocol: TCP, sourcePorts },
  ]);
  if (version === 6)
    return [...tcp, ['icmpAnswers', { protocol: ICMPV6, destinationPorts: only(ICMPV6_ECHO_REPLY) }]];
  const udp = serverPorts.map((sourcePorts): [Step, Selector] => [
    'udpAnswers',
    { protocol: UDP, sourcePorts, destinationPorts: CLIENT_PORTS },
  ]);
  return [...tcp, ...udp, ['icmpAnswers', { protocol: ICMP }]];
}

/** Where DNS would get past a guarded prefix: by an exception for neighbours, or from a socket bound to an uplink. */
function blockedForDns(claims: readonly Claim[], uplinks: Uplinks): { unbound: Prefix[]; bound: Selector[] } {
  const neighbourhood = guardedAmong(neighbourhoodOf(uplinks), claims);
  // Every device has IPv6's link-local network, and a socket that uses it is bound to one.
  const unbound = neighbourhood.filter((prefix) => versionOf(prefix.address) === 4 || isPrivate(prefix));
  const withNameServers = claims.flatMap(({ prefix, guarded, table }) =>
    guarded && table !== 'sealed' ? [prefix] : [],
  );
  const bound = uplinks.devices.flatMap((oif) =>
    withNameServers.slice(0, MAX_BOUND_PREFIXES).map((to) => (to.length > 0 ? { oif, to } : { oif })),
  );
  return { unbound, bound };
}

/** The gateway's own packets, for where their destination stays inside. A peer's port is no guide: others may use it. */
function ownPackets(
  { peers, lookUpPort }: Situation,
  sources: readonly Prefix[],
  isInside: (to: Prefix) => boolean,
): Selector[] {
  const toPeers = peers.flatMap(({ address, local, localPort }): Selector[] => {
    if (local === undefined || !isInside(hostPrefix(address))) return [];
    const [from, to] = [local, address].map(hostPrefix);
    if (localPort > 0) return [{ from, protocol: UDP, sourcePorts: only(localPort) }];
    return [IPCOMP, IPV4, IPV6].map((protocol) => ({ from, to, protocol }));
  });
  return [
    ...toPeers,
    ...(lookUpPort ? sources.map((from) => ({ from, protocol: UDP, sourcePorts: only(lookUpPort) })) : []),
  ];
}
