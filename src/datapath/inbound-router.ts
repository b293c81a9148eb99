/** From the sockets to a peer. A datagram goes to the peer at its source, unless a session's listener takes it first. */
import { copy } from '../bytes.js';
import type { Finding } from '../health/finding.js';
import type { Batch } from '../io/batch.js';
import type { DatagramSink } from '../io/worker-io.js';
import { noActivity } from '../path/activity.js';
import { type Endpoint, copyEndpoint } from '../path/endpoint.js';
import type { Listener, ListenerContext, Recipient } from '../session/listener.js';
import type { RemovedSite } from '../session/removed.js';
import { Verdict } from '../stats/verdict.js';
import { TokenBucket } from '../token-bucket.js';
import { type Datagram, type SocketKind, newDatagram } from '../transport/transport.js';
import type { IpVersion } from '../wire/address.js';
import { chooseListeners } from './choices.js';
import type { PeerTable } from './peer-table.js';
import type { WorkerContext } from './worker-context.js';

function blankEndpoint(size: number): { -readonly [Key in keyof Endpoint]: Endpoint[Key] } {
  return { remote: new Uint8Array(size), port: 0, local: new Uint8Array(size), localPort: 0 };
}

/** A reload replaces it. */
export class InboundRouter implements DatagramSink, ListenerContext {
  private readonly ipv4 = blankEndpoint(4);
  private readonly ipv6 = blankEndpoint(16);
  private readonly datagram = newDatagram(new Uint8Array(0), 0);
  private readonly listeners: readonly Listener[];
  private readonly strangerNotices = new TokenBucket(1, 1);

  constructor(
    private readonly worker: WorkerContext,
    private readonly peers: PeerTable,
    removed: readonly RemovedSite[] = [],
  ) {
    this.listeners = chooseListeners(peers.all, removed, this);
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
    if (kind === 'udp')
      copy(bytes, batch.localAt(slot), batch.localAt(slot) + from.local.length, from.local, 0);
    this.route(kind, datagram);
  }

  route(kind: SocketKind, datagram: Datagram): void {
    const { listeners, peers } = this;
    const present = peers.at(kind, datagram.from);
    if (present === undefined && this.strangerNotices.take(this.worker.now))
      for (const peer of peers.unkeyed) peer.noteActivity({ ...noActivity(), strangers: true });
    for (let i = 0; kind === 'udp' && i < listeners.length; i++)
      if (listeners[i].take(datagram, present)) return;
    if (present) present.receive(datagram);
    else this.dropStranger(datagram.from);
  }

  overflowed(count: number): void {
    this.worker.drops.record(undefined, 'rx', Verdict.queue_full, count);
  }

  /** What is wrong with the peers' keys. */
  problems(now: number): Finding[] {
    return this.listeners.flatMap((listener) => listener.problems(now));
  }

  stop(): void {
    for (const listener of this.listeners) listener.stop?.();
  }

  // What the listeners need.

  get now(): number {
    return this.worker.now;
  }

  get log(): ListenerContext['log'] {
    return this.worker.events.log;
  }

  keyedAt(endpoint: Endpoint): Recipient | undefined {
    return this.peers.keyedAt(endpoint);
  }

  reply(message: Uint8Array, to: Endpoint): void {
    this.worker.sender.reply(this.peers.keyedAt(to), message, to);
  }

  passesOn({ bytes, start, end, from }: Datagram): boolean {
    if (!this.worker.isFirst) this.worker.first.takeMessage(bytes.slice(start, end), copyEndpoint(from));
    return !this.worker.isFirst;
  }

  keep(datagram: Datagram, wasAsked: boolean): boolean {
    return this.worker.unproven.keep(datagram, wasAsked);
  }

  release(endpoint: Endpoint): void {
    const peer = this.peers.keyedAt(endpoint);
    if (peer) for (const each of this.worker.unproven.take(endpoint)) peer.receive(each);
  }

  dropStranger(from: Endpoint, isExpected = false): void {
    this.worker.drops.record(
      undefined,
      'rx',
      Verdict.unknown_source,
      1,
      isExpected ? 'expected' : from.remote,
    );
  }
}
