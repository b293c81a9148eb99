/** From the sockets to a peer's channel: find the peer, and follow its port. */
import type { Batch } from '../io/batch.js';
import type { DatagramSink } from '../io/receiver.js';
import type { SocketGroup } from '../io/sockets.js';
import { typeOf } from '../session/roaming/messages.js';
import type { Arrival } from '../channel/channel.js';
import type { Peer, PeerTable } from './peer-table.js';
import { Verdict } from '../stats/verdict.js';
import { UDP } from '../wire/protocol.js';
import { Doorway } from './roaming-listener.js';
import type { LaneContext } from './worker-context.js';
import type { PeerPipeline } from './peer-pipeline.js';

/** Each move is told to every lane, so two senders behind one address must not cause one a packet. */
const ROAM_QUIET_MS = 100;

/** It is itself the arrival that it hands over, so that a packet costs no object. */
export class Arrivals implements DatagramSink, Arrival {
  bytes: Uint8Array = new Uint8Array(0);
  start = 0;
  end = 0;
  protocol = 0;
  trafficClass = 0;
  wireBytes = 0;
  private peer: Peer | undefined;
  private port = 0;
  private vouched = false;
  private doorway: Doorway | undefined;

  /** `stations` are by the peer's index. */
  constructor(
    private readonly lane: LaneContext,
    private readonly stations: readonly PeerPipeline[],
  ) {}

  take(group: SocketGroup, batch: Batch, slot: number): void {
    const addressBytes = group.version === 4 ? 4 : 16;
    this.bytes = batch.bytes;
    this.start = batch.start(slot);
    this.end = batch.end(slot);
    const refusal = group.kind === 'raw' ? this.takeRaw() : this.takeUdp(batch, slot, addressBytes);
    if (refusal !== undefined) this.stranger(refusal, batch, slot, addressBytes);
  }

  overflowed(count: number): void {
    this.lane.drops.add(undefined, 'rx', Verdict.queue_full, count);
  }

  /** A NAT may change the peer's port at any time. Without a key, its address must stay the configured one. */
  vouch(): void {
    const { peer, port } = this;
    this.vouched = true;
    if (peer?.path === undefined || peer.path.port === port || port === 0) return;
    if (Math.abs(this.lane.counters.now - peer.roamedAt) < ROAM_QUIET_MS) return;
    peer.roamedAt = this.lane.counters.now;
    peer.path = { ...peer.path, port };
    this.lane.events.roamed(peer.policy.name, port);
  }

  private takeRaw(): Verdict | undefined {
    const { inbound } = this.lane;
    const { outer } = inbound;
    const refusal = inbound.identify(this.bytes, this.start, this.end);
    this.peer = inbound.peer;
    this.port = 0;
    this.start = outer.transportStart;
    this.protocol = outer.protocol;
    this.trafficClass = outer.trafficClass;
    this.wireBytes = outer.length;
    if (refusal === undefined) this.stations[(this.peer as Peer).index].receive(this);
    return refusal;
  }

  private takeUdp(batch: Batch, slot: number, addressBytes: number): Verdict | undefined {
    const { peers } = this.lane.inbound;
    const { bytes, start, end } = this;
    const doorway = this.doorwayFor(peers);
    const keyed = doorway?.locate(batch, slot, addressBytes);
    const type = doorway && typeOf(bytes, start, end);
    if (type !== undefined) return doorway?.takeMessage(type, bytes, start, end, keyed);

    this.peer = keyed ?? peers.udpSenderAt(bytes, batch.remoteAt(slot), addressBytes);
    if (this.peer === undefined) {
      doorway?.notify(end - start, undefined);
      return Verdict.unknown_source;
    }
    this.port = batch.port(slot);
    this.protocol = UDP;
    this.trafficClass = batch.trafficClass(slot);
    this.wireBytes = this.peer.overheadBytes + end - start;
    this.vouched = false;
    this.stations[this.peer.index].receive(this);
    if (!this.vouched) doorway?.notify(end - start, this.peer);
    return undefined;
  }

  /** With no keyed peer there is none, and nothing but RFC 3173 is spoken. */
  private doorwayFor(peers: PeerTable): Doorway | undefined {
    if (peers.identifiers.length === 0) return undefined;
    if (this.doorway?.peers !== peers) this.doorway = new Doorway(this.lane, peers);
    return this.doorway;
  }

  private stranger(reason: Verdict, batch: Batch, slot: number, addressBytes: number): void {
    const { drops } = this.lane;
    if (!drops.count(undefined, 'rx', reason)) return;
    drops.explain(
      undefined,
      'rx',
      reason,
      batch.bytes.slice(batch.remoteAt(slot), batch.remoteAt(slot) + addressBytes),
    );
  }
}
