import { socketKindOf } from '../config/config.js';
import { type Endpoint, EndpointTable, formatRemote, sameEndpoint } from '../path/endpoint.js';
import type { SocketKind } from '../transport/transport.js';
import { hostPrefix } from '../wire/address.js';
import type { Packet } from '../wire/packet.js';
import type { Link } from './link/link.js';
import type { Peer } from './peer/peer.js';
import { PrefixTable } from './prefix-table.js';

/** Finds peers by their names, their inner addresses and their outer ones. */
export class PeerTable {
  /** A peer with a key is known by its whole endpoint, and these by their addresses alone. */
  readonly unkeyed: readonly Peer[];
  private readonly byName: ReadonlyMap<string, Peer>;
  private readonly byInner: PrefixTable<Peer>;
  private readonly byEndpoint = new EndpointTable<Peer>();
  /** Each is made when it is first needed after a change. */
  private byAddress: Record<SocketKind, PrefixTable<Peer> | undefined> = { raw: undefined, udp: undefined };

  constructor(readonly all: readonly Peer[]) {
    this.unkeyed = all.filter(({ config }) => !config.key);
    this.byName = new Map(all.map((peer) => [peer.config.name, peer]));
    this.byInner = new PrefixTable(
      all.flatMap((peer) => peer.config.allowedIps.map((each) => [each, peer] as const)),
    );
    for (const peer of all) if (peer.config.key) this.put(peer);
  }

  /** To be called when a link's route has changed. A keyed peer's move costs the same however many peers there are. */
  place(peer: Peer, link: Link): void {
    const { route } = link.path;
    if (!peer.config.key) return void (this.byAddress = { raw: undefined, udp: undefined });
    const former = route && !peer.links.failover?.leads ? this.byEndpoint.find(route) : undefined;
    this.put(peer);
    const left = former?.links.all.find(
      (each) => each !== link && route && sameEndpoint(route, each.finder?.proven),
    );
    if (!route || !former || !left) return;
    if (former === peer) return left.moveTo(undefined);
    // A NAT has given one site's port to another, which must not get the first one's clear packets.
    if (former.config.encrypt && peer.config.encrypt) return;
    former.log('info', {}, `another peer now has ${formatRemote(route)}`);
    left.moveTo(undefined);
  }

  private put(peer: Peer): void {
    this.byEndpoint.put(peer, ...peer.links.all.map(({ path }) => path.route));
  }

  named(name: string): Peer | undefined {
    return this.byName.get(name);
  }

  /** False once a reload has removed it. */
  has(peer: Peer): boolean {
    return this.named(peer.config.name) === peer;
  }

  /** Whether an address lies in any peer's `allowed_ips`. */
  covers(address: Uint8Array): boolean {
    return this.byInner.find(address, 0, address.length) !== undefined;
  }

  /** The peer that an inner packet is routed to. */
  toward(inner: Packet): Peer | undefined {
    return this.byInner.find(inner.bytes, inner.destinationAt, inner.addressBytes);
  }

  /** The only peer that an inner packet may come from. */
  behind(inner: Packet): Peer | undefined {
    return this.byInner.find(inner.bytes, inner.sourceAt, inner.addressBytes);
  }

  keyedAt(endpoint: Endpoint): Peer | undefined {
    return this.unkeyed.length < this.all.length ? this.byEndpoint.find(endpoint) : undefined;
  }

  /** The peer at a datagram's source. */
  at(kind: SocketKind, from: Endpoint): Peer | undefined {
    const keyed = kind === 'udp' ? this.keyedAt(from) : undefined;
    return (
      keyed ?? (this.byAddress[kind] ??= this.indexAddresses(kind)).find(from.remote, 0, from.remote.length)
    );
  }

  private indexAddresses(kind: SocketKind): PrefixTable<Peer> {
    return new PrefixTable(
      this.unkeyed
        .filter(({ config }) => socketKindOf(config) === kind)
        .flatMap((peer) => (peer.path.route ? [[hostPrefix(peer.path.route.remote), peer] as const] : [])),
    );
  }
}
