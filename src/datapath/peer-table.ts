import { type Coder, LEVELS } from '../codec/coder.js';
import type { CoderPool } from '../codec/index.js';
import { Signer } from '../session/roaming/messages.js';
import { type Endpoint, EndpointTable, sameAddress } from '../path/endpoint.js';
import { hostPrefix, versionOf } from '../wire/address.js';
import * as ip from '../wire/ip.js';
import type { Packet } from '../wire/packet.js';
import * as udp from '../wire/udp.js';
import { PrefixTable } from './prefix-table.js';
import type { Association, Path, PeerPolicy } from '../channel/policy.js';
import { type PeerCounters, newPeerCounters } from '../stats/peer-counters.js';

/** What accepts one inbound CPI. */
export interface Acceptor {
  readonly coder: Coder;
  readonly hasDictionary: boolean;
}

export type Acceptors = ReadonlyMap<number, Acceptor>;

export function acceptorsFor(associations: readonly Association[], coders: CoderPool): Acceptors {
  return new Map(
    associations.map(({ cpi, codec, dictionary }) => [
      cpi,
      { coder: coders.get(codec, 'default', dictionary), hasDictionary: dictionary !== undefined },
    ]),
  );
}

/** The bytes that a carrier's outer headers add. IPComp's own are paid for by what it saves. */
export function overheadBytes({ mode }: PeerPolicy, { remote, port }: Path): number {
  if (mode === 'transport') return 0;
  return ip.headerBytes(versionOf(remote)) + (port === 0 ? 0 : udp.HEADER_BYTES);
}

/** What a configuration adds, for a peer that proves where it is. */
interface Keying {
  readonly key?: Uint8Array;
  readonly endpoint?: object;
}

export class Peer {
  /** The coder for each effort, from 0, which is none, to LEVELS.length. They differ only under `auto`. */
  readonly coders: readonly (Coder | undefined)[];
  readonly acceptors: Acceptors;
  /** That of its key, if it has one. */
  readonly identifier: Uint8Array | undefined;
  /** Where it is we who prove ourselves: a keepalive that says whose it is. */
  readonly namedKeepalive: Uint8Array | undefined;
  /** Its place in the table of peers. */
  index = 0;
  path: Path | undefined;
  /** When its UDP port last changed. */
  roamedAt = 0;
  overheadBytes = 0;
  /** The largest inner packet that crosses whole, even if it does not compress. */
  mtu = 0;

  constructor(
    readonly policy: PeerPolicy & Keying,
    coders: CoderPool,
    readonly tallies: PeerCounters = newPeerCounters(),
  ) {
    const { send, level } = policy;
    const levels = [undefined, ...LEVELS].map((each) => (level === 'auto' ? each : level));
    this.coders = levels.map((each) => send && each && coders.get(send.codec, each, send.dictionary));
    this.acceptors = acceptorsFor(policy.receive, coders);
    const signer = policy.key && new Signer(policy.key);
    this.identifier = signer?.identifier;
    this.namedKeepalive = policy.endpoint && signer?.keepalive();
  }

  /** `ceiling` is the MTU that the configuration sets. */
  follow(path: Path | undefined, ceiling = ip.MAX_PACKET_BYTES): this {
    this.path = path;
    this.overheadBytes = path ? overheadBytes(this.policy, path) : 0;
    this.mtu = path?.mtu ? Math.min(path.mtu - this.overheadBytes, ceiling) : 0;
    return this;
  }
}

/** Finds peers by their inner and outer addresses. */
export class PeerTable {
  /** Those of the keyed peers. */
  readonly identifiers: readonly Uint8Array[];
  private readonly byName: ReadonlyMap<string, Peer>;
  private readonly byInner: PrefixTable<Peer>;
  private readonly byPlace = new EndpointTable<Peer>();
  private byRawSource = new PrefixTable<Peer>([]);
  private byUdpSource = new PrefixTable<Peer>([]);

  constructor(readonly all: readonly Peer[]) {
    all.forEach((peer, i) => (peer.index = i));
    this.identifiers = all.flatMap(({ identifier }) => (identifier ? [identifier] : []));
    this.byName = new Map(all.map((peer) => [peer.policy.name, peer]));
    this.byInner = new PrefixTable(
      all.flatMap((peer) => peer.policy.allowedIps.map((each) => [each, peer] as const)),
    );
    this.indexPaths();
  }

  /** Gives peers new paths, by name, and returns those peers. A keyed peer's move costs the same in any table. */
  follow(paths: ReadonlyMap<string, Path | undefined>, ceiling?: number): Peer[] {
    const peers = [...paths.keys()].flatMap((name) => this.named(name) ?? []);
    let stale = false;
    for (const peer of peers) {
      const path = paths.get(peer.policy.name);
      if (peer.identifier) this.byPlace.put(peer, path);
      else stale ||= !(path && peer.path && sameAddress(path.remote, peer.path.remote));
      peer.follow(path, ceiling);
    }
    if (stale) this.indexPaths();
    return peers;
  }

  /** To be called after a peer's remote address changes other than by `follow`. */
  indexPaths(): void {
    for (const peer of this.all) if (peer.identifier) this.byPlace.put(peer, peer.path);
    const index = (raw: boolean): PrefixTable<Peer> =>
      new PrefixTable(
        this.all
          .filter(({ policy, identifier }) => !identifier && (policy.carrier === 'ip') === raw)
          .flatMap((peer) => (peer.path ? [[hostPrefix(peer.path.remote), peer] as const] : [])),
      );
    this.byRawSource = index(true);
    this.byUdpSource = index(false);
  }

  named(name: string): Peer | undefined {
    return this.byName.get(name);
  }

  /** Whether an address lies in any peer's `allowed_ips`. */
  routes(address: Uint8Array): boolean {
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

  /** The peer of carrier `ip` whose endpoint is the packet's source. */
  senderOf(outer: Packet): Peer | undefined {
    return this.byRawSource.find(outer.bytes, outer.sourceAt, outer.addressBytes);
  }

  keyedAt(place: Endpoint): Peer | undefined {
    return this.byPlace.find(place);
  }

  /** A UDP peer with no key is known by its address alone. */
  udpSenderAt(bytes: Uint8Array, at: number, size: number): Peer | undefined {
    return this.byUdpSource.find(bytes, at, size);
  }
}
