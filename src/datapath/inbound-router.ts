/** From the sockets to a peer's pipeline: finds the sender, and keeps encrypted, plain and roaming messages apart. */
import { copy } from '../bytes.js';
import type { Finding } from '../health/finding.js';
import type { Batch } from '../io/batch.js';
import type { DatagramSink } from '../io/worker-io.js';
import { type Endpoint, copyEndpoint, sameEndpoint } from '../path/endpoint.js';
import type { Route } from '../path/path.js';
import { EncryptedListener } from '../session/encrypted/listener.js';
import * as encrypted from '../session/encrypted/messages.js';
import { RoamingListener } from '../session/roaming/listener.js';
import { Type, typeOf } from '../session/roaming/messages.js';
import { Verdict } from '../stats/verdict.js';
import { TokenBucket } from '../token-bucket.js';
import { type SocketKind, newDatagram } from '../transport/transport.js';
import { udpOverheadBytes } from '../transport/udp.js';
import type { IpVersion } from '../wire/address.js';
import type { PeerPipeline } from './peer-pipeline.js';
import type { PeerTable } from './peer-table.js';
import type { WorkerContext } from './worker-context.js';

function blankEndpoint(size: number): {
  remote: Uint8Array;
  port: number;
  local: Uint8Array;
  localPort: number;
} {
  return { remote: new Uint8Array(size), port: 0, local: new Uint8Array(size), localPort: 0 };
}

/** A reload replaces it. */
export class InboundRouter implements DatagramSink {
  private readonly ipv4 = blankEndpoint(4);
  private readonly ipv6 = blankEndpoint(16);
  private readonly datagram = newDatagram(new Uint8Array(0), 0);
  /** With no keyed peer that is plain there is none, and strangers get no answer. */
  private readonly roaming: RoamingListener | undefined;
  private readonly encryption: EncryptedListener<PeerPipeline>;
  private readonly hasKeys: boolean;
  private readonly unknownKeys = new TokenBucket(4, 8);

  constructor(
    private readonly worker: WorkerContext,
    private readonly peers: PeerTable,
  ) {
    this.hasKeys = peers.all.some(({ config }) => config.key);
    this.encryption = new EncryptedListener(peers.all);
    const identifiers = peers.all.flatMap(({ session, config }) =>
      session.identifier && !config.encrypt ? [session.identifier] : [],
    );
    if (identifiers.length === 0) return;
    this.roaming = new RoamingListener(
      identifiers,
      (message, to) => this.reply(message, to),
      (message, from) => worker.events.roamingMessage(message, from),
    );
  }

  take(kind: SocketKind, version: IpVersion, batch: Batch, slot: number, localPort = 0): void {
    const { datagram } = this;
    const from = (datagram.from = version === 4 ? this.ipv4 : this.ipv6);
    const bytes = (datagram.bytes = batch.bytes);
    datagram.start = batch.start(slot);
    datagram.end = batch.end(slot);
    datagram.trafficClass = batch.trafficClass(slot);
    from.localPort = localPort;
    from.port = kind === 'udp' ? batch.port(slot) : 0;
    copy(bytes, batch.remoteAt(slot), batch.remoteAt(slot) + from.remote.length, from.remote, 0);
    if (kind === 'raw') return this.takePlain(this.peers.unkeyedAt(kind, from.remote), undefined);

    if (this.hasKeys)
      copy(bytes, batch.localAt(slot), batch.localAt(slot) + from.local.length, from.local, 0);
    const keyed = this.hasKeys ? this.peers.keyedAt(from) : undefined;
    const type = encrypted.typeOf(bytes, datagram.start, datagram.end);
    if (type !== undefined && this.takeEncrypted(type, keyed)) return;
    if (this.hasKeys && this.refuseClear(keyed)) return;
    const message = this.roaming && typeOf(bytes, datagram.start, datagram.end);
    if (this.roaming && message !== undefined) return this.takeMessage(this.roaming, message, keyed);
    this.takePlain(keyed ?? this.peers.unkeyedAt(kind, from.remote), this.roaming);
  }

  /** Passes on what came from these endpoints before a plain peer proved to be there. */
  release(routes: Iterable<Route | undefined>): void {
    for (const route of routes) {
      const peer = route && this.peers.keyedAt(route);
      if (route && peer && !peer.config.encrypt)
        for (const each of this.worker.unproven.take(route)) peer.receive(each);
    }
  }

  /** What is wrong with the peers' encryption. */
  problems(): Finding[] {
    return this.encryption.problems(this.worker.io.readClock());
  }

  overflowed(count: number): void {
    this.worker.drops.record(undefined, 'rx', Verdict.queue_full, count);
  }

