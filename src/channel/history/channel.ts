/**
 * IPComp with history: the sender refers only to what the receiver has acknowledged, so every frame that
 * arrives can be restored at once, whatever became of those before it. Nothing is ever sent again. Whatever
 * cannot go as a frame goes stateless, which is always accepted.
 */
import { randomInt } from 'node:crypto';
import { MAX_SLIDING_BYTES } from '../../codec/sliding/byte-log.js';
import { type Arrival, type Channel, type ChannelHost, type ChannelStatus, shareOf } from '../channel.js';
import { isExcluded } from '../exclude.js';
import { outerDontFragment, outerHeaderBytes, wrapOuter } from '../compressor.js';
import { serviceOf } from '../../stats/services.js';
import type { Path } from '../policy.js';
import { StatelessChannel } from '../stateless/tunnel-mode.js';
import { Verdict } from '../../stats/verdict.js';
import type { Packet } from '../../wire/packet.js';
import { IPCOMP, UDP } from '../../wire/protocol.js';
import { Bundle } from './bundle.js';
import { frame } from './decoder.js';
import { isFrame, isGreeting } from './format.js';
import { GREETING_BYTES, type Greeting, emitGreeting, parseGreeting } from './greeting.js';
import { Handshake, type Mode, REASONS } from './handshake.js';
import type { HistorySession } from './session.js';

/** Offers made at the start. Later ones go only beside traffic, so an idle link sends nothing. */
const FIRST_OFFERS = 3;
const FIRST_RETRY_MS = 1000;
/** The retries slow down to these, toward a peer that has no session and one that has gone silent. */
const MAX_RETRY_MS = { offer: 60_000, probe: 8000 };
/** Frames in a row that fail their check, after which the peer probably has a session that we have not. */
const TOLERATED_FAILURES = 3;
const FAILURE_QUIET_MS = 20;

export interface HistorySettings {
  readonly mode: Mode;
  readonly keepaliveMs: number;
  /** Stands in for the system's random numbers: 32 bits at a call. */
  readonly random?: () => number;
}

export class HistoryChannel implements Channel {
  private readonly stateless: StatelessChannel;
  private readonly handshake: Handshake;
  private readonly bundle = new Bundle();
  private readonly single: Packet[] = [];
  private now = 0;
  private tries = 0;
  private retryAt = -Infinity;
  private firstOffers = FIRST_OFFERS;
  private failures = 0;
  private failedAt = -Infinity;

  constructor(
    private readonly host: ChannelHost,
    private readonly settings: HistorySettings,
  ) {
    const random = settings.random ?? (() => randomInt(2 ** 32));
    this.stateless = new StatelessChannel(host, settings.keepaliveMs);
    this.handshake = new Handshake(host, settings.mode, random, (greeting) => this.greet(greeting));
  }

  get bundles(): boolean {
    return this.usable() !== undefined;
  }

  get wakeAt(): number {
    const { session } = this.handshake;
    const offering = this.firstOffers > 0 && this.host.outlet.reaches(this.host.peer);
    return Math.min(
      this.stateless.wakeAt,
      this.bundle.dueAt,
      session ? session.answerAt : offering ? this.retryAt : Infinity,
    );
  }

  send(inner: Packet, now: number, more: boolean): Verdict | undefined {
    const { bundle, handshake } = this;
    const { policy, mtu } = this.host.peer;
    const roomBytes = Math.min(mtu, MAX_SLIDING_BYTES);
    this.now = now;
    if (handshake.session?.exhausted) handshake.end(REASONS.silent);
    if (handshake.session?.polling.hasGivenUp(now)) this.doubt();
    const session = this.usable();
    if (session === undefined && now >= this.retryAt) this.retry();

    const eligible =
      inner.length <= roomBytes && !(policy.exclude.length > 0 && isExcluded(policy.exclude, inner));
    if (bundle.count > 0 && !(session && eligible && bundle.admits(inner, roomBytes))) this.flush();
    if (session === undefined || !eligible) return this.stateless.send(inner, now);

    const waits = more || (policy.holdMs > 0 && 2 * inner.length <= roomBytes);
    if (waits || bundle.count > 0) {
      bundle.add(inner, roomBytes, now + policy.holdMs);
      if (!waits) this.flush();
      return undefined;
    }
    this.single[0] = inner;
    return this.transmit(session, this.single, 1, inner.trafficClass)
      ? undefined
      : this.stateless.send(inner, now);
  }

