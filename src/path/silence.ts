/**
 * Tells a dead peer from an idle one, and from a flow that goes one way. It does no I/O and reads no clock.
 *
 * Silence alone proves nothing, so it takes a reason to expect an answer: what we send is of a kind that is
 * answered, or was being answered until now, or draws ICMP errors. Even then the fault may be a host's, behind
 * the peer. So we knock: a packet that the peer's own kernel answers, whatever gateway runs there. Only when
 * that too goes unanswered is the peer silent.
 *
 * A flow that goes one way gives no such reason. It is given a knock for every so many bytes, and the peer is
 * judged only if it has answered one before, since a firewall may drop them all. An idle peer is sent nothing.
 */

/** In how many seconds a reason must be seen. The first may be one exchange's end, and the second the next one's start. */
const REASONS = 3;
/** In how many seconds a service must be heard, to count as a conversation. */
const TURNS = 2;
/** From the last of those reasons to the first knock. Each false alarm doubles it. */
const PATIENCE_S = 1;
const MAX_PATIENCE_S = 300;
/** A knock and its answer come to about 1% of these bytes. */
const ONE_WAY_BYTES = 20_000;
/** Knocks that are never answered are wasted, and may fill the peer's log; so they grow this much rarer each time. */
const ONE_WAY_BACKOFF = 8;
const ONE_WAY_S = 5;
const KNOCKS = 3;
const KNOCK_S = 2;
/** While the fault lasts, to notice its end. */
const RECHECK_S = 5;
/** A peer that has been sent nothing for this long is idle, whatever went before. */
const IDLE_S = 60;

/** One is long enough to be compressed, and the other is not. */
export type Knock = 'compressed' | 'plain';

/** What happened in one second. */
export interface Signs {
  /** Inner bytes, without the knocks. */
  readonly sentBytes: number;
  /** Some of them are of a kind that is always answered, such as TCP. */
  readonly asked: boolean;
  /** The last packets each way were of one service. */
  readonly conversing: boolean;
  /** An ICMP error came back for an outer packet. */
  readonly refused: boolean;
  /** A packet or an acknowledgement came from the peer, even if it was dropped. */
  readonly heard: boolean;
  /** The last of that was ICMP, which is all that we see of the answer to a knock that the peer would forward. */
  readonly heardIcmp: boolean;
  /** The knocks whose own answers came. */
  readonly answered: readonly Knock[];
}

export class SilenceDetector {
  fault: 'peer_silent' | 'compressed_unanswered' | undefined;
  /** Whether ICMP errors have come since the peer was last heard. */
  refused = false;

  // Since the peer was last heard.
  private firstSentAt = Infinity;
  private sentBytes = 0;
  private reasons = 0;
  private overdueAt = Infinity;
  private knocks = 0;
  private plainAnswers = 0;

  private now = 0;
  private lastSentAt = -Infinity;
  private knockedAt = -Infinity;
  private plainAnswerAt = -Infinity;
  private turns = 0;
  private answersKnocks = false;
  private patience = PATIENCE_S;
  private oneWayBytes = ONE_WAY_BYTES;

  /** To be called once a second. Returns the knocks to send now. */
  tick(signs: Signs): Knock[] {
    const now = ++this.now;
    if (signs.sentBytes > 0) this.lastSentAt = now;
    this.listen(signs);
    if (now - this.lastSentAt >= IDLE_S) this.forget();

    const due =
      this.knocks > 0 ? now - this.knockedAt >= (this.fault ? RECHECK_S : KNOCK_S) : this.suspects();
    if (!due) return [];
    if (this.knocks >= KNOCKS) {
      this.fault = this.judge();
      if (this.fault === undefined) {
        this.oneWayBytes *= ONE_WAY_BACKOFF;
        this.forget();
        return [];
      }
    }
    this.knocks++;
    this.knockedAt = now;
    return this.knocks === 1 && this.reasons < REASONS ? ['compressed'] : ['compressed', 'plain'];
  }

  private listen({ sentBytes, asked, conversing, refused, heard, heardIcmp, answered }: Signs): void {
    const { now } = this;
    if (answered.length > 0 || (heardIcmp && this.knocks > 0)) this.answersKnocks = true;
    if (answered.includes('compressed')) return this.acquit();
    if (answered.includes('plain')) {
      this.plainAnswers++;
      this.plainAnswerAt = now;
      if (this.fault !== 'peer_silent') return;
      if (this.refused) this.fault = 'compressed_unanswered';
      else this.forget();
    } else if (heard) {
      if (this.plainAnswers > 0) return; // it is alive, but does it take what we compress?
      if (this.knocks > 0) return this.acquit();
      if (now - this.knockedAt > RECHECK_S) this.patience = PATIENCE_S;
      this.turns = conversing ? this.turns + 1 : 0;
      this.forget();
    } else if (sentBytes > 0) {
      this.firstSentAt = Math.min(this.firstSentAt, now);
      this.sentBytes += sentBytes;
      this.refused ||= refused;
      const expected = asked || refused || (conversing && this.turns >= TURNS);
      if (expected && ++this.reasons === REASONS) this.overdueAt = now + this.patience;
    }
  }

  private suspects(): boolean {
    const longOneWay =
      this.sentBytes >= (this.answersKnocks ? ONE_WAY_BYTES : this.oneWayBytes) &&
      this.lastSentAt - this.firstSentAt >= ONE_WAY_S;
    return longOneWay || this.now >= this.overdueAt;
  }

  private judge(): SilenceDetector['fault'] {
    if (this.now - this.plainAnswerAt > 2 * RECHECK_S) this.plainAnswers = 0;
    // A host that refuses our packets has few ICMP errors left over for the knocks.
    const enough = this.refused ? 1 : KNOCKS;
    if (this.plainAnswers > 0) return this.plainAnswers >= enough ? 'compressed_unanswered' : undefined;
    return this.reasons >= REASONS || this.answersKnocks ? 'peer_silent' : undefined;
  }

  /** The peer answered a knock. */
  private acquit(): void {
    const falseAlarm = this.fault === undefined && this.reasons >= REASONS;
    this.patience = falseAlarm ? Math.min(2 * this.patience, MAX_PATIENCE_S) : PATIENCE_S;
    this.turns = 0;
    this.forget();
  }

  private forget(): void {
    this.fault = undefined;
    this.refused = false;
    this.firstSentAt = this.overdueAt = Infinity;
    this.sentBytes = this.reasons = this.knocks = this.plainAnswers = 0;
  }
}
