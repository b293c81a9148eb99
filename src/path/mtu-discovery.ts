/**
 * Finds the MTU of a path that drops large packets and sends no ICMP error. One large packet at a time is watched,
 * and only if nothing answers it are probes sent; so a sound path and an idle one cost next to nothing.
 */
import { TokenBucket } from '../token-bucket.js';
import type { Packet } from '../wire/packet.js';
import { MIN_PATH_MTU, MtuSearch } from './mtu-search.js';
import { NO_MTU_LIMIT, type Path } from './path.js';
import { WatchedPacket } from './watched-packet.js';

/** How long a watched packet or a round of probes may go unanswered. A false alarm doubles it. */
const ANSWER_MS = { min: 1500, roundTrips: 3, max: 30_000 };
/** For this long after an answer, only a packet that is clearly larger is watched. */
const PAUSE_MS = 500;
const LARGER_BYTES = 32;
/** Searches that a missing answer may start. */
const SEARCHES = { perSecond: 1 / 30, burst: 3 };
/**
 * A flow that may go one way is watched only above this size, which almost any path carries. A size that has been
 * confirmed is checked again after these bytes, or this long.
 */
const ONE_WAY = { minSize: 1200, bytes: 200_000, ms: 600_000 };
/** A round of probes ends this long after its first answer. */
const REORDER_MS = 30;
/** While large packets flow, a higher MTU is tried at intervals that double up to RFC 8899's PMTU_RAISE_TIMER. */
const RAISE_MS = { min: 30_000, max: 600_000 };
/** How long a path that cannot be probed stays suspect. */
const SUSPECT_MS = 120_000;

export interface MtuContext {
  readonly path: Path;
  /** Sends a probe between these inner addresses, in an outer packet of this size. */
  sendProbe(addresses: readonly [Uint8Array, Uint8Array], size: number): void;
  mtuLimitChanged(): void;
}

export class MtuDiscovery {
  wakeAt = Infinity;
  /** The outer size of the watched packet; 0 for none. */
  watchedSize = 0;
  private readonly watched = new WatchedPacket();
  private watchedAt = -Infinity;
  private answerMs = ANSWER_MS.min;
  private readonly pause = { until: -Infinity, size: 0 };
  private search: MtuSearch | undefined;
  private searchedAt = -Infinity;
  private readonly searches = new TokenBucket(SEARCHES.perSecond, SEARCHES.burst);
  private confirmed = { size: 0, at: -Infinity };
  private bytesSinceSearch = 0;
  private raiseMs = RAISE_MS.min;
  /** When the first of the searches in a row that got no answer began. */
  private unansweredSince = Infinity;
  private suspect = { size: 0, at: -Infinity };

  constructor(private readonly context: MtuContext) {}

  /** The size that seems to vanish on the way to a peer that is there, and does not answer probes. */
  suspectSize(now: number): number | undefined {
    return now - this.suspect.at < SUSPECT_MS ? this.suspect.size : undefined;
  }

  /** Notes an outer packet, and the last inner packet in it. */
  sent(inner: Packet, size: number, now: number): void {
    if (size <= MIN_PATH_MTU) return;
    this.bytesSinceSearch += size;
    if (
      this.search ||
      size <=
        (now < this.pause.until ? Math.max(this.pause.size, this.watchedSize) : this.watchedSize) +
          LARGER_BYTES
    )
      return;
    this.watched.set(inner);
    this.watchedSize = size;
    this.watchedAt = now;
    this.wakeAt = this.mayRaise(now) ? now : now + this.timeoutMs;
  }

  /** To be called for each inner packet that arrives while `watchedSize` is above 0. */
  received(inner: Packet, now: number): void {
    if (!this.watched.isAnsweredBy(inner)) return;
    if (this.watched.expectsAnswer) {
      this.answerMs = Math.max(ANSWER_MS.roundTrips * (now - this.watchedAt), ANSWER_MS.min);
      if (this.watchedSize + LARGER_BYTES >= this.suspect.size) this.clearSuspicion();
    }
    this.rest(now);
  }

