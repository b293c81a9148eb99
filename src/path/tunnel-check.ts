/**
 * Finds whether inner packets reach the peer, with any channel and any peer.
 *
 * Silence alone proves nothing, so there must be a reason to expect an answer: what we send is of a kind that
 * is answered, or was being answered until now, or draws ICMP errors; or its keepalives have stopped. Even then the
 * fault may lie with a host behind the peer. So we send a *check*: a datagram through the tunnel that the peer's own kernel answers, whatever
 * gateway runs there. Only when checks also go unanswered is the peer silent.
 *
 * A one-way flow gives no such reason. It gets a check for every so many bytes, and the peer is judged only if
 * it has answered one before, since a firewall may drop them all. An idle peer is sent nothing.
 */
import { isIcmp } from '../stats/services.js';
import type { Activity } from './activity.js';
import { KeepaliveWatch } from './keepalive-watch.js';
import { backOffMs } from './outage.js';

/** An answer must be missing in this many seconds. Two could be the end of one exchange and the start of the next. */
const SUSPECT_SECONDS = 3;
/** A service must be heard in this many seconds to count as a conversation. */
const CONVERSATION_SECONDS = 2;
/** The wait from the last suspect second to the first check. Each false alarm doubles it. */
const WAIT_MS = { min: 1000, max: 300_000 };
/** A check and its answer come to about 1% of these bytes. */
const ONE_WAY_BYTES = 20_000;
/** Checks that are never answered are wasted, and may fill the peer's log; so they grow this much rarer each time. */
const ONE_WAY_BACKOFF = 8;
const ONE_WAY_MS = 5000;
const CHECKS = 3;
const CHECK_INTERVAL_MS = 2000;
/** The least interval between checks while a fault lasts, to notice its end. */
const RECHECK_MS = 5000;
/** Each tick comes a little late. */
const SLACK_MS = 500;
/** A peer that has been sent nothing for this long is idle, whatever went before. */
const IDLE_MS = 60_000;

/** A check is either long enough to be compressed, or too short for that. */
export type Check = 'compressed' | 'plain';

export class TunnelCheck {
  fault: 'peer_silent' | 'compressed_unanswered' | undefined;
  /** Whether ICMP errors have come since the peer was last heard. */
  refused = false;
  readonly keepalives = new KeepaliveWatch();

  // Since the peer was last heard.
  private firstSentAt = Infinity;
  private sentBytes = 0;
  private suspectSeconds = 0;
  private overdueAt = Infinity;
  private checks = 0;
  private silentSince = Infinity;
  private plainAnswers = 0;

  private lastSentAt = -Infinity;
  private checkedAt = -Infinity;
  private plainAnswerAt = -Infinity;
  private readonly answers: Check[] = [];
  private readonly conversation = { service: -1, seconds: 0 };
  private answersChecks = false;
  private waitMs = WAIT_MS.min;
  private oneWayBytes = ONE_WAY_BYTES;

  /** Whether it needs ticks even without traffic. */
  get isRunning(): boolean {
    return this.checks > 0 || this.overdueAt < Infinity;
  }

  answered(kind: Check): void {
    this.answers.push(kind);
  }

  /** Whether the peer has shown that it is not silent by nature. */
  usedToAnswer(now: number): boolean {
    return this.answersChecks || this.keepalives.areMissed(now);
  }

  /** Stands in for `tick` while the link is dead. `idleMs` is the time since there was a packet for the peer. */
  rest(idleMs: number, wasEverHeard: boolean, refused: boolean): void {
    this.checks = 0;
    this.overdueAt = Infinity;
    this.refused ||= refused;
    if (idleMs >= IDLE_MS) this.reset();
    else if (wasEverHeard) this.fault = 'peer_silent';
  }

