/**
 * Whether the peer is there, over one link, and what to do when it is not.
 *
 *     up ── an answer is overdue ──▶ suspect ── the probe fails too ──▶ down
 *      ▲                               │                                 │
 *      └──────────────── the peer is heard ──────────────────────────────┘
 *
 * | state   | begins when                                      | what we do                                       |
 * | ------- | ------------------------------------------------ | ------------------------------------------------ |
 * | up      | the peer is heard                                | nothing                                          |
 * | suspect | we start, or `causeOfSuspicion` finds one        | probe the peer                                   |
 * | down    | the probe has had no answer for `PROBE_MS`       | probe it on the schedule of outage.ts; if we     |
 * |         |                                                  | call it, by other addresses and source ports too |
 *
 * A *probe* is a message that the peer's session must answer: a ping under `encrypt`, or with only a key a HELLO
 * or a notice. Where there is none, the peer is down while three checks through the tunnel go unanswered (tunnel-check.ts).
 *
 * A link that stays down is *dead*, and sends nothing but its tries. A live peer with no probe may never answer
 * anything, so its link is dead only if it has stopped answering, or for as long as the tries draw ICMP errors.
 * Inner packets wait for a dead link, and are then dropped as `peer_down` (datapath/peer/dead-link.ts).
 *
 * Where a peer has several links, heartbeat.ts finds a failure sooner, and `declare`s it; datapath/link/failover.ts
 * then moves the traffic.
 *
 * It looks once a second while there is traffic, and sleeps on an idle link. Times are on the worker's steady clock.
 */
import { CHECK_SERVICE, isQuestion } from '../stats/services.js';
import { type Activity, noActivity } from './activity.js';
import { FirstAnswer } from './first-answer.js';
import type { LivenessContext, Role } from './liveness-context.js';
import { Outage } from './outage.js';
import { TunnelCheck } from './tunnel-check.js';

export type LinkState = 'up' | 'suspect' | 'down';

const LOOK_MS = 1000;
const MAX_LOOK_MS = 30_000;
/** How long steady traffic may go unanswered. Without a probe, the peer's keepalive may be the only answer. */
const STEADY_MS = { probed: 3000, unprobed: 30_000 };
/** Traffic is steady while its gaps are shorter than this. */
const MAX_GAP_MS = 15_000;
/**
 * Steady traffic may simply go one way, so each false alarm spends a credit. One is earned for these bytes, which
 * keeps probes to about 3% of such a flow; for an hour; or for ten seconds of traffic that is answered.
 */
const CREDIT = { max: 4, bytes: 8000, ms: 3_600_000, answeredSeconds: 10 };
/** How long any traffic, or keepalives alone, may go unanswered. Each false alarm multiplies the time. */
const PATIENCE_MS = { sparse: 15_000, idle: 300_000, max: 3_600_000 };
const PATIENCE_GROWTH = { sparse: 4, idle: 2 };
/** Packets from an unknown address, in this many seconds since the peer was heard, may be its own. */
const STRANGER_SECONDS = 3;
const PROBE_MS = { min: 4000, roundTrips: 6 };
const MIN_TRY_MS = { probed: 3000, unprobed: 7000 };

type Cause = 'none' | 'start' | 'checks' | 'steady' | 'sparse' | 'idle';

export class Liveness {
  state: LinkState = 'suspect';
  /** When the peer was last sent anything, and when a valid packet last came from it. */
  sentAt = -Infinity;
  heardAt = -Infinity;
  /** Whether history's acknowledgements show that our packets arrive. */
  acknowledgements: 'unused' | 'arriving' | 'overdue' = 'unused';
  /** The channel repeats a request that any peer has to answer, as PPP does until its link opens. */
  isNegotiating = false;
  readonly tunnel = new TunnelCheck();
  readonly outage = new Outage();
  wakeAt = Infinity;

  private activity = noActivity();
  private hasNews = false;
  private lookedAt = -Infinity;
  private trafficAt = -Infinity;
  private credit = CREDIT.max;
  private readonly patienceMs = { ...PATIENCE_MS };
  private first: FirstAnswer | undefined = new FirstAnswer();
  // Since the state last changed to `up`, or from it.
  private since = 0;
  private cause: Cause = 'start';
  private unansweredSince = Infinity;
  private steadySince = Infinity;
  private strangerSeconds = 0;
  /** The link is dead on the evidence of ICMP errors alone. */
  private isOnlyRefused = false;

  /** The peer owes us an answer since the start. */
  get neverAnswered(): boolean {
    return this.first?.isOverdue === true;
  }

  /** Returns the record in which to note something that has just happened. */
  note(now: number): Activity {
    if (!this.hasNews) this.wakeAt = Math.min(this.wakeAt, now + LOOK_MS);
    this.hasNews = true;
    return this.activity;
  }

  sent(wireBytes: number, now: number): void {
    this.sentAt = now;
    this.note(now).wireBytes += wireBytes;
  }