  probeAnswered(size: number, now: number): void {
    if (this.search?.answer(size)) this.wakeAt = now + REORDER_MS;
  }

  /** The peer is reached another way, of which nothing is known. */
  reset(now: number): void {
    this.search = undefined;
    this.confirmed.size = 0;
    this.answerMs = ANSWER_MS.min;
    this.clearSuspicion();
    this.context.path.mtuLimit = NO_MTU_LIMIT;
    this.rest(now);
  }

  tick(now: number): void {
    this.search?.endRound();
    const search = (this.search ??= this.newSearch(now));
    if (search === undefined) return this.rest(now);
    if (search.outcome) return this.conclude(search, now);
    const { path } = this.context;
    const limit = path.mtuLimit;
    this.watchedSize = 0;
    path.mtuLimit = NO_MTU_LIMIT; // or a probe for a higher MTU would be fragmented
    for (const size of search.beginRound()) this.context.sendProbe(this.watched.pair, size);
    path.mtuLimit = limit;
    this.wakeAt = now + this.timeoutMs;
  }

  private get timeoutMs(): number {
    const ofPath = ANSWER_MS.roundTrips * this.context.path.rtt.endToEndMs;
    return Math.min(Math.max(this.answerMs, ofPath), ANSWER_MS.max);
  }

  private mayRaise(now: number): boolean {
    const { route, mtuLimit } = this.context.path;
    return route !== undefined && mtuLimit < route.mtu && now - this.searchedAt >= this.raiseMs;
  }

  private newSearch(now: number): MtuSearch | undefined {
    const { path } = this.context;
    const { watchedSize, confirmed } = this;
    if (path.mtu <= MIN_PATH_MTU) return undefined;
    const raises = this.mayRaise(now);
    // History's acknowledgements show loss even where the inner flow draws no answer.
    const isLost =
      this.watched.expectsAnswer || (path.loss ?? 0) > 0.5 || path.liveness.acknowledgements === 'overdue';
    const isUnchecked =
      watchedSize > ONE_WAY.minSize &&
      (watchedSize > confirmed.size ||
        this.bytesSinceSearch >= ONE_WAY.bytes ||
        now - confirmed.at >= ONE_WAY.ms);
    if (!raises && !((isLost || isUnchecked) && this.searches.take(now))) return undefined;
    this.searchedAt = now;
    this.suspect.size = watchedSize;
    this.bytesSinceSearch = 0;
    return raises ? new MtuSearch(path.route?.mtu ?? 0, path.mtu) : new MtuSearch(path.mtu);
  }

  private conclude({ outcome, doubted, low }: MtuSearch, now: number): void {
    const { path } = this.context;
    this.search = undefined;
    this.rest(now);
    this.confirmed = { size: outcome === 'smaller' ? low : doubted, at: now };
    if (outcome === 'unanswered') {
      if (now - this.unansweredSince > SUSPECT_MS || this.unansweredSince > now)
        this.unansweredSince = this.searchedAt;
      if (this.watched.expectsAnswer && path.liveness.heardAt > this.unansweredSince) this.suspect.at = now;
      return;
    }
    this.clearSuspicion();
    if (outcome === 'crosses' && this.watched.expectsAnswer) this.answerMs *= 2;
    const limit = low >= (path.route?.mtu ?? 0) ? NO_MTU_LIMIT : low;
    this.raiseMs = limit === path.mtuLimit ? Math.min(2 * this.raiseMs, RAISE_MS.max) : RAISE_MS.min;
    if (limit === path.mtuLimit) return;
    path.mtuLimit = limit;
    this.context.mtuLimitChanged();
  }

  private clearSuspicion(): void {
    this.unansweredSince = Infinity;
    this.suspect.at = -Infinity;
  }

  private rest(now: number): void {
    this.pause.until = now + PAUSE_MS;
    this.pause.size = this.watchedSize;
    this.watchedSize = 0;
    this.wakeAt = Infinity;
  }
}
