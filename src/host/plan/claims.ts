/**
 * The prefixes that the gateway claims for the tunnel, and the routing table that each belongs in.
 *
 * A route in the main table loses to any longer one there, and would catch our own outer packets. So most claims go
 * in tables of our own, which rules.ts puts before the main one:
 *
 *     sealed    Nothing gets past these. They are also in the main table, for `ip route` and routing daemons to see.
 *     inner     They cover something that must be reached outside: an endpoint, a router, a name server, `outside`.
 *     outer     Default routes, and encrypted prefixes round an endpoint's fixed address. Answers get past too.
 *
 * An unencrypted prefix that is none of these, and lies within none, is in the main table alone.
 */
import { hasEndpointNames, linksOf } from '../../config/config.js';
import type { Finding } from '../../health/finding.js';
import { HOST_PROBLEMS } from '../../health/host.js';
import { type Steps, flatMapEach, mapEach } from '../../slices.js';
import {
  type IpVersion,
  type Prefix,
  formatPrefix,
  hostPrefix,
  isHost,
  networkOf,
  versionOf,
} from '../../wire/address.js';
import { MAIN_TABLE, PROTOCOLS, type Route } from '../kernel/routes.js';
import type { Situation } from './situation.js';
import { PrefixIndex, everything, isDefault } from './prefixes.js';
import { type Uplinks, commonRoutes, isTrusted } from './uplinks.js';

export interface Claim {
  readonly prefix: Prefix;
  readonly table: 'main' | 'sealed' | 'inner' | 'outer';
  /** Undefined for what follows from the peers' prefixes: the device's subnets, and the other IP version. */
  readonly peer?: string;
  /** Whether the tunnel takes it. If not, it is only blocked. */
  readonly carried: boolean;
  readonly encrypted: boolean;
  /** Whether the kill switch covers it. */
  readonly guarded: boolean;
  readonly source?: Uint8Array;
}

export interface Claims {
  readonly all: readonly Claim[];
  /** Guarded prefixes that are left to another route for now. They still may not leave by an uplink. */
  readonly yielded: readonly Prefix[];
  readonly problems: readonly Finding[];
}

type Unplaced = Omit<Claim, 'table'> & { readonly isTransport?: boolean };

export function* claimsOf(situation: Situation, uplinks: Uplinks): Steps<Claims> {
  const { config, running, peers } = situation;
  if (!config.interface.routes) return { all: [], yielded: [], problems: [] };
  const sources = new Map(peers.map(({ name, local }) => [name, local]));
  const listed = yield* flatMapEach(config.peers, ({ name, mode, allowedIps, encrypt }) =>
    allowedIps.map((prefix) => ({
      prefix,
      peer: name,
      carried: true,
      encrypted: encrypt,
      guarded: encrypt && config.interface.killSwitch,
      isTransport: mode === 'transport',
      source: mode === 'transport' ? sources.get(name) : undefined,
    })),
  );
  const endpoints = peers.map(({ address }) => hostPrefix(address));
  const rivals = rivalsOf(listed, endpoints, situation, uplinks);
  yield;
  const kept = listed.filter((claim) => !rivals.has(claim));
  const hasYieldedDefault = [...rivals.keys()].some(({ prefix }) => isDefault(prefix));
  const claims = [
    ...kept,
    ...subnetsWithin(kept, situation),
    ...(hasYieldedDefault ? [] : otherVersion(kept)),
  ];

  return {
    all: (yield* place(claims, endpoints, situation, uplinks)).filter(({ guarded }) => running || guarded),
    // Another VPN's full tunnel needs the uplink for its own packets.
    yielded: [...rivals.keys()].flatMap(({ prefix, guarded }) =>
      guarded && !isDefault(prefix) ? [prefix] : [],
    ),
    problems: [...rivals].flatMap(([{ peer = '', prefix }, { device = '', protocol }]) =>
      // A LAN with that very prefix is a problem of its own.
      protocol === PROTOCOLS.kernel && !uplinks.tunnels.includes(device)
        ? []
        : [HOST_PROBLEMS.routeTaken(peer, formatPrefix(prefix), device)],
    ),
  };
}

