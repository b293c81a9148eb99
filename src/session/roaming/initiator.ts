/**
 * The end that has an endpoint for its peer, and so proves itself: at its start, on a notice, and as liveness's
 * probe. Traffic never waits for it. Its methods return the message to send, if there is one.
 */
import { randomBytes } from 'node:crypto';
import { backOffMs } from '../../path/outage.js';
import type { RttEstimator } from '../../path/rtt.js';
import { TokenBucket } from '../../token-bucket.js';
import { same } from '../mac.js';
import { NONCE_BYTES, type Signer, Type, cookieOf, refusal, typeOf } from './messages.js';

/** Longer than the round trip to a geostationary satellite. */
const MIN_RETRY_MS = 750;
/** The bounds of the time for which notices are ignored after a HELLO or a PROOF. */
const HOLD_DOWN_MS = { min: 100, max: 1000 };
/** A refusal is forgotten after this many HELLOs in a row get no answer at all. */
const MAX_UNANSWERED_HELLOS = 3;

interface Attempt {
  readonly nonce: Uint8Array;
  /** When the peer last showed that it is there, or else when the attempt began. */
  progressAt: number;
  retryAt: number;
  holdDownUntil: number;
}

export class Initiator {
  /** The peer says that it holds no such key. */
  refused = false;
  private attempt: Attempt | undefined;
  private unansweredHellos = 0;
  private sentAt = 0;
  /** Anyone can forge a notice, and every message is paid for. HELLOs and PROOFs have a bucket each. */
  private readonly budget = new TokenBucket(0.5, 8, 2);

  constructor(
    private readonly signer: Signer,
    private readonly rtt: RttEstimator,
    now: number,
  ) {
    this.begin(now);
  }

  /** Whether the peer has welcomed us, and nothing since has put that in doubt. */
  get welcomed(): boolean {
    return this.attempt === undefined;
  }

  /** Whether a request is our own, sent back to us. */
  owns(nonce: Uint8Array): boolean {
    return this.attempt !== undefined && same(nonce, this.attempt.nonce);
  }

  get wakeAt(): number {
    return this.attempt ? this.attempt.retryAt : Infinity;
  }

  tick(now: number): Uint8Array | undefined {
    if (this.attempt === undefined) return undefined;
    this.attempt.retryAt = now + MIN_RETRY_MS; // in case the budget is spent
    return this.hello(this.attempt, now);
  }

  /** Has us prove ourselves now, since the peer may have lost us. */
  probe(now: number): void {
    (this.attempt ?? this.begin(now)).retryAt = now;
  }

  /** Takes a message from the peer's endpoint. */
  receive(message: Uint8Array, now: number): Uint8Array | undefined {
    const type = typeOf(message);
    if (type === Type.notice) return this.receiveNotice(this.attempt ?? this.begin(now), now);
    const { attempt, signer } = this;
    if (attempt === undefined) return undefined;
    const { nonce } = attempt;

    if (type === Type.challenge && same(message, signer.challenge(nonce, cookieOf(message)))) {
      this.answered(false);
      this.rtt.seed(now - this.sentAt);
      attempt.progressAt = now;
      this.holdDown(attempt, now);
      return this.send(attempt, signer.proof(nonce, cookieOf(message)), now);
    }
    if (type === Type.refusal && same(message, refusal(nonce))) this.answered(true);
    if (type === Type.welcome && same(message, signer.welcome(nonce))) {
      this.answered(false);
      this.attempt = undefined;
    }
    return undefined;
  }

  private begin(now: number): Attempt {
    return (this.attempt = {
      nonce: randomBytes(NONCE_BYTES),
      progressAt: now,
      retryAt: now,
      holdDownUntil: now,
    });
  }

  private receiveNotice(attempt: Attempt, now: number): Uint8Array | undefined {
    if (now < attempt.holdDownUntil) return undefined;
    this.holdDown(attempt, now);
    if (!this.refused) attempt.progressAt = now;
    return this.hello(attempt, now);
  }

  /**
   * Packets that were sent before our proof arrives draw more notices, which need no second HELLO. A notice
   * that comes after a round trip and a half means that a message was lost.
   */
  private holdDown(attempt: Attempt, now: number): void {
    const ms = 1.5 * (this.rtt.ms ?? Infinity);
    attempt.holdDownUntil = now + Math.min(Math.max(ms, HOLD_DOWN_MS.min), HOLD_DOWN_MS.max);
  }

  private answered(refused: boolean): void {
    this.refused = refused;
    this.unansweredHellos = 0;
  }

  private hello(attempt: Attempt, now: number): Uint8Array | undefined {
    const hello = this.send(attempt, this.signer.hello(attempt.nonce), now);
    if (hello && this.unansweredHellos++ >= MAX_UNANSWERED_HELLOS) this.refused = false;
    return hello;
  }

  private send(attempt: Attempt, message: Uint8Array, now: number): Uint8Array | undefined {
    if (!this.budget.take(now, Number(typeOf(message) === Type.proof))) return undefined;
    this.sentAt = now;
    attempt.retryAt = now + backOffMs(now - attempt.progressAt, MIN_RETRY_MS);
    return message;
  }
}
