/** Checks a configuration against the host, for `check`, the log, /status and `probe`. */
import { type Config, type PeerConfig, linkDevicesOf, socketKindOf } from '../config/config.js';
import type { Finding } from '../health/finding.js';
import { HOST_PROBLEMS } from '../health/host.js';
import { type Prefix, contains, covers, formatAddress, formatPrefix, versionOf } from '../wire/address.js';
import { type Link, STRICT_FILTER } from './kernel/links.js';
import { MAIN_TABLE } from './kernel/routes.js';
import { networksOn, otherDevices } from './plan/uplinks.js';
import type { Survey } from './survey.js';

/** The kernel's fallback tunnels, which take packets from any sender, with their outer IP version. */
const CATCH_ALL_TUNNELS: Readonly<Record<string, 4 | 6>> = { tunl0: 4, sit0: 4, ip6tnl0: 6 };

export function checkHost(config: Config, host: Survey): Finding[] {
  return [ipv6Disabled, overlaps, reversePathFilter, linkDevices, kernelTunnels].flatMap((check) =>
    check(config, host),
  );
}

function devicesInUse(config: Config, host: Survey): Link[] {
  return otherDevices(config.interface.name, host).filter(({ up }) => up);
}

/** The networks that the host is on, each with the name of its device. */
export function networksOf(config: Config, host: Survey): { prefix: Prefix; name: string }[] {
  return devicesInUse(config, host).flatMap((device) =>
    networksOn(device).map((prefix) => ({ prefix, name: device.name })),
  );
}

/** The catch-all tunnels that also receive what a peer sends plain. */
export function catchAlls(config: Config, { devices }: Survey): Link[] {
  const peers = config.peers.filter((peer) => socketKindOf(peer) === 'raw' && peer.mode === 'tunnel');
  return devices
    .filter(({ name }) => Object.hasOwn(CATCH_ALL_TUNNELS, name))
    .filter(({ name }) => peers.some((peer) => mayUse(peer, CATCH_ALL_TUNNELS[name])));
}

function mayUse({ endpoint, key }: PeerConfig, version: 4 | 6): boolean {
  return endpoint?.address ? versionOf(endpoint.address) === version : Boolean(endpoint ?? key);
}

/** The IPv6 prefixes that the configuration puts on the device, as addresses or routes. */
export function ipv6Prefixes({ interface: device, peers }: Config): Prefix[] {
  const prefixes = [...device.addresses, ...peers.flatMap(({ allowedIps }) => allowedIps)];
  return prefixes.filter(({ address }) => versionOf(address) === 6);
}

function ipv6Disabled(config: Config, host: Survey): Finding[] {
  const unused = ipv6Prefixes(config);
  if (host.ipv6 || unused.length === 0) return [];
  const listed = unused.slice(0, 3).map(formatPrefix).join(', ') + (unused.length > 3 ? ' and more' : '');
  return [HOST_PROBLEMS.ipv6Disabled(listed)];
}

function overlaps(config: Config, host: Survey): Finding[] {
  if (!config.interface.routes) return [];
  const lans = networksOf(config, host);
  const routers = host.routes.flatMap(({ table, prefix, router, device }) =>
    table === MAIN_TABLE && prefix.length === 0 && router?.length === 4 ? [{ bytes: router, device }] : [],
  );
  const describe = ({ prefix, name }: (typeof lans)[number]): string =>
    `this host's own network ${formatPrefix(prefix)} on ${name}`;

  const overlapOf = (peer: PeerConfig, prefix: Prefix): Finding | undefined => {
    const inside = lans.filter((lan) => contains(prefix, lan.prefix) && lan.prefix.length > prefix.length);
    const router = routers.find(
      ({ bytes }) => covers(prefix, bytes) && !inside.some((lan) => covers(lan.prefix, bytes)),
    );
    const taken = lans.find((lan) => contains(lan.prefix, prefix));
    const parts = [
      taken && describe(taken),
      router && `this host's default gateway ${formatAddress(router.bytes)} on ${router.device}`,
    ].filter(Boolean);
    if (parts.length > 0) return HOST_PROBLEMS.overlap(peer.name, formatPrefix(prefix), parts.join(', and '));
    return inside[0] && HOST_PROBLEMS.lanInsidePrefix(peer.name, formatPrefix(prefix), describe(inside[0]));
  };

  return config.peers
    .filter(({ mode }) => mode === 'tunnel')
    .flatMap((peer) =>
      peer.allowedIps.flatMap((prefix) => (prefix.length > 1 && overlapOf(peer, prefix)) || []),
    );
}

/** The rules let a tunnel's packets past the filter. Transport mode's plain packets look like any others. */
function reversePathFilter(config: Config, host: Survey): Finding[] {
  const strict = devicesInUse(config, host).filter(
    ({ rpFilter, addresses }) => rpFilter === STRICT_FILTER && addresses.length > 0,
  );
  const isAffected =
    config.interface.routes && config.peers.some((peer) => peer.mode === 'transport' && mayUse(peer, 4));
  const names = strict.slice(0, 5).map(({ name }) => name);
  return isAffected && strict.length > 0 ? [HOST_PROBLEMS.transportFiltered(names.join(', '))] : [];
}

/** With `interface.routes`, plan/link-routes.ts lets each link's answers past the filter. */
function linkDevices(config: Config, host: Survey): Finding[] {
  return linkDevicesOf(config).flatMap((name) => {
    const device = host.devices.find((each) => each.name === name);
    if (device === undefined) return [HOST_PROBLEMS.linkDeviceMissing(name)];
    const hasOwnTable = host.rules.some(
      ({ from, action }) =>
        from && action === 'lookup' && device.addresses.some(({ address }) => covers(from, address)),
    );
    const defaults = host.routes.filter(
      ({ table, prefix }) => table === MAIN_TABLE && prefix.length === 0 && versionOf(prefix.address) === 4,
    );
    const isPreferred = defaults.toSorted((a, b) => a.metric - b.metric).at(0)?.device === name;
    const isFiltered =
      device.rpFilter === STRICT_FILTER && !config.interface.routes && !hasOwnTable && !isPreferred;
    return isFiltered ? [HOST_PROBLEMS.linkFiltered(name)] : [];
  });
}

function kernelTunnels(config: Config, host: Survey): Finding[] {
  return catchAlls(config, host).flatMap(({ name, up }) => (up ? [HOST_PROBLEMS.kernelTunnel(name)] : []));
}
