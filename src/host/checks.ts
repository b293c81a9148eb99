/** The one list of what a host may hold against a configuration, for `check`, the log, /status and `probe`. */
import type { Config, PeerConfig } from '../config/config.js';
import { address, addressWithLength } from '../config/values.js';
import { isHidden } from './routing-plan.js';
import { CATCH_ALL_TUNNELS, type Device, type Survey } from './survey.js';
import type { Finding } from '../monitor/problems.js';
import { type Prefix, covers, formatPrefix, isHost, networkOf, versionOf } from '../wire/address.js';

/** The kinds under which no packet is carried. */
export const OUTAGES: readonly string[] = ['device_down', 'routing_failed'];
export const HOST_KINDS = [...OUTAGES, 'ipv6_disabled', 'lan_overlap', 'rp_filter', 'netfilter_refused'];

export interface HostFinding extends Finding {
  /** Traffic flows as it should, so it is worth a line in the log, and is no problem. */
  readonly harmless?: boolean;
}

type Check = (config: Config, host: Survey) => HostFinding[];

const CHECKS: readonly Check[] = [ipv6Disabled, overlaps, reversePathFilter, kernelTunnels];

export function checkHost(config: Config, host: Survey): HostFinding[] {
  return CHECKS.flatMap((check) => check(config, host));
}

/** The host's own interfaces that are in use. */
function others(config: Config, { devices }: Survey): Device[] {
  return devices.filter(({ name, up }) => up && name !== 'lo' && name !== config.interface.name);
}

/** The networks that the host is on, each with the name of its device. */
export function networksOf(config: Config, host: Survey): { prefix: Prefix; name: string }[] {
  return others(config, host).flatMap(({ name, addresses }) =>
    addresses
      .map(addressWithLength)
      .flatMap((own) => (isHost(own) ? [] : [{ prefix: networkOf(own), name }])),
  );
}

export function strictDevices(config: Config, host: Survey): string[] {
  return others(config, host).flatMap(({ name, strictlyFiltered }) => (strictlyFiltered ? [name] : []));
}

/**
 * Whether a rule can let routers' ICMP errors past the strict filter. Without an inner IPv4 address, this
 * host's own pings have the outer one as their source, and the rule would take them out of the tunnel.
 */
export function canExemptIcmp(config: Config): boolean {
  return config.interface.addresses.some(({ address }) => versionOf(address) === 4);
}

/** The catch-all tunnels that also receive what a peer sends plain. */
export function catchAlls(config: Config, host: Survey): string[] {
  const peers = config.peers.filter(({ carrier, mode }) => carrier === 'ip' && mode === 'tunnel');
  return others(config, host)
    .map(({ name }) => name)
    .filter((name) => Object.hasOwn(CATCH_ALL_TUNNELS, name))
    .filter((name) => peers.some((peer) => mayUse(peer, CATCH_ALL_TUNNELS[name])));
}

function mayUse({ endpoint, key }: PeerConfig, version: 4 | 6): boolean {
  return endpoint?.address ? versionOf(endpoint.address) === version : Boolean(endpoint ?? key);
}

function ipv6Disabled({ interface: device, peers }: Config, host: Survey): HostFinding[] {
  const prefixes = [...device.addresses, ...peers.flatMap(({ allowedIps }) => allowedIps)];
  const unused = prefixes.filter(({ address }) => versionOf(address) === 6);
  if (host.ipv6 || unused.length === 0) return [];
  const listed = unused.slice(0, 3).map(formatPrefix).join(', ') + (unused.length > 3 ? ' and more' : '');
  return [
    {
      kind: 'ipv6_disabled',
      cause: `IPv6 is disabled on this host, so only IPv4 is carried, and not ${listed}`,
      remedy: 'run "sysctl net.ipv6.conf.all.disable_ipv6=0", or take IPv6 out of the settings',
    },
  ];
}

function within(inner: Prefix, outer: Prefix): boolean {
  return inner.length >= outer.length && covers(outer, inner.address);
}

function overlaps(config: Config, host: Survey): HostFinding[] {
  if (!config.interface.routes) return [];
  const lans = networksOf(config, host);
  const routers = host.routers.map((router) => ({ ...router, bytes: address(router.address) }));

  const judge = (peer: PeerConfig, prefix: Prefix): HostFinding | undefined => {
    const subject = `${formatPrefix(prefix)} in allowed_ips`;
    const about = { kind: 'lan_overlap', peer: peer.name };
    const remedy = 'narrow allowed_ips, or renumber one of the two networks';
    const inside = lans.filter((lan) => within(lan.prefix, prefix) && lan.prefix.length > prefix.length);
    const router = routers.find(
      ({ bytes }) => covers(prefix, bytes) && !inside.some((lan) => covers(lan.prefix, bytes)),
    );
    const taken = lans.find((lan) => within(prefix, lan.prefix));
    const parts = [
      taken && `this host's own network ${formatPrefix(taken.prefix)} on ${taken.name}`,
      router && `this host's default gateway ${router.address} on ${router.device}`,
    ].filter(Boolean);
    if (parts.length > 0)
      return {
        ...about,
        cause: `${subject} overlaps ${parts.join(', and ')}, so one hides the other`,
        remedy,
      };
    if (inside.length === 0) return undefined;
    const cause = `${subject} overlaps this host's own network ${formatPrefix(inside[0].prefix)} on ${inside[0].name}, which stays outside the tunnel`;
    return { ...about, cause, remedy: `if the peer has hosts there, ${remedy}`, harmless: true };
  };

  return config.peers
    .filter(({ mode }) => mode === 'tunnel')
    .flatMap((peer) => peer.allowedIps.flatMap((prefix) => (prefix.length > 1 && judge(peer, prefix)) || []));
}

function reversePathFilter(config: Config, host: Survey): HostFinding[] {
  const strict = strictDevices(config, host);
  if (strict.length === 0 || !config.interface.routes) return [];
  const kind = 'rp_filter';
  const filter = `strict rp_filter on ${strict.slice(0, 5).join(', ')}`;
  const loosen = 'run "sysctl net.ipv4.conf.all.rp_filter=2"';
  const peers = config.peers.filter((peer) => mayUse(peer, 4));
  const endpoints = peers.flatMap(({ endpoint }) => endpoint?.address ?? []);
  const findings: HostFinding[] = [];

  if (peers.some(({ mode }) => mode === 'transport'))
    findings.push({ kind, cause: `${filter} drops transport mode's packets`, remedy: loosen });
  const wide = config.peers
    .flatMap(({ allowedIps }) => allowedIps)
    .find((prefix) => versionOf(prefix.address) === 4 && !isHost(prefix) && isHidden(prefix, endpoints));
  if (wide && peers.length > 0) {
    const cause = `with ${formatPrefix(wide)} in the tunnel, ${filter} drops the ICMP errors that give the path MTU, and large transfers hang`;
    const remedy = canExemptIcmp(config)
      ? `the gateway lets them in with a rule of its own; to do without it, ${loosen}`
      : `give the interface an IPv4 address, or ${loosen}`;
    findings.push({ kind, cause, remedy, harmless: canExemptIcmp(config) });
  }
  return findings;
}

function kernelTunnels(config: Config, host: Survey): HostFinding[] {
  return catchAlls(config, host).map((name) => ({
    kind: 'kernel_tunnel',
    cause: `${name} is up, so the kernel delivers plain packets twice`,
    remedy: `the gateway drops the second with an nftables rule of its own; to do without it, run "ip link set ${name} down", or use carrier udp`,
    harmless: true,
  }));
}
