/**
 * A peer's links: which there are, which one a datagram came by, and what the two ends tell each other of their limits.
 * A peer without `links` at either end has one, with no name. Where there are several, failover.ts chooses among them.
 */
import { isDeepStrictEqual } from 'node:util';
import { type LinkConfig, leadsLinks, soleLinkOf } from '../../config/config.js';
import { type Endpoint, sameAddress, sameEndpoint } from '../../path/endpoint.js';
import type { Route } from '../../path/path.js';
import { Control } from '../../session/encrypted/messages.js';
import type { WorkerContext } from '../worker-context.js';
import { Failover, type FailoverOwner } from './failover.js';
import { type Limits, type LinkLimits, LimitsExchange } from './limits.js';
import { Link, type LinkOwner } from './link.js';
import { Flag, type LinkMessage, emit, numbers, parse } from './messages.js';

/** Long enough for a satellite's round trip, and two repeats. */
const MAX_LIMITS_WAIT_MS = 4000;
const NO_HEADER = { tag: 0, link: 0, inUse: 0, down: 0, reason: 'first', flags: 0, baseMs: 0 } as const;

export interface LinkSetOwner extends LinkOwner {
  /** Traffic has moved to another link. */
  switched(from: Link): void;
}

export class LinkSet implements FailoverOwner {
  all: readonly Link[];
  inUse: Link;
  /** The link that the datagram in hand came by. */
  arrival: Link;
  /** The link that the session is dealing with: the one in use, unless it is reading a datagram or sending a ping. */
  current: Link;
  failover: Failover | undefined = undefined;
  readonly limits = new LimitsExchange();
  /** What we have to answer, once the session has followed the peer to where it came from. */
  private owed: { link: Link; message: LinkMessage }[] = [];
  /** The place of the peer's newest limits among its packets. */
  private limitsOrder = -Infinity;
  /** Until then, inner packets wait for the limits that the peer's handshake promised. */
  private heldUntil = Infinity;
  /** Our limits, but for the bytes used, which change all the time. */
  private outline: unknown;

  constructor(
    private readonly worker: WorkerContext,
    readonly peer: LinkSetOwner,
  ) {
    this.all = [(this.inUse = this.arrival = this.current = new Link(worker, peer))];
  }

  /** Makes the links that the peer's settings, or its limits, name. A link that was unnamed becomes the one at `position`. */
  configure(given: Route | undefined, position = 0): void {
    const { config } = this.peer;
    const { theirs } = this.limits;
    const leads = leadsLinks(config);
    const follows = !leads && config.encrypt && theirs.leads && theirs.links.length > 0;
    const configs = leads
      ? config.links
      : follows
        ? theirs.links.map((each) => this.followerConfigOf(each))
        : [soleLinkOf(config)];
    const before = this.all;
    const kept = configs.map(({ name }) => before.find((link) => link.config?.name === name));
    const isRenamed = !this.inUse.config?.name || configs[0].name === '';
    if (isRenamed && !kept.includes(this.inUse)) kept[Math.min(position, kept.length - 1)] = this.inUse;
    this.all = kept.map((link) => link ?? new Link(this.worker, this.peer));
    if (!this.all.includes(this.inUse)) this.inUse = this.all[0];
    this.arrival = this.current = this.inUse;
    this.all.forEach((link, i) => {
      const far = config.encrypt ? theirs.links.find(({ name }) => name === configs[i].name) : undefined;
      link.configure(configs[i], given);
      link.allowance.restrict(
        [config.only, configs[i].only, config.encrypt ? theirs.only : undefined, far?.only],
        far?.quota,
      );
    });
    for (const link of before) if (!this.all.includes(link)) link.release();
    if (configs[0].name === '') this.failover = this.inUse.heartbeat = undefined;
    else if (this.failover?.leads !== leads) this.failover = new Failover(this.worker, this, leads);
    this.failover?.followList();
  }

  /** Whether inner packets have to wait. */
  get isHolding(): boolean {
    return this.heldUntil < Infinity || this.failover?.isDraining === true;
  }

  /** Notes where a datagram came from. */
  arrive(from: Endpoint): Link {
    const { all } = this;
    let found = this.inUse;
    for (let i = 0; this.failover && i < all.length; i++) {
      const { route } = all[i].path;
      if (this.failover.leads ? route?.localPort === from.localPort : sameEndpoint(from, route))
        found = all[i];
    }
    return (this.arrival = this.current = found);
  }

  /**
   * Whether a packet from an unknown endpoint moves the link that it was taken to come by. It may as well be the first
   * of another link, whose ping was lost; so at a follower it has to come from that link's address, or complete a handshake.
   */
  mayFollow(from: Endpoint, hasShaken: boolean): boolean {
    const { route } = this.current.path;
    return (
      this.failover?.leads !== false ||
      hasShaken ||
      route === undefined ||
      sameAddress(route.remote, from.remote)
    );
  }

  /** Runs a job in which the session sends by this link. */
  over(link: Link, job: () => void): void {
    const { current } = this;
    if (link.path.mtu === 0) return;
    this.current = link;
    job();
    this.current = current;
  }

  send(link: Link, control: Control, { flags = 0, id = 0, body = numbers() }: Partial<LinkMessage>): void {
    const { session } = this.peer;
    const header = this.failover?.headerFor(link) ?? NO_HEADER;
    // Packets on a quicker link may overtake it by more than a short header can count.
    if (link !== this.inUse) session.useLongestHeader?.();
    this.over(link, () =>
      session.sendControl?.(emit({ ...header, control, id, body, flags: flags | header.flags })),
    );
  }

