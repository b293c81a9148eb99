/**
 * Moves a peer's traffic between its links. The leader watches them all (path/heartbeat.ts), chooses one (selector.ts),
 * and names its choice in every message. The follower goes by the newest message, and learns each link's endpoint from them.
 */
import type { Endpoint } from '../../path/endpoint.js';
import { type Duty, Heartbeat } from '../../path/heartbeat.js';
import { MAX_RTT_MS } from '../../path/rtt.js';
import { Control } from '../../session/encrypted/messages.js';
import { TokenBucket } from '../../token-bucket.js';
import { crc32 } from '../../wire/crc32.js';
import type { WorkerContext } from '../worker-context.js';
import type { LimitsExchange } from './limits.js';
import type { Link, LinkOwner } from './link.js';
import { Flag, type LinkMessage, type Reason } from './messages.js';
import { selectLink } from './selector.js';

/** After a switch from a link that works, traffic waits for what is on that link to arrive, for this long at most. */
const DRAIN_MS = { roundTrips: 2, min: 500, max: 3000 };

export interface FailoverOwner {
  readonly all: readonly Link[];
  readonly arrival: Link;
  inUse: Link;
  current: Link;
  readonly limits: LimitsExchange;
  readonly peer: LinkOwner & { switched(from: Link): void };
  over(link: Link, job: () => void): void;
  send(link: Link, control: Control, message: Partial<LinkMessage>): void;
}

type Header = Omit<LinkMessage, 'control' | 'id' | 'body'>;

export class Failover {
  /** Why the link in use is, and since when. */
  reason: Reason = 'first';
  since: number;
  /** Rations the log's lines about switches, of which a peer could cause any number. */
  readonly news = new TokenBucket(0.2, 10);
  private tag = 0;
  private isGuarded = false;
  /** The link that we have left, until its ping is answered. A quicker link would otherwise overtake what is on it. */
  private draining: { link: Link; since: number; until: number } | undefined;
  /** What the follower was last told. */
  private told = '';
  private outage = false;
  private isStale = true;
  /** A bit for each link that the other end has found down. It counts at the next tick, after the datagram that says so. */
  private condemned = 0;
  /** The place among the leader's packets of its newest message: on any link, and on each. */
  private order = -Infinity;
  private orders = new WeakMap<Link, number>();
  /** The peer has restarted, which may be all that was wrong with a link. */
  private owesPardon = false;

  constructor(
    private readonly worker: WorkerContext,
    private readonly links: FailoverOwner,
    readonly leads: boolean,
  ) {
    this.since = worker.now;
    for (const link of links.all) link.heartbeat = link.outages = undefined;
  }

  get isDraining(): boolean {
    return this.draining !== undefined;
  }

  /** The list of links may have changed. */
  followList(): void {
    const names = Buffer.from(this.links.all.map(({ config }) => config.name).join('\n'));
    this.tag = 1 + ((crc32(0, names, 0, names.length) >>> 0) % 255);
    for (const link of this.links.all) link.heartbeat ??= this.heartbeatFor(link);
    this.review();
  }

  /** Has the next tick choose again. */
  review(): void {
    this.isStale = true;
  }

  keysChanged(): void {
    this.order = -Infinity;
    this.orders = new WeakMap();
    this.told = ''; // the peer may have restarted
    this.review();
  }

  sessionStarted(): void {
    this.owesPardon = true;
  }

  headerFor(link: Link): Header {
    const { all, inUse } = this.links;
    return {
      tag: this.tag,
      link: all.indexOf(link),
      inUse: all.indexOf(inUse),
      down: all.reduce((bits, each, i) => bits | (Number(each.isDown) << i), 0),
      reason: this.reason,
      flags: this.isGuarded ? Flag.guarded : 0,
      baseMs: Math.min(Math.round(link.heartbeat?.baseMs ?? 0), MAX_RTT_MS),
    };
  }

  /** Returns the link that the message came by. */
  take(message: LinkMessage, from: Endpoint, order: number): Link {
    const { now } = this.worker;
    const { all, arrival } = this.links;
    const isKnown =
      !this.leads && message.tag === this.tag && Math.max(message.link, message.inUse) < all.length;
    const link = isKnown ? all[message.link] : arrival;
    if (isKnown && order > (this.orders.get(link) ?? -Infinity)) {
      this.orders.set(link, order);
      link.follow(from);
      if (message.baseMs > 0) link.path.rtt.seed(((link.heartbeat as Heartbeat).baseMs = message.baseMs));
    }
    if (isKnown && order > this.order) {
      this.order = order;
      this.obey(message);
    }
    if (message.control === Control.answer) {
      const [received, sent] = [message.body.readUInt32BE(0), message.body.readUInt32BE(4)];
      const rttMs = link.heartbeat?.answered({ id: message.id, received, sent }, now);
      if (rttMs !== undefined) link.path.rtt.sample(rttMs);
    }
    if (this.leads && message.flags & Flag.deaf) this.condemned |= 1 << all.indexOf(link);
    this.review();
    return link;
  }

  /** A valid datagram has come by this link. */
  heard(link: Link): void {
    const { limits, inUse } = this.links;
    link.heartbeat?.heard();
    if (limits.isIgnored) link.heartbeat?.answered(undefined, this.worker.now);
    if (link !== inUse || this.outage) this.review();
  }

  get wakeAt(): number {
    const { all, peer } = this.links;
    let at = this.isStale ? -Infinity : (this.draining?.until ?? Infinity);
    for (const link of all) {
      at = Math.min(at, link.wakeAt);
      if (peer.session.ready && link.path.mtu > 0) at = Math.min(at, (link.heartbeat as Heartbeat).wakeAt);
    }
    return at;
  }

