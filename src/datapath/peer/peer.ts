/**
 * One peer in one worker. It makes the peer's stages, passes packets between them, and ticks them.
 *
 *     out:  send ─ queue ─ forward ─ channel ─ session ─ link
 *     in:   receive ─ link ─ session ─ channel ─ channel-context.ts
 */
import type { Channel } from '../../channel/channel.js';
import { sizeLimit } from '../../channel/compressor.js';
import { PeerCodecs } from '../../channel/policy.js';
import type { CoderPool } from '../../codec/index.js';
import type { PeerConfig } from '../../config/config.js';
import { explainChoice } from '../../health/links.js';
import type { Log } from '../../health/log-limiter.js';
import { type Activity, addActivity } from '../../path/activity.js';
import type { Endpoint } from '../../path/endpoint.js';
import type { Path, Route } from '../../path/path.js';
import { Shaper } from '../../queue/shaper.js';
import type { Session } from '../../session/session.js';
import { type PeerCounters, countOnLink } from '../../stats/peer-counters.js';
import type { UsagePolicy } from '../../stats/usage.js';
import { Verdict } from '../../stats/verdict.js';
import type { Datagram } from '../../transport/transport.js';
import { MAX_PACKET_BYTES } from '../../wire/ip.js';
import type { Packet } from '../../wire/packet.js';
import { Chosen, UNLIMITED, chooseChannel, chooseSession, chooseUplink } from '../choices.js';
import { LinkSet, type LinkSetOwner } from '../link/link-set.js';
import type { Link } from '../link/link.js';
import type { Timer } from '../timer-queue.js';
import type { WorkerContext } from '../worker-context.js';
import { PeerChannelContext } from './channel-context.js';
import { passesDeadLink, whyItWaited } from './dead-link.js';
import { HandshakeBacklog } from './handshake-backlog.js';
import { PeerQuota } from './quota.js';
import { PeerQueueContext, PeerSessionContext, type StageOwner } from './stage-contexts.js';

/** The drops whose remedy names the packet's CPI. */
const CPI_FAULTS = [Verdict.unknown_cpi, Verdict.dictionary_mismatch, Verdict.corrupt];

export class Peer implements LinkSetOwner, StageOwner, Timer {
  /** Undefined for a peer that no rate limits. */
  queue: Shaper | undefined = undefined;
  channel!: Channel;
  session!: Session;
  readonly links: LinkSet;
  readonly quota: PeerQuota;

  codecs!: PeerCodecs;
  mtu = 0;
  usage: UsagePolicy = { peer: 0, hosts: 'off' };
  heapIndex = -1;
  private readonly waiting: HandshakeBacklog;
  private readonly channels = new Chosen<Channel>();
  private readonly sessions = new Chosen<Session>();
  /** Where the datagram in hand came from, until it is confirmed as the peer's. */
  private unconfirmed: Endpoint | undefined = undefined;
  /** The route has changed, and the channel has yet to be told. */
  private isStale = false;

  /** It does nothing until `configure` is called. */
  constructor(
    private readonly worker: WorkerContext,
    public config: PeerConfig,
    readonly counters: PeerCounters,
  ) {
    this.links = new LinkSet(worker, this);
    this.quota = new PeerQuota(worker, counters, () => worker.events.quotaNews(this.config.name));
    this.waiting = new HandshakeBacklog(worker.store, () => this.dropOutbound(whyItWaited(this), 1));
  }

  /** The link in use. */
  get link(): Link {
    return this.links.inUse;
  }

  get path(): Path {
    return this.link.path;
  }

  // The way out.

  send(inner: Packet): void {
    if (this.queue === undefined) this.forward(inner, false);
    else if (!this.refuses(inner)) this.queue.offer(inner, this.worker.now);
    this.worker.timers.update(this);
  }

  forward(inner: Packet, more: boolean): void {
    const { worker, session, waiting } = this;
    if (this.refuses(inner)) return; // the link may have changed while it was queued
    if (!this.quota.admits(this.link, inner, true)) return this.dropOutbound(Verdict.over_quota, 1);
    if ((!this.isOpen || !waiting.isEmpty) && !passesDeadLink(this.link, inner)) {
      waiting.push(inner, worker.now, this.links.failover?.isDraining);
      if (this.link.isDead) this.path.liveness.held(worker.now);
      else if (!session.ready) session.hurry?.(worker.now);
      return;
    }
    worker.compressor.effort = worker.levels.effort(inner.length);
    worker.compressor.affordsLiterals = worker.levels.affordsLiterals;
    const dropped = this.channel.send(inner, worker.now, more);
    if (dropped === undefined) return;
    if (dropped === Verdict.too_big) worker.reportMtu(inner, sizeLimit(inner, this.mtu));
    this.dropOutbound(dropped, 1);
  }

