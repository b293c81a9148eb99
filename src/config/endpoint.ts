import { formatHostPort } from '../wire/address.js';

/** A host with a port: where a peer is, or where HTTP is served. */
export interface HostPort {
  readonly host: string;
  readonly port: number;
}

export interface EndpointConfig extends HostPort {
  /** Undefined where the host is a name. */
  readonly address: Uint8Array | undefined;
}

export const DEFAULT_UDP_PORT = 10108;

export function withDefaultPort(endpoint: EndpointConfig): EndpointConfig {
  return { ...endpoint, port: endpoint.port || DEFAULT_UDP_PORT };
}

export function formatEndpoint({ host, port }: EndpointConfig): string {
  return port === 0 ? host : formatHostPort(host, port);
}

export const DEFAULT_METRICS: HostPort = { host: '127.0.0.1', port: 10108 };