  receive(arrival: Arrival, now: number): void {
    const { bytes, start, end, protocol } = arrival;
    const ours = protocol === IPCOMP || protocol === UDP;
    this.now = now;
    if (ours && isFrame(bytes, start, end)) this.takeFrame(arrival);
    else if (ours && isGreeting(bytes, start, end)) this.takeGreeting(arrival);
    else this.stateless.receive(arrival);
  }

  tick(now: number): void {
    const { session } = this.handshake;
    this.now = now;
    if (now >= this.bundle.dueAt) this.flush();
    if (session === undefined && this.firstOffers > 0 && now >= this.retryAt) this.retry();
    this.answer();
    this.stateless.tick(now);
  }

  refresh(now: number): void {
    this.now = now;
    this.handshake.review();
    // What is being held may now be excluded.
    if (this.bundle.count > 0) this.flush(this.host.peer.policy.exclude.length === 0);
  }

  status(): ChannelStatus {
    const { session, reason } = this.handshake;
    const active = this.usable() !== undefined;
    const roundTripMs = session?.polling.roundTripMs;
    const history = {
      mode: session && !session.outbound.full ? 'headers' : this.settings.mode,
      hold_ms: this.host.peer.policy.holdMs,
      active,
      reason: active ? null : session ? REASONS.silent : reason,
      round_trip_ms: roundTripMs === undefined ? null : Math.round(10 * roundTripMs) / 10,
      loss: session?.loss ?? null,
    };
    return { history };
  }

  close(now: number): void {
    this.refresh(now);
    this.handshake.leave();
  }

  private usable(): HistorySession | undefined {
    const { session } = this.handshake;
    return session && !session.doubted ? session : undefined;
  }

  /** Sends an acknowledgement that is due, with whatever is being held. */
  private answer(): void {
    const { session } = this.handshake;
    if (session === undefined || this.now < session.answerAt) return;
    if (this.bundle.count > 0) this.flush();
    if (this.now >= session.answerAt) this.transmit(session, [], 0, 0);
    session.answerAt = Infinity; // even if there is no route
  }

  private flush(together = true): void {
    const { count, trafficClass } = this.bundle;
    const packets = this.bundle.take();
    const session = this.usable();
    if (session && together && this.transmit(session, packets, count, trafficClass)) return;
    for (let i = 0; i < count; i++) {
      const refusal = this.stateless.send(packets[i], this.now);
      if (refusal !== undefined) this.host.lose(refusal, 1);
    }
  }

  /** Sends one frame. Returns false if it would not fit the path, or there is none. */
  private transmit(
    session: HistorySession,
    packets: readonly Packet[],
    count: number,
    trafficClass: number,
  ): boolean {
    const { peer, outlet } = this.host;
    // No sender chose a bundle's size, so none would shrink it on being told that it is too big.
    const dontFragment = count === 1 && outerDontFragment(packets[0]);
    const at = outlet.reserve(peer, dontFragment);
    if (at < 0) return false;
    const start = at + outerHeaderBytes(peer.path as Path);
    const length = session.write(packets, count, outlet.bytes, start, start + peer.mtu, this.now);
    if (length < 0) return false;
    for (let i = 0; i < count; i++) outlet.load(Verdict.compressed, serviceOf(packets[i]), packets[i].length);
    this.commit(at, length, trafficClass, dontFragment);
    return true;
  }

