/** Checks a configuration against the host, for `check`, the log, /status and `probe`. */
import { type Config, type PeerConfig, socketKindOf } from '../config/config.js';
import { address, addressWithLength } from '../config/values.js';
import type { Finding } from '../health/finding.js';
import { HOST_PROBLEMS } from '../health/host.js';
import {
  type Prefix,
  contains,
  covers,
  formatAddress,
  formatPrefix,
  isHost,
  networkOf,
  versionOf,
} from '../wire/address.js';
import { isDefault, needsOwnTable } from './routing-plan.js';
import { CATCH_ALL_TUNNELS, type Device, type Survey } from './survey.js';

const MAX_UPLINK_ADDRESSES = 64;

export function checkHost(config: Config, host: Survey): Finding[] {
  return [ipv6Disabled, overlaps, reversePathFilter, kernelTunnels].flatMap((check) => check(config, host));
}

/** The host's own interfaces that are in use. */
function otherDevices(config: Config, { devices }: Survey): Device[] {
  return devices.filter(({ name, up }) => up && name !== 'lo' && name !== config.interface.name);
}

/** The networks that the host is on, each with the name of its device. */
export function networksOf(config: Config, host: Survey): { prefix: Prefix; name: string }[] {
  return otherDevices(config, host).flatMap(({ name, addresses }) =>
    addresses
      .map(addressWithLength)
      .flatMap((own) => (isHost(own) ? [] : [{ prefix: networkOf(own), name }])),
  );
}

export interface Uplinks {
  readonly devices: readonly string[];
  readonly addresses: readonly Uint8Array[];
}

/** The devices that have a default route or one of these outer addresses, and all their addresses. */
export function uplinksOf(config: Config, host: Survey, outer: readonly Uint8Array[]): Uplinks {
  const own = new Set(outer.map(formatAddress));
  const devices = otherDevices(config, host).filter(
    ({ name, addresses }) =>
      host.routers.some(({ device }) => device === name) ||
      addresses.some((each) => own.has(each.split('/')[0])),
  );
  const addresses = devices.flatMap(({ addresses }) =>
    addresses.map((each) => addressWithLength(each).address),
  );
  return { devices: devices.map(({ name }) => name), addresses: addresses.slice(0, MAX_UPLINK_ADDRESSES) };
}

export function strictDevices(config: Config, host: Survey): string[] {
  return otherDevices(config, host).flatMap(({ name, strictlyFiltered }) => (strictlyFiltered ? [name] : []));
}

/**
 * Whether a rule can let routers' ICMP errors past the strict filter. Without an inner IPv4 address, this
 * host's own pings have the outer one as their source, and the rule would take them out of the tunnel.
 */
export function canExemptIcmp(config: Config): boolean {
  return config.interface.addresses.some(({ address }) => versionOf(address) === 4);
}

/**
 * A gateway that encrypts does without that rule, since it also takes out our errors about packets that came through
 * the tunnel, and those quote them. A full tunnel's rules for the uplinks let routers' errors in all the same.
 */
export function encrypts({ peers }: Config): boolean {
  return peers.some(({ encrypt }) => encrypt);
}

/** The catch-all tunnels that also receive what a peer sends plain. */
export function catchAlls(config: Config, { devices }: Survey): Device[] {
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
  const routers = host.routers.map((router) => ({ ...router, bytes: address(router.address) }));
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
      router && `this host's default gateway ${router.address} on ${router.device}`,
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

function reversePathFilter(config: Config, host: Survey): Finding[] {
  const strict = strictDevices(config, host);
  if (strict.length === 0 || !config.interface.routes) return [];
  const devices = strict.slice(0, 5).join(', ');
  const peers = config.peers.filter((peer) => mayUse(peer, 4));
  const endpoints = peers.flatMap(({ endpoint }) => endpoint?.address ?? []);
  const findings: Finding[] = [];

  if (peers.some(({ mode }) => mode === 'transport')) findings.push(HOST_PROBLEMS.transportFiltered(devices));
  const wide = config.peers
    .flatMap(({ allowedIps }) => allowedIps)
    .filter(
      (prefix) => versionOf(prefix.address) === 4 && !isHost(prefix) && needsOwnTable(prefix, endpoints),
    );
  const unexempted = encrypts(config) ? wide.find((prefix) => !isDefault(prefix)) : undefined;
  if (unexempted)
    findings.push(HOST_PROBLEMS.icmpFilteredBesideEncryption(devices, formatPrefix(unexempted)));
  else if (wide.length > 0 && peers.length > 0)
    findings.push(HOST_PROBLEMS.icmpFiltered(devices, formatPrefix(wide[0]), canExemptIcmp(config)));
  return findings;
}

function kernelTunnels(config: Config, host: Survey): Finding[] {
  return catchAlls(config, host).flatMap(({ name, up }) => (up ? [HOST_PROBLEMS.kernelTunnel(name)] : []));
}