  /** Takes a second's activity, and whether our packets draw ICMP errors. Returns the checks to send now. */
  tick(activity: Activity, acknowledgements: string, refused: boolean, now: number): Check[] {
    const { innerBytes, asked, heard, received, sentService, receivedService } = activity;
    const { conversation } = this;
    if (now - this.lastSentAt >= IDLE_MS) this.reset();
    if (innerBytes > 0) this.lastSentAt = now;
    const answers = this.answers.splice(0);
    // Where the peer would forward a check, all that we see of its answer is that an ICMP packet came.
    if (answers.length > 0 || (isIcmp(receivedService) && this.checks > 0)) this.answersChecks = true;
    conversation.service = receivedService || conversation.service;
    const isConversing = sentService === conversation.service;
    const wasConversing = isConversing && conversation.seconds >= CONVERSATION_SECONDS;

    if (answers.includes('compressed')) this.passed();
    else if (answers.includes('plain')) this.plainAnswered(now);
    else if (received || (heard && acknowledgements === 'arriving')) this.trafficAnswered(isConversing, now);
    else if (innerBytes > 0)
      this.unanswered(innerBytes, asked || wasConversing || acknowledgements === 'overdue', refused, now);
    return this.dueChecks(now);
  }

  private get expectsAnswer(): boolean {
    return this.suspectSeconds >= SUSPECT_SECONDS;
  }

  private plainAnswered(now: number): void {
    this.plainAnswers++;
    this.plainAnswerAt = now;
    if (this.fault !== 'peer_silent') return;
    if (this.refused) this.fault = 'compressed_unanswered';
    else this.reset();
  }

  private trafficAnswered(isConversing: boolean, now: number): void {
    if (this.plainAnswers > 0) return; // it is alive, but may not take what we compress
    if (this.checks > 0) return this.passed();
    if (now - this.checkedAt > RECHECK_MS) this.waitMs = WAIT_MS.min;
    this.conversation.seconds = isConversing ? this.conversation.seconds + 1 : 0;
    this.reset();
  }

  private unanswered(bytes: number, isDue: boolean, refused: boolean, now: number): void {
    this.firstSentAt = Math.min(this.firstSentAt, now);
    this.sentBytes += bytes;
    this.refused ||= refused;
    const isMissed = this.keepalives.areMissed(now);
    if (isMissed) this.suspectSeconds = Math.max(this.suspectSeconds, SUSPECT_SECONDS - 1);
    if ((isDue || refused || isMissed) && ++this.suspectSeconds === SUSPECT_SECONDS)
      this.overdueAt = now + this.waitMs;
  }

  private dueChecks(now: number): Check[] {
    const intervalMs = this.fault
      ? backOffMs(this.checkedAt - this.silentSince, RECHECK_MS, true)
      : CHECK_INTERVAL_MS;
    if (!(this.checks > 0 ? now - this.checkedAt >= intervalMs : this.firstCheckIsDue(now))) return [];
    if (this.checks >= CHECKS) {
      this.fault = this.diagnose(now);
      this.silentSince = this.fault === 'peer_silent' ? Math.min(this.silentSince, now) : Infinity;
      if (this.fault === undefined) {
        this.oneWayBytes *= ONE_WAY_BACKOFF;
        this.reset();
        return [];
      }
    }
    this.checks++;
    this.checkedAt = now;
    return this.checks === 1 && !this.expectsAnswer ? ['compressed'] : ['compressed', 'plain'];
  }

  private firstCheckIsDue(now: number): boolean {
    const isLongOneWay =
      this.sentBytes >= (this.answersChecks ? ONE_WAY_BYTES : this.oneWayBytes) &&
      this.lastSentAt - this.firstSentAt >= ONE_WAY_MS;
    return isLongOneWay || now >= this.overdueAt;
  }

  private diagnose(now: number): TunnelCheck['fault'] {
    if (now - this.plainAnswerAt > 2 * RECHECK_MS + SLACK_MS) this.plainAnswers = 0;
    // Hosts limit their ICMP errors, so one that refuses our packets has few left for the checks.
    const enough = this.refused ? 1 : CHECKS;
    if (this.plainAnswers > 0) return this.plainAnswers >= enough ? 'compressed_unanswered' : undefined;
    return this.expectsAnswer || this.answersChecks ? 'peer_silent' : undefined;
  }

  private passed(): void {
    const wasFalseAlarm = this.fault === undefined && this.expectsAnswer;
    this.waitMs = wasFalseAlarm ? Math.min(2 * this.waitMs, WAIT_MS.max) : WAIT_MS.min;
    this.conversation.seconds = 0;
    this.reset();
  }

  reset(): void {
    this.fault = undefined;
    this.refused = false;
    this.firstSentAt = this.overdueAt = this.silentSince = Infinity;
    this.sentBytes = this.suspectSeconds = this.checks = this.plainAnswers = 0;
  }
}
