/** Two ends and the link between them, in memory and on a simulated clock. The channels are the gateway's own. */
import { allocate } from '../bytes.js';
import type { CoderPool } from '../codec/index.js';
import type { Channel, ChannelHost, Outlet } from '../channel/channel.js';
import { Inbound } from '../datapath/inbound.js';
import { MAX_OVERHEAD_BYTES, Compressor } from '../channel/compressor.js';
import { Peer, PeerTable } from '../datapath/peer-table.js';
import type { Path, PeerPolicy } from '../channel/policy.js';
import { type Verdict, isDrop } from '../stats/verdict.js';
import { MAX_PACKET_BYTES } from '../wire/ip.js';
import type { Packet } from '../wire/packet.js';
import { UDP } from '../wire/protocol.js';

/** Past this, the oldest packet arrives early: a capture whose clock stands still must not fill the memory. */
const MAX_IN_FLIGHT = 16384;
const room = allocate(MAX_PACKET_BYTES + 2 * MAX_OVERHEAD_BYTES);

export type Side = 0 | 1;

export interface Watcher {
  /** An outer packet has left, without any UDP and IP headers. Returns the delay of each copy that arrives. */
  sent(from: Side, bytes: Uint8Array, wireBytes: number): readonly number[];
  /** `packet` is undefined for a drop. */
  settled?(at: Side, verdict: Verdict, packet: Packet | undefined): void;
}

export class End implements ChannelHost, Outlet {
  readonly outlet = this;
  readonly bytes = room;
  readonly outbound = new Compressor();
  readonly inbound: Inbound;
  readonly channel: Channel;

  constructor(
    private readonly simulation: Simulation,
    private readonly side: Side,
    readonly peer: Peer,
    open: (host: ChannelHost) => Channel,
  ) {
    this.inbound = new Inbound(new PeerTable([peer]), 0);
    this.channel = open(this);
  }

  arrive(bytes: Uint8Array, trafficClass: number, now: number): void {
    const { inbound, peer } = this;
    const raw = peer.path?.port === 0;
    const refusal = raw ? inbound.identify(bytes, 0, bytes.length) : undefined;
    if (refusal !== undefined) return this.settle(refusal);
    const { transportStart, protocol } = raw ? inbound.outer : { transportStart: 0, protocol: UDP };
    const wireBytes = bytes.length + (raw ? 0 : peer.overheadBytes);
    const arrival = {
      bytes,
      start: transportStart,
      end: bytes.length,
      protocol,
      trafficClass,
      wireBytes,
      vouch() {},
    };
    this.channel.receive(arrival, now);
  }

  commit({ path, overheadBytes }: Peer, length: number, trafficClass: number): void {
    this.simulation.carry(
      this.side,
      room.slice(0, length),
      length + (path?.port ? overheadBytes : 0),
      trafficClass,
    );
  }

  settle(verdict: Verdict): void {
    this.simulation.watcher.settled?.(this.side, verdict, isDrop(verdict) ? undefined : this.inbound.packet);
  }

  lose(reason: Verdict): void {
    this.settle(reason);
  }

  reaches = (): boolean => true;
  reserve = (): number => 0;
  load(): void {}
  countOverhead(): void {}
  log(): void {}
  changed(): void {}
}

export class Simulation {
  now = 0;
  readonly ends: End[] = [];
  /** In order of arrival. */
  private readonly flying: { at: number; to: number; bytes: Uint8Array; trafficClass: number }[] = [];

  constructor(
    readonly watcher: Watcher,
    private readonly coders: CoderPool,
    private readonly path: Path,
  ) {}

  /** Starts an end, in place of any that was there. */
  start(side: Side, policy: PeerPolicy, open: (host: ChannelHost) => Channel): End {
    return (this.ends[side] = new End(this, side, new Peer(policy, this.coders).follow(this.path), open));
  }

  send(from: Side, inner: Packet, more = false): Verdict | undefined {
    return this.ends[from].channel.send(inner, this.now, more);
  }

  /** Lets all happen that is due by then. */
  advance(until: number): void {
    const { ends, flying } = this;
    for (;;) {
      const { channel } = ends[Number(ends[1].channel.wakeAt < ends[0].channel.wakeAt)];
      const arrivesAt = flying.length > MAX_IN_FLIGHT ? this.now : (flying[0]?.at ?? Infinity);
      const next = Math.min(arrivesAt, channel.wakeAt);
      if (next > until) break;
      this.now = Math.max(this.now, next);
      const arrival = next === arrivesAt ? flying.shift() : undefined;
      if (arrival) ends[arrival.to].arrive(arrival.bytes, arrival.trafficClass, this.now);
      else channel.tick(this.now);
    }
    this.now = Math.max(this.now, until);
  }

  carry(from: Side, bytes: Uint8Array, wireBytes: number, trafficClass: number): void {
    const { flying } = this;
    for (const delayMs of this.watcher.sent(from, bytes, wireBytes)) {
      const at = this.now + delayMs;
      let [place, last] = [0, flying.length];
      while (place < last) {
        const middle = (place + last) >> 1;
        if (flying[middle].at > at) last = middle;
        else place = middle + 1;
      }
      flying.splice(place, 0, { at, to: 1 - from, bytes, trafficClass });
    }
  }
}
