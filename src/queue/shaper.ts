/**
 * What `rate` puts in front of a peer's channel. Packets wait before they are compressed, where their flows
 * can be told apart and a drop costs no history; they leave as fast as their compressed bytes allow.
 *
 *     offer ─> fair queue ─> channel ─> transport
 *                   ^                     │
 *                   └────── pacer <───────┘ charge
 *
 * Under `interface.rate`, a packet that the peer's own pace lets go also waits for its turn on the uplink.
 */
import { type Channel, MAX_BUNDLE_PACKETS } from '../channel/channel.js';
import type { Path } from '../path/path.js';
import type { CongestionWindow } from '../path/window.js';
import type { Verdict } from '../stats/verdict.js';
import { MAX_PACKET_BYTES } from '../wire/ip.js';
import { Packet } from '../wire/packet.js';
import { FairQueue, type Tuning, tuningFor } from './fair-queue.js';
import { type Pace, Pacer, bytesPerMs } from './pacer.js';
import type { PacketStore, QueuedPacket } from './store.js';
import { MAX_TURNS_AT_ONCE, type Sender, Share, type Uplink } from './uplink.js';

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
  /** In bits a second. Under `auto` it is the link's estimated speed, or 0 until traffic has shown that. It is at most `interface.rate`. */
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
  /** `wakeAt` may have come nearer, on the uplink's turn and not the peer's own. */
  reschedule?(): void;
}

