/** A configuration that has been checked, with every default filled in. All plain data. */
import type { DeflateLibrary } from '../codec/deflate.js';
import type { PeerPolicy } from '../channel/policy.js';
import type { Prefix } from '../wire/address.js';
import type { EndpointConfig, HostPort } from './endpoint.js';
import type { PppConfig } from './ppp.js';

export { DEFAULT_METRICS, type EndpointConfig, type HostPort } from './endpoint.js';

export const HISTORY_MODES = ['off', 'headers', 'full'] as const;
export const LOG_LEVELS = ['debug', 'info', 'warn', 'error'] as const;

/** How the settings reached the gateway, which is how a remedy should word them. */
export type GivenAs = 'file' | 'flags' | 'variables';

export interface PeerConfig extends PeerPolicy {
  /** Its port is 0 for carrier `ip`. Undefined for a serial line, and for a peer that roams. */
  readonly endpoint: EndpointConfig | undefined;
  readonly localAddress: Uint8Array | undefined;
  /** 0 for none. */
  readonly keepaliveSeconds: number;
  /** In bits a second; 0 for none. */
  readonly rate: number;
  /** What the link adds to each outer packet. */
  readonly linkOverheadBytes: number;
  readonly history: (typeof HISTORY_MODES)[number];
  /** The secret of 32 bytes with which a peer proves where it is. */
  readonly key: Uint8Array | undefined;
  /** Where the key was read from, if not from the configuration itself. */
  readonly keyFile: string | undefined;
  readonly ppp: PppConfig | undefined;
}

export interface Config {
  readonly givenAs: GivenAs;
  /** Where the daily totals are kept. */
  readonly stateDir: string | undefined;
  readonly interface: {
    readonly name: string;
    readonly addresses: readonly Prefix[];
    readonly mtu: number | 'auto';
    readonly listenPort: number;
    readonly clampMss: boolean;
    readonly offloads: boolean;
    /** False to add no route and no rule. */
    readonly routes: boolean;
  };
  readonly metrics: HostPort | undefined;
  readonly workers: number;
  readonly deflateLibrary: DeflateLibrary;
  readonly logLevel: (typeof LOG_LEVELS)[number];
  readonly peers: readonly PeerConfig[];
}

export function usesUdp({ carrier, endpoint }: PeerConfig): boolean {
  return carrier === 'udp' || (carrier === 'ppp' && endpoint !== undefined);
}
