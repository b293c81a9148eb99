/**
 * The routes. A table of ours holds up to three for a prefix, of which the first that exists counts:
 *
 *     throw          an exception, which the host's own routes deal with
 *     the device     the kernel removes this one when the device goes down, or goes with the process
 *     unreachable    the kill switch
 *
 * Exceptions are listed one by one. So a route that appears in the main table takes nothing out of the tunnel
 * until the gateway has seen that it may, and nothing at all while no gateway runs.
 */
import { formatSetting } from '../../config/flags.js';
import type { Finding } from '../../health/finding.js';
import { HOST_PROBLEMS } from '../../health/host.js';
import { type Steps, flatMapEach } from '../../slices.js';
import { type Prefix, contains, formatPrefix, hostPrefix, isHost, versionOf } from '../../wire/address.js';
import { MAIN_TABLE, PROTOCOLS, type Route, formatRoute } from '../kernel/routes.js';
import { tablesOf } from '../marks.js';
import type { Claim } from './claims.js';
import { PrefixIndex, everything } from './prefixes.js';
import type { Situation } from './situation.js';
import {
  LINK_LOCAL,
  MULTICAST_AND_BROADCAST,
  type Uplinks,
  commonRoutes,
  isPrivate,
  isTrusted,
} from './uplinks.js';

const METRICS = { throw: 1, unicast: 2, unreachable: 3 };
/** In the main table, just ahead of the kernel's own routes for IPv6. */
const MAIN_METRICS = { 4: 0, 6: 255 };

/** Network managers flush the routes that they do not know, except the kernel's. */
function ownRoute(table: number, type: keyof typeof METRICS, prefix: Prefix): Route {
  return { table, type, prefix, metric: METRICS[type], protocol: PROTOCOLS.kernel };
}

/** Those of the networks that lie within a guarded prefix, and are not one themselves. */
export function guardedAmong(networks: readonly Prefix[], claims: readonly Claim[]): Prefix[] {
  return networks.filter((network) => {
    const holders = claims.filter(({ guarded, prefix }) => guarded && contains(prefix, network));
    return holders.length > 0 && holders.every(({ prefix }) => prefix.length < network.length);
  });
}

/** What an uplink may reach directly, though not for DNS. */
export function neighbourhoodOf({ networks }: Uplinks): Prefix[] {
  return [...networks.filter(isPrivate), ...LINK_LOCAL];
}

export function* planRoutes(
  situation: Situation,
  claims: readonly Claim[],
  uplinks: Uplinks,
): Steps<{ routes: Route[]; problems: Finding[] }> {
  const { config, host, running } = situation;
  const { name: device } = config.interface;
  const tables = tablesOf(device);
  const isUp = running && host.devices.some(({ name, up }) => name === device && up);

  const routesOf = ({ prefix, table, peer, carried, guarded, source }: Claim): Route[] => {
    const version = versionOf(prefix.address);
    const isLive = carried && isUp && (version === 4 || host.ipv6);
    const routes: Route[] = [];
    if (guarded && table !== 'main') routes.push(ownRoute(tables[table], 'unreachable', prefix));
    if (isLive && table !== 'main')
      routes.push(Object.assign(ownRoute(tables[table], 'unicast', prefix), { device, source }));
    if (isLive && peer !== undefined && (table === 'main' || table === 'sealed')) {
      const [metric, protocol] = [MAIN_METRICS[version], PROTOCOLS.ipcomp];
      routes.push({ table: MAIN_TABLE, type: 'unicast', prefix, metric, protocol, device });
    }
    return routes;
  };

  const index = new PrefixIndex(claims);
  const { exceptions, ignored } = exceptionsTo(index, situation, uplinks);
  const throws = yield* flatMapEach(exceptions, (prefix) =>
    index.at(prefix).length > 0
      ? []
      : index
          .around(prefix)
          .flatMap(({ table }) => (table === 'main' ? [] : [ownRoute(tables[table], 'throw', prefix)])),
  );
  return {
    routes: [
      ...throws,
      ...(yield* flatMapEach(claims, routesOf)),
      ...deadEnds(
        tables.dns,
        claims,
        uplinks.devices.filter((name) => host.devices.some((each) => each.name === name)),
      ),
    ],
    problems: ignored
      .slice(0, 1)
      .map((route) =>
        HOST_PROBLEMS.routeIgnored(
          formatRoute(route),
          formatPrefix(route.prefix),
          ignored.length - 1,
          formatSetting.bind(null, config.givenAs),
        ),
      ),
  };
}

/** The prefixes that stay outside a shorter claim, and the uplinks' routes that are refused that. */
function exceptionsTo(
  claims: PrefixIndex<Claim>,
  { config, host, peers }: Situation,
  uplinks: Uplinks,
): { exceptions: Prefix[]; ignored: Route[] } {
  const isEncrypted = (prefix: Prefix): boolean => claims.around(prefix).some(({ encrypted }) => encrypted);
  const neighbourhood = neighbourhoodOf(uplinks);
  // An unencrypted tunnel leaves an endpoint outside, so that the peer's ARP and fragments pass rp_filter.
  const endpoints = peers.map(({ address }) => hostPrefix(address));
  const exceptions = [
    ...MULTICAST_AND_BROADCAST,
    ...neighbourhood,
    ...endpoints.filter((each) => !isEncrypted(each)),
  ];
  const ignored: Route[] = [];

  const needsNoRoute = new PrefixIndex(
    [...neighbourhood, ...config.interface.outside].map((prefix) => ({ prefix })),
  );
  // DHCP and administrators add host routes to these, which are there for our own packets.
  const ours = [...endpoints, ...host.nameServers.upstream.map(hostPrefix)];
  for (const route of commonRoutes(host, uplinks)) {
    const { prefix, type } = route;
    if (type === 'throw' || type === 'local') continue;
    if (isTrusted(route, uplinks) || !isEncrypted(prefix)) exceptions.push(prefix);
    else if (route.router && needsNoRoute.containing(prefix).length === 0)
      if (!(isHost(prefix) && ours.some((each) => contains(prefix, each)))) ignored.push(route);
  }
  return { exceptions, ignored };
}

/**
 * When an IPv4 socket is bound to a device and its route is refused, the kernel sends on that device all the same.
 * systemd-resolved binds its sockets so. These routes accept such a query, and keep it within this host.
 */
function deadEnds(table: number, claims: readonly Claim[], devices: readonly string[]): Route[] {
  if (!claims.some(({ guarded, prefix }) => guarded && versionOf(prefix.address) === 4)) return [];
  const prefix = everything(4);
  return devices.map((device, i) => ({
    table,
    type: 'local',
    prefix,
    device,
    metric: i + 1,
    protocol: PROTOCOLS.kernel,
  }));
}
