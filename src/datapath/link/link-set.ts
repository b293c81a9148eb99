/**
 * A peer's links: which there are, which one a datagram came by, and what the two ends tell each other of their limits.
 * A peer without `links` at either end has one, with no name. Where there are several, failover.ts chooses among them.
 */
import { isDeepStrictEqual } from 'node:util';
import { type LinkConfig, leadsLinks, soleLinkOf } from '../../config/config.js';
import { type Endpoint, sameAddress, sameEndpoint } from '../../path/endpoint.js';
import type { Route } from '../../path/path.js';
import { Control, identifierOf } from '../../session/encrypted/messages.js';
import type { PeerLimits } from '../../session/session.js';
import type { WorkerContext } from '../worker-context.js';
import type { Allowance } from './allowance.js';
import { Failover, type FailoverOwner } from './failover.js';
import { type Limits, type LinkLimits, LimitsExchange, isEmpty } from './limits.js';
import { Link, type LinkOwner } from './link.js';
import { Flag, type LinkMessage, emit, numbers, parse } from './messages.js';
import { type Standing, isOverdrawn, isSpent } from './quota-gate.js';
import { STAMP_BYTES, type Witness, emitCounts, emitStamp, parseCounts, parseStamp } from './testimony.js';

/** Long enough for a satellite's round trip, and two repeats. */
const MAX_LIMITS_WAIT_MS = 4000;
const NO_HEADER = { tag: 0, link: 0, inUse: 0, down: 0, reason: 'first', flags: 0, baseMs: 0 } as const;