  /** `seesAnswers` is false where the answers may bypass the gateway. */
  sentInner(service: number, bytes: number, seesAnswers: boolean, now: number): void {
    if (service === CHECK_SERVICE) return;
    const activity = this.note(now);
    activity.innerBytes += bytes;
    activity.offered = true;
    activity.asked ||= seesAnswers && isQuestion(service);
    activity.sentService = service;
  }

  /** An inner packet waits for a dead link. */
  held(now: number): void {
    this.note(now).offered = true;
    this.wakeAt = Math.min(this.wakeAt, this.outage.held(now));
  }

  receivedInner(service: number, now: number): void {
    const activity = this.note(now);
    activity.received = true;
    activity.receivedService = service;
  }

  heard(now: number): void {
    this.heardAt = now;
    this.state = 'up';
    if (this.outage.isDead) this.revive();
    this.note(now).heard = true;
  }

  /** For a start, and for a new endpoint or key. */
  restart({ calls, probes, firstAnswer }: Role, now: number): void {
    this.become('suspect', now);
    this.cause = 'start';
    if (!probes) this.outage.lookedUpAt = now; // the start has just done that
    this.first?.expect(firstAnswer, now);
    if (calls) this.note(now);
  }

  /** Takes the verdict of a link's heartbeat, or of the end that leads the links. */
  declare(state: 'up' | 'down', now: number): void {
    if (state === this.state) return;
    this.become(state, now);
    const activity = this.note(now);
    activity.heard = activity.received = false;
  }

  /** The host's network has changed, or the peer may have moved, so a link that is down is worth a try. */
  hint(now: number): void {
    if (this.state === 'down') this.outage.hint(now);
    if (this.outage.hintedAt > now) this.wakeAt = Math.min(this.wakeAt, this.outage.hintedAt);
  }

  /** Starts the search for a peer that is down afresh. */
  searchAgain(now: number): void {
    if (this.state !== 'down') return;
    this.outage.begin(now);
    this.wakeAt = now;
  }

  /** Asks for a sign of life. On a dead link that is a try. */
  probe(link: LivenessContext, now: number): void {
    const { outage } = this;
    if (outage.isDead && outage.triedAt === now) return;
    const sendsCheck = outage.isDead && !link.role.probes && this.hasTrafficToTry;
    if (this.state === 'down') outage.tried(now);
    if (sendsCheck) link.sendCheck('plain');
    else link.probe();
  }

  /** Hands over what was noted. A worker other than the first calls this in place of `tick`. */
  takeActivity(): Activity {
    const { activity } = this;
    this.activity = noActivity();
    this.hasNews = false;
    this.wakeAt = Infinity;
    return activity;
  }

  tick(link: LivenessContext, now: number): void {
    const hadNews = this.hasNews;
    const activity = this.takeActivity();
    const { tunnel, outage } = this;
    this.followTraffic(activity, now);
    tunnel.keepalives.tick(activity, now);
    if (outage.isDead) tunnel.rest(now - this.trafficAt, this.heardAt > -Infinity, link.isRefused);
    else
      for (const kind of tunnel.tick(activity, this.acknowledgements, link.isRefused, now))
        link.sendCheck(kind);
    outage.observe(activity.wireBytes, link.isRefused, now);

    const isUnopened = this.isNegotiating && now - Math.max(this.heardAt, this.since) >= PROBE_MS.min;
    const isSilent = tunnel.fault === 'peer_silent' || activity.stalled || isUnopened;
    if (activity.heard || activity.received) this.beUp(activity, now);
    else if (this.state === 'up') this.suspectIfOverdue(link, activity, isSilent, now);
    else this.awaitAnswer(link, isSilent, now);

    const { calls, probes } = link.role;
    const isWaiting = this.state === 'suspect' ? calls || probes : this.state === 'down' && calls;
    if (hadNews || tunnel.isRunning || outage.mayYetBeRefused(now)) this.wakeAt = now + LOOK_MS;
    else if (isWaiting || tunnel.fault)
      this.wakeAt = now + Math.min(Math.max((now - this.since) / 32, LOOK_MS), MAX_LOOK_MS);
    this.wakeAt = Math.min(this.wakeAt, this.tryAt(link));
  }

  private followTraffic({ offered, stalled, wireBytes, strangers }: Activity, now: number): void {
    const earned = (offered ? wireBytes / CREDIT.bytes : 0) + (now - this.lookedAt) / CREDIT.ms;
    this.credit = Math.min(this.credit + earned, CREDIT.max);
    this.lookedAt = now;
    if (strangers && ++this.strangerSeconds % STRANGER_SECONDS === 0) this.hint(now);
    if (now - this.trafficAt > MAX_GAP_MS) this.steadySince = Infinity;
    if (stalled && this.isNegotiating) this.trafficAt = now;
    if (!offered) return;
    this.trafficAt = now;
    this.steadySince = Math.min(this.steadySince, now);
    this.unansweredSince = Math.min(this.unansweredSince, now);
  }

  // Up.

