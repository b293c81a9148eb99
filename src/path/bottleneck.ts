/**
 * What the windows of `rate: auto` that leave by one device share. A window cannot keep a queue short that many peers
 * fill: it takes their part of it for its base, and even a packet from each is too much. So once the queue is found
 * to be common to them, the peers take turns, at a pace just under the uplink's speed.
 *
 * Every packet passes the uplink's queue, so no peer waits less than that. One short wait therefore clears the
 * uplink, however slow the other sites are. It is blamed only when the *probes* of more than one peer wait long: empty
 * frames, which are answered at once. Then all pause until the queue is empty, and the pace is cut, to rise again slowly.
 */
import { DeliveryRate } from './delivery-rate.js';

/** A wait is long if it is more than this, and the time that the uplink takes for these bytes. */
const LONG_WAIT = { ms: 25, bytes: 2250 };
/** So many peers must see long waits, for this long. */
const EVIDENCE = { peers: 2, ms: 100 };
const PROBE_EVERY_MS = 50;
const RATE_SPAN_MS = 1200;
/** A cut leaves this share of what was delivered, which is taken to be at least that share of the pace before. */
const CUT = { share: 0.93, leastBelieved: 0.7 };
const MAX_PAUSE_MS = 1000;
/** The pace rises by this share in a second, and that doubles at this interval, in case the uplink has become faster. */
const RISE = { perSecond: 0.02, doublesMs: 1500 };
/** The turns end when the pace has risen by this factor, or has not been cut for this long. */
const RELEASE = { factor: 2, ms: 60_000 };
/**
 * After so many cuts that did not shorten the wait, it is not ours, and counts as part of every round trip. If that
 * happens again soon, other traffic is filling the uplink. Turns would only yield to it, so there are none for a while.
 */
const FUTILE = { cuts: 2, soonMs: 90_000, restMs: 30_000 };
/** A timer that is late may make up this much. */
const CATCH_UP_MS = 10;
const MAX_DEVICES = 256;

export class Bottleneck {
  /** The sum of the waits that proved not to be ours. Each peer adds what is new of it to its least round trip. */
  foreignMs = 0;
  /** The pace; Infinity while the peers need not take turns. */
  private bytesPerMs = Infinity;
  private readonly delivery = new DeliveryRate();
  /** Turns are positions in the stream of all peers' bytes. The pace reaches `served` at `servedAt`. */
  private booked = 0;
  private served = 0;
  private servedAt = -Infinity;
  private probedAt = -Infinity;

  /** The long waits since the last short one: whose, when the first one's probe left, and the least. */
  private readonly witnesses = new Set<object>();
  private longSince = Infinity;
  private leastWaitMs = Infinity;
  /** What was sent before this says nothing of the queue now. */
  private heedsFrom = -Infinity;

  private lastCut = { at: -Infinity, bytesPerMs: 0, waitMs: Infinity };
  private futileCuts = 0;
  private gaveUpAt = -Infinity;
  private risenAt = 0;
  private risingMs = 0;

  get isPaced(): boolean {
    return this.bytesPerMs < Infinity;
  }

  /** Takes bytes that a peer has sent. Returns its next turn, which comes after those of all that are waiting. */
  book(bytes: number, now: number): number {
    if (now - this.lastCut.at > RELEASE.ms) this.bytesPerMs = Infinity;
    if (!this.isPaced) return 0;
    this.advance(now - CATCH_UP_MS);
    return (this.booked += bytes);
  }

  timeOf(turn: number): number {
    return this.isPaced && turn > this.served ? this.reaches(turn) : -Infinity;
  }

  hasJustCome(turn: number, now: number): boolean {
    return Math.abs(now - this.reaches(turn)) < CATCH_UP_MS / 2;
  }

  wantsProbe(now: number): boolean {
    return this.isPaced && now - this.probedAt >= PROBE_EVERY_MS;
  }

  noteProbe(now: number): void {
    this.probedAt = now;
  }

  noteDelivery(bytes: number, now: number): void {
    this.delivery.add(bytes, RATE_SPAN_MS, now);
  }

