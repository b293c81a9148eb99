/** From the sockets to a peer's pipeline: finds the sender, and sets the messages of the roaming exchange apart. */
import { copy } from '../bytes.js';
import type { Batch } from '../io/batch.js';
import type { DatagramSink } from '../io/worker-io.js';
import type { Endpoint } from '../path/endpoint.js';
import { RoamingListener } from '../session/roaming/listener.js';
import { type Type, typeOf } from '../session/roaming/messages.js';
import { Verdict } from '../stats/verdict.js';
import { type SocketKind, newDatagram } from '../transport/transport.js';
import { udpOverheadBytes } from '../transport/udp.js';
import type { IpVersion } from '../wire/address.js';
import type { PeerPipeline } from './peer-pipeline.js';
import type { PeerTable } from './peer-table.js';
import type { WorkerContext } from './worker-context.js';

function blankEndpoint(size: number): { remote: Uint8Array; port: number; local: Uint8Array } {
  return { remote: new Uint8Array(size), port: 0, local: new Uint8Array(size) };
}

/** A reload replaces it. */
export class InboundRouter implements DatagramSink {
  private readonly ipv4 = blankEndpoint(4);
  private readonly ipv6 = blankEndpoint(16);
  private readonly datagram = newDatagram(new Uint8Array(0), 0);
  /** With no keyed peer there is none, and nothing but RFC 3173 is spoken. */
  private readonly roaming: RoamingListener | undefined;

  constructor(
    private readonly worker: WorkerContext,
    private readonly peers: PeerTable,
  ) {
    const identifiers = peers.all.flatMap(({ session }) => (session.identifier ? [session.identifier] : []));
    if (identifiers.length === 0) return;
    this.roaming = new RoamingListener(
      identifiers,
      (message, to) => this.reply(message, to),
      (message, from) => worker.events.roamingMessage(message, from),
    );
  }

  take(kind: SocketKind, version: IpVersion, batch: Batch, slot: number): void {
    const { datagram, peers } = this;
    const from = (datagram.from = version === 4 ? this.ipv4 : this.ipv6);
    const roaming = kind === 'udp' ? this.roaming : undefined;
    const bytes = (datagram.bytes = batch.bytes);
    datagram.start = batch.start(slot);
    datagram.end = batch.end(slot);
    datagram.trafficClass = batch.trafficClass(slot);
    from.port = kind === 'udp' ? batch.port(slot) : 0;
    copy(bytes, batch.remoteAt(slot), batch.remoteAt(slot) + from.remote.length, from.remote, 0);
    if (roaming) copy(bytes, batch.localAt(slot), batch.localAt(slot) + from.local.length, from.local, 0);

    const keyed = roaming && peers.keyedAt(from);
    const type = roaming && typeOf(bytes, datagram.start, datagram.end);
    if (roaming && type !== undefined) return this.takeMessage(roaming, type, keyed);
    const empty = datagram.start === datagram.end;
    const peer = keyed ?? peers.unkeyedAt(kind, from.remote);
    if (peer === undefined) this.dropStranger();
    if (peer?.receive(datagram) || roaming === undefined || empty) return;

    // It was of no use, and so may be from a site that has moved. A notice is never longer than what it answers.
    if (peer?.path.route?.port !== from.port) roaming.notify(from, this.worker.now);
    else if (keyed && keyed.config.endpoint === undefined) roaming.notifyPeer(from, this.worker.now);
  }

  overflowed(count: number): void {
    this.worker.drops.record(undefined, 'rx', Verdict.queue_full, count);
  }

  /** Sends a UDP payload that bypasses every stage, to an endpoint that may be no peer's. */
  reply(message: Uint8Array, to: Endpoint): void {
    const { sender } = this.worker;
    if (to.port === 0) return;
    sender.bytes.set(message, sender.reserve('udp', to, false));
    const wireBytes = udpOverheadBytes(to.remote) + message.length;
    sender.addOuter(this.peers.keyedAt(to), to, message.length, 0, wireBytes);
  }

  private takeMessage(roaming: RoamingListener, type: Type, keyed: PeerPipeline | undefined): void {
    const { from, start, end } = this.datagram;
    const admitted = roaming.receive(type, this.datagram, keyed?.session.identifier, this.worker.now);
    if (keyed) keyed.countOverhead(udpOverheadBytes(from.remote) + end - start);
    else if (!admitted) this.dropStranger();
  }

  private dropStranger(): void {
    this.worker.drops.record(undefined, 'rx', Verdict.unknown_source, 1, this.datagram.from.remote);
  }
}
