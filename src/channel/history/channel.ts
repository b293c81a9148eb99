/**
 * IPComp with history: the sender refers only to what the receiver has acknowledged, so every frame that
 * arrives can be restored at once, whatever became of those before it. Nothing is ever sent again. Whatever
 * cannot go as a frame goes stateless, which is always accepted.
 */
import { allocate } from '../../bytes.js';
import { MAX_PAYLOAD_BYTES } from '../../codec/words/window.js';
import { shareOfBundle } from '../../stats/counters.js';
import { Verdict } from '../../stats/verdict.js';
import { MAX_OUTER_BYTES, type Payload, UNLABELLED } from '../../transport/transport.js';
import { isCpiProbe } from '../../wire/cpi-probe.js';
import { Packet } from '../../wire/packet.js';
import { IPCOMP } from '../../wire/protocol.js';
import type { Channel, ChannelContext, ChannelStatus } from '../channel.js';
import { forbidsFragmenting } from '../compressor.js';
import { isExcluded } from '../exclude.js';
import { TunnelModeChannel } from '../stateless/tunnel-mode.js';
import { Bundle } from './bundle.js';
import { frame } from './decoder.js';
import { FRAME, isFrame, isGreeting, lengthen, shorten } from './format.js';
import {
  GREETING_BYTES,
  type Greeting,
  VERSION,
  emitGreeting,
  parseGreeting,
  versionOf,
} from './greeting.js';
import { Handshake, REASONS } from './handshake.js';
import { Hold, holdLimitMs } from './hold.js';
import { RetrySchedule } from './retry.js';
import type { HistoryEpoch } from './epoch.js';

const NO_PACKETS: readonly Packet[] = [];
const restoredPacket = new Packet();
const wholeFrame = allocate(MAX_OUTER_BYTES);

export class HistoryChannel implements Channel {
  private readonly stateless: TunnelModeChannel;
  private readonly handshake: Handshake;
  private readonly retries = new RetrySchedule();
  private readonly bundle = new Bundle();
  private readonly hold = new Hold();
  private readonly single: Packet[] = [];

  /** `random` gives 32 bits. */
  constructor(
    private readonly context: ChannelContext,
    random: () => number,
  ) {
    this.stateless = new TunnelModeChannel(context);
    this.handshake = new Handshake(context, random, (greeting) => this.sendGreeting(greeting));
  }

  get bundles(): boolean {
    return this.usable !== undefined;
  }

  get heldPackets(): number {
    return this.bundle.count;
  }

  get wakeAt(): number {
    const { epoch } = this.handshake;
    if (epoch) return Math.min(this.bundle.dueAt, epoch.ackDueAt);
    return this.enabled && this.context.mtu > 0
      ? Math.min(this.bundle.dueAt, this.retries.wakeAt)
      : this.bundle.dueAt;
  }

  send(inner: Packet, now: number, more: boolean): Verdict | undefined {
    const { bundle, handshake, context } = this;
    const { exclude, holdMs } = context.codecs.policy;
    const roomBytes = Math.min(context.mtu, MAX_PAYLOAD_BYTES);
    if (handshake.epoch?.exhausted) handshake.end(REASONS.silent, now);
    if (handshake.epoch?.polling.hasTimedOut(now)) this.suspend(now);
    const epoch = this.usable;
    // On a dead link the packet is a check. The peer's firewall may drop that, and could not drop an offer.
    if (context.path.liveness.outage.isDead && this.enabled) handshake.offer(now);
    else if (epoch === undefined && now >= this.retries.dueAt && this.enabled) this.retry(now);

    const isPlain = context.compressor.shortcutFor(context.codecs.policy, inner) === 'plain';
    const eligible =
      inner.length <= roomBytes && !isPlain && !isExcluded(exclude, inner) && !isCpiProbe(inner);
    if (bundle.count > 0 && !(epoch && eligible && bundle.admits(inner, roomBytes))) this.flush(now);
    if (epoch === undefined || !eligible) return this.stateless.send(inner);

    const waitMs = this.hold.waitMs(inner, roomBytes, holdMs, context.path.rtt.ms, now);
    const waits = more || waitMs > 0;
    if (waits || bundle.count > 0) {
      bundle.add(inner, roomBytes, now + waitMs);
      if (!waits) this.flush(now);
      return undefined;
    }
    this.single[0] = inner;
    return this.sendFrame(epoch, now, this.single, 1, inner.trafficClass)
      ? undefined
      : this.stateless.send(inner);
  }