  private greet(greeting: Greeting): void {
    const { peer, outlet } = this.host;
    const at = outlet.reserve(peer, false);
    if (at < 0) return;
    emitGreeting(outlet.bytes, at + outerHeaderBytes(peer.path as Path), greeting);
    this.commit(at, GREETING_BYTES, 0, false);
  }

  private commit(at: number, length: number, trafficClass: number, dontFragment: boolean): void {
    const { peer, outlet } = this.host;
    const whole = wrapOuter(peer.path as Path, outlet.bytes, at, length, IPCOMP, trafficClass, dontFragment);
    outlet.commit(peer, whole, trafficClass);
    this.stateless.sentAt = this.now;
  }

  /** Packets go stateless from here, until the peer shows that it still has the session or agrees a new one. */
  private doubt(): void {
    const session = this.usable();
    if (session === undefined) return;
    session.doubted = true;
    this.tries = 0;
    this.retry();
  }

  /** A probe goes before an offer, so a session that is intact is kept. */
  private retry(): void {
    const { session } = this.handshake;
    const [firstMs, longestMs] = session
      ? [session.polling.patienceMs, MAX_RETRY_MS.probe]
      : [FIRST_RETRY_MS, MAX_RETRY_MS.offer];
    if (session) this.transmit(session, [], 0, 0);
    if (session === undefined || this.tries > 0) this.handshake.offer(this.now);
    if (this.firstOffers > 0 && this.host.outlet.reaches(this.host.peer)) this.firstOffers--;
    this.retryAt = this.now + Math.min(firstMs * 2 ** this.tries++, longestMs);
  }

  private takeGreeting(arrival: Arrival): void {
    const { host, handshake } = this;
    const greeting = parseGreeting(arrival.bytes, arrival.start, arrival.end);
    if (greeting === undefined) {
      handshake.reason = REASONS.version;
      return host.settle(Verdict.out_of_sync, arrival.wireBytes);
    }
    host.countOverhead(arrival.wireBytes);
    arrival.vouch();
    if (greeting.yours === 0) this.doubt();
    this.answer(); // before any reply, so that a peer whose probe came first keeps the session
    if (!handshake.receive(greeting, this.now)) return;
    this.settled();
    this.transmit(handshake.session as HistorySession, [], 0, 0);
  }

  private takeFrame(arrival: Arrival): void {
    const { handshake, now } = this;
    const { session, candidate } = handshake;
    const { bytes, start, end } = arrival;
    const former = handshake.formerAt(now);
    if (session?.read(bytes, start, end, now)) {
      handshake.withdraw();
    } else if (candidate?.read(bytes, start, end, now)) {
      handshake.begin(candidate, now);
      this.settled();
    } else if (!former?.read(bytes, start, end, now)) {
      this.host.settle(Verdict.out_of_sync, arrival.wireBytes);
      const lost = session === undefined || ++this.failures >= TOLERATED_FAILURES;
      if (!lost || now - this.failedAt < FAILURE_QUIET_MS) return;
      this.failedAt = now;
      return handshake.offer(now);
    }
    this.failures = 0;
    arrival.vouch();
    this.deliver(arrival);
  }

  private settled(): void {
    this.firstOffers = this.tries = this.failures = 0;
    this.retryAt = -Infinity;
  }

  private deliver({ wireBytes, trafficClass }: Arrival): void {
    const { host } = this;
    const { restored, ends } = frame;
    const { count } = frame.contents;
    if (count === 0) host.countOverhead(wireBytes);
    for (let i = 0, start = 0; i < count; start = ends[i++]) {
      const share = shareOf(wireBytes, ends[i] - start, ends[count - 1] - start, count - i);
      host.settle(
        host.inbound.fromLink(host.peer, trafficClass, Verdict.compressed, restored, start, ends[i]),
        share,
      );
      wireBytes -= share;
    }
  }
}
