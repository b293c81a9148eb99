import { socketKindOf } from '../config/config.js';
import { type Endpoint, EndpointTable, sameAddress } from '../path/endpoint.js';
import type { Routes } from '../path/path.js';
import type { SocketKind } from '../transport/transport.js';
import { hostPrefix } from '../wire/address.js';
import type { Packet } from '../wire/packet.js';
import type { PeerPipeline } from './peer-pipeline.js';
import { PrefixTable } from './prefix-table.js';

/** Finds peers by their names, their inner addresses and their outer ones. */
export class PeerTable {
  private readonly byName: ReadonlyMap<string, PeerPipeline>;
  private readonly byInner: PrefixTable<PeerPipeline>;
  /** A peer with a key is known by its whole endpoint, and any other by its address alone. */
  private readonly byEndpoint = new EndpointTable<PeerPipeline>();
  private byRawAddress = this.indexAddresses('raw', []);
  private byUdpAddress = this.indexAddresses('udp', []);

  constructor(readonly all: readonly PeerPipeline[]) {
    this.byName = new Map(all.map((peer) => [peer.config.name, peer]));
    this.byInner = new PrefixTable(
      all.flatMap((peer) => peer.config.allowedIps.map((each) => [each, peer] as const)),
    );
    for (const peer of all) if (peer.session.identifier) this.place(peer);
    this.reindex();
  }

  /** Gives peers their new routes. A keyed peer's move costs the same however many peers there are. */
  follow(routes: Routes): void {
    let stale = false;
    for (const [name, route] of routes) {
      const peer = this.named(name);
      const before = peer?.path.route;
      if (peer?.session.identifier) this.byEndpoint.put(peer, route);
      else stale ||= !(route && before && sameAddress(route.remote, before.remote));
      peer?.follow(route);
    }
    if (stale) this.reindex();
  }

  /** To be called when a keyed peer has followed a packet to another endpoint. */
  place(peer: PeerPipeline): void {
    this.byEndpoint.put(peer, peer.path.route);
  }

  named(name: string): PeerPipeline | undefined {
    return this.byName.get(name);
  }

  /** Whether an address lies in any peer's `allowed_ips`. */
  covers(address: Uint8Array): boolean {
    return this.byInner.find(address, 0, address.length) !== undefined;
  }

  /** The peer that an inner packet is routed to. */
  toward(inner: Packet): PeerPipeline | undefined {
    return this.byInner.find(inner.bytes, inner.destinationAt, inner.addressBytes);
  }

  /** The only peer that an inner packet may come from. */
  behind(inner: Packet): PeerPipeline | undefined {
    return this.byInner.find(inner.bytes, inner.sourceAt, inner.addressBytes);
  }

  keyedAt(endpoint: Endpoint): PeerPipeline | undefined {
    return this.byEndpoint.find(endpoint);
  }

  unkeyedAt(kind: SocketKind, remote: Uint8Array): PeerPipeline | undefined {
    return (kind === 'raw' ? this.byRawAddress : this.byUdpAddress).find(remote, 0, remote.length);
  }

  private reindex(): void {
    this.byRawAddress = this.indexAddresses('raw', this.all);
    this.byUdpAddress = this.indexAddresses('udp', this.all);
  }

  private indexAddresses(kind: SocketKind, peers: readonly PeerPipeline[]): PrefixTable<PeerPipeline> {
    return new PrefixTable(
      peers
        .filter(({ config, session }) => !session.identifier && socketKindOf(config) === kind)
        .flatMap((peer) => (peer.path.route ? [[hostPrefix(peer.path.route.remote), peer] as const] : [])),
    );
  }
}