  tick(now: number): void {
    const { all, peer } = this.links;
    for (const [i, link] of all.entries()) {
      if (this.condemned & (1 << i) || (this.leads && link.path.mtu === 0)) link.fail();
      link.tick(now);
      if (link.isProbeDue) this.probe(link, now);
      if (peer.session.ready && link.path.mtu > 0) link.heartbeat?.tick(now);
      if (link.isDown) link.heartbeat?.failed(now);
    }
    if (this.leads) this.condemned = 0;
    const { draining } = this;
    if (draining && (now >= draining.until || (draining.link.heartbeat?.answeredAt ?? now) > draining.since))
      this.draining = undefined;
    if (this.leads) this.lead(now);
    this.isStale = false;
  }

  private lead(now: number): void {
    const { links } = this;
    // What failed while every link did was probably the peer, so no link has to pass a trial for that.
    if (this.outage && links.all.some((link) => !link.isDown)) {
      this.setOutage(false, now);
      for (const link of links.all) if (link.isDown && link.path.mtu > 0) link.heartbeat?.pardon(now);
    }
    if (this.owesPardon && links.limits.isSettled) {
      this.owesPardon = false;
      for (const { heartbeat, path } of links.all)
        if (heartbeat?.isTrusted === false && !heartbeat.isLossy && path.mtu > 0) heartbeat.pardon(now);
    }
    const { link, reason, hasFallback } = selectLink(links.all, links.inUse);
    this.use(link, reason, hasFallback);
    if (reason === 'none_up' && !this.outage) this.setOutage(true, now);
    const told = JSON.stringify({
      ...this.headerFor(link),
      baseMs: links.all.map(({ heartbeat }) => heartbeat?.baseMs === 0),
    });
    if (told !== this.told && !this.outage) link.heartbeat?.ask(now);
    this.told = told;
  }

  /** While no link is up, each is tried on the schedule of an outage, from its start. */
  private setOutage(isOutage: boolean, now: number): void {
    const { all, inUse } = this.links;
    this.outage = isOutage;
    for (const link of all) {
      link.outages = isOutage ? all.map(({ path }) => path.liveness.outage) : undefined;
      if (isOutage && (link !== inUse || link.isDead)) link.path.liveness.searchAgain(now);
    }
  }

  /** Asks for a sign of life by a link that is not in use. A peer that has restarted answers only a handshake. */
  private probe(link: Link, now: number): void {
    const { links, outage } = this;
    const { session } = links.peer;
    link.isProbeDue = false;
    if (!this.leads || link.path.mtu === 0) return;
    if (outage) links.over(link, () => session.repeatHandshake?.(now));
    if (session.ready && (outage ? !links.inUse.isDead : this.mayPing(link))) link.heartbeat?.ping(now);
  }

  /** Until the peer has our list of links, it takes a ping on another link for a move. */
  private mayPing(link: Link): boolean {
    const { inUse, limits } = this.links;
    return link === inUse || (limits.isSettled && !limits.isIgnored);
  }

  private obey({ inUse, down, reason, flags }: LinkMessage): void {
    const { all } = this.links;
    this.condemned = down & ~(1 << inUse);
    for (const [i, { path }] of all.entries())
      if (i !== inUse) path.liveness.declare(down & (1 << i) ? 'down' : 'up', this.worker.now);
    this.use(all[inUse], reason, (flags & Flag.guarded) !== 0);
  }

  private use(link: Link, reason: Reason, isGuarded: boolean): void {
    const { links } = this;
    const { now } = this.worker;
    const [former, position] = [links.inUse, links.all.indexOf(link)];
    [this.reason, this.isGuarded] = [reason, isGuarded];
    const dutyOf = (i: number): Duty =>
      i === position ? (isGuarded ? 'guarded' : 'alone') : i < position && this.leads ? 'wanted' : 'standby';
    links.all.forEach((each, i) => each.heartbeat?.setDuty(dutyOf(i)));
    if (link === former) return;
    links.inUse = links.current = link;
    this.since = now;
    this.draining = undefined;
    former.prober?.discovery.reset(now); // its probes would cross the link in use
    if (!former.isDown && former.path.mtu > 0 && links.peer.session.ready && !links.limits.isIgnored) {
      const waitMs = Math.min(Math.max(DRAIN_MS.roundTrips * former.roundTripMs, DRAIN_MS.min), DRAIN_MS.max);
      this.draining = { link: former, since: now, until: now + waitMs };
      former.heartbeat?.ping(now);
    }
    link.path.window?.startFrom(link.heartbeat?.baseMs ?? 0, now);
    links.peer.switched(former);
  }

  private heartbeatFor(link: Link): Heartbeat {
    const { links } = this;
    const context = {
      get isDown(): boolean {
        return link.isDown;
      },
      get keepaliveMs(): number {
        return 1000 * link.config.keepaliveSeconds;
      },
      get packetsElsewhere(): number {
        const { sent = 0, received = 0 } = (link !== links.inUse && links.inUse.heartbeat?.counts) || {};
        return sent + received;
      },
      ping: (id: number, isDeaf: boolean) =>
        links.send(link, Control.ping, { id, flags: isDeaf ? Flag.deaf : 0 }),
      sendKeepalive: () => link.sendKeepalive(),
      fail: () => link.fail(),
    };
    return new Heartbeat(context, this.leads, () => this.mayPing(link));
  }
}