  /** Refuses, by ICMP, what `only` keeps off the link in use. */
  private refuses(inner: Packet): boolean {
    if (this.link.allowance.only?.admits(inner, true) !== false) return false;
    const error = this.worker.prohibit(inner);
    if (error) this.worker.io.tun.write(error);
    this.dropOutbound(Verdict.not_allowed, 1);
    return true;
  }

  /** Whether the channel may be given packets. */
  private get isOpen(): boolean {
    return this.session.ready && !this.links.isHolding && !this.link.isDead;
  }

  /** Sends a copy of the packet at the next tick, for when the channel is busy receiving. */
  sendLater(inner: Packet): void {
    this.waiting.push(inner, this.worker.now);
  }

  charge(link: Link, wireBytes: number, packets: number): void {
    this.quota.chargeOverhead(link, packets);
    const { queue, worker } = this;
    if (queue === undefined) return;
    queue.chargeUplink(wireBytes + packets * link.config.linkOverheadBytes, worker.now);
    if (link === this.link) queue.charge(wireBytes, packets, worker.now);
  }

  dropOutbound(reason: Verdict, packets: number): void {
    this.worker.drops.record(this, 'tx', reason, packets);
    const { liveness } = this.path;
    if (reason === Verdict.link_down) liveness.note(this.worker.now).stalled = true;
    if (reason === Verdict.unreachable || reason === Verdict.no_session)
      liveness.note(this.worker.now).offered = true;
  }

  // The way in.

  /** Returns whether the datagram turned out to be the peer's. */
  receive(datagram: Datagram): boolean {
    const { now, timers } = this.worker;
    const { links } = this;
    this.unconfirmed = datagram.from;
    const isWhole = links.arrive(datagram.from).transport.unwrap(datagram);
    if (!isWhole) this.dropInbound(Verdict.truncated);
    const hasPayload = isWhole && this.session.unwrap(datagram, now);
    links.current = links.inUse;
    if (hasPayload) this.receivePayload(datagram);
    const isPeers = this.unconfirmed === undefined;
    if (isPeers) {
      this.quota.chargeOverhead(links.arrival, 1);
      links.heard();
    }
    timers.update(this);
    return isPeers;
  }

  /** What the channel drops has been paid for all the same. */
  private receivePayload(datagram: Datagram): void {
    const { rx } = this.counters;
    const paidBytes = rx.wireBytes + datagram.wireBytes;
    this.channel.receive(datagram, this.worker.now);
    // A serial line's frames span its reads.
    if (rx.wireBytes >= paidBytes || this.config.ppp?.device !== undefined) return;
    countOnLink(this.links.arrival.bytes, 'rx', 0, paidBytes - rx.wireBytes);
    rx.wireBytes = paidBytes;
  }

  confirmSender(): void {
    if (this.unconfirmed) this.session.confirm?.(this.unconfirmed, this.worker.now);
    this.unconfirmed = undefined;
  }

  dropInbound(reason: Verdict, cpi = 0): void {
    if (CPI_FAULTS.includes(reason)) this.counters.rx.cpi = cpi;
    if (reason < Verdict.no_session) this.links.arrival.path.liveness.note(this.worker.now).received = true;
    this.worker.drops.record(this, 'rx', reason, 1, cpi);
  }

  countOverhead(wireBytes: number, isSignOfLife = true): void {
    this.worker.counters.countOverhead(this.counters.rx, wireBytes);
    const { bytes, path } = this.links.arrival;
    countOnLink(bytes, 'rx', 0, wireBytes);
    if (isSignOfLife) path.liveness.heard(this.worker.now);
    else path.liveness.outage.repliedAt = this.worker.now;
    this.worker.timers.update(this);
  }

  /** Tells liveness of what did not pass through this peer's stages. */
  noteActivity(activity: Activity): void {
    const { liveness } = this.path;
    addActivity(liveness.note(this.worker.now), activity);
    if (activity.heard) liveness.heard(this.worker.now);
    this.worker.timers.update(this);
  }

  // Time.

  get wakeAt(): number {
    const { channel, session, links, queue, waiting } = this;
    if (this.isStale || (this.isOpen && !waiting.isEmpty)) return -Infinity;
    return Math.min(
      channel.wakeAt,
      session.wakeAt,
      links.wakeAt,
      queue ? queue.wakeAt : Infinity,
      waiting.expiresAt,
    );
  }

