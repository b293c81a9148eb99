/**
 * The congestion window of `rate: auto`. It allows as many bytes on their way as the link delivers in its base round
 * trip and a small margin, so the modem's buffer holds only that margin. When the link stalls, so do we. History's
 * acknowledgements are its only input.
 *
 * The *base* is the round trip with nothing of ours waiting. It rises at a satellite's handover, when the other
 * direction is full, and beside other traffic. So it is measured afresh now and then by a *drain*: nothing is
 * sent until less is on its way than the link holds, and then an empty frame is timed.
 *
 * A queue that several peers fill together is the business of their `Bottleneck`.
 */
import { DeliveryRate } from './delivery-rate.js';
import type { Bottleneck } from './bottleneck.js';
import { BottleneckShare } from './bottleneck-share.js';

/** How long packets may wait in the link's buffer. A long link needs more, since we learn of its changes late. */
const MARGIN = { minMs: 15, ofBase: 0.24 };
/** A queue keeps packets in order. Where they are reordered the delay varies by itself, so the margin adds this many jitters. */
const JITTERS = 1.5;
/** The window after a silence is at least TCP's first. The smallest lets a second full packet follow the first. */
const INITIAL_BYTES = 15_000;
const MIN_BYTES = 1600;
/** The delivery rate is a mean over a round trip, and at least this. */
const RATE_SPAN_MS = 200;
/** While packets wait less than the margin, each acknowledged byte adds this much to the window, up to a multiple of what is needed. */
const GROWTH = { starting: 1, usual: 0.4, maxFactor: 3 };
/** On a longer link the window shrinks more slowly, since a dip may be over before we hear of it. */
const QUICK_SHRINK_MS = 300;
/** Packets leave this much faster than a window for each round trip. */
const PACE = { starting: 2, usual: 1.25 };
/** Loss up to this share is taken to be random. More means that the link drops what it cannot carry. */
const RANDOM_LOSS = 0.15;
const LOSS_MEMORY_BYTES = 100_000;
/**
 * A drain goes down to this share of what the link seems to hold, or further after one that lowered the base. One
 * comes at this interval, at once after one that found a change, and whenever the window has halved.
 */
const DRAIN = { share: 0.9, deepShare: 0.7, minFall: 0.04, everyMs: 4000, everyRoundTrips: 12 };
/** A drain has found a longer route if it differs from the round trips before it by less than this share of the rise. */
const STEP_TOLERANCE = 0.2;
/** An acknowledgement is asked for after this many bytes, which keeps their cost under 2%, and this long. */
const POLL = { bytes: 3000, ms: 10 };
/** While the window is full and nothing is acknowledged, an empty frame asks again, a round trip apart within these bounds. */
const STALL_MS = { min: 150, max: 1000, giveUp: 10_000 };
const SILENCE_MS = 1000;

export class CongestionWindow {
  /** The link's speed, as far as our traffic has shown it; 0 until it has. */
  bytesPerMs = 0;
  /** Whether frames overtake each other on this link. */
  isReordered = false;
  private bytes = INITIAL_BYTES;
  private readonly delivery = new DeliveryRate();
  // Positions in the stream of bytes that were sent.
  sent = 0;
  acknowledged = 0;
  private polled = 0;
  /** Until this is acknowledged, the window and not the senders is what limits the rate. */
  private limitedUntil = -1;

  private baseMs = Infinity;
  private rttMs = 0;
  private lastRttMs = 0;
  /** The mean difference between one round trip and the next, as in RFC 3550. */
  private jitterMs = 0;
  private bytesPerAck = 0;
  private loss = 0;
  private starting = true;
  /**
   * Until this is acknowledged, the window grows only to what the delivered rate needs, since more is slow to undo on a
   * long link. That is for a round trip after a drain, and from a change of link until the first drain.
   */
  private cautiousUntil = 0;
  private sentAt = -Infinity;
  private polledAt = -Infinity;
  /** When an acknowledgement last came, or the first of the bytes on their way left. */
  private progressAt = 0;
  private lastGapMs = 0;
  /** The largest window since the last drain, and before it. */
  private peakBytes = 0;
  private formerBytes = 0;
  private lastDrainMs = 0;
  private baseFell = false;
  private drainAt = 0;
  /** The window during a drain, and then the time of the poll that measures the base; else Infinity. */
  private drainBytes = Infinity;
  private drainPollAt = Infinity;

  readonly share: BottleneckShare;

  constructor(bottleneck: Bottleneck) {
    this.share = new BottleneckShare(bottleneck);
  }

  /** The bytes that may be sent now. */
  get room(): number {
    return this.drainBytes < Infinity ? 0 : -this.overdraftBytes;
  }