  private beUp({ offered }: Activity, now: number): void {
    const { cause, patienceMs } = this;
    const wasFalseAlarm = this.outage.tries === 0 || this.outage.repliedAt >= this.since;
    if (cause === 'none' && offered) this.credit += 1 / CREDIT.answeredSeconds;
    else if (cause === 'none') patienceMs.idle = PATIENCE_MS.idle;
    else if (wasFalseAlarm && cause === 'steady') this.credit--;
    else if (wasFalseAlarm && (cause === 'sparse' || cause === 'idle'))
      patienceMs[cause] = Math.min(PATIENCE_GROWTH[cause] * patienceMs[cause], PATIENCE_MS.max);
    this.become('up', now);
    this.first = undefined;
  }

  private suspectIfOverdue(link: LivenessContext, activity: Activity, isSilent: boolean, now: number): void {
    const { calls, probes } = link.role;
    const heedsChecks = calls || !probes || this.tunnel.usedToAnswer(now);
    const cause = isSilent && heedsChecks ? 'checks' : this.causeOfSuspicion(link.role, activity, now);
    if (cause === 'none' || link.isOnStandby) return;
    this.become('suspect', now);
    this.cause = cause;
    if (calls || probes) link.probe();
  }

  private causeOfSuspicion({ calls, probes }: Role, { wireBytes }: Activity, now: number): Cause {
    const { trafficAt, patienceMs } = this;
    const isUnanswered = trafficAt - this.steadySince >= STEADY_MS[probes ? 'probed' : 'unprobed'];
    const mayHaveMoved = !probes && this.strangerSeconds >= STRANGER_SECONDS;
    if (calls && this.credit >= 1 && (isUnanswered || mayHaveMoved)) return 'steady';
    if (probes && trafficAt - this.unansweredSince >= patienceMs.sparse) return 'sparse';
    const isLongSilent = now - this.since >= Math.max(patienceMs.idle, patienceMs.sparse);
    return (calls || probes) && wireBytes > 0 && isLongSilent ? 'idle' : 'none';
  }

  // Suspect, or down.

  private awaitAnswer(link: LivenessContext, isSilent: boolean, now: number): void {
    const { outage } = this;
    const { calls, probes } = link.role;
    if (outage.isDead && this.isOnlyRefused && !outage.isRefused && !outage.mayYetBeRefused(now))
      this.revive();
    else if (!probes) this.state = isSilent || outage.isDead ? 'down' : 'suspect';
    else if (now - this.since >= probeMsOf(link)) this.state = 'down';
    if (calls && this.first?.tick(link.isRefused, now)) link.sendCheck('plain');

    const isDown = this.state === 'down';
    // With no probe to show whether a suspect peer is there, its name is worth a look-up at once.
    if (calls && (isDown || !probes) && !outage.isInDoubt && now >= outage.lookUpAt(this.hasTrafficToTry)) {
      outage.lookedUpAt = now;
      link.lookUpName();
    }
    if (isDown && !outage.isDead && outage.hasLasted(now)) this.judge(link.role, now);
    if (now < this.tryAt(link)) return;
    if (outage.hintedAt === Infinity) {
      outage.tries++;
      outage.movedAt = now;
      if (outage.isInDoubt) link.sendCheck('plain');
      else if (calls) link.tryAnotherRoute(outage.tries);
    }
    this.probe(link, now);
  }

  /** An end that does not call tries only while it has something to send. */
  private tryAt(link: LivenessContext): number {
    const { calls, probes } = link.role;
    const { isDead, triedAt } = this.outage;
    const isSending = this.hasTrafficToTry || (!isDead && this.sentAt > triedAt);
    if (this.state !== 'down' || !(calls || (probes && isSending))) return Infinity;
    const leastMs = probes ? Math.max(MIN_TRY_MS.probed, probeMsOf(link) / 2) : MIN_TRY_MS.unprobed;
    return this.outage.tryAt(link, leastMs, this.hasTrafficToTry);
  }

  private get hasTrafficToTry(): boolean {
    return this.trafficAt > this.outage.triedAt - MAX_GAP_MS;
  }

  /** Decides whether a link that has stayed down is dead. */
  private judge({ probes, alwaysSends }: Role, now: number): void {
    const { tunnel, outage } = this;
    const owesAnswer = probes || this.isNegotiating;
    const isSilent = tunnel.fault === 'peer_silent' && !tunnel.keepalives.mayYetCome(now);
    if (alwaysSends || !(owesAnswer || isSilent)) return;
    this.isOnlyRefused = !(owesAnswer || this.acknowledgements === 'overdue' || tunnel.usedToAnswer(now));
    outage.isDead = !this.isOnlyRefused || outage.isRefused;
  }

  private revive(): void {
    this.outage.isDead = false;
    this.tunnel.reset();
  }

  private become(state: LinkState, now: number): void {
    if (this.outage.isDead) this.revive();
    this.outage.begin(now);
    this.state = state;
    this.since = now;
    this.cause = 'none';
    this.unansweredSince = this.steadySince = Infinity;
    this.strangerSeconds = 0;
  }
}

function probeMsOf({ roundTripMs }: LivenessContext): number {
  return Math.max(PROBE_MS.min, PROBE_MS.roundTrips * roundTripMs);
}