  /** Sends a message of the roaming exchange. */
  reply(message: Uint8Array, to: Endpoint): void {
    this.worker.sender.reply(this.peers.keyedAt(to), message, to);
  }

  private takePlain(peer: PeerPipeline | undefined, roaming: RoamingListener | undefined): void {
    const { from, start, end } = this.datagram;
    if (peer === undefined) {
      const wasAsked = start < end && roaming?.notify(from, this.worker.now);
      if (!(roaming && this.worker.unproven.keep(this.datagram, wasAsked === true))) this.dropStranger();
      return;
    }
    if (peer.receive(this.datagram) || roaming === undefined || start === end) return;

    // It was of no use, and so may be from a site that has moved. A notice is never longer than what it answers.
    if (peer.path.route?.port !== from.port) roaming.notify(from, this.worker.now);
    else if (peer.config.key && peer.config.endpoint === undefined) roaming.notifyPeer(from, this.worker.now);
  }

  /** `keyed` is the peer at the datagram's endpoint. Returns false if it may be a plain peer's after all. */
  private takeEncrypted(type: encrypted.Type, keyed: PeerPipeline | undefined): boolean {
    const { datagram, encryption, peers } = this;
    const isShort = type === encrypted.Type.short;
    if (isShort && keyed?.config.encrypt && keyed.receive(datagram)) return true;
    const peer = isShort ? encryption.search(datagram, keyed, this.worker.now) : encryption.named(datagram);
    if (peer?.config.encrypt) {
      if (peer.receive(datagram) && peer !== keyed && sameEndpoint(datagram.from, peer.path.route)) {
        peers.place(peer);
        // A NAT has given one site's port to another, which must not get the first one's clear packets.
        if (keyed && !keyed.config.encrypt) this.worker.events.peerMoved(keyed.config.name, undefined);
      }
      return true;
    }
    const present = keyed ?? peers.unkeyedAt('udp', datagram.from.remote);
    if (type === encrypted.Type.initiation) this.refuseInitiation(peer, present);
    else if (present === undefined) this.dropStranger(isShort && this.encryption.hasPeers);
    else if (!present.config.encrypt) return false;
    else if (!isShort) present.dropInbound(Verdict.auth_failed);
    return true;
  }

  /** `owner` is the plain peer that has the initiation's key, and `present` the peer at its endpoint. */
  private refuseInitiation(owner: PeerPipeline | undefined, present: PeerPipeline | undefined): void {
    const { bytes, start, end, from } = this.datagram;
    const { now, events } = this.worker;
    const plain = owner ?? (present?.config.encrypt ? undefined : present);
    if (plain) this.encryption.noteMismatch(plain, now);
    else if (this.hasKeys && this.unknownKeys.take(now))
      events.roamingMessage(bytes.slice(start, end), copyEndpoint(from));
    if (owner) this.roaming?.notify(from, now); // an answer in the clear, which tells the peer what is wrong
    if (present?.config.encrypt) present.dropInbound(Verdict.auth_failed);
    else this.dropStranger();
  }

  /** Drops what comes in the clear from an encrypted peer's endpoint, or offers such a peer's key. */
  private refuseClear(keyed: PeerPipeline | undefined): boolean {
    const { datagram, encryption, roaming } = this;
    const offered = encryption.offeredInClear(datagram);
    const peer = offered ?? (keyed?.config.encrypt ? keyed : undefined);
    if (peer === undefined) return false;
    encryption.noteMismatch(peer, this.worker.now);
    peer.dropInbound(Verdict.unencrypted);
    if (offered || roaming === undefined) return true;

    // A NAT may have given the endpoint to a plain site, which is to be let in.
    const message = typeOf(datagram.bytes, datagram.start, datagram.end);
    if (message !== undefined) roaming.receive(message, datagram, undefined, this.worker.now);
    else if (datagram.end > datagram.start) roaming.notifyPeer(datagram.from, this.worker.now);
    return true;
  }

  private takeMessage(roaming: RoamingListener, type: Type, keyed: PeerPipeline | undefined): void {
    const { from, start, end } = this.datagram;
    const admitted = roaming.receive(type, this.datagram, keyed?.session.identifier, this.worker.now);
    if (keyed) keyed.countOverhead(udpOverheadBytes(from.remote) + end - start);
    else if (!admitted) this.dropStranger(type === Type.keepalive);
  }

  /** What may well be from a site that has moved, or has yet to learn of our restart, is no cause for a warning. */
  private dropStranger(isExpected = false): void {
    const detail = isExpected ? 'expected' : this.datagram.from.remote;
    this.worker.drops.record(undefined, 'rx', Verdict.unknown_source, 1, detail);
  }
}
