import { randomInt } from 'node:crypto';
import { equal } from '../bytes.js';
import { formatAddress, formatHostPort } from '../wire/address.js';

/**
 * Where a peer's datagrams come from and go to. Our own address is part of it, because a NAT may give two
 * sites the same public port, so long as they send to different addresses.
 */
export interface Endpoint {
  readonly remote: Uint8Array;
  /** The peer's UDP port. Raw IP ignores it. */
  readonly port: number;
  readonly local: Uint8Array;
  /** Our own UDP port, if it is not `listen_port`. It says which socket to use, and plays no part in comparisons. */
  readonly localPort?: number;
}

export function formatRemote({ remote, port }: Endpoint): string {
  return formatHostPort(formatAddress(remote), port);
}

export function copyEndpoint({ remote, port, local, localPort }: Endpoint): Endpoint {
  return { remote: remote.slice(), port, local: local.slice(), ...(localPort ? { localPort } : {}) };
}

export function sameEndpoint(a: Endpoint, b: Endpoint | undefined): boolean {
  return a.port === b?.port && sameAddress(a.remote, b.remote) && sameAddress(a.local, b.local);
}

export function sameAddress(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && equal(a, 0, b, 0, a.length);
}

/** The hashes are seeded, so that a stranger cannot choose whose bucket to share. */
const SEED = randomInt(2 ** 30);

/** Each step keeps 30 bits, which V8 never boxes. */
function mix(hash: number, value: number): number {
  const product = Math.imul(hash ^ value, 0x2c1b3c6d);
  return (product ^ (product >>> 15)) & 0x3fffffff;
}

/** `salt` is anything else that is to be hashed with it. */
export function hashAddress(address: Uint8Array, salt = 0): number {
  let hash = mix(SEED, salt);
  for (let i = 0; i < address.length; i++) hash = mix(hash, address[i]);
  return hash;
}

export function hashEndpoint({ remote, port, local }: Endpoint): number {
  return mix(hashAddress(local, hashAddress(remote)), port);
}

/** Finds peers by endpoint. No call's cost grows with the table, and `find` allocates nothing. */
export class EndpointTable<Peer> {
  private readonly byHash = new Map<number, { endpoint: Endpoint; peer: Peer }[]>();
  private readonly hashes = new Map<Peer, number[]>();

  /** If two peers were put at one endpoint, it finds the later. */
  find(endpoint: Endpoint): Peer | undefined {
    const entries = this.byHash.get(hashEndpoint(endpoint));
    if (entries === undefined) return undefined;
    for (let i = 0; i < entries.length; i++)
      if (sameEndpoint(endpoint, entries[i].endpoint)) return entries[i].peer;
    return undefined;
  }

  /** Removes the peer from its last endpoints, and puts it at these. */
  put(peer: Peer, ...endpoints: (Endpoint | undefined)[]): void {
    for (const hash of this.hashes.get(peer) ?? []) {
      const others = this.byHash.get(hash)?.filter((entry) => entry.peer !== peer) ?? [];
      if (others.length > 0) this.byHash.set(hash, others);
      else this.byHash.delete(hash);
    }
    const known = endpoints.filter((endpoint) => endpoint !== undefined);
    this.hashes.set(peer, known.map(hashEndpoint));
    for (const endpoint of known) {
      const hash = hashEndpoint(endpoint);
      this.byHash.set(hash, [{ endpoint, peer }, ...(this.byHash.get(hash) ?? [])]);
    }
  }
}
