/**
 * Which of the host's devices are uplinks. An uplink's network is not trusted: it chooses our subnet, our routes and
 * our name servers. The rest lead to the LAN, to containers or into other tunnels, and are the administrator's own.
 */
import { type Config, linkDevicesOf } from '../../config/config.js';
import { addressWithLength } from '../../config/values.js';
import { sameAddress } from '../../path/endpoint.js';
import { type Prefix, contains, isHost, networkOf } from '../../wire/address.js';
import type { Link } from '../kernel/links.js';
import { MAIN_TABLE, PROTOCOLS, type Route } from '../kernel/routes.js';
import type { Survey } from '../survey.js';
import { isDefault } from './prefixes.js';

const MAX_UPLINK_ADDRESSES = 32;

const prefixes = (...texts: string[]): Prefix[] => texts.map(addressWithLength);
const PRIVATE = prefixes('10.0.0.0/8', '172.16.0.0/12', '192.168.0.0/16', 'fc00::/7');
export const LINK_LOCAL = prefixes('169.254.0.0/16', 'fe80::/10');
export const MULTICAST_AND_BROADCAST = prefixes('224.0.0.0/4', '255.255.255.255/32', 'ff00::/8');

export interface Uplinks {
  /** One that a link names may be missing. */
  readonly devices: readonly string[];
  /** This host's own addresses on them. */
  readonly addresses: readonly Uint8Array[];
  /** The networks that they are directly attached to. */
  readonly networks: readonly Prefix[];
  /** The routers of their default routes. */
  readonly routers: readonly Uint8Array[];
  /** Other VPNs' devices. One that is the host's only way out is an uplink instead. */
  readonly tunnels: readonly string[];
}

export function isPrivate(network: Prefix): boolean {
  return PRIVATE.some((range) => contains(range, network));
}

/** The host's devices, but for loopback and the gateway's own. */
export function otherDevices(own: string, { devices }: Survey): Link[] {
  return devices.filter(({ name }) => name !== 'lo' && name !== own);
}

export function networksOn({ addresses }: Link): Prefix[] {
  return addresses.flatMap((own) => (isHost(own) ? [] : [networkOf(own)]));
}

/**
 * An uplink has a default route, an address from DHCP, or one of the `outer` addresses from which we reach peers.
 * It stays one when it loses those, since its network can take them away; `known` names the uplinks so far.
 * A link's device is always one, even before it appears.
 */
export function uplinksOf(
  config: Config,
  host: Survey,
  outer: readonly Uint8Array[],
  known: readonly string[],
): Uplinks {
  const own = config.interface.name;
  const others = otherDevices(own, host);
  const named = linkDevicesOf(config).filter((name) => name !== 'lo' && name !== own);
  const defaults = host.routes.filter(({ prefix, type }) => isDefault(prefix) && type === 'unicast');
  const leadsOut = ({ name }: Link): boolean => defaults.some(({ device }) => device === name);
  const isUplink = (device: Link): boolean =>
    leadsOut(device) ||
    device.isLeased ||
    known.includes(device.name) ||
    named.includes(device.name) ||
    device.addresses.some(({ address }) => outer.some((each) => sameAddress(each, address)));

  const hasOtherWayOut = others.some((device) => !device.isTunnel && isUplink(device));
  const tunnels = others.filter(
    (device) => device.isTunnel && !named.includes(device.name) && (hasOtherWayOut || !isUplink(device)),
  );
  const uplinks = others.filter((device) => !tunnels.includes(device) && isUplink(device));
  const devices = [...new Set([...uplinks.map(({ name }) => name), ...named])];
  return {
    devices,
    addresses: uplinks
      .flatMap(({ addresses }) => addresses.map(({ address }) => address))
      .slice(0, MAX_UPLINK_ADDRESSES),
    networks: uplinks.flatMap(networksOn),
    routers: defaults.flatMap(({ router, device = '' }) =>
      router && devices.includes(device) ? [router] : [],
    ),
    tunnels: tunnels.map(({ name }) => name),
  };
}

/** The routes that any packet may take: the main table's, and other VPNs' in tables that a rule sends every packet to. */
export function commonRoutes({ routes, rules }: Survey, { tunnels }: Uplinks): Route[] {
  const tables = rules.flatMap(({ action, target, from, iif, oif, mask, inverted }) =>
    action === 'lookup' && !(from ?? iif ?? oif) && (mask === 0 || inverted) ? [target] : [],
  );
  return routes.filter(
    ({ table, device = '' }) => table === MAIN_TABLE || (tunnels.includes(device) && tables.includes(table)),
  );
}

/** Whether a route is of the administrator's choosing, and not a network's. One that leads nowhere has no device. */
export function isTrusted({ device, router, protocol }: Route, uplinks: Uplinks): boolean {
  const isAdvertised = router !== undefined && (protocol === PROTOCOLS.dhcp || protocol === PROTOCOLS.ra);
  return device === undefined || !(isAdvertised || uplinks.devices.includes(device));
}