  /** Takes a control message of the session's. `order` grows with each packet that the peer sends. Returns whether it was about links. */
  take(bytes: Uint8Array, from: Endpoint, order: number): boolean {
    const message = parse(bytes);
    if (message === undefined) return false;
    const { limits, worker } = this;
    limits.understood();
    if (message.control === Control.limits) this.takeLimits(message, order);
    const link = this.failover?.take(message, from, order) ?? this.arrival;
    this.arrival = this.current = link;
    const isOwed = message.control !== Control.answer && !(message.flags & Flag.acknowledges);
    this.owed = this.owed.filter(
      (each) => !isOwed || each.link !== link || each.message.control !== message.control,
    );
    if (isOwed) this.owed.push({ link, message });
    return true;
  }

  /** The session has new keys. */
  keysChanged(peerHasLimits: boolean): void {
    if (peerHasLimits && this.limits.theirVersion === 0)
      this.heldUntil = this.worker.now + MAX_LIMITS_WAIT_MS;
    this.limitsOrder = -Infinity;
    this.failover?.keysChanged();
    this.limits.restart(this.ourLimits(), this.worker.now);
  }

  /** A quota may have been spent, or reset; or the settings have changed. */
  followQuotas(): void {
    const { only, links } = this.ourLimits();
    const spent = ({ quota }: LinkLimits): unknown =>
      quota && { ...quota, usedBytes: quota.usedBytes >= quota.bytes };
    const outline = [only, links.map((link) => ({ ...link, quota: spent(link) }))];
    if (!isDeepStrictEqual(outline, this.outline)) this.limits.restart(this.ourLimits(), this.worker.now);
    this.outline = outline;
    this.failover?.review();
  }

  get wakeAt(): number {
    const { inUse, failover } = this;
    if (this.owed.length > 0) return -Infinity;
    const ofLimits = this.maySendLimits ? this.limits.wakeAt : Infinity;
    return Math.min(failover ? failover.wakeAt : inUse.wakeAt, ofLimits, this.heldUntil);
  }

  tick(now: number): void {
    const { limits, failover, inUse } = this;
    if (now >= this.heldUntil) this.heldUntil = Infinity;
    if (now >= limits.wakeAt && this.maySendLimits) this.sendLimits(now);
    for (const { link, message } of this.owed.splice(0)) {
      const { sent = 0, received = 0 } = link.heartbeat?.counts ?? {};
      if (message.control === Control.ping)
        this.send(link, Control.answer, { id: message.id, body: numbers(received, sent + 1) });
      else this.send(link, Control.limits, { flags: Flag.acknowledges, body: numbers(limits.theirVersion) });
    }
    if (failover === undefined) inUse.tick(now);
    else if (now >= failover.wakeAt) failover.tick(now);
  }

  private get maySendLimits(): boolean {
    const { session } = this.peer;
    return (
      session.sendControl !== undefined && session.ready && this.inUse.path.mtu > 0 && !this.inUse.isDead
    );
  }

  private sendLimits(now: number): void {
    const { limits, inUse } = this;
    const { theirs } = limits;
    // A ping's answer tells a peer that ignores our limits from one that is away.
    if (limits.isRepeating) this.peer.session.probe?.(now);
    const body = limits.tick(this.ourLimits(), inUse.roundTripMs, inUse.path.liveness.heardAt, now);
    if (body) this.send(inUse, Control.limits, { body: Buffer.concat([numbers(limits.theirVersion), body]) });
    else if (theirs !== limits.theirs) this.followLimits(0);
  }

  private takeLimits({ flags, body, link }: LinkMessage, order: number): void {
    const { limits } = this;
    const { theirs } = limits;
    if (flags & Flag.acknowledges) return limits.acknowledged(body.readUInt32BE());
    if (order <= this.limitsOrder) return;
    this.limitsOrder = order;
    this.heldUntil = Infinity;
    if (!limits.receive(body.subarray(4), body.readUInt32BE(), this.worker.now))
      this.peer.warn('cannot read the limits that the peer sends; upgrade this end');
    if (theirs !== limits.theirs) this.followLimits(link);
  }

  private followLimits(position: number): void {
    const { peer, inUse, arrival } = this;
    this.configure(inUse.path.route, position);
    if (this.all.includes(arrival)) this.arrival = this.current = arrival;
    for (const link of this.all) peer.routeChanged(link, link.path.route);
    if (inUse !== this.inUse) peer.switched(inUse);
    if (peer.config.links.some(({ quota }) => quota)) this.worker.events.quotaReached(); // to open its account
  }

  /** A link that the peer leads has our own settings for its name, if there are any, and otherwise the peer's. */
  private followerConfigOf({ name, paced, overhead }: LinkLimits): LinkConfig {
    const { config } = this.peer;
    const own = config.links.find((link) => link.name === name) ?? soleLinkOf(config);
    const rate = own.rate || (paced && config.history !== 'off' ? 'auto' : 0);
    return {
      ...own,
      name,
      endpoint: undefined,
      rate,
      linkOverheadBytes: Math.max(own.linkOverheadBytes, overhead),
    };
  }

  private ourLimits(): Limits {
    const { config } = this.peer;
    const links = config.links.map(({ name, only, rate, linkOverheadBytes: overhead }) => {
      const quota = this.all.find((link) => link.config.name === name)?.allowance.gate.standing;
      return { name, only, quota, paced: rate !== 0, overhead };
    });
    return { only: config.only, leads: leadsLinks(config), links };
  }
}
