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
 * | down    | the probe has had no answer for `PROBE_MS`       | if we call the peer: look its name up, and try   |
 * |         |                                                  | its other addresses and other source ports       |
 *
 * A *probe* is a message that the peer's session must answer: a ping under `encrypt`, or a HELLO with only a key.
 * Where there is none, the peer is down while three checks through the tunnel go unanswered (tunnel-check.ts).
 *
 * Where a peer has several links, heartbeat.ts finds a failure sooner, and `declare`s it; datapath/link/failover.ts
 * then moves the traffic.
 *
 * It looks once a second while there is traffic, and sleeps on an idle link. Times are on the worker's steady clock.
 */
import { CHECK_SERVICE, isQuestion } from '../stats/services.js';
import { type Activity, noActivity } from './activity.js';
import { type Check, TunnelCheck } from './tunnel-check.js';

export type LinkState = 'up' | 'suspect' | 'down';

/** What the peer's settings make possible. */
export interface Role {
  /** We have an `endpoint` for the peer, so finding it is up to us. */
  readonly calls: boolean;
  /** The session has a probe. */
  readonly probes: boolean;
  /** What the peer should send us after a start, though we send it no traffic. */
  readonly firstAnswer?: keyof typeof FIRST_ANSWER_MS;
}

export interface LivenessContext {
  readonly role: Role;
  /** 0 while it is unknown. */
  readonly roundTripMs: number;
  /** Whether our outer packets draw ICMP errors. */
  readonly isRefused: boolean;
  /** It carries no traffic, and its heartbeat alone watches it. */
  readonly isOnStandby: boolean;
  /** Where the session has no probe, this sends a keepalive, which shows the peer where we are. */
  probe(): void;
  sendCheck(kind: Check): void;
  lookUpName(): void;
  /** `step` counts from 1. */
  tryAnotherRoute(step: number): void;
}

const LOOK_MS = 1000;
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
/** While the peer is down, each wait is a quarter of the outage so far, within these bounds. */
const NEXT_ROUTE_MS = { min: 3000, minUnprobed: 7000, withTraffic: 5000, idle: 120_000 };
const NEXT_LOOKUP_MS = { min: 5000, withTraffic: 30_000, idle: 600_000 };
/** The default keepalive comes every 25 seconds. */
const FIRST_ANSWER_MS = { proof: 5000, history: 5000, keepalive: 30_000 };
const FIRST_CHECKS = { count: 2, intervalMs: 2000 };

type Cause = 'none' | 'start' | 'checks' | 'steady' | 'sparse' | 'idle';

export class Liveness {
  state: LinkState = 'suspect';
  /** When the peer was last sent anything, and when a valid packet last came from it. */
  sentAt = -Infinity;
  heardAt = -Infinity;
  /** Whether history's acknowledgements show that our packets arrive. */
  acknowledgements: 'unused' | 'arriving' | 'overdue' = 'unused';
  /** The peer owes us an answer since the start. */
  neverAnswered = false;
  readonly tunnel = new TunnelCheck();
  wakeAt = Infinity;

  private activity = noActivity();
  private hasNews = false;
  private lookedAt = -Infinity;
  private trafficAt = -Infinity;
  private credit = CREDIT.max;
  private readonly patienceMs = { ...PATIENCE_MS };
  private first: { checkAt: number; checks: number } | undefined = { checkAt: Infinity, checks: 0 };
  // Since the state last changed to `up`, or from it.
  private since = 0;
  private cause: Cause = 'start';
  private unansweredSince = Infinity;
  private steadySince = Infinity;
  private strangerSeconds = 0;
  private lookedUpAt = -Infinity;
  private triedAt = -Infinity;
  private steps = 0;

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

  receivedInner(service: number, now: number): void {
    const activity = this.note(now);
    activity.received = true;
    activity.receivedService = service;
  }

  heard(now: number): void {
    this.heardAt = now;
    this.state = 'up';
    this.note(now).heard = true;
  }

  /** For a start, and for a new endpoint or key. */
  restart({ calls, probes, firstAnswer }: Role, now: number): void {
    this.become('suspect', now);
    this.cause = 'start';
    if (!probes) this.lookedUpAt = now; // the start has just done that
    this.neverAnswered = false;
    if (this.first) this.first.checkAt = firstAnswer ? now + FIRST_ANSWER_MS[firstAnswer] : Infinity;
    if (calls) this.note(now);
  }

