/** All that the host plan is worked out from. */
import { type Config, linksOf } from '../../config/config.js';
import type { Survey } from '../survey.js';

/** Where a peer is now, by one of its links. */
export interface PeerAddress {
  readonly name: string;
  readonly address: Uint8Array;
  /** Where we send to it from. There is no address while there is no route, and the port is 0 for `carrier: ip`. */
  readonly local: Uint8Array | undefined;
  readonly localPort: number;
  /** The device that the link names. */
  readonly device?: string;
}

export interface Situation {
  readonly config: Config;
  readonly host: Survey;
  /** False for what the host is to hold while no gateway runs, which is the kill switch alone. */
  readonly running: boolean;
  readonly peers: readonly PeerAddress[];
  /** The devices that have been uplinks since the start. */
  readonly knownUplinks: readonly string[];
  /** The port from which the gateway looks up its endpoints' names, if it has any to look up. */
  readonly lookUpPort?: number;
  /** The local ports of the UDP flows that were open at the start. Conntrack may not know who opened those. */
  readonly clientPorts: readonly number[];
  /** The addresses that PPP peers gave us. */
  readonly assigned: readonly Uint8Array[];
  /** Whether the host is seen to use conntrack. Our NAT rules wait for that, as they would turn it on. */
  readonly tracksConnections: boolean;
}

/** What is known from the configuration alone, before a gateway runs. */
export function situationAtRest(config: Config, host: Survey): Situation {
  const peers = config.peers.flatMap((peer) =>
    linksOf(peer).flatMap(({ endpoint, localAddress }) =>
      endpoint?.address
        ? [{ name: peer.name, address: endpoint.address, local: localAddress, localPort: 0 }]
        : [],
    ),
  );
  return {
    config,
    host,
    running: false,
    peers,
    knownUplinks: [],
    clientPorts: [],
    assigned: [],
    tracksConnections: false,
  };
}