/** For each claim that must wait, the route that had its prefix first. One by an uplink does not count. */
function rivalsOf(
  claims: readonly Unplaced[],
  endpoints: readonly Prefix[],
  { config, host }: Situation,
  uplinks: Uplinks,
): Map<Unplaced, Route> {
  const common = commonRoutes(host, uplinks).filter(({ type }) => type === 'unicast');
  const routes = common.filter((route) => isTrusted(route, uplinks));
  const others = new PrefixIndex(routes);
  const held = new PrefixIndex(host.own.routes.filter(({ device }) => device === config.interface.name));
  // The route to an endpoint stays in use whatever we claim, since our own packets take it.
  const leadingToPeers = new Set(endpoints.flatMap((endpoint) => others.containing(endpoint)));

  // A VPN's full tunnel lies over an uplink's default route. One that is a standby, or the only way out, does not.
  const fullTunnel = (version: IpVersion): Route | undefined => {
    const isWide = ({ prefix }: Route): boolean => isDefault(prefix) && versionOf(prefix.address) === version;
    const beneath = common.filter((route) => isWide(route) && !isTrusted(route, uplinks));
    const isOver = ({ table, prefix, metric }: Route): boolean =>
      table !== MAIN_TABLE ||
      beneath.every((each) => prefix.length > each.prefix.length || metric <= each.metric);
    return routes.find((route) => isWide(route) && beneath.length > 0 && isOver(route));
  };
  const rivalOf = ({ prefix }: Unplaced): Route | undefined =>
    isDefault(prefix)
      ? fullTunnel(versionOf(prefix.address))
      : others.at(prefix).find((route) => !leadingToPeers.has(route));
  return new Map(
    claims.flatMap((claim) => {
      const rival = !claim.isTransport && rivalOf(claim);
      return rival && held.at(claim.prefix).length === 0 ? [[claim, rival] as const] : [];
    }),
  );
}

/** The device's own subnets, where they lie within a claim: each has its own source, and outranks a wider LAN. */
function subnetsWithin(claims: readonly Unplaced[], { config }: Situation): Unplaced[] {
  const index = new PrefixIndex(claims);
  return config.interface.addresses.flatMap((own) => {
    const prefix = networkOf(own);
    const around = isHost(own) || index.at(prefix).length > 0 ? [] : index.around(prefix);
    const [encrypted, guarded] = [around.some((each) => each.encrypted), around.some((each) => each.guarded)];
    const source = versionOf(own.address) === 4 ? own.address : undefined;
    return around.length > 0 ? [{ prefix, carried: true, encrypted, guarded, source }] : [];
  });
}

/** A guarded default route of one IP version covers the other too. */
function otherVersion(claims: readonly Unplaced[]): Unplaced[] {
  const isWhole = (version: IpVersion): boolean => {
    const wide = claims.filter(
      ({ prefix, guarded }) => guarded && isDefault(prefix) && versionOf(prefix.address) === version,
    );
    return wide.some(({ prefix }) => prefix.length === 0) || wide.length === 2;
  };
  if (isWhole(4) === isWhole(6)) return [];
  return [{ prefix: everything(isWhole(4) ? 6 : 4), carried: false, encrypted: true, guarded: true }];
}

function* place(
  claims: readonly Unplaced[],
  endpoints: readonly Prefix[],
  { config, host }: Situation,
  uplinks: Uplinks,
): Steps<Claim[]> {
  const index = new PrefixIndex(claims);
  const covering = (prefixes: readonly Prefix[]): Set<Unplaced> =>
    new Set(prefixes.flatMap((prefix) => index.containing(prefix)));
  const { outside } = config.interface;
  const hasEndpoint = covering(endpoints);
  yield;
  // Anyone on the link can forge an answer from DNS, or a packet's source, so those earn a prefix no more openings.
  const hasFixedEndpoint = covering(
    config.peers
      .flatMap(linksOf)
      .flatMap(({ endpoint }) => (endpoint?.address ? [hostPrefix(endpoint.address)] : [])),
  );
  const hasOutside = covering(outside);
  const hasNeighbour = covering([...uplinks.routers, ...host.nameServers.upstream].map(hostPrefix));
  const outsideIndex = new PrefixIndex(outside.map((prefix) => ({ prefix })));
  const hasNames = hasEndpointNames(config);

  const tableOf = (claim: Unplaced): Claim['table'] => {
    const { prefix, encrypted } = claim;
    if (isDefault(prefix) || (encrypted && hasFixedEndpoint.has(claim))) return 'outer';
    if (hasEndpoint.has(claim) || hasOutside.has(claim) || outsideIndex.around(prefix).length > 0)
      return 'inner';
    if (hasNeighbour.has(claim) && (encrypted || hasNames)) return 'inner';
    return encrypted ? 'sealed' : 'main';
  };
  const placed = yield* mapEach(claims, (claim) => ({ table: tableOf(claim), ...claim }));
  const inOwnTables = new PrefixIndex(placed.filter(({ table }) => table !== 'main'));
  return placed.map((claim) =>
    claim.table === 'main' && inOwnTables.around(claim.prefix).length > 0
      ? { ...claim, table: 'sealed' }
      : claim,
  );
}