  /** A frame took `waitMs` more than its peer's least round trip. Unless it is a probe, it may have waited elsewhere. */
  noteWait(peer: object, waitMs: number, isProbe: boolean, sentAt: number, now: number): void {
    if (sentAt < this.heedsFrom) return;
    const speed = this.isPaced ? this.bytesPerMs : this.delivery.bytesPerMs;
    if (waitMs <= LONG_WAIT.ms + LONG_WAIT.bytes / speed) {
      if (sentAt >= this.longSince) this.forgetWaits();
      if (this.isPaced && this.witnesses.size === 0) this.rise(now);
    } else if (isProbe) {
      if (this.witnesses.size < EVIDENCE.peers) this.witnesses.add(peer);
      this.longSince = Math.min(this.longSince, sentAt);
      this.leastWaitMs = Math.min(this.leastWaitMs, waitMs);
      if (this.witnesses.size === EVIDENCE.peers && sentAt - this.longSince >= EVIDENCE.ms)
        this.cut(waitMs, now);
    }
  }

  private reaches(turn: number): number {
    return this.servedAt + (turn - this.served) / this.bytesPerMs;
  }

  private forgetWaits(): void {
    this.witnesses.clear();
    this.longSince = this.leastWaitMs = Infinity;
  }

  private advance(to: number): void {
    if (to <= this.servedAt) return;
    this.served = Math.min(this.served + (to - this.servedAt) * this.bytesPerMs, this.booked);
    this.servedAt = to;
  }

  private rise(now: number): void {
    const ms = Math.min(now - this.risenAt, RISE.doublesMs);
    this.risenAt = now;
    this.lastCut.waitMs = Infinity;
    if (this.timeOf(this.booked) <= now) return; // the pace is holding nobody back
    this.advance(now - CATCH_UP_MS);
    this.risingMs += ms;
    this.bytesPerMs *= 1 + ((RISE.perSecond * ms) / 1000) * 2 ** (this.risingMs / RISE.doublesMs);
    if (this.bytesPerMs > RELEASE.factor * this.lastCut.bytesPerMs) this.bytesPerMs = Infinity;
  }

  private cut(waitMs: number, now: number): void {
    const { leastWaitMs, lastCut, delivery } = this;
    const hasHelped =
      !this.isPaced || leastWaitMs < lastCut.waitMs - Math.min(lastCut.waitMs, MAX_PAUSE_MS) / 4;
    this.forgetWaits();
    this.futileCuts = hasHelped || lastCut.waitMs === Infinity ? 0 : this.futileCuts + 1;
    if (this.futileCuts === FUTILE.cuts) return this.giveUp(leastWaitMs, now);
    this.advance(now);
    // The last pause lowers what was delivered, so a low figure is not believed in full.
    const least = this.isPaced ? CUT.leastBelieved * this.bytesPerMs : 0;
    this.bytesPerMs = CUT.share * Math.min(this.bytesPerMs, Math.max(delivery.bytesPerMs, least));
    this.servedAt = this.heedsFrom = this.risenAt = now + Math.min(waitMs, MAX_PAUSE_MS);
    this.lastCut = { at: now, bytesPerMs: this.bytesPerMs, waitMs: leastWaitMs };
    this.risingMs = 0;
  }

  private giveUp(waitMs: number, now: number): void {
    this.bytesPerMs = Infinity;
    this.foreignMs += waitMs;
    this.heedsFrom = now + (now - this.gaveUpAt < FUTILE.soonMs ? FUTILE.restMs : 0);
    this.gaveUpAt = now;
  }
}

/** One for each device. Links that name no device are taken to share one. */
export class Bottlenecks {
  private readonly byDevice = new Map<string | undefined, Bottleneck>();

  of(device: string | undefined): Bottleneck {
    const bottleneck = this.byDevice.get(device) ?? new Bottleneck();
    if (this.byDevice.size < MAX_DEVICES) this.byDevice.set(device, bottleneck);
    return bottleneck;
  }
}
