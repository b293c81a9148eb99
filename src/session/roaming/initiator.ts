/**
 * The end that has an endpoint for its peer, and so proves itself: at its start, on a notice, and after a long
 * silence. Traffic never waits for it. Its methods return the message to send, if there is one.
 */
import { randomBytes } from 'node:crypto';
import type { Path } from '../../path/path.js';
import { TokenBucket } from '../../token-bucket.js';
import { NONCE_BYTES, type Signer, Type, cookieOf, refusal, same, typeOf } from './messages.js';

/** Longer than the round trip to a geostationary satellite. */
const MIN_RETRY_MS = 750;
/** The bounds of the time for which notices are ignored after a HELLO or a PROOF. */
const HOLD_DOWN_MS = { min: 100, max: 1000 };
/** A refusal is forgotten after this many HELLOs in a row get no answer at all. */
const MAX_UNANSWERED_HELLOS = 3;
const SILENCE_MS = { min: 60_000, max: 3_600_000 };
/** What we send this soon after hearing the peer, such as TCP's last acknowledgement, needs no answer. */
const LAST_REPLY_MS = 1000;

interface Attempt {
  readonly nonce: Uint8Array;
  /** When the peer last showed that it is there, or else when the attempt began. */
  progressAt: number;
  retryAt: number;
  holdDownUntil: number;
}

export class Initiator {
  /** 0 for none. */
  keepaliveMs = 0;
  /** The peer says that it holds no such key. */
  refused = false;
  private attempt: Attempt | undefined;
  private unansweredHellos = 0;
  private sentAt = 0;
  private welcomedAt = 0;
  /** Anyone can forge a notice, and every message is paid for. HELLOs and PROOFs have a bucket each. */
  private readonly budget = new TokenBucket(0.5, 8, 2);
  /** How many silences in a row turned out to need no notice. A peer may simply have nothing to say. */
  private silences = 0;

  constructor(
    private readonly signer: Signer,
    private readonly path: Path,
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

  /** To be called at the start, and about once a second. */
  tick(now: number): Uint8Array | undefined {
    const { sentAt, heardAt } = this.path.liveness;
    const silentSince = Math.max(heardAt, this.welcomedAt);
    // A flood can use up the peer's notices, so a long silence counts as one.
    if (this.welcomed && sentAt > silentSince + LAST_REPLY_MS && now - silentSince >= this.maxSilenceMs()) {
      this.silences++;
      this.begin(now);
    }
    return this.attempt && now >= this.attempt.retryAt ? this.hello(this.attempt, now) : undefined;
  }

  /** Proves ourselves now, since the peer may have lost us. */
  probe(now: number): Uint8Array | undefined {
    return this.hello(this.attempt ?? this.begin(now), now);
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
      this.path.rtt.seed(now - this.sentAt);
      attempt.progressAt = now;
      this.holdDown(attempt, now);
      return this.send(attempt, signer.proof(nonce, cookieOf(message)), now);
    }
    if (type === Type.refusal && same(message, refusal(nonce))) this.answered(true);
    if (type === Type.welcome && same(message, signer.welcome(nonce))) {
      this.answered(false);
      this.attempt = undefined;
      this.welcomedAt = now;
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
    this.silences = 0;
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
    const ms = 1.5 * (this.path.rtt.ms ?? Infinity);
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

  /** The wait for an answer is a quarter of the wait so far, so a short outage is soon over and a long one is cheap. */
  private send(attempt: Attempt, message: Uint8Array, now: number): Uint8Array | undefined {
    if (!this.budget.take(now, Number(typeOf(message) === Type.proof))) return undefined;
    this.sentAt = now;
    const wait = Math.min((now - attempt.progressAt) / 4, this.maxSilenceMs());
    attempt.retryAt = now + Math.max(wait, MIN_RETRY_MS);
    return message;
  }

  private maxSilenceMs(): number {
    const first = Math.max(3 * this.keepaliveMs, SILENCE_MS.min);
    return Math.min(first * 2 ** this.silences, Math.max(first, SILENCE_MS.max));
  }
}
