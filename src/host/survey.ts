/** Reads the host's network configuration, which needs no privileges. */
import { existsSync } from 'node:fs';
import type { Config } from '../config/config.js';
import { memoized } from '../memoized.js';
import type { IpVersion } from '../wire/address.js';
import { type Link, readLinks } from './kernel/links.js';
import { Netlink, ROUTE } from './kernel/netlink.js';
import { MAIN_TABLE, PROTOCOLS, type Route, readRoutes } from './kernel/routes.js';
import { type PortRange, type Rule, readRules } from './kernel/rules.js';
import { isOwnTable, isSignedBy, tablesOf } from './marks.js';
import { type NameServers, readNameServers, readText } from './name-servers.js';
import { PrefixIndex, isDefault } from './plan/prefixes.js';
import { readServerPorts } from './ports.js';

/** Of the host's routes by a router that lie within the tunnel's prefixes, this many are heeded. */
export const MAX_ROUTES = 4096;
const LOCAL_TABLE = 255;

export interface Survey {
  /** Each `rpFilter` is the one in effect. */
  readonly devices: readonly Link[];
  /** Others' default routes, and their routes within the tunnel's prefixes. */
  readonly routes: readonly Route[];
  readonly hasTooManyRoutes: boolean;
  /** Others' rules. */
  readonly rules: readonly Rule[];
  /** What the host holds for this gateway. */
  readonly own: { readonly routes: readonly Route[]; readonly rules: readonly Rule[] };
  /** The IP versions that the kernel has. */
  readonly versions: readonly IpVersion[];
  /** Whether the gateway's device has IPv6, or would have. */
  readonly ipv6: boolean;
  readonly nameServers: NameServers;
  /** The ports from which this host's servers answer, and its clients do not send. */
  readonly serverPorts: readonly PortRange[];
}

/** A number under /proc/sys/net; undefined if there is none, or a hardened service may not see it. */
export function setting(path: string): number | undefined {
  const text = readText(`/proc/sys/net/${path}`);
  return text === undefined ? undefined : Number(text);
}

const prefixesOf = memoized((config?: Config) => {
  const prefixes = (config?.interface.routes ? config.peers : []).flatMap(({ allowedIps }) => allowedIps);
  return {
    claimed: new PrefixIndex(prefixes.map((prefix) => ({ prefix }))),
    claimsAll: prefixes.some(isDefault),
  };
});

/** Returns a test of whether a route can bear on the gateway of this device. */
export function routeFilter(name: string, config: Config | undefined): (route: Route) => boolean {
  const tables = tablesOf(name);
  const { claimed, claimsAll } = prefixesOf(config);
  return ({ table, prefix, protocol }) =>
    isOwnTable(tables, table) ||
    protocol === PROTOCOLS.ipcomp ||
    (table !== LOCAL_TABLE && (isDefault(prefix) || claimsAll || claimed.containing(prefix).length > 0));
}

/** With no configuration, it looks only for what a gateway with this device has left. */
export async function surveyHost(name: string, config?: Config): Promise<Survey> {
  const socket = new Netlink(ROUTE);
  try {
    const everywhere = setting('ipv4/conf/all/rp_filter') ?? 0;
    const devices = readLinks(socket).map((link) => ({
      ...link,
      rpFilter: Math.max(link.rpFilter, everywhere),
    }));
    const names = new Map(devices.map((device) => [device.index, device.name]));
    const [tables, matters] = [tablesOf(name), routeFilter(name, config)];
    const [routes, ownRoutes]: Route[][] = [[], []];
    let byRouters = 0;
    await readRoutes(
      socket,
      (index) => names.get(index),
      (route) => {
        const { table, device, protocol, router, prefix } = route;
        if (
          isOwnTable(tables, table) ||
          (table === MAIN_TABLE && device === name && protocol === PROTOCOLS.ipcomp)
        )
          // A hub has three routes for each prefix, and they share the configuration's copy of it.
          ownRoutes.push(Object.assign(route, prefixesOf(config).claimed.at(prefix).at(0)));
        else if (
          device !== name &&
          matters(route) &&
          (!router || isDefault(prefix) || ++byRouters <= MAX_ROUTES)
        )
          routes.push(route);
      },
    );
    const rules = readRules(socket);
    const disabled = setting(`ipv6/conf/${name}/disable_ipv6`) ?? setting('ipv6/conf/default/disable_ipv6');
    const hasIpv6 = existsSync('/proc/net/if_inet6');
    return {
      devices,
      routes,
      hasTooManyRoutes: byRouters > MAX_ROUTES,
      rules: rules.filter(({ mark }) => !isSignedBy(tables, mark)),
      own: { routes: ownRoutes, rules: rules.filter(({ mark }) => isSignedBy(tables, mark)) },
      versions: hasIpv6 ? [4, 6] : [4],
      ipv6: hasIpv6 && !disabled,
      nameServers: readNameServers(config?.interface.dns),
      serverPorts: readServerPorts(),
    };
  } finally {
    socket.close();
  }
}
