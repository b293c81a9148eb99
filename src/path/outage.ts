/**
 * The one schedule on which a peer that does not answer is tried again. liveness.ts keeps an `Outage` for each link.
 *
 * A try and the ICMP error that it may draw come to under 300 bytes, so one every `MAX_WAIT_MS` costs under 15 MB in
 * 30 days, and still finds a peer that is back within a minute. So a dead link sends one packet a try, and nothing else.
 */
import { TokenBucket } from '../token-bucket.js';

export const MAX_WAIT_MS = 55_000;
/** Each wait is this share of the outage so far. */
const SHARE = 1 / 4;
/** While traffic is waiting, the waits stop growing at the first of these until the outage has lasted the second. */
const URGENT = { waitMs: 5000, forMs: 600_000 };
/** A link is dead once it has had these tries, and has taken this long or these bytes. */
const DEAD = { tries: 2, ms: 30_000, bytes: 500_000 };
/** A look-up costs more than a try, so they grow rare once the outage is no longer urgent. */
const LOOKUP_MS = { min: 5000, withTraffic: 240_000, idle: 600_000, refused: 1_200_000 };
/** The longest wait on a link that is down while a worse one carries the traffic, or a better one. */
const SPARE_MS = { wanted: 30_000, standby: 900_000 };
/** Traffic after a pause this long has a try of its own. */
const FRESH_TRAFFIC_MS = 600_000;
/** A router reports a host that is gone after three seconds. */
const REFUSAL_MS = 4000;
/** Our own change of route or port is announced as a change of the host's network, within this long. */
const OWN_CHANGE_MS = 500;
/** A host's changes come in bursts, and the try follows the burst. */
const SETTLE_MS = 250;

/** How long to wait before asking again, when there has been no answer for `elapsedMs`. */
export function backOffMs(elapsedMs: number, leastMs: number, isUrgent = false): number {
  const urgentMs = URGENT.waitMs + SHARE * Math.max(elapsedMs - URGENT.forMs, 0);
  return Math.max(Math.min(SHARE * elapsedMs, isUrgent ? urgentMs : Infinity, MAX_WAIT_MS), leastMs);
}

/** Rations the waits that a hint may end, since some hosts change their networks all day. */
export function newHintBudget(): TokenBucket {
  return new TokenBucket(1 / 1800, 5);
}

/** What else the wait depends on. */
export interface Search {
  /** Another link works, and this is preferred to it or is not. */
  readonly spare?: keyof typeof SPARE_MS;
  /** The tries take turns among the peer's addresses. */
  readonly hasOtherAddress?: boolean;
  /** The outages of all the peer's links, if it has several. */
  readonly outages?: readonly Outage[];
}

export class Outage {
  /** Inner packets and timers wait, and only the tries are sent. */
  isDead = false;
  tries = 0;
  triedAt = -Infinity;
  lookedUpAt = -Infinity;
  /** When an extra try is due, since something suggests that it would succeed. */
  hintedAt = Infinity;
  /** When we last changed the route ourselves. */
  movedAt = -Infinity;
  /** When the peer last sent a message that does not show whether it takes our packets, such as a refusal of our key. */
  repliedAt = -Infinity;
  /** We have answered the peer's own try since our last. */
  isCalled = false;
  private since = 0;
  private heldAt = -Infinity;
  private sentBytes = 0;
  private refusedAt = -Infinity;
  /** Whether the try before the last drew an error. The last may have yet to. */
  private wasRefused = false;
  private hints: TokenBucket | undefined = undefined;

  /** Starts the schedule afresh. */
  begin(now: number): void {
    this.isDead = this.isCalled = this.wasRefused = false;
    this.hintedAt = Infinity;
    this.tries = this.sentBytes = 0;
    this.triedAt = this.lookedUpAt = this.refusedAt = -Infinity;
    this.since = now;
  }

  observe(wireBytes: number, isRefused: boolean, now: number): void {
    this.sentBytes += wireBytes;
    if (isRefused) this.refusedAt = now;
  }

  tried(now: number): void {
    if (now > this.triedAt) this.wasRefused = this.isRefused;
    this.triedAt = now;
    this.hintedAt = Infinity;
    this.isCalled = false;
  }

  hint(now: number): void {
    if (this.hintedAt < Infinity || now - this.movedAt < OWN_CHANGE_MS) return;
    if (!(this.hints ??= newHintBudget()).take(now)) return;
    this.lookedUpAt = -Infinity;
    this.hintedAt = now + SETTLE_MS;
  }

  /** Notes an inner packet that has to wait. Returns when to look whether a try is due. */
  held(now: number): number {
    const pauseMs = now - this.heldAt;
    this.heldAt = now;
    if (pauseMs < FRESH_TRAFFIC_MS) return Infinity;
    if (now - this.since >= FRESH_TRAFFIC_MS) this.hintedAt = now;
    return now;
  }

  /** Holds back a stage's timer while the link is dead. One that is due by the last try goes with that try. */
  hold(wakeAt: number, slackMs = 0): number {
    return this.isDead && wakeAt > this.triedAt + slackMs ? Infinity : wakeAt;
  }

  hasLasted(now: number): boolean {
    return this.tries >= DEAD.tries && (now - this.since >= DEAD.ms || this.sentBytes >= DEAD.bytes);
  }

  /** Whether the last try has drawn an ICMP error. */
  get isRefused(): boolean {
    return this.refusedAt > this.triedAt;
  }

  /** The peer is where we send, so there is nothing to search for. A hub whose key has changed may even take our packets. */
  get isInDoubt(): boolean {
    return !this.isDead && this.repliedAt >= Math.max(this.since, this.triedAt);
  }

  mayYetBeRefused(now: number): boolean {
    return now - this.triedAt < REFUSAL_MS;
  }

  lookUpAt(hasTraffic: boolean): number {
    const { lookedUpAt } = this;
    const elapsedMs = lookedUpAt - this.since;
    if (elapsedMs < URGENT.forMs) return lookedUpAt + backOffMs(elapsedMs, LOOKUP_MS.min);
    if (this.isRefused || this.wasRefused) return lookedUpAt + LOOKUP_MS.refused;
    return lookedUpAt + (hasTraffic ? LOOKUP_MS.withTraffic : LOOKUP_MS.idle);
  }

  tryAt({ spare, hasOtherAddress, outages }: Search, leastMs: number, isUrgent: boolean): number {
    const { triedAt, isRefused } = this;
    const elapsedMs = triedAt - this.since;
    const waitMs = backOffMs(elapsedMs, leastMs, isUrgent);
    if (this.hintedAt < Infinity) return this.hintedAt;
    if (spare) return triedAt + Math.max(Math.min(SHARE * elapsedMs, SPARE_MS[spare]), leastMs);
    // Anyone can replay a call, so it puts our own try off only once.
    if (this.isCalled && this.isDead) return triedAt + 2 * waitMs;
    if (outages === undefined)
      return triedAt + (hasOtherAddress && !isRefused ? Math.min(waitMs, MAX_WAIT_MS / 2) : waitMs);
    if (!isRefused || waitMs < MAX_WAIT_MS) return triedAt + waitMs;
    // Links that draw errors cost double, and most likely all reach the peer's host, so they take turns.
    const times = outages.flatMap((each) => (each.isRefused || each.wasRefused ? [each.triedAt] : []));
    return Math.max(...times) + waitMs * (1 + times.filter((at) => at < triedAt).length);
  }
}