  /** By how much more than the window is on its way; negative if by less. */
  get overdraftBytes(): number {
    return this.flying - this.bytes;
  }

  /** When a sender that is waiting for room is to ask for an acknowledgement. */
  get stalledAt(): number {
    if (this.polled <= this.acknowledged || this.isDrained) return -Infinity;
    const waitMs = Math.min(Math.max(this.rttMs, STALL_MS.min), STALL_MS.max);
    return Math.max(this.polledAt + waitMs, this.progressAt + 2 * this.rttMs);
  }

  /** Whether the peer has left so much unacknowledged for so long that history is to be given up. */
  hasTimedOut(now: number): boolean {
    return this.room <= 0 && now - this.progressAt > STALL_MS.giveUp + 2 * this.rttMs;
  }

  /** Whether a frame of about this size is to ask for an acknowledgement. */
  wantsPoll(bytes: number, now: number): boolean {
    if (bytes >= this.room && this.polled <= this.acknowledged) return true;
    return this.sent + bytes - this.polled >= POLL.bytes && now - this.polledAt >= POLL.ms;
  }

  /** Whether an empty frame is to time the uplink's queue, ahead of the next packet. */
  wantsProbe(now: number): boolean {
    return this.share.wantsProbe(this.flying === 0, now);
  }

  /** To be called before a packet is sent with none waiting. After a silence, what was known of the link is stale. */
  resume(now: number): void {
    if (now - this.sentAt > SILENCE_MS + 2 * this.rttMs) this.restart(now);
  }

  /** Forgets what is on its way. */
  restart(now: number): void {
    this.acknowledged = this.polled = this.sent;
    this.bytes = Math.max(this.bytes, INITIAL_BYTES);
    this.starting = true;
    this.drainBytes = this.drainPollAt = Infinity;
    this.drainAt = now + DRAIN.everyMs;
    this.progressAt = now;
    this.delivery.restart();
  }

  /** Traffic is about to arrive all at once from another link. `baseMs` is the round trip of a ping, or 0. */
  startFrom(baseMs: number, now: number): void {
    this.bytes = 0;
    this.restart(now);
    if (baseMs > 0) this.baseMs = this.lastDrainMs = baseMs;
    this.cautiousUntil = Infinity;
  }

  /** Counts an outer packet that carries inner ones. */
  charge(wireBytes: number, now: number): void {
    if (this.sent === this.acknowledged) this.progressAt = now;
    this.sent += wireBytes;
    this.share.charge(wireBytes, now);
    this.sentAt = now;
    if (this.room <= 0) this.noteBacklog();
  }

  /** Packets are waiting for the window or its pace. */
  noteBacklog(): void {
    this.limitedUntil = this.sent + this.bytes;
  }

  /** Notes a frame that asks for an acknowledgement, once it has been charged. */
  notePoll(isEmpty: boolean, now: number): void {
    if (isEmpty && (this.isDrained || this.wantsProbe(now))) this.share.noteProbe(now);
    if (this.isDrained) [this.drainBytes, this.drainPollAt] = [Infinity, now];
    this.polled = this.sent;
    this.polledAt = now;
  }

  /** All up to this position has arrived, but for `lostBytes`. The last packet of it left at `sentAt`. */
  acknowledge(position: number, sentAt: number, lostBytes: number, now: number): void {
    const [before, rttMs] = [this.acknowledged, now - sentAt];
    this.acknowledged = Math.max(position, before);
    this.share.acknowledge(sentAt, now);
    if (position === 0) return; // the window starts from the round trip of frames with packets
    if (sentAt >= this.drainPollAt) this.endDrain(rttMs, now);
    // Once the window has settled, one lucky sample does not lower the base.
    this.baseMs = Math.min(this.baseMs, this.starting ? rttMs : Math.max(this.rttMs, rttMs));
    const bytes = this.acknowledged - before;
    if (bytes === 0) return;

    const gapMs = now - this.progressAt;
    const wasOutage = gapMs > STALL_MS.min + 2 * Math.max(this.rttMs, this.baseMs, this.lastGapMs);
    this.lastGapMs = gapMs;
    this.share.bottleneck.noteDelivery(bytes - lostBytes, now);
    this.progressAt = now;
    if (wasOutage) return this.delivery.restart(); // it says nothing of the link's speed now
    this.rttMs += (rttMs - this.rttMs) / (this.rttMs > 0 ? 4 : 1);
    if (this.lastRttMs > 0) this.jitterMs += (Math.abs(rttMs - this.lastRttMs) - this.jitterMs) / 16;
    this.lastRttMs = rttMs;
    this.bytesPerAck += (bytes - this.bytesPerAck) / 8;
    this.loss += (lostBytes / bytes - this.loss) * Math.min(bytes / LOSS_MEMORY_BYTES, 1);
    const deliveredBytes = this.loss > RANDOM_LOSS ? bytes - lostBytes : bytes;
    this.delivery.add(deliveredBytes, Math.max(RATE_SPAN_MS, this.baseMs), now);
    const isLimited = this.acknowledged <= this.limitedUntil;
    this.resize(bytes, rttMs - this.baseMs, isLimited);
    if (!this.delivery.isKnown) return;
    const rate = this.delivery.bytesPerMs;
    if (isLimited || rate > this.bytesPerMs)
      this.bytesPerMs += (rate - this.bytesPerMs) / (this.bytesPerMs > 0 ? 4 : 1);
    if (isLimited) this.beginDrainIfDue(now);
  }

