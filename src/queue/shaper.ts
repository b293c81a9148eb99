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
import type { CongestionWindow } from '../path/window.js';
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
/** Stands in for the link's speed under `rate: auto` until that is known: 2 Mbit/s. */
const USUAL_BYTES_PER_MS = 250;
const MAX_OVERDRAWING_BYTES = 300;
/** An empty frame that asks for an acknowledgement costs a packet of its own, so it comes later than a flag would. */
const POLL_SLACK_BYTES = 6000;
/** A line that holds more than this of its time is being held up by flow control, and is given no more. */
const LINE_LEAD_MS = 40;
/** The delay that is shown is a mean of about this many packets, and is forgotten after this long a silence. */
const DELAY_PACKETS = 8;
const DELAY_MEMORY_MS = 1000;

/** These keys are part of /status. */
export interface QueueStatus {
  /** In bits a second. Under `auto` it is the link's estimated speed, or 0 until traffic has shown that. */
  readonly rate: number;
  /** Whether the rate is `auto`; and then, whether history is inactive, so that nothing is paced. */
  readonly auto: boolean;
  readonly unpaced: boolean;
  readonly delay_ms: number;
  readonly bytes: number;
  readonly packets: number;
  readonly drops: number;
  readonly marks: number;
}

/** What the queue needs of its peer. */
export interface QueueContext {
  readonly mtu: number;
  readonly path: Path;
  readonly channel: Pick<Channel, 'bundles' | 'poll'>;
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
  private tunedSpeed = 0;
  private sending = false;
  private wasFull = false;
  /** When a packet last left, or the queue began to fill. */
  private movedAt = -Infinity;

  constructor(
    private readonly context: QueueContext,
    pace: Pace,
    private readonly store: PacketStore,
    salt: number,
  ) {
    this.pacer = new Pacer(pace);
    const tuning = tuningFor(this.speed, USUAL_MTU, 0, pace.auto);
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
      this.window?.resume(now);
      if (now - this.movedAt > DELAY_MEMORY_MS) this.delayMs = 0;
      this.movedAt = now;
      if (this.maySend(now)) {
        this.delayMs -= this.delayMs / DELAY_PACKETS;
        this.rtt.tcp.sent(inner, now);
        this.context.forward(inner, false);
        return this.pollIfDue(now);
      }
    }
    if (this.isOutOfTune) this.retune();
    const isSparse = this.queue.push(inner, now);
    if (this.maySend(now)) this.sendNext(now);
    else if (this.mayOverdraw(inner, isSparse)) this.sendNext(now, MAX_OVERDRAWING_BYTES);
  }

  /** Takes the cost of each outer packet for the peer, whether or not it came through the queue. */
  charge(wireBytes: number, outerPackets: number, now: number): void {
    this.chargedBytes += wireBytes;
    if (!this.sending) this.settle(); // for packets that the channel kept back
    this.pacer.charge(wireBytes, outerPackets, now, this.window?.paceBytesPerMs);
  }

  get packets(): number {
    return this.queue.packets;
  }

  /** Infinity while nothing waits, so an idle gateway sleeps. */
  get wakeAt(): number {
    const { window } = this;
    if (this.queue.packets === 0) return Infinity;
    if (window === undefined) return this.pacer.freeAt;
    return window.room <= 0 ? window.stalledAt : Math.max(this.pacer.freeAt, window.share.turnAt);
  }

  tick(now: number): void {
    const { window } = this;
    window?.noteBacklog();
    if (window && window.room <= 0 && now >= window.stalledAt) this.context.channel.poll?.(now);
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
    const { window } = this.context.path;
    const stillMs = now - this.movedAt;
    const delayMs =
      packets > 0 ? Math.max(this.delayMs, stillMs) : stillMs > DELAY_MEMORY_MS ? 0 : this.delayMs;
    return {
      rate: window ? Math.round(8000 * window.bytesPerMs) : this.pacer.pace.rate,
      auto: window !== undefined,
      unpaced: window !== undefined && this.window === undefined,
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
    this.tunedSpeed = this.speed;
    this.queue.tuning = tuningFor(this.speed, this.mtu, this.tunedRttMs, this.pacer.pace.auto);
  }

  private get isOutOfTune(): boolean {
    const { speed, tunedSpeed } = this;
    return (
      this.mtu !== this.queue.tuning.mtu ||
      this.rtt.endToEndMs !== this.tunedRttMs ||
      Math.abs(speed - tunedSpeed) > tunedSpeed / 4
    );
  }

  /** In bytes a millisecond. */
  private get speed(): number {
    const { window } = this.context.path;
    return window ? window.bytesPerMs || USUAL_BYTES_PER_MS : bytesPerMs(this.pacer.pace);
  }

  /** The window of `rate: auto`, while there are acknowledgements to steer it. */
  private get window(): CongestionWindow | undefined {
    const { window, liveness } = this.context.path;
    return liveness.acknowledgements === 'arriving' ? window : undefined;
  }

  /** A ping or a keystroke need not wait for the next acknowledgement. */
  private mayOverdraw({ length }: Packet, isSparse: boolean): boolean {
    const { window } = this;
    return (
      window !== undefined &&
      length <= MAX_OVERDRAWING_BYTES &&
      isSparse &&
      window.overdraftBytes < 2 * this.mtu
    );
  }

  /** Frames ask for their own acknowledgements, so this is only for packets that go without history. */
  private pollIfDue(now: number): void {
    if (this.window?.wantsPoll(-POLL_SLACK_BYTES, now)) this.context.channel.poll?.(now);
  }

  private settle(): void {
    if (this.chargedBytes > 0) this.queue.settle(this.chargedBytes);
    this.chargedBytes = 0;
  }

  private maySend(now: number): boolean {
    const { pacer } = this;
    const isFull = (this.window?.room ?? 1) <= 0;
    if (this.wasFull && !isFull) pacer.rest(now); // the wait for room is not saved up for a burst
    this.wasFull = isFull;
    if (isFull || pacer.freeAt > now || (this.window?.share.turnAt ?? now) > now) return false;
    if (this.context.backlog() <= LINE_LEAD_MS * bytesPerMs(pacer.pace)) return true;
    pacer.freeAt = now + LINE_LEAD_MS / 2;
    return false;
  }

  /** Sends one packet; or, where the channel bundles, the short ones that are next, up to an MTU of them. */
  private sendNext(now: number, maxBytes = MAX_PACKET_BYTES): void {
    const { queue, context, head, mtu } = this;
    const shortBytes = context.channel.bundles ? mtu >> 1 : 0;
    if (this.window?.wantsProbe(now)) context.channel.poll?.(now);
    this.sending = true;
    let stored = queue.take(now, maxBytes);
    for (let count = 1, leftBytes = mtu; stored; count++) {
      const { bytes, length, arrivedAt } = stored;
      leftBytes -= length;
      const joinable = length <= shortBytes && count < MAX_BUNDLE_PACKETS;
      const next = joinable ? queue.take(now, Math.min(shortBytes, leftBytes)) : undefined;
      this.delayMs += (now - arrivedAt - this.delayMs) / DELAY_PACKETS;
      this.movedAt = now;
      head.parse(bytes, 0, length);
      this.rtt.tcp.sent(head, now);
      context.forward(head, next !== undefined);
      this.store.release(stored);
      stored = next;
    }
    this.sending = false;
    this.settle();
    this.pollIfDue(now);
  }
}
