/** What the queue and the session are given of their peer. The channel's is in channel-context.ts. */
import type { Channel } from '../../channel/channel.js';
import type { PeerCodecs } from '../../channel/policy.js';
import { type Endpoint, sameAddress } from '../../path/endpoint.js';
import type { Path } from '../../path/path.js';
import type { QueueContext, Shaper } from '../../queue/shaper.js';
import type { PeerLimits, SessionContext } from '../../session/session.js';
import { countOnLink } from '../../stats/peer-counters.js';
import type { UsagePolicy } from '../../stats/usage.js';
import type { Verdict } from '../../stats/verdict.js';
import type { PayloadWriter } from '../../transport/transport.js';
import type { Packet } from '../../wire/packet.js';
import type { LinkSet } from '../link/link-set.js';
import type { Link, LinkOwner } from '../link/link.js';
import type { Timer } from '../timer-queue.js';
import type { WorkerContext } from '../worker-context.js';
import type { PeerQuota } from './quota.js';

/** The peer, as the three contexts see it. No stage is given this. */
export interface StageOwner extends LinkOwner, Timer {
  readonly queue: Shaper | undefined;
  readonly link: Link;
  readonly links: LinkSet;
  readonly channel: Channel;
  readonly codecs: PeerCodecs;
  readonly mtu: number;
  readonly usage: UsagePolicy;
  readonly quota: PeerQuota;
  forward(inner: Packet, more: boolean): void;
  sendLater(inner: Packet): void;
  dropOutbound(reason: Verdict, packets: number): void;
  dropInbound(reason: Verdict, cpi?: number): void;
  countOverhead(wireBytes: number): void;
  confirmSender(): void;
}

export class PeerQueueContext implements QueueContext {
  constructor(
    private readonly worker: WorkerContext,
    private readonly peer: StageOwner,
  ) {}

  get mtu(): number {
    return this.peer.mtu;
  }

  get path(): Path {
    return this.peer.link.path;
  }

  get channel(): Channel {
    return this.peer.channel;
  }

  forward(inner: Packet, more: boolean): void {
    this.peer.forward(inner, more);
  }

  dropOutbound(reason: Verdict, packets: number): void {
    this.peer.dropOutbound(reason, packets);
  }

  backlog(): number {
    return this.peer.link.transport.backlog?.() ?? 0;
  }

  reschedule(): void {
    this.worker.timers.update(this.peer);
  }
}

/** What the session and the channel both need, to account for what they receive. */
export class InboundContext {
  constructor(
    protected readonly worker: WorkerContext,
    protected readonly peer: StageOwner,
  ) {}

  dropInbound(reason: Verdict, cpi?: number): void {
    this.peer.dropInbound(reason, cpi);
  }

  countOverhead(wireBytes: number): void {
    this.peer.countOverhead(wireBytes);
  }

  confirmSender(): void {
    this.peer.confirmSender();
  }
}

export class PeerSessionContext extends InboundContext implements SessionContext {
  get path(): Path {
    return this.peer.links.current.path;
  }

  get transport(): PayloadWriter {
    return this.peer.links.current.transport;
  }

  get now(): number {
    return this.worker.now;
  }

  followPort(port: number): void {
    this.worker.first.followPort(this.peer.config.name, port);
  }

  followPeer(to: Endpoint, hasShaken: boolean): void {
    this.peer.links.follow(to, hasShaken);
  }

  takeControl(message: Uint8Array, from: Endpoint, order: number): boolean {
    return this.peer.links.take(message, from, order);
  }

  keysChanged(peerLimits: PeerLimits): void {
    this.peer.links.keysChanged(peerLimits);
  }

  get hasLimits(): boolean {
    return this.peer.links.hasLimits;
  }

  mayReply(to: Endpoint, topic: number, now: number): boolean {
    return this.worker.replies.allows(to, topic, now);
  }

  reply(message: Uint8Array, to: Endpoint): void {
    const { route, liveness } = this.path;
    if (route && sameAddress(route.remote, to.remote)) liveness.outage.isCalled = true;
    this.worker.sender.reply(undefined, message, to);
  }

  countHandshake(receivedBytes: number, sentBytes: number): void {
    this.countOverhead(receivedBytes);
    this.worker.counters.countOverhead(this.peer.counters.tx, sentBytes);
    const { bytes, config } = this.peer.links.arrival;
    countOnLink(bytes, 'tx', 0, sentBytes);
    if (sentBytes > 0) this.peer.queue?.chargeUplink(sentBytes + config.linkOverheadBytes, this.now);
  }

  sessionStarted(news: string): void {
    this.peer.log('info', {}, news);
    this.peer.links.failover?.sessionStarted();
    if (this.peer.config.encrypt) this.peer.channel.resume?.(this.now);
  }
}
