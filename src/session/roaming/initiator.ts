/**
 * The end that has an endpoint for its peer, and so proves itself: at its start, on a notice, and after a long
 * silence. Traffic never waits for it. Its methods return the message to send, if there is one.
 */
import { randomBytes } from 'node:crypto';
import { TokenBucket } from '../../token-bucket.js';
import { NONCE_BYTES, type Signer, Type, cookieOf, refusal, same, typeOf } from './messages.js';

/** Longer than the round trip to a geostationary satellite. */
const MIN_RETRY_MS = 750;
const MIN_QUIET_MS = 100;
const MAX_QUIET_MS = 1000;
/** A refusal is forgotten after this many HELLOs in a row get no answer at all. */
const MAX_UNANSWERED = 3;
const MIN_SILENCE_MS = 60_000;
const MAX_SILENCE_MS = 3_600_000;

/** Running totals for the peer, in any unit. Only their changes matter. */
export interface Traffic {
  readonly sent: number;
  readonly heard: number;
}

interface Exchange {
  readonly nonce: Uint8Array;
  /** When the peer last showed that it is there, or else when the exchange began. */
  hopefulAt: number;
  retryAt: number;
  deafUntil: number;
}

export class Initiator {
  /** 0 for none. */
  keepaliveMs = 0;
  /** The peer says that it holds no such key. */
  refused = false;
  private exchange: Exchange | undefined;
  private unanswered = 0;
  private sentAt = 0;
  /**
   * What was sent before a proof arrives draws more notices, which need no second HELLO. One that comes
   * later than this, a round trip and a half, means that a message was lost.
   */
  private quietMs = MAX_QUIET_MS;
  /** Anyone can forge a notice, and every message is paid for. */
  private readonly allowance = new TokenBucket(1, 12);
  /** The totals when the peer was last heard. */
  private lastHeard = { at: 0, sent: 0, heard: 0 };
  /** How many silences in a row turned out to need no notice. A peer may simply have nothing to say. */
  private silences = 0;

  constructor(
    private readonly signer: Signer,
    now: number,
  ) {
    this.begin(now);
  }

  /** Whether the peer has welcomed us, and nothing since has put that in doubt. */
  get welcomed(): boolean {
    return this.exchange === undefined;
  }

  /** Whether a request is our own, sent back to us. */
  owns(nonce: Uint8Array): boolean {
    return this.exchange !== undefined && same(nonce, this.exchange.nonce);
  }

  /** To be called at the start, and about once a second. */
  tick(traffic: Traffic, now: number): Uint8Array | undefined {
    if (this.exchange || traffic.heard !== this.lastHeard.heard) this.lastHeard = { at: now, ...traffic };
    // A flood can use up the peer's notices, so a long silence counts as one.
    if (traffic.sent !== this.lastHeard.sent && now - this.lastHeard.at >= this.patienceMs()) {
      this.silences++;
      this.begin(now);
    }
    return this.exchange && now >= this.exchange.retryAt ? this.hello(this.exchange, now) : undefined;
  }

  /** Takes a message from the peer's place. */
  take(message: Uint8Array, now: number): Uint8Array | undefined {
    const type = typeOf(message);
    if (type === Type.notice) return this.noticed(this.exchange ?? this.begin(now), now);
    const { exchange, signer } = this;
    if (exchange === undefined) return undefined;
    const { nonce } = exchange;

    if (type === Type.challenge && same(message, signer.challenge(nonce, cookieOf(message)))) {
      this.answered(false);
      this.quietMs = Math.min(Math.max(1.5 * (now - this.sentAt), MIN_QUIET_MS), MAX_QUIET_MS);
      exchange.hopefulAt = now;
      exchange.deafUntil = now + this.quietMs;
      return this.send(exchange, signer.proof(nonce, cookieOf(message)), now);
    }
    if (type === Type.refusal && same(message, refusal(nonce))) this.answered(true);
    if (type === Type.welcome && same(message, signer.welcome(nonce))) {
      this.answered(false);
      this.exchange = undefined;
    }
    return undefined;
  }

  private begin(now: number): Exchange {
    return (this.exchange = {
      nonce: randomBytes(NONCE_BYTES),
      hopefulAt: now,
      retryAt: now,
      deafUntil: now,
    });
  }

  private noticed(exchange: Exchange, now: number): Uint8Array | undefined {
    this.silences = 0;
    if (now < exchange.deafUntil) return undefined;
    exchange.deafUntil = now + this.quietMs;
    if (!this.refused) exchange.hopefulAt = now;
    return this.hello(exchange, now);
  }

  private answered(refused: boolean): void {
    this.refused = refused;
    this.unanswered = 0;
  }

  private hello(exchange: Exchange, now: number): Uint8Array | undefined {
    const hello = this.send(exchange, this.signer.hello(exchange.nonce), now);
    if (hello && this.unanswered++ >= MAX_UNANSWERED) this.refused = false;
    return hello;
  }

  /** The wait for an answer is a quarter of the wait so far, so a short outage is soon over and a long one is cheap. */
  private send(exchange: Exchange, message: Uint8Array, now: number): Uint8Array | undefined {
    if (!this.allowance.take(now)) return undefined;
    this.sentAt = now;
    const wait = Math.min((now - exchange.hopefulAt) / 4, this.patienceMs());
    exchange.retryAt = now + Math.max(wait, MIN_RETRY_MS);
    return message;
  }

  private patienceMs(): number {
    const first = Math.max(3 * this.keepaliveMs, MIN_SILENCE_MS);
    return Math.min(first * 2 ** this.silences, Math.max(first, MAX_SILENCE_MS));
  }
}