  /** Takes the verdict of a link's heartbeat, or of the end that leads the links. */
  declare(state: 'up' | 'down', now: number): void {
    if (state === this.state) return;
    this.become(state, now);
    const activity = this.note(now);
    activity.heard = activity.received = false;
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
    const checks = this.tunnel.tick(activity, this.acknowledgements, link.isRefused, now);
    for (const kind of checks) link.sendCheck(kind);
    this.followTraffic(activity, now);

    const isSilent = this.tunnel.fault === 'peer_silent' || activity.stalled;
    if (activity.heard || activity.received) this.beUp(activity, now);
    else if (this.state === 'up') this.suspectIfOverdue(link, activity, isSilent, now);
    else this.awaitAnswer(link, isSilent, now);

    const { calls, probes } = link.role;
    const isWaiting = this.state === 'suspect' ? calls || probes : this.state === 'down' && calls;
    if (hadNews || this.tunnel.isRunning) this.wakeAt = now + LOOK_MS;
    else if (isWaiting) this.wakeAt = now + between(LOOK_MS, (now - this.since) / 32, NEXT_ROUTE_MS.idle / 4);
  }

  private followTraffic({ offered, wireBytes, strangers }: Activity, now: number): void {
    const earned = (offered ? wireBytes / CREDIT.bytes : 0) + (now - this.lookedAt) / CREDIT.ms;
    this.credit = Math.min(this.credit + earned, CREDIT.max);
    this.lookedAt = now;
    if (strangers) this.strangerSeconds++;
    if (now - this.trafficAt > MAX_GAP_MS) this.steadySince = Infinity;
    if (!offered) return;
    this.trafficAt = now;
    this.steadySince = Math.min(this.steadySince, now);
    this.unansweredSince = Math.min(this.unansweredSince, now);
  }

  // Up.

  private beUp({ offered }: Activity, now: number): void {
    const { cause, patienceMs } = this;
    const wasFalseAlarm = this.steps === 0;
    if (cause === 'none' && offered) this.credit += 1 / CREDIT.answeredSeconds;
    else if (cause === 'none') patienceMs.idle = PATIENCE_MS.idle;
    else if (wasFalseAlarm && cause === 'steady') this.credit--;
    else if (wasFalseAlarm && (cause === 'sparse' || cause === 'idle'))
      patienceMs[cause] = Math.min(PATIENCE_GROWTH[cause] * patienceMs[cause], PATIENCE_MS.max);
    this.become('up', now);
    this.first = undefined;
    this.neverAnswered = false;
  }

  private suspectIfOverdue(link: LivenessContext, activity: Activity, isSilent: boolean, now: number): void {
    const { calls, probes } = link.role;
    const cause = isSilent && (calls || !probes) ? 'checks' : this.causeOfSuspicion(link.role, activity, now);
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
    return calls && wireBytes > 0 && isLongSilent ? 'idle' : 'none';
  }

  // Suspect, or down.

  private awaitAnswer(link: LivenessContext, isSilent: boolean, now: number): void {
    const { calls, probes } = link.role;
    const probeMs = Math.max(PROBE_MS.min, PROBE_MS.roundTrips * link.roundTripMs);
    if (!probes) this.state = isSilent ? 'down' : 'suspect';
    else if (now - this.since >= probeMs) this.state = 'down';
    if (!calls) return;
    this.awaitFirstAnswer(link, now);

    const isDown = this.state === 'down';
    const use = isDown && now - this.trafficAt < MAX_GAP_MS ? 'withTraffic' : 'idle';
    const waitMs = (now - this.since) / 4;
    // With no probe to show whether a suspect peer is there, its name is worth a look-up at once.
    if (
      (isDown || !probes) &&
      now - this.lookedUpAt >= between(NEXT_LOOKUP_MS.min, waitMs, NEXT_LOOKUP_MS[use])
    ) {
      this.lookedUpAt = now;
      link.lookUpName();
    }
    const leastMs = probes ? Math.max(NEXT_ROUTE_MS.min, probeMs / 2) : NEXT_ROUTE_MS.minUnprobed;
    if (isDown && now - this.triedAt >= between(leastMs, waitMs, NEXT_ROUTE_MS[use])) {
      this.triedAt = now;
      link.tryAnotherRoute(++this.steps);
      link.probe();
    }
  }

  /** A peer that was not asked for a proof may have nothing to say, so it is checked before it is blamed. */
  private awaitFirstAnswer(link: LivenessContext, now: number): void {
    const { first } = this;
    const { firstAnswer } = link.role;
    if (first === undefined || firstAnswer === undefined || this.neverAnswered) return;
    if (link.isRefused) first.checkAt = Math.min(first.checkAt, now + FIRST_ANSWER_MS.proof);
    if (now < first.checkAt) return;
    this.neverAnswered = firstAnswer === 'proof' || first.checks++ >= FIRST_CHECKS.count;
    first.checkAt = now + FIRST_CHECKS.intervalMs;
    if (!this.neverAnswered) link.sendCheck('plain');
  }

  private become(state: LinkState, now: number): void {
    this.state = state;
    this.since = now;
    this.cause = 'none';
    this.unansweredSince = this.steadySince = Infinity;
    this.lookedUpAt = this.triedAt = -Infinity;
    this.steps = this.strangerSeconds = 0;
  }
}

/** Where the bounds cross, the lower one holds. */
function between(min: number, value: number, max: number): number {
  return Math.max(Math.min(value, max), min);
}
