/**
 * Tells a dead peer from an idle one, and from a flow that goes one way. It counts in seconds.
 *
 * Silence alone proves nothing, so there must be a reason to expect an answer: what we send is of a kind that
 * is answered, or was being answered until now, or draws ICMP errors. Even then the fault may lie with a host
 * behind the peer. So we send a *knock*: a probe through the tunnel that the peer's own kernel answers, whatever
 * gateway runs there. Only when knocks also go unanswered is the peer silent.
 *
 * A one-way flow gives no such reason. It gets a knock for every so many bytes, and the peer is judged only if
 * it has answered one before, since a firewall may drop them all. An idle peer is sent nothing.
 */

/** An answer must be missing in this many seconds. Two could be the end of one exchange and the start of the next. */
const SUSPECT_SECONDS = 3;
/** A service must be heard in this many seconds to count as a conversation. */
const CONVERSATION_SECONDS = 2;
/** The wait from the last suspect second to the first knock. Each false alarm doubles it. */
const MIN_WAIT_S = 1;
const MAX_WAIT_S = 300;
/** A knock and its answer come to about 1% of these bytes. */
const ONE_WAY_BYTES = 20_000;
/** Knocks that are never answered are wasted, and may fill the peer's log; so they grow this much rarer each time. */
const ONE_WAY_BACKOFF = 8;
const ONE_WAY_S = 5;
const KNOCKS = 3;
const KNOCK_INTERVAL_S = 2;
/** The interval between knocks while a fault lasts, to notice its end. */
const RECHECK_S = 5;
/** A peer that has been sent nothing for this long is idle, whatever went before. */
const IDLE_S = 60;

/** A knock is either long enough to be compressed, or too short for that. */
export type Knock = 'compressed' | 'plain';

/** What happened in one second. */
export interface Activity {
  /** Inner bytes, without the knocks. */
  readonly sentBytes: number;
  /** Some of what we sent is of a kind that is always answered, such as TCP. */
  readonly asked: boolean;
  /** The last packets each way were of one service. */
  readonly conversing: boolean;
  /** An ICMP error came back for an outer packet. */
  readonly refused: boolean;
  /** A packet or an acknowledgement came from the peer, even if it was dropped. */
  readonly heard: boolean;
  /** The last inner packet was ICMP. That is all we see of the answer to a knock that the peer would forward. */
  readonly heardIcmp: boolean;
  /** The knocks that were answered. */
  readonly answered: readonly Knock[];
}

export class SilenceDetector {
  fault: 'peer_silent' | 'compressed_unanswered' | undefined;
  /** Whether ICMP errors have come since the peer was last heard. */
  refused = false;

  // Since the peer was last heard.
  private firstSentAt = Infinity;
  private sentBytes = 0;
  private suspectSeconds = 0;
  private overdueAt = Infinity;
  private knocks = 0;
  private plainAnswers = 0;

  private now = 0;
  private lastSentAt = -Infinity;
  private knockedAt = -Infinity;
  private plainAnswerAt = -Infinity;
  private conversationSeconds = 0;
  private answersKnocks = false;
  private waitS = MIN_WAIT_S;
  private oneWayBytes = ONE_WAY_BYTES;

  /** To be called once a second. Returns the knocks to send now. */
  tick(activity: Activity): Knock[] {
    const now = ++this.now;
    if (activity.sentBytes > 0) this.lastSentAt = now;
    this.record(activity);
    if (now - this.lastSentAt >= IDLE_S) this.reset();

    const interval = this.fault ? RECHECK_S : KNOCK_INTERVAL_S;
    if (!(this.knocks > 0 ? now - this.knockedAt >= interval : this.firstKnockIsDue())) return [];
    if (this.knocks >= KNOCKS) {
      this.fault = this.diagnose();
      if (this.fault === undefined) {
        this.oneWayBytes *= ONE_WAY_BACKOFF;
        this.reset();
        return [];
      }
    }
    this.knocks++;
    this.knockedAt = now;
    return this.knocks === 1 && !this.expectsAnswer ? ['compressed'] : ['compressed', 'plain'];
  }

  private get expectsAnswer(): boolean {
    return this.suspectSeconds >= SUSPECT_SECONDS;
  }

  private record({ sentBytes, asked, conversing, refused, heard, heardIcmp, answered }: Activity): void {
    const { now } = this;
    if (answered.length > 0 || (heardIcmp && this.knocks > 0)) this.answersKnocks = true;
    if (answered.includes('compressed')) return this.knockAnswered();
    if (answered.includes('plain')) {
      this.plainAnswers++;
      this.plainAnswerAt = now;
      if (this.fault !== 'peer_silent') return;
      if (this.refused) this.fault = 'compressed_unanswered';
      else this.reset();
    } else if (heard) {
      if (this.plainAnswers > 0) return; // it is alive, but may not take what we compress
      if (this.knocks > 0) return this.knockAnswered();
      if (now - this.knockedAt > RECHECK_S) this.waitS = MIN_WAIT_S;
      this.conversationSeconds = conversing ? this.conversationSeconds + 1 : 0;
      this.reset();
    } else if (sentBytes > 0) {
      this.firstSentAt = Math.min(this.firstSentAt, now);
      this.sentBytes += sentBytes;
      this.refused ||= refused;
      const expected = asked || refused || (conversing && this.conversationSeconds >= CONVERSATION_SECONDS);
      if (expected && ++this.suspectSeconds === SUSPECT_SECONDS) this.overdueAt = now + this.waitS;
    }
  }

  private firstKnockIsDue(): boolean {
    const longOneWay =
      this.sentBytes >= (this.answersKnocks ? ONE_WAY_BYTES : this.oneWayBytes) &&
      this.lastSentAt - this.firstSentAt >= ONE_WAY_S;
    return longOneWay || this.now >= this.overdueAt;
  }

  private diagnose(): SilenceDetector['fault'] {
    if (this.now - this.plainAnswerAt > 2 * RECHECK_S) this.plainAnswers = 0;
    // Hosts limit their ICMP errors, so one that refuses our packets has few left for the knocks.
    const enough = this.refused ? 1 : KNOCKS;
    if (this.plainAnswers > 0) return this.plainAnswers >= enough ? 'compressed_unanswered' : undefined;
    return this.expectsAnswer || this.answersKnocks ? 'peer_silent' : undefined;
  }

  private knockAnswered(): void {
    const falseAlarm = this.fault === undefined && this.expectsAnswer;
    this.waitS = falseAlarm ? Math.min(2 * this.waitS, MAX_WAIT_S) : MIN_WAIT_S;
    this.conversationSeconds = 0;
    this.reset();
  }

  private reset(): void {
    this.fault = undefined;
    this.refused = false;
    this.firstSentAt = this.overdueAt = Infinity;
    this.sentBytes = this.suspectSeconds = this.knocks = this.plainAnswers = 0;
  }
}
