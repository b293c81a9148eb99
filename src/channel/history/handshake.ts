/**
 * How two ends come to share an epoch. Each has a nonce for its next one. An *offer* names ours; the
 * peer's *reply* names both, and on that we begin the epoch and send a frame. The peer begins it when that
 * frame's check holds. So neither end gives up an epoch for a message that might be old, and a nonce is
 * never used twice, so no frame of one epoch can pass for a frame of another.
 */
import { MAX_RTT_MS } from '../../path/rtt.js';
import type { ChannelContext } from '../channel.js';
import type { ChannelPolicy, HistoryMode } from '../policy.js';
import { type Greeting, associationFor, dictionaryTag } from './greeting.js';
import { HistoryEpoch } from './epoch.js';

/** Why history is not active, as `status` says it. */
export const REASONS = {
  unheard: 'the peer does not answer, and nothing has come from it yet',
  unanswered:
    'the peer does not answer offers of history; set history there too, and upgrade the peer if it is older',
  silent: 'the peer has stopped acknowledging; it is down or restarting, or the way back is broken',
  left: 'the peer has stopped, or turned history off',
  refused: "the peer does not accept this end's codec or dictionary; add it to the receive list there",
  unaccepted: "this end does not accept the peer's codec or dictionary; add it to this peer's receive list",
  peerIsOlder: "the peer's history format is older than this end's; upgrade the peer",
  peerIsNewer: "the peer's history format is newer than this end's; upgrade this end",
};

/** A slower handshake gives no round trip: the frame that was to confirm it was probably lost. */
const MAX_TIMED_HANDSHAKE_MS = 3000;

/** The settings that our greetings announce. An epoch lasts only as long as they do. */
function announced({ history, send }: ChannelPolicy): string {
  return `${history} ${send?.codec} ${send?.dictionary?.hash}`;
}

export class Handshake {
  epoch: HistoryEpoch | undefined;
  /** Why there is no epoch. */
  reason = REASONS.unanswered;
  /** The epoch that our last reply proposed. */
  candidate: HistoryEpoch | undefined;
  private former: HistoryEpoch | undefined;
  private retiredAt = 0;
  /** The peer's latest greeting, if we refused it for its codec or dictionary. */
  private refused: Greeting | undefined;
  private nonce = 0;
  private offered = false;
  private greetedAt = 0;
  private settings: string;

  /** `random` gives 32 bits. */
  constructor(
    private readonly context: ChannelContext,
    private readonly random: () => number,
    private readonly transmit: (greeting: Greeting) => void,
  ) {
    this.settings = announced(context.codecs.policy);
    this.renewNonce();
  }

  /** For `status`, while frames cannot be sent. */
  get whyInactive(): string {
    if (this.epoch) return REASONS.silent;
    return this.context.path.liveness.heardAt > -Infinity ? this.reason : REASONS.unheard;
  }

  offer(now: number): void {
    this.offered = true;
    this.greetedAt = now;
    this.greet(this.mode, this.nonce, 0);
  }

  /** The epoch has shown itself alive, so a reply to our offer is to be ignored. */
  withdrawOffer(): void {
    this.offered = false;
  }

  /** Returns true if it began an epoch, which the peer has yet to be shown by a frame. */
  receive(greeting: Greeting, now: number): boolean {
    const { mode, ours: theirs, yours } = greeting;
    if (mode === 'leaving') {
      if (this.epoch?.inbound.sender === theirs) this.end(REASONS.left, now);
      return false;
    }
    if (theirs === this.nonce || (yours !== 0 && !(yours === this.nonce && this.offered))) return false;
    if (mode === 'refusing') {
      if (yours !== 0) this.end(REASONS.refused, now);
      return false;
    }
    const epoch = this.candidate?.inbound.sender === theirs ? this.candidate : this.epochFor(greeting);
    this.refused = epoch ? undefined : greeting;
    if (epoch === undefined) {
      this.reason = REASONS.unaccepted;
      this.candidate = undefined;
      this.greet('refusing', this.nonce, theirs);
    } else if (yours !== 0) {
      this.begin(epoch, now);
    } else {
      this.candidate = epoch;
      this.greetedAt = now;
      this.greet(this.mode, this.nonce, theirs);
    }
    return epoch !== undefined && yours !== 0;
  }