  /** How fast to send, so that an acknowledgement does not set off a burst. */
  get paceBytesPerMs(): number {
    return this.rttMs > 0 ? (PACE[this.starting ? 'starting' : 'usual'] * this.bytes) / this.rttMs : Infinity;
  }

  private get flying(): number {
    return this.sent - this.acknowledged;
  }

  private get isDrained(): boolean {
    return this.drainBytes < Infinity && this.flying <= this.drainBytes;
  }

  private get marginMs(): number {
    const forJitterMs = this.isReordered ? JITTERS * this.jitterMs : 0;
    return Math.max(MARGIN.minMs, MARGIN.ofBase * this.baseMs) + forJitterMs;
  }

  /** `bytes` have just been acknowledged, after waiting `waitMs` longer than the base. */
  private resize(bytes: number, waitMs: number, isLimited: boolean): void {
    const { delivery, marginMs, baseMs } = this;
    const needed = delivery.isKnown ? delivery.bytesPerMs * (baseMs + marginMs) + this.bytesPerAck : Infinity;
    if (waitMs < marginMs && this.loss <= RANDOM_LOSS) {
      const grown = this.bytes + bytes * GROWTH[this.starting ? 'starting' : 'usual'];
      const most = this.acknowledged > this.cautiousUntil ? GROWTH.maxFactor * needed : needed;
      if (isLimited) this.bytes = Math.max(this.bytes, Math.min(grown, most));
    } else if (delivery.isKnown) {
      const speed = needed > this.bytes ? 1 : Math.min(QUICK_SHRINK_MS / baseMs, 1);
      if (isLimited || needed < this.bytes)
        this.bytes += Math.min((speed * bytes) / this.bytes, 1) * (needed - this.bytes);
      this.bytes = Math.max(this.bytes, MIN_BYTES);
      this.starting = false;
    }
    this.peakBytes = Math.max(this.peakBytes, this.bytes);
  }

  private beginDrainIfDue(now: number): void {
    if (this.drainBytes < Infinity || this.drainPollAt < Infinity) return;
    if (now >= this.drainAt || this.bytes < this.peakBytes / 2)
      this.drainBytes =
        (this.baseFell ? DRAIN.deepShare : DRAIN.share) *
        Math.min(this.delivery.bytesPerMs * this.baseMs, this.bytes);
  }

  /**
   * A dip of the link can delay one frame too. So a base that has risen counts only once the next drain agrees, or
   * if the frames before took just as long, though more was on its way.
   */
  private endDrain(rttMs: number, now: number): void {
    const { baseMs, marginMs } = this;
    const riseMs = rttMs - baseMs;
    const isFlat = riseMs > marginMs && Math.abs(this.rttMs - rttMs) < STEP_TOLERANCE * riseMs;
    const isStep = isFlat && baseMs < QUICK_SHRINK_MS; // on a longer link a mistake costs more than the wait
    this.baseMs = isStep ? rttMs : Math.min(rttMs, Math.max(baseMs, this.lastDrainMs));
    this.lastDrainMs = rttMs;
    this.drainPollAt = Infinity;
    this.baseFell = rttMs < baseMs * (1 - DRAIN.minFall);
    const isUnsure = this.baseFell || rttMs > this.baseMs + marginMs / 2;
    this.drainAt = now + (isUnsure ? rttMs : Math.max(DRAIN.everyMs, DRAIN.everyRoundTrips * rttMs));
    this.cautiousUntil = this.sent + this.bytes;
    if (this.baseMs > baseMs + marginMs) {
      this.cautiousUntil = 0;
      // The window has shrunk for a delay that was not ours.
      this.bytes = Math.max(this.bytes, this.formerBytes);
      this.starting = true;
    }
    this.formerBytes = this.peakBytes;
    this.peakBytes = 0;
  }
}