  receive(payload: Payload, now: number): void {
    if (this.context.writer.isPrivate && payload.bytes[payload.start] >= FRAME) {
      payload.end = lengthen(payload.bytes, payload.start, payload.end, wholeFrame);
      payload.bytes = wholeFrame;
      payload.start = 0;
    }
    const { bytes, start, end, protocol } = payload;
    const ours = protocol === IPCOMP || protocol === UNLABELLED;
    if (ours && isFrame(bytes, start, end)) this.receiveFrame(payload, now);
    else if (ours && this.enabled && isGreeting(bytes, start, end)) this.receiveGreeting(payload, now);
    else this.stateless.receive(payload);
  }

  tick(now: number): void {
    if (now >= this.bundle.dueAt) this.flush(now);
    if (this.handshake.epoch === undefined && now >= this.retries.wakeAt && this.enabled) this.retry(now);
    this.acknowledge(now);
  }

  poll(now: number): void {
    if (this.context.path.window?.hasTimedOut(now)) this.suspend(now);
    if (this.usable && !this.sendFrame(this.usable, now, NO_PACKETS, 0, 0, true)) this.suspend(now);
  }

  refresh(now: number): void {
    if (this.handshake.followSettings(now)) this.retries.reset(true);
    if (this.bundle.count > 0) this.flush(now);
  }

  resume(now: number): void {
    if (this.usable) this.suspend(now);
    else this.retries.reset(true);
  }

  /** What went unacknowledged was the old link's fault, so the epoch is taken to hold. */
  linkChanged(): void {
    const { epoch } = this.handshake;
    epoch?.polling.restart();
    this.retries.reset(epoch === undefined);
    this.context.path.liveness.acknowledgements = epoch ? 'arriving' : 'unused';
  }

  status(): ChannelStatus {
    const { epoch } = this.handshake;
    const { path, codecs } = this.context;
    const { history: mode, holdMs } = codecs.policy;
    if (mode === 'off') return {};
    const active = this.usable !== undefined;
    const history = {
      mode: epoch && !epoch.outbound.full ? 'headers' : mode,
      hold_ms: holdLimitMs(holdMs, path.rtt.ms),
      hold_auto: holdMs === 'auto',
      active,
      reason: active ? null : this.handshake.whyInactive,
      round_trip_ms: epoch && path.rtt.ms !== undefined ? Math.round(10 * path.rtt.ms) / 10 : null,
      loss: path.loss ?? null,
    };
    return { history };
  }

  close(now: number): void {
    if (this.bundle.count > 0) this.flush(now);
    this.handshake.leave(REASONS.left, now);
  }

  /** After a reload turns history off, the channel stays, to restore the frames that are still on their way. */
  private get enabled(): boolean {
    return this.context.codecs.policy.history !== 'off';
  }

  /** The epoch, unless the peer has stopped acknowledging it. */
  private get usable(): HistoryEpoch | undefined {
    return this.context.path.liveness.acknowledgements === 'arriving' ? this.handshake.epoch : undefined;
  }

  /** Sends an acknowledgement that is due, with whatever is being held. */
  private acknowledge(now: number): void {
    const { epoch } = this.handshake;
    if (epoch === undefined || now < epoch.ackDueAt) return;
    if (this.bundle.count > 0) this.flush(now);
    if (now >= epoch.ackDueAt) this.sendFrame(epoch, now);
    epoch.ackDueAt = Infinity; // even if there is no route
  }

  /** Sends the held packets: as one frame if it can, and not if a reload has excluded any of them meanwhile. */
  private flush(now: number): void {
    const { count, trafficClass } = this.bundle;
    const { exclude } = this.context.codecs.policy;
    const packets = this.bundle.take();
    let epoch = this.usable;
    for (let i = 0; i < count && exclude.length > 0; i++)
      if (isExcluded(exclude, packets[i])) epoch = undefined;
    if (epoch && this.sendFrame(epoch, now, packets, count, trafficClass)) return;
    for (let i = 0; i < count; i++) {
      const dropped = this.stateless.send(packets[i]);
      if (dropped !== undefined) this.context.dropOutbound(dropped, 1);
    }
  }