  begin(epoch: HistoryEpoch, now: number): void {
    const { rtt, liveness } = this.context.path;
    if (now - this.greetedAt < MAX_TIMED_HANDSHAKE_MS) rtt.seed(now - this.greetedAt);
    this.end(this.reason, now);
    this.epoch = epoch;
    liveness.acknowledgements = 'arriving';
    this.renewNonce();
  }

  /** Stops sending frames. Those that the peer has sent can still be read, through `formerAt`. */
  end(reason: string, now: number): void {
    const { path } = this.context;
    if (this.epoch) [this.former, this.retiredAt] = [this.epoch, now];
    this.epoch = undefined;
    this.reason = reason;
    path.loss = undefined;
    path.liveness.acknowledgements = reason === REASONS.silent ? 'overdue' : 'unused';
  }

  /** The epoch before this one, for as long as its frames may still be on their way. */
  formerAt(now: number): HistoryEpoch | undefined {
    if (now - this.retiredAt > MAX_RTT_MS) this.former = undefined;
    return this.former;
  }

  /** Tells the peer that the epoch is over, and ends it. */
  leave(reason: string, now: number): void {
    if (this.epoch) this.greet('leaving', this.epoch.outbound.sender, this.epoch.outbound.receiver);
    this.end(reason, now);
  }

  /**
   * Ends an epoch that a reload has outdated. Returns true if the peer is to be offered a new one at once, as it
   * also is when the reload accepts a codec that we had refused.
   */
  followSettings(now: number): boolean {
    const { policy } = this.context.codecs;
    const isAccepted = (epoch: HistoryEpoch | undefined): boolean => {
      const { codec, dictionary } = epoch?.inbound.association ?? {};
      return (
        !codec || Boolean(associationFor({ codec, dictionary: dictionaryTag(dictionary) }, policy.receive))
      );
    };
    if (!isAccepted(this.epoch)) this.leave(REASONS.unaccepted, now);
    if (!isAccepted(this.candidate)) this.candidate = undefined;
    if (!isAccepted(this.former)) this.former = undefined;
    const isNowAccepted = this.refused && associationFor(this.refused, policy.receive);
    if (announced(policy) === this.settings && !isNowAccepted) return false;

    this.refused = undefined;
    this.settings = announced(policy);
    this.epoch ??= this.candidate; // the peer may already have begun it
    this.leave(REASONS.unanswered, now);
    this.renewNonce();
    return true;
  }

  private get mode(): HistoryMode {
    return this.context.codecs.policy.history === 'full' ? 'full' : 'headers';
  }

  private renewNonce(): void {
    this.nonce = this.random() | 0 || 1;
    this.candidate = undefined;
    this.offered = false;
  }

  private greet(mode: Greeting['mode'], ours: number, yours: number): void {
    const { send } = this.context.codecs.policy;
    this.transmit({ mode, codec: send?.codec, dictionary: dictionaryTag(send?.dictionary), ours, yours });
  }

  /** Undefined unless the peer's codec is accepted. Where the two ends' modes differ, the one that leaks less holds. */
  private epochFor(greeting: Greeting): HistoryEpoch | undefined {
    const { policy } = this.context.codecs;
    const association = associationFor(greeting, policy.receive);
    if (greeting.codec && association === undefined) return undefined;
    const full = this.mode === 'full' && greeting.mode === 'full';
    return new HistoryEpoch(
      { full, association: policy.send, sender: this.nonce, receiver: greeting.ours },
      { full, association, sender: greeting.ours, receiver: this.nonce },
      this.context,
    );
  }
}
