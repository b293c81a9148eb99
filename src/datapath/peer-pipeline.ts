/** A peer's place in a lane: its queue and channel, joined to the lane's outlet, counters and alarm. */
import { randomInt } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import type { PeerConfig } from '../config/config.js';
import type { Pace } from '../queue/pacer.js';
import { Shaper, type ShaperHost } from '../queue/shaper.js';
import type { Arrival, Channel, ChannelHost, Log, Outlet, QueueStatus } from '../channel/channel.js';
import type { Inbound } from './inbound.js';
import type { Compressor } from '../channel/compressor.js';
import type { Peer } from './peer-table.js';
import { serviceOf } from '../stats/services.js';
import { Verdict, isDrop } from '../stats/verdict.js';
import type { Packet } from '../wire/packet.js';
import { clampMss } from '../wire/tcp.js';
import type { Timer } from './timer-queue.js';
import type { Choice } from './stages.js';
import type { LaneContext } from './worker-context.js';
import { SerialOutlet } from '../transport/serial.js';

export class PeerPipeline implements ChannelHost, ShaperHost, Timer {
  readonly channel: Channel;
  readonly outlet: Outlet;
  readonly outbound: Compressor;
  readonly inbound: Inbound;
  heapIndex = -1;
  /** For a peer with a rate. */
  private shaper: Shaper | undefined = undefined;
  private readonly serial: SerialOutlet | undefined;

  constructor(
    private readonly lane: LaneContext,
    public peer: Peer,
    { ppp }: PeerConfig,
    private readonly choice: Choice,
  ) {
    if (ppp?.device !== undefined) {
      this.serial = new SerialOutlet(
        lane,
        { ...ppp, device: ppp.device },
        {
          received: (bytes) => this.receive(fromLine(bytes)),
          sent: (wireBytes) => this.charge(wireBytes, 1),
          changed: () => this.refresh(),
          warn: (text) => this.log('warn', {}, text),
        },
      );
    }
    this.outlet = this.serial ?? lane.sender;
    this.outbound = lane.outbound;
    this.inbound = lane.inbound;
    this.channel = choice.open(this);
  }

  /** Whether a reload can leave the channel running. */
  suits({ terms }: Choice): boolean {
    return isDeepStrictEqual(terms, this.choice.terms);
  }

  /** Gives up the queue for the length of a reload, which may replace the station. */
  yieldShaper(): Shaper | undefined {
    const { shaper } = this;
    this.shaper = undefined;
    return shaper;
  }

  /** `earlier` holds what waited before a reload. None of that is lost: without a pace, it goes at once. */
  shape(pace: Pace | undefined, earlier: Shaper | undefined): void {
    const { now, store, alarm } = this.lane;
    if (earlier) earlier.host = this;
    if (pace) {
      this.shaper = earlier ?? new Shaper(this, pace, store, randomInt(2 ** 30));
      this.shaper.change(pace, now);
    } else {
      earlier?.drain(now);
    }
    alarm.note(this);
  }

  send(inner: Packet): void {
    if (this.shaper) this.shaper.offer(inner, this.lane.now);
    else this.forward(inner, false);
    this.lane.alarm.note(this);
  }

  /** Is told of all that the outlet sends to the peer. */
  charge(wireBytes: number, outerPackets: number): void {
    this.shaper?.charge(wireBytes, outerPackets, this.lane.now);
  }

  queueStatus(): QueueStatus | null {
    return this.shaper?.status(this.lane.readClock()) ?? null;
  }

  receive(arrival: Arrival): void {
    this.channel.receive(arrival, this.lane.now);
    this.lane.alarm.note(this);
  }

  refresh(): void {
    this.channel.refresh(this.lane.now);
    this.lane.alarm.note(this);
  }

  get wakeAt(): number {
    const { channel, serial, shaper } = this;
    return Math.min(channel.wakeAt, serial ? serial.wakeAt : Infinity, shaper ? shaper.wakeAt : Infinity);
  }

  tick(now: number): void {
    this.serial?.tick(now);
    if (now >= this.channel.wakeAt) this.channel.tick(now);
    if (this.shaper === undefined || now < this.shaper.wakeAt) return;
    this.lane.governor.noteBacklog(now);
    this.shaper.tick(now);
  }

  close(): void {
    this.shaper?.discard();
    this.channel.close(this.lane.now);
    this.serial?.close();
    this.lane.alarm.forget(this);
  }

  // What follows is for the shaper and the channel.

  forward(inner: Packet, more: boolean): void {
    this.outbound.effort = this.lane.governor.effort(inner.length);
    const refusal = this.channel.send(inner, this.lane.now, more);
    if (refusal !== undefined) this.lane.departures.drop(this.peer, inner, refusal);
  }

  backlog(): number {
    return this.serial?.backlog() ?? 0;
  }

  settle(verdict: Verdict, wireBytes: number): void {
    const { peer, inbound } = this;
    const { counters, drops, config, writer } = this.lane;
    const { packet } = inbound;
    if (!isDrop(verdict)) {
      counters.count(
        peer.tallies.rx,
        counters.profiles.rx,
        verdict,
        serviceOf(packet),
        packet.length,
        wireBytes,
      );
      if (config.interface.clampMss && peer.mtu > 0) clampMss(packet, peer.mtu);
      this.shaper?.observe(packet, this.lane.now);
      writer.push(packet);
      return;
    }
    if (
      verdict === Verdict.unknown_cpi ||
      verdict === Verdict.dictionary_mismatch ||
      verdict === Verdict.corrupt
    )
      peer.tallies.rx.cpi = inbound.cpi;
    if (drops.count(peer, 'rx', verdict)) {
      const source = Uint8Array.from(
        packet.bytes.subarray(packet.sourceAt, packet.sourceAt + packet.addressBytes),
      );
      drops.explain(peer, 'rx', verdict, source, inbound.cpi);
    }
  }

  countOverhead(wireBytes: number): void {
    this.lane.counters.countOverhead(this.peer.tallies.rx, wireBytes);
  }

  lose(reason: Verdict, packets: number): void {
    this.lane.drops.add(this.peer, 'tx', reason, packets);
  }

  readonly log: Log = (level, fields, message) =>
    this.lane.events.log(level, { peer: this.peer.policy.name, ...fields }, message);

  changed(): void {
    this.lane.events.linkChanged();
  }
}

function fromLine(bytes: Uint8Array): Arrival {
  const { length } = bytes;
  return { bytes, start: 0, end: length, protocol: 0, trafficClass: 0, wireBytes: length, vouch() {} };
}