export class Shaper implements Sender {
  private readonly pacer: Pacer;
  /** These two are made when a packet first has to wait, since most of a hub's peers are idle. */
  private queue: FairQueue | undefined = undefined;
  private head: Packet | undefined = undefined;
  private share: Share | undefined = undefined;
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
    private readonly salt: number,
  ) {
    this.pacer = new Pacer(pace);
  }

  /** Changes the pace, and the uplink that is shared with other peers. The packets that are waiting stay. */
  change(pace: Pace, now: number, uplink?: Uplink): void {
    this.pacer.change(pace, now);
    if (uplink !== this.share?.uplink) this.useUplink(uplink);
    if (this.queue) this.queue.tuning = this.tune();
  }

  /** Sends the packet, or queues a copy of it. */
  offer(inner: Packet, now: number): void {
    const { share } = this;
    if (this.packets === 0) {
      this.pacer.rest(now);
      this.window?.resume(now);
      if (now - this.movedAt > DELAY_MEMORY_MS) this.delayMs = 0;
      this.movedAt = now;
      if (this.maySend(now) && (share === undefined || share.uplink.admits(share, now))) {
        this.delayMs -= this.delayMs / DELAY_PACKETS;
        this.rtt.tcp.sent(inner, now);
        this.context.forward(inner, false);
        return this.pollIfDue(now);
      }
    }
    const isSparse = this.tunedQueue().push(inner, now);
    if (this.maySend(now)) {
      if (share) share.uplink.request(share, now);
      else this.sendNext(now);
    } else if (this.mayOverdraw(inner, isSparse)) {
      this.sendNext(now, MAX_OVERDRAWING_BYTES);
    }
  }

  /** Takes the cost of each outer packet for the peer, whether or not it came through the queue. */
  charge(wireBytes: number, outerPackets: number, now: number): void {
    this.chargedBytes += wireBytes;
    if (!this.sending) this.settle(); // for packets that the channel kept back
    this.pacer.charge(wireBytes, outerPackets, now, this.window?.paceBytesPerMs);
  }

  /** Takes the cost of each outer packet on any of the peer's links, with that link's overhead. */
  chargeUplink(bytes: number, now: number): void {
    this.share?.uplink.charge(this.share, bytes, now);
  }

  get packets(): number {
    return this.queue ? this.queue.packets : 0;
  }

  /** Infinity while nothing waits, so an idle gateway sleeps; and while in line for the uplink, which has its own timer. */
  get wakeAt(): number {
    const { window } = this;
    if (this.packets === 0 || this.share?.listed) return Infinity;
    if (window === undefined) return this.pacer.freeAt;
    return window.room <= 0 ? window.stalledAt : Math.max(this.pacer.freeAt, window.share.turnAt);
  }

  tick(now: number): void {
    const { window, share } = this;
    window?.noteBacklog();
    if (window && window.room <= 0 && now >= window.stalledAt) this.context.channel.poll?.(now);
    if (share === undefined)
      for (let i = 0; i < MAX_TURNS_AT_ONCE && this.isReady(now); i++) this.sendNext(now);
    else if (this.isReady(now)) share.uplink.request(share, now);
  }

  isReady(now: number): boolean {
    return this.packets > 0 && this.maySend(now);
  }

  reschedule(): void {
    this.context.reschedule?.();
  }

  /** Sends all that waits, at once. */
  drain(now: number): void {
    this.useUplink(undefined);
    while (this.packets > 0) this.sendNext(now);
  }

  /** Frees all the packets that wait. */
  discard(): void {
    this.useUplink(this.share?.uplink); // gives up its place in line
    while (this.queue?.packets)
      this.store.release(this.queue.take(-Infinity, MAX_PACKET_BYTES) as QueuedPacket);
  }

  status(now: number): QueueStatus {
    const { bytes, packets, drops, marks } = this.queue ?? { bytes: 0, packets: 0, drops: 0, marks: 0 };
    // Where `auto` has nothing to steer by, the uplink's rate is the one in force.
    const window = this.share ? this.window : this.context.path.window;
    const ownRate = window ? Math.round(8000 * window.bytesPerMs) : this.pacer.pace.rate;
    const stillMs = now - this.movedAt;
    const delayMs =
      packets > 0 ? Math.max(this.delayMs, stillMs) : stillMs > DELAY_MEMORY_MS ? 0 : this.delayMs;
    return {
      rate: Math.min(ownRate, this.share?.uplink.rate ?? Infinity),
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

  private useUplink(uplink: Uplink | undefined): void {
    if (this.share) this.share.sender = undefined;
    this.share = uplink && new Share(uplink, this);
  }

  private tunedQueue(): FairQueue {
    const queue = (this.queue ??= this.newQueue());
    if (!this.isOutOfTune(queue.tuning)) return queue;
    // A peer that once had the uplink to itself must not keep a queue of that length among many.
    if (this.fairSpeed < 0.75 * this.tunedSpeed) queue.resetLimit();
    queue.tuning = this.tune();
    return queue;
  }

  private newQueue(): FairQueue {
    return new FairQueue(this.tune(), this.store, this.salt, (reason, packets) =>
      this.context.dropOutbound(reason, packets),
    );
  }

  private tune(): Tuning {
    this.tunedRttMs = this.rtt.endToEndMs;
    this.tunedSpeed = this.speed;
    return tuningFor(this.speed, this.mtu, this.tunedRttMs, this.pacer.pace.auto);
  }

  private isOutOfTune({ mtu }: Tuning): boolean {
    const { speed, tunedSpeed } = this;
    return (
      this.mtu !== mtu ||
      this.rtt.endToEndMs !== this.tunedRttMs ||
      Math.abs(speed - tunedSpeed) > tunedSpeed / 4
    );
  }

  /** In bytes a millisecond. */
  private get speed(): number {
    const { window } = this.context.path;
    const own = window ? window.bytesPerMs || USUAL_BYTES_PER_MS : bytesPerMs(this.pacer.pace);
    return Math.min(own, this.fairSpeed);
  }

  private get fairSpeed(): number {
    return this.share ? this.share.uplink.fairSpeed : Infinity;
  }

  /** The window of `rate: auto`, while there are acknowledgements to steer it. */
  private get window(): CongestionWindow | undefined {
    const { window, liveness } = this.context.path;
    return liveness.acknowledgements === 'arriving' ? window : undefined;
  }

  /** A ping or a keystroke need not wait for the next acknowledgement. */
  private mayOverdraw({ length }: Packet, isSparse: boolean): boolean {
    const { window, share } = this;
    return (
      window !== undefined &&
      length <= MAX_OVERDRAWING_BYTES &&
      isSparse &&
      window.overdraftBytes < 2 * this.mtu &&
      (share === undefined || share.uplink.hasCredit(share))
    );
  }

  /** Frames ask for their own acknowledgements, so this is only for packets that go without history. */
  private pollIfDue(now: number): void {
    if (this.window?.wantsPoll(-POLL_SLACK_BYTES, now)) this.context.channel.poll?.(now);
  }

  private settle(): void {
    if (this.chargedBytes > 0) this.queue?.settle(this.chargedBytes);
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
  sendNext(now: number, maxBytes = MAX_PACKET_BYTES): void {
    const { context, mtu } = this;
    const queue = this.queue as FairQueue;
    const head = (this.head ??= new Packet());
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