export interface LinkSetOwner extends LinkOwner {
  readonly quota: { readonly allowance: Allowance };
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
  /** The peer's date, as it last told it. */
  witness: Witness | undefined = undefined;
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
    this.peer.session.notePeersKey?.(theirs.newerKey, this.worker.now);
    this.peer.quota.allowance.restrict([], config.encrypt ? theirs.quota : undefined);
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
   * Moves the link that a packet from an unknown endpoint was taken to come by. At a follower it may as well be the
   * first of another link, whose ping was lost. So there it has to come from that link's address, or complete a
   * handshake, unless no other link is ready.
   */
  follow(to: Endpoint, hasShaken: boolean): void {
    const { current, failover } = this;
    const { route } = current.path;
    const isSure = failover?.leads !== false || route === undefined || sameAddress(route.remote, to.remote);
    if (isSure || hasShaken || current.heartbeat?.duty === 'alone') current.follow(to);
    // The limits that follow a handshake say which link it was.
    if (!isSure && hasShaken) this.heldUntil = this.worker.now + MAX_LIMITS_WAIT_MS;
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
  keysChanged(peerLimits: PeerLimits): void {
    this.limits.isIgnored = peerLimits === 'ignores';
    if (peerLimits === 'has' && this.limits.theirVersion === 0)
      this.heldUntil = this.worker.now + MAX_LIMITS_WAIT_MS;
    this.limitsOrder = -Infinity;
    this.failover?.keysChanged();
    for (const { allowance } of [this.peer.quota, ...this.all]) allowance.keysChanged();
    this.limits.restart(this.ourLimits(), this.worker.now);
  }

  get hasLimits(): boolean {
    return !isEmpty(this.ourLimits());
  }

  /** Our date, or a count, is not what the peer was last told. */
  retell(): void {
    this.limits.restart(this.ourLimits(), this.worker.now);
  }

  /** A valid datagram has come, by `arrival`. */
  heard(): void {
    this.peer.quota.allowance.heard();
    this.arrival.allowance.heard();
    this.limits.heard(this.inUse.roundTripMs, this.worker.now);
    this.failover?.heard(this.arrival);
  }

  /** A quota may have been spent, or reset; or the settings have changed. */
  followQuotas(): void {
    const { quota, links, ...rest } = this.ourLimits();
    const outlineOf = (each: Standing | undefined): unknown =>
      each && { ...each, usedBytes: isOverdrawn(each), usedToday: isSpent(each) };
    const outline = [
      rest,
      outlineOf(quota),
      links.map((link) => ({ ...link, quota: outlineOf(link.quota) })),
    ];
    if (!isDeepStrictEqual(outline, this.outline)) this.retell();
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
    if (now >= this.heldUntil) this.heldUntil = Infinity;
    if (now >= this.limits.wakeAt && this.maySendLimits) this.sendLimits(now);
    const { failover, inUse } = this; // that may have changed the links
    for (const { link, message } of this.owed.splice(0)) {
      const { sent = 0, received = 0 } = link.heartbeat?.counts ?? {};
      if (message.control === Control.ping)
        this.send(link, Control.answer, { id: message.id, body: numbers(received, sent + 1) });
      else this.acknowledgeLimits(link, now);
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
    // A peer that has restarted cannot read them, and a ping leads to a handshake.
    if (limits.isRepeating) this.peer.session.probe?.(now);
    const body = limits.tick(this.ourLimits(), inUse.roundTripMs, now);
    if (body) this.send(inUse, Control.limits, { body: this.headed(body, now) });
    else if (theirs !== limits.theirs) this.followLimits(0);
  }

  private acknowledgeLimits(link: Link, now: number): void {
    const counts = this.allowancesOf(this.limits.theirs).map((allowance) => allowance?.recollection);
    this.send(link, Control.limits, { flags: Flag.acknowledges, body: this.headed(emitCounts(counts), now) });
  }

  /** Limits, and their acknowledgements, start with the version of the peer's that we hold, and our date. */
  private headed(body: Uint8Array, now: number): Buffer {
    return Buffer.concat([
      numbers(this.limits.theirVersion),
      emitStamp(this.worker.calendar?.stampAt(now)),
      body,
    ]);
  }

  /** The peer's own, and then those of the links that one end's file names. */
  private allowancesOf({ links }: { links: readonly { name: string }[] }): (Allowance | undefined)[] {
    const named = links.map(({ name }) => this.all.find(({ config }) => config.name === name));
    return [this.peer.quota, ...named].map((owner) => owner?.allowance);
  }

  private takeLimits({ flags, body, link }: LinkMessage, order: number): void {
    const { limits, peer, worker } = this;
    const { theirs } = limits;
    const [version, rest] = [body.readUInt32BE(), body.subarray(4 + STAMP_BYTES)];
    this.witness = parseStamp(body.subarray(4), peer.config.endpoint !== undefined, worker.now);
    worker.events.quotaNews(peer.config.name);
    if (flags & Flag.acknowledges) {
      const counts = parseCounts(rest);
      this.allowancesOf(peer.config).forEach((allowance, i) => allowance?.recall(counts.at(i)));
      return limits.acknowledged(version);
    }
    if (order <= this.limitsOrder) return;
    this.limitsOrder = order;
    this.heldUntil = Infinity;
    if (!limits.receive(rest, version, worker.now))
      peer.warn('cannot read the limits that the peer sends; upgrade this end');
    if (theirs !== limits.theirs) this.followLimits(link);
  }

  private followLimits(position: number): void {
    const { peer, inUse, arrival } = this;
    this.configure(inUse.path.route, position);
    if (this.all.includes(arrival)) this.arrival = this.current = arrival;
    for (const link of this.all) peer.routeChanged(link, link.path.route);
    if (inUse !== this.inUse) peer.switched(inUse);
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
      const quota = this.all.find((link) => link.config.name === name)?.allowance.gate.present;
      return { name, only, quota, paced: rate !== 0, overhead };
    });
    return {
      only: config.only,
      newerKey: config.keys.length > 1 ? identifierOf(config.keys[0]) : undefined,
      quota: this.peer.quota.allowance.gate.present,
      leads: leadsLinks(config),
      links,
    };
  }
}
