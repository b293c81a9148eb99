/**
 * How two ends come to share a session. Each has a nonce for its next one. An *offer* names ours; the peer's
 * *reply* names both, and on that we take the session up and send a frame. The peer takes it up when that
 * frame's check holds. So neither end gives up a session for a message that might be old, and a nonce is
 * never used twice, so no frame of one session can pass for a frame of another.
 */
import type { ChannelHost } from '../channel.js';
import { type Greeting, associationFor, dictionaryTag } from './greeting.js';
import { MAX_ROUND_TRIP_MS } from './polling.js';
import { HistorySession } from './session.js';

export type Mode = 'headers' | 'full';

export const REASONS = {
  unanswered:
    'the peer does not answer offers of history; set history there too, which needs a release that has it',
  silent: 'the peer has stopped acknowledging; it is down or restarting, or the way back is broken',
  left: 'the peer has stopped, or turned history off',
  refused: "the peer does not accept this end's codec or dictionary; add it to the receive list there",
  unaccepted: "this end does not accept the peer's codec or dictionary; add it to this peer's receive list",
  version: 'the peer speaks another version of the history format; upgrade the older end',
};

/** The frame that was to confirm a session may be lost, and the next come much later. */
const SLOWEST_GREETING_MS = 3000;

export class Handshake {
  session: HistorySession | undefined;
  /** Why there is no session. */
  reason = REASONS.unanswered;
  /** The session that our last reply proposed. */
  candidate: HistorySession | undefined;
  private former: HistorySession | undefined;
  private begunAt = 0;
  private nonce: number;
  private offered = false;
  private greetedAt = 0;

  /** `random` gives 32 bits. */
  constructor(
    private readonly host: ChannelHost,
    private readonly mode: Mode,
    private readonly random: () => number,
    private readonly transmit: (greeting: Greeting) => void,
  ) {
    this.nonce = this.random() | 0 || 1;
  }

  offer(now: number): void {
    this.offered = true;
    this.greetedAt = now;
    this.greet(this.mode, this.nonce, 0);
  }

  /** Returns true if it began a session, which the peer has yet to be shown by a frame. */
  receive(greeting: Greeting, now: number): boolean {
    const { mode, ours: theirs, yours } = greeting;
    if (mode === 'leaving') {
      if (this.session?.inbound.sender === theirs) this.end(REASONS.left);
      return false;
    }
    if (theirs === this.nonce || (yours !== 0 && !(yours === this.nonce && this.offered))) return false;
    if (mode === 'refusing') {
      if (yours !== 0) this.end(REASONS.refused);
      return false;
    }
    const session = this.candidate?.inbound.sender === theirs ? this.candidate : this.sessionFor(greeting);
    if (session === undefined) {
      this.reason = REASONS.unaccepted;
      this.candidate = undefined;
      this.greet('refusing', this.nonce, theirs);
    } else if (yours !== 0) {
      this.begin(session, now);
    } else {
      this.candidate = session;
      this.greetedAt = now;
      this.greet(this.mode, this.nonce, theirs);
    }
    return session !== undefined && yours !== 0;
  }

  begin(session: HistorySession, now: number): void {
    if (now - this.greetedAt < SLOWEST_GREETING_MS) session.polling.roundTripMs = now - this.greetedAt;
    this.former = this.session;
    this.begunAt = now;
    this.session = session;
    this.nonce = this.random() | 0 || 1;
    this.candidate = undefined;
    this.offered = false;
  }

  /** The session before this one, for as long as its frames may still be on their way. */
  formerAt(now: number): HistorySession | undefined {
    if (now - this.begunAt > MAX_ROUND_TRIP_MS) this.former = undefined;
    return this.former;
  }

  /** Ends a session whose codec a reload has taken off the receive list. */
  review(): void {
    const association = this.session?.inbound.association;
    const accepted =
      association &&
      associationFor(
        { codec: association.codec, dictionary: dictionaryTag(association.dictionary) },
        this.host.peer.policy.receive,
      );
    if (association === undefined || accepted) return;
    this.leave();
    this.end(REASONS.unaccepted);
    this.candidate = this.former = undefined;
  }

  /** The session has shown itself alive, so a reply to our offer is to be ignored. */
  withdraw(): void {
    this.offered = false;
  }

  end(reason: string): void {
    this.session = undefined;
    this.reason = reason;
  }

  leave(): void {
    if (this.session) this.greet('leaving', this.session.outbound.sender, this.session.outbound.receiver);
  }

  private greet(mode: Greeting['mode'], ours: number, yours: number): void {
    const { send } = this.host.peer.policy;
    this.transmit({ mode, codec: send?.codec, dictionary: dictionaryTag(send?.dictionary), ours, yours });
  }

  /** Undefined unless the peer's codec is accepted. Where the two ends' modes differ, the one that leaks less holds. */
  private sessionFor(greeting: Greeting): HistorySession | undefined {
    const { policy, acceptors } = this.host.peer;
    const association = associationFor(greeting, policy.receive);
    if (greeting.codec && association === undefined) return undefined;
    const full = this.mode === 'full' && greeting.mode === 'full';
    return new HistorySession(
      { full, association: policy.send, sender: this.nonce, receiver: greeting.ours },
      { full, association, sender: greeting.ours, receiver: this.nonce },
      association && acceptors.get(association.cpi)?.coder,
      this.host,
    );
  }
}