  /** Returns false if the frame would not fit the path, or there is none. */
  private sendFrame(
    epoch: HistoryEpoch,
    now: number,
    packets = NO_PACKETS,
    count = 0,
    trafficClass = 0,
    polls = false,
  ): boolean {
    const { context } = this;
    const { writer, mtu } = context;
    // No sender chose a bundle's size, so none would shrink it on being told that it is too big.
    const at = writer.reserve(count === 1 && forbidsFragmenting(packets[0]));
    const length = at < 0 ? -1 : epoch.write(packets, count, writer.bytes, at, at + mtu, now, polls);
    if (length < 0) return false;
    for (let i = 0; i < count; i++) context.countSent(packets[i], Verdict.compressed);
    writer.commit(writer.isPrivate ? shorten(writer.bytes, at, length) : length, IPCOMP, trafficClass);
    epoch.sent(now);
    return true;
  }

  private sendGreeting(greeting: Greeting): void {
    const { writer } = this.context;
    const at = writer.reserve(false);
    if (at < 0) return;
    emitGreeting(writer.bytes, at, greeting);
    writer.commit(GREETING_BYTES, IPCOMP, 0);
  }

  /** Packets go stateless from here, until the peer shows that it still has the epoch or agrees a new one. */
  private suspend(now: number): void {
    if (this.usable === undefined) return;
    this.context.path.liveness.acknowledgements = 'overdue';
    this.retries.reset();
    this.retry(now);
  }

  /** With an epoch, an empty frame probes it before any offer, so that an epoch that is intact is kept. */
  private retry(now: number): void {
    const { handshake, retries } = this;
    const { epoch } = handshake;
    if (epoch) this.sendFrame(epoch, now);
    if (epoch === undefined || retries.tries > 0) handshake.offer(now);
    if (epoch) retries.probed(now, epoch.polling.timeoutMs);
    else retries.offered(now, this.context.mtu > 0);
  }

  private receiveGreeting({ bytes, start, end, wireBytes }: Payload, now: number): void {
    const { context, handshake } = this;
    const version = versionOf(bytes, start);
    if (version !== VERSION) {
      // A peer that has gone back to another version has no epoch with us. If the greeting was a stray, an offer mends that.
      if (handshake.epoch) this.retries.reset(true);
      handshake.end(version < VERSION ? REASONS.peerIsOlder : REASONS.peerIsNewer, now);
      return context.countOverhead(wireBytes);
    }
    const greeting = parseGreeting(bytes, start, end);
    if (greeting === undefined) return context.dropInbound(Verdict.out_of_sync);
    context.countOverhead(wireBytes);
    context.confirmSender();
    if (greeting.yours === 0) this.suspend(now);
    this.acknowledge(now); // before any reply, so that a peer whose probe came first keeps the epoch
    if (!handshake.receive(greeting, now)) return;
    this.retries.reset();
    this.sendFrame(handshake.epoch as HistoryEpoch, now);
  }

  private receiveFrame(payload: Payload, now: number): void {
    const { handshake, retries } = this;
    const { epoch, candidate } = handshake;
    const former = handshake.formerAt(now);
    if (epoch?.read(payload, now)) {
      handshake.withdrawOffer();
      epoch.updatePath(now);
    } else if (candidate?.read(payload, now)) {
      handshake.begin(candidate, now);
      retries.reset();
    } else if (!former?.read(payload, now)) {
      if (!this.enabled) return this.stateless.receive(payload);
      this.context.dropInbound(Verdict.out_of_sync);
      if (retries.frameFailed(now, epoch !== undefined)) handshake.offer(now);
      return;
    } else if (epoch === undefined && this.enabled && retries.frameFailed(now, true)) {
      handshake.offer(now); // the peer goes on with an epoch that we have ended
    }
    if (handshake.epoch) retries.frameRestored();
    this.context.confirmSender();
    this.deliver(payload);
  }

  private deliver({ wireBytes, trafficClass }: Payload): void {
    const { context } = this;
    const { restored, ends } = frame;
    const { count } = frame.contents;
    if (count === 0) context.countOverhead(wireBytes);
    for (let i = 0, start = 0; i < count; start = ends[i++]) {
      const share = shareOfBundle(wireBytes, ends[i] - start, ends[count - 1] - start, count - i);
      if (!restoredPacket.parse(restored, start, ends[i])) context.dropInbound(Verdict.bad_inner);
      else context.deliver(restoredPacket, Verdict.compressed, trafficClass, share);
      wireBytes -= share;
    }
  }
}