  tick(now: number): void {
    const { channel, session, links, waiting } = this;
    if (now >= session.wakeAt) session.tick?.(now);
    links.tick(now);
    if (this.isStale) this.refresh();
    waiting.expire(now);
    if (this.isOpen && !waiting.isEmpty) waiting.release((inner) => this.send(inner));
    if (now >= channel.wakeAt) channel.tick?.(now);
    const { queue } = this;
    if (queue === undefined || now < queue.wakeAt) return;
    this.worker.levels.noteBacklog(now);
    queue.tick(now);
  }

  // Changes.

  /** Replaces only the stages whose settings have changed. The packets in the queue stay, or leave at once. */
  configure(config: PeerConfig, coders: CoderPool, route: Route | undefined): void {
    const { worker, channels, sessions } = this;
    const session = chooseSession(worker, config, new PeerSessionContext(worker, this));
    const channel = chooseChannel(worker, config, this, new PeerChannelContext(worker, this));
    const hasNewSession =
      sessions.differsFrom(session) || this.session.takeKeys?.(config.keys, worker.now) === false;
    const hasNewChannel = channels.differsFrom(channel);
    // Nothing that is held leaves in the clear if either the old settings or the new have `encrypt`. So a
    // channel closes under the encrypted session, whichever that is.
    const closesLate = config.encrypt && !this.config.encrypt;
    if (this.config.encrypt && !config.encrypt) this.discard();
    if (hasNewChannel && !closesLate) this.channel?.close?.(worker.now);
    if (hasNewSession) this.session?.close?.();
    this.config = config;
    this.codecs = new PeerCodecs(config, coders);
    if (hasNewSession) this.session = sessions.create(session);
    const { link } = this;
    this.links.configure(route);
    if (hasNewChannel && closesLate) this.channel.close?.(worker.now);
    if (hasNewChannel) this.channel = channels.create(channel);
    if (hasNewSession || hasNewChannel) this.path.liveness.searchAgain(worker.now);
    if (link !== this.link) this.switched(link);
    this.refresh();
  }

  /** To be called when a quota has been spent, or reset. It also gives the queue the pace of the link in use. */
  followQuotas(): void {
    const { worker, links } = this;
    for (const link of links.all) this.quota.restrain(link);
    const uplink = chooseUplink(worker, this.config);
    const pace = this.link.pace ?? (uplink && UNLIMITED);
    if (pace === undefined) this.queue?.drain(worker.now);
    this.queue =
      pace &&
      (this.queue ??
        new Shaper(new PeerQueueContext(worker, this), pace, worker.store, worker.io.random() >>> 2));
    if (pace) this.queue?.change(pace, worker.now, uplink);
    links.followQuotas();
    worker.timers.update(this);
  }

  /** What would send packets is left to the next tick, since a batch may be in hand. */
  routeChanged(link: Link, before: Route | undefined): void {
    this.updateMtu();
    this.isStale = true;
    this.worker.timers.update(this);
    this.worker.coordinator.routeChanged(this.config.name, this.links.all.indexOf(link), before);
  }

  switched(from: Link): void {
    const { link, links } = this;
    const { name } = link.config;
    from.path.liveness.acknowledgements = 'unused';
    this.channel.linkChanged?.();
    this.routeChanged(link, link.path.route);
    const why = explainChoice(links.failover?.reason ?? 'first', links.all[0].config.name);
    if (links.failover?.news.take(this.worker.now))
      this.log('info', { link: name }, `traffic now takes ${name}: ${why}`);
  }

  mtuChanged(): void {
    this.updateMtu();
    this.worker.events.linkChanged();
  }

  refresh(): void {
    this.isStale = false;
    this.updateMtu();
    this.channel.refresh?.(this.worker.now);
    this.followQuotas();
  }

  close(): void {
    this.discard();
    this.channel.close?.(this.worker.now);
    this.session.close?.();
    for (const link of this.links.all) link.release();
    this.worker.timers.remove(this);
  }

  readonly log: Log = (level, fields, message) =>
    this.worker.events.log(level, { peer: this.config.name, ...fields }, message);

  warn(message: string): void {
    if (this.worker.warnings.allows(`${this.config.name} ${message}`, this.worker.now))
      this.log('warn', {}, message);
  }

  /** Drops the packets that the channel has yet to be given. */
  private discard(): void {
    this.waiting.expire(Infinity);
    if (this.queue?.packets) this.dropOutbound(Verdict.no_session, this.queue.packets);
    this.queue?.discard();
  }

  private updateMtu(): void {
    const { mtu } = this.worker.config.interface;
    this.mtu = Math.min(this.channel.mtu ?? this.session.writer.mtu, mtu === 'auto' ? MAX_PACKET_BYTES : mtu);
  }
}
