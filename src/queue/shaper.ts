/**
 * What `rate` puts in front of a peer's channel. Packets wait before they are compressed, where their flows
 * can be told apart and a drop costs no history; they leave as fast as their compressed bytes allow.
 *
 *     offer ─> fair queue ─> channel ─> transport
 *                   ^                     │
 *                   └────── pacer <───────┘ charge
 */
import { type Channel, MAX_BUNDLE_PACKETS } from '../channel/channel.js';
import type { Path } from '../path/path.js';
import type { Verdict } from '../stats/verdict.js';
import { MAX_PACKET_BYTES } from '../wire/ip.js';
import { Packet } from '../wire/packet.js';
import { FairQueue, tuningFor } from './fair-queue.js';
import { type Pace, Pacer, bytesPerMs } from './pacer.js';
import type { PacketStore, QueuedPacket } from './store.js';

/** After this many turns the worker's other work goes first. */
const MAX_TURNS_AT_ONCE = 128;
/** Stands in for the peer's MTU until that is known. */
const USUAL_MTU = 1500;
/** A line that holds more than this of its time is being held up by flow control, and is given no more. */
const LINE_LEAD_MS = 40;
/** The delay that is shown is a mean of about this many packets, and is forgotten after this long a silence. */
const DELAY_PACKETS = 8;
const DELAY_MEMORY_MS = 1000;

/** These keys are part of /status. */
export interface QueueStatus {
  /** In bits a second. */
  readonly rate: number;
  readonly delay_ms: number;
  readonly bytes: number;
  readonly packets: number;
  readonly drops: number;
  readonly marks: number;
}

/** What the queue needs of its peer's pipeline. */
export interface QueueContext {
  readonly mtu: number;
  readonly path: Path;
  readonly channel: Pick<Channel, 'bundles'>;
  /** Hands a packet to the channel. Whatever that sends comes back through `charge`. */
  forward(inner: Packet, more: boolean): void;
  dropOutbound(reason: Verdict, packets: number): void;
  /** The bytes that a serial line has yet to send. */
  backlog(): number;
}

export class Shaper {
  private readonly pacer: Pacer;
  private readonly queue: FairQueue;
  private readonly head = new Packet();
  private chargedBytes = 0;
  private delayMs = 0;
  private tunedRttMs = 0;
  /** When a packet last left, or the queue began to fill. */
  private movedAt = -Infinity;

  constructor(
    private readonly context: QueueContext,
    pace: Pace,
    private readonly store: PacketStore,
    salt: number,
  ) {
    this.pacer = new Pacer(pace);
    const tuning = tuningFor(bytesPerMs(pace), USUAL_MTU, 0);
    this.queue = new FairQueue(tuning, store, salt, (reason, packets) =>
      context.dropOutbound(reason, packets),
    );
  }

  /** Changes the pace. The packets that are waiting stay. */
  change(pace: Pace, now: number): void {
    this.pacer.change(pace, now);
    this.retune();
  }

  /** Sends the packet, or queues a copy of it. */
  offer(inner: Packet, now: number): void {
    if (this.queue.packets === 0) {
      this.pacer.rest(now);
      if (now - this.movedAt > DELAY_MEMORY_MS) this.delayMs = 0;
      this.movedAt = now;
      if (this.maySend(now)) {
        this.delayMs -= this.delayMs / DELAY_PACKETS;
        this.rtt.tcp.sent(inner, now);
        return this.context.forward(inner, false);
      }
    }
    if (this.mtu !== this.queue.tuning.mtu || this.rtt.endToEndMs !== this.tunedRttMs) this.retune();
    this.queue.push(inner, now);
    if (this.maySend(now)) this.sendNext(now);
  }

  /** Takes the cost of each outer packet for the peer, whether or not it came through the queue. */
  charge(wireBytes: number, outerPackets: number, now: number): void {
    this.chargedBytes += wireBytes;
    this.pacer.charge(wireBytes, outerPackets, now);
  }

  get packets(): number {
    return this.queue.packets;
  }

  /** Infinity while nothing waits, so an idle gateway sleeps. */
  get wakeAt(): number {
    return this.queue.packets === 0 ? Infinity : this.pacer.freeAt;
  }

  tick(now: number): void {
    for (let i = 0; i < MAX_TURNS_AT_ONCE && this.queue.packets > 0 && this.maySend(now); i++)
      this.sendNext(now);
  }

  /** Sends all that waits, at once. */
  drain(now: number): void {
    while (this.queue.packets > 0) this.sendNext(now);
  }

  /** Frees all the packets that wait. */
  discard(): void {
    while (this.queue.packets > 0)
      this.store.release(this.queue.take(-Infinity, MAX_PACKET_BYTES) as QueuedPacket);
  }

  status(now: number): QueueStatus {
    const { bytes, packets, drops, marks } = this.queue;
    const stillMs = now - this.movedAt;
    const delayMs =
      packets > 0 ? Math.max(this.delayMs, stillMs) : stillMs > DELAY_MEMORY_MS ? 0 : this.delayMs;
    return {
      rate: this.pacer.pace.rate,
      delay_ms: Math.round(10 * delayMs) / 10,
      bytes,
      packets,
      drops,
      marks,
    };
  }

  private get mtu(): number {
    return this.context.mtu > 0 ? this.context.mtu : USUAL_MTU;
  }

  private get rtt(): Path['rtt'] {
    return this.context.path.rtt;
  }

  private retune(): void {
    this.tunedRttMs = this.rtt.endToEndMs;
    this.queue.tuning = tuningFor(bytesPerMs(this.pacer.pace), this.mtu, this.tunedRttMs);
  }

  private maySend(now: number): boolean {
    const { pacer } = this;
    if (pacer.freeAt > now) return false;
    if (this.context.backlog() <= LINE_LEAD_MS * bytesPerMs(pacer.pace)) return true;
    pacer.freeAt = now + LINE_LEAD_MS / 2;
    return false;
  }

  /** Sends one packet; or, where the channel bundles, the short ones that are next, up to an MTU of them. */
  private sendNext(now: number): void {
    const { queue, context, head, mtu } = this;
    const shortBytes = context.channel.bundles ? mtu >> 1 : 0;
    let stored = queue.take(now, MAX_PACKET_BYTES);
    for (let count = 1, leftBytes = mtu; stored; count++) {
      const { bytes, length, arrivedAt } = stored;
      leftBytes -= length;
      const joinable = length <= shortBytes && count < MAX_BUNDLE_PACKETS;
      const next = joinable ? queue.take(now, Math.min(shortBytes, leftBytes)) : undefined;
      this.delayMs += (now - arrivedAt - this.delayMs) / DELAY_PACKETS;
      this.movedAt = now;
      this.chargedBytes = 0;
      head.parse(bytes, 0, length);
      this.rtt.tcp.sent(head, now);
      context.forward(head, next !== undefined);
      // A bundle's bytes are not one flow's, and a packet that the channel keeps back has cost none yet.
      if (count === 1 && !next && this.chargedBytes > 0)
        queue.refund(Math.max(length - this.chargedBytes, 0));
      this.store.release(stored);
      stored = next;
    }
  }
}
