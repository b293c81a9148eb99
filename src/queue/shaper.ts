/**
 * What `rate` puts in front of a peer's channel. Packets wait before they are compressed, where their flows
 * can be told apart and a drop costs no history; they leave as fast as their compressed bytes allow.
 *
 *     offer ─> fair queue ─> channel ─> outlet
 *                   ^                     │
 *                   └────── pacer <───────┘ charge
 */
import { type Channel, MAX_BUNDLE_PACKETS, type QueueStatus } from '../channel/channel.js';
import type { Verdict } from '../stats/verdict.js';
import { MAX_PACKET_BYTES } from '../wire/ip.js';
import { Packet } from '../wire/packet.js';
import { FairQueue, tuningFor } from './fair-queue.js';
import { type Pace, Pacer, bytesPerMs } from './pacer.js';
import { TcpRttSampler } from '../path/tcp-rtt.js';
import type { PacketStore, Stored } from './store.js';

/** After this many turns the lane's other work goes first. */
const MAX_TURNS_AT_ONCE = 128;
/** Until the peer's own is known. */
const USUAL_MTU = 1500;
/** A line that holds more than this of its time is being held up by flow control, and is given no more. */
const LINE_LEAD_MS = 40;
/** The delay that is shown is a mean of about this many packets, and is forgotten after this long a silence. */
const DELAY_PACKETS = 8;
const DELAY_MEMORY_MS = 1000;

export interface ShaperHost {
  readonly peer: { readonly mtu: number };
  readonly channel: Pick<Channel, 'bundles'>;
  /** Hands a packet to the channel. Whatever that sends comes back through `charge`. */
  forward(inner: Packet, more: boolean): void;
  lose(reason: Verdict, packets: number): void;
  /** The bytes that a serial line has yet to send. */
  backlog(): number;
}

export class Shaper {
  private readonly pacer: Pacer;
  private readonly queue: FairQueue;
  private readonly roundTrip = new TcpRttSampler();
  private readonly head = new Packet();
  private chargedBytes = 0;
  private delayMs = 0;
  /** When a packet last left, or the queue began to fill. */
  private movedAt = -Infinity;

  /** A reload may give it another `host`. */
  constructor(
    public host: ShaperHost,
    pace: Pace,
    private readonly store: PacketStore,
    salt: number,
  ) {
    this.pacer = new Pacer(pace);
    const tuning = tuningFor(bytesPerMs(pace), USUAL_MTU, 0);
    this.queue = new FairQueue(tuning, store, salt, (reason, packets) => this.host.lose(reason, packets));
  }

  /** What is waiting stays. */
  change(pace: Pace, now: number): void {
    this.pacer.change(pace, now);
    this.retune();
  }

  /** The packet is good only during the call. */
  offer(inner: Packet, now: number): void {
    if (this.queue.packets === 0) {
      this.pacer.rest(now);
      if (now - this.movedAt > DELAY_MEMORY_MS) this.delayMs = 0;
      this.movedAt = now;
      if (this.mayGo(now)) {
        this.delayMs -= this.delayMs / DELAY_PACKETS;
        this.roundTrip.sent(inner, now);
        return this.host.forward(inner, false);
      }
    }
    if (this.mtu !== this.queue.tuning.mtu) this.retune();
    this.queue.push(inner, now);
    if (this.mayGo(now)) this.turn(now);
  }

  /** Is told of everything that goes to the peer, whether or not it came through the queue. */
  charge(wireBytes: number, outerPackets: number, now: number): void {
    this.chargedBytes += wireBytes;
    this.pacer.charge(wireBytes, outerPackets, now);
  }

  /** Is shown each inner packet that comes from the peer. */
  observe(inner: Packet, now: number): void {
    if (this.roundTrip.received(inner, now)) this.retune();
  }

  /** Infinity while nothing waits, so an idle gateway sleeps. */
  get wakeAt(): number {
    return this.queue.packets === 0 ? Infinity : this.pacer.freeAt;
  }

  tick(now: number): void {
    for (let i = 0; i < MAX_TURNS_AT_ONCE && this.queue.packets > 0 && this.mayGo(now); i++) this.turn(now);
  }

  /** Sends all that waits, at once. */
  drain(now: number): void {
    while (this.queue.packets > 0) this.turn(now);
  }

  /** Gives back the memory of all that waits. */
  discard(): void {
    while (this.queue.packets > 0) this.store.release(this.queue.take(-Infinity, MAX_PACKET_BYTES) as Stored);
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
    return this.host.peer.mtu > 0 ? this.host.peer.mtu : USUAL_MTU;
  }

  private retune(): void {
    this.queue.tuning = tuningFor(bytesPerMs(this.pacer.pace), this.mtu, this.roundTrip.ms);
  }

  private mayGo(now: number): boolean {
    const { pacer } = this;
    if (pacer.freeAt > now) return false;
    if (this.host.backlog() <= LINE_LEAD_MS * bytesPerMs(pacer.pace)) return true;
    pacer.freeAt = now + LINE_LEAD_MS / 2;
    return false;
  }

  /** Sends one packet; or, where the channel bundles, the short ones that are next, up to an MTU of them. */
  private turn(now: number): void {
    const { queue, host, head, mtu } = this;
    const shortBytes = host.channel.bundles ? mtu >> 1 : 0;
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
      this.roundTrip.sent(head, now);
      host.forward(head, next !== undefined);
      // A bundle's bytes are not one flow's, and a packet that the channel keeps back has cost none yet.
      if (count === 1 && !next && this.chargedBytes > 0)
        queue.refund(Math.max(length - this.chargedBytes, 0));
      this.store.release(stored);
      stored = next;
    }
  }
}
