/** A configuration that has been checked, with every default filled in. All plain data. */
import type { ChannelPolicy, ExcludeRule } from '../channel/policy.js';
import type { DeflateLibrary } from '../codec/deflate.js';
import type { SocketKind } from '../transport/transport.js';
import type { RemovedSite } from '../session/removed.js';
import type { Prefix } from '../wire/address.js';
import type { EndpointConfig, HostPort } from './endpoint.js';
import type { PppConfig } from './ppp.js';
import type { QuotaConfig } from './quota.js';

export { DEFAULT_METRICS, DEFAULT_UDP_PORT, type EndpointConfig, type HostPort } from './endpoint.js';

export const DEFAULT_INTERFACE = 'ipcomp0';

export const CARRIERS = ['ip', 'udp', 'ppp'] as const;
export type Carrier = (typeof CARRIERS)[number];
export const MODES = ['tunnel', 'transport'] as const;
export type Mode = (typeof MODES)[number];
export const USAGE_HOSTS = ['auto', 'local', 'remote', 'off'] as const;
export const LOG_LEVELS = ['debug', 'info', 'warn', 'error'] as const;

/** How the settings reached the gateway, which is how a remedy should word them. */
export type GivenAs = 'file' | 'flags' | 'variables';

/** One way of reaching a peer. */
export interface LinkConfig {
  /** Empty for the one link of a peer that lists none. */
  readonly name: string;
  /** The device that its packets leave by, whatever the routes prefer. */
  readonly device?: string;
  /** Its port is 0 for carrier `ip`. Undefined for a serial line, and for a peer that roams. */
  readonly endpoint: EndpointConfig | undefined;
  readonly localAddress: Uint8Array | undefined;
  /** 0 for none. */
  readonly keepaliveSeconds: number;
  /** In bits a second; 0 for none. */
  readonly rate: number | 'auto';
  /** What the link adds to each outer packet. */
  readonly linkOverheadBytes: number;
  /** What may cross. Undefined for everything. */
  readonly only: readonly ExcludeRule[] | undefined;
  readonly quota: QuotaConfig | undefined;
}

/** Its `only` and `quota` are over all its links. Its `endpoint` is the first link's, if it has none of its own. */
export interface PeerConfig extends ChannelPolicy, Omit<LinkConfig, 'device'> {
  readonly name: string;
  readonly carrier: Carrier;
  readonly mode: Mode;
  readonly allowedIps: readonly Prefix[];
  /** In order of preference. At an end with no endpoint, they only restrict the peer's links of the same names. */
  readonly links: readonly LinkConfig[];
  /** The secret of 32 bytes with which a peer proves where it is. It is the first of `keys`. */
  readonly key: Uint8Array | undefined;
  /** While a key is being replaced there are two, the newer first. */
  readonly keys: readonly Uint8Array[];
  /** Where they were read from, if not from the configuration itself. */
  readonly keyFiles: readonly string[];
  /** Nothing passes between two peers that both have it. */
  readonly isolate: boolean;
  readonly ppp: PppConfig | undefined;
}

export interface Config {
  readonly givenAs: GivenAs;
  /** Where the daily totals are kept. */
  readonly stateDir: string | undefined;
  /** Which end's inner hosts the totals are broken down by. */
  readonly usageHosts: (typeof USAGE_HOSTS)[number];
  readonly interface: {
    readonly name: string;
    readonly addresses: readonly Prefix[];
    readonly mtu: number | 'auto';
    readonly listenPort: number;
    readonly clampMss: boolean;
    readonly offloads: boolean;
    /** False to add no route and no rule. */
    readonly routes: boolean;
    /** Whether what an encrypted peer's `allowedIps` cover is kept from leaving outside the tunnel. */
    readonly killSwitch: boolean;
    /** The prefixes that bypass the tunnel. */
    readonly outside: readonly Prefix[];
    /** The host's name servers while the tunnel is set up. Empty leaves the host's own. */
    readonly dns: readonly Uint8Array[];
    /** The most to send to all peers together, in bits a second; 0 for no limit. */
    readonly rate: number;
  };
  readonly metrics: HostPort | undefined;
  /** More names that the HTTP server answers to. */
  readonly metricsNames: readonly string[];
  readonly workers: number;
  readonly deflateLibrary: DeflateLibrary;
  readonly logLevel: (typeof LOG_LEVELS)[number];
  readonly peers: readonly PeerConfig[];
  readonly removed: readonly (RemovedSite & Pick<PeerConfig, 'allowedIps'>)[];
}

/** The kind of socket that the peer's outer packets use; undefined on a serial line. */
export function socketKindOf({ carrier, ppp }: PeerConfig): SocketKind | undefined {
  return carrier === 'ip' ? 'raw' : ppp?.device === undefined ? 'udp' : undefined;
}

/** Whether this end chooses among the peer's links. */
export function leadsLinks({ links, endpoint }: PeerConfig): boolean {
  return links.length > 0 && endpoint !== undefined;
}

export function soleLinkOf({
  endpoint,
  localAddress,
  keepaliveSeconds,
  rate,
  linkOverheadBytes,
}: PeerConfig): LinkConfig {
  return {
    name: '',
    endpoint,
    localAddress,
    keepaliveSeconds,
    rate,
    linkOverheadBytes,
    only: undefined,
    quota: undefined,
  };
}

/** The links that this end's own file has it use. */
export function linksOf(peer: PeerConfig): readonly LinkConfig[] {
  return leadsLinks(peer) ? peer.links : [soleLinkOf(peer)];
}

/** The devices that links name, each once. */
export function linkDevicesOf({ peers }: Config): string[] {
  return [...new Set(peers.flatMap(({ links }) => links.flatMap(({ device }) => device ?? [])))];
}

/** Whether any link's endpoint is a name. */
export function hasEndpointNames({ peers }: Config): boolean {
  return peers.flatMap(linksOf).some(({ endpoint }) => endpoint && !endpoint.address);
}

/** The day of the month on which each peer's billing period starts. */
export function resetDaysOf({ peers }: Config): Map<string, number> {
  return new Map(peers.map(({ name, quota }) => [name, quota?.resetDay ?? 1]));
}
