/** A keyed peer is known by where its datagrams come from, and not by its address alone. */
import { randomInt } from 'node:crypto';
import { equal } from '../bytes.js';
import { formatAddress, formatHostPort } from '../wire/address.js';

/**
 * The peer's address and port, and the address of ours that it sends to. That last belongs here because a
 * NAT may give two sites the same public port, so long as they send to different addresses.
 */
export interface Endpoint {
  readonly remote: Uint8Array;
  readonly port: number;
  readonly local: Uint8Array;
}

export function formatRemote({ remote, port }: Endpoint): string {
  return formatHostPort(formatAddress(remote), port);
}

export function sameEndpoint(a: Endpoint, b: Endpoint | undefined): boolean {
  return a.port === b?.port && sameAddress(a.remote, b.remote) && sameAddress(a.local, b.local);
}

export function sameAddress(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && equal(a, 0, b, 0, a.length);
}

/** So that a stranger cannot choose whose bucket to share. */
const SEED = randomInt(2 ** 30);

/** Each step keeps 30 bits, which V8 never boxes. */
function mix(hash: number, value: number): number {
  const product = Math.imul(hash ^ value, 0x2c1b3c6d);
  return (product ^ (product >>> 15)) & 0x3fffffff;
}

export function hashAddress(address: Uint8Array, hash = SEED): number {
  for (let i = 0; i < address.length; i++) hash = mix(hash, address[i]);
  return hash;
}

export function hashEndpoint({ remote, port, local }: Endpoint): number {
  return mix(hashAddress(local, hashAddress(remote)), port);
}

/** Who is at each place. No call's cost grows with the table, and `find` allocates nothing. */
export class EndpointTable<Holder> {
  private readonly byHash = new Map<number, { place: Endpoint; holder: Holder }[]>();
  private readonly places = new Map<Holder, Endpoint>();

  /** Of two at one place, the later is found. */
  find(place: Endpoint): Holder | undefined {
    const entries = this.byHash.get(hashEndpoint(place));
    if (entries === undefined) return undefined;
    for (let i = 0; i < entries.length; i++)
      if (sameEndpoint(place, entries[i].place)) return entries[i].holder;
    return undefined;
  }

  /** Takes the holder from where it was, and puts it at the place if there is one. */
  put(holder: Holder, place: Endpoint | undefined): void {
    const former = this.places.get(holder);
    if (former) {
      const hash = hashEndpoint(former);
      const others = this.byHash.get(hash)?.filter((entry) => entry.holder !== holder) ?? [];
      if (others.length > 0) this.byHash.set(hash, others);
      else this.byHash.delete(hash);
      this.places.delete(holder);
    }
    if (place) {
      const hash = hashEndpoint(place);
      this.byHash.set(hash, [{ place, holder }, ...(this.byHash.get(hash) ?? [])]);
      this.places.set(holder, place);
    }
  }
}
