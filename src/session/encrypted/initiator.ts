/** Our own handshakes: when an initiation is sent and repeated, and what answers it. */
import { backOffMs } from '../../path/outage.js';
import { MAX_RTT_MS } from '../../path/rtt.js';
import type { HandshakeContext } from './handshake-context.js';
import { SessionKeys } from './keys.js';
import { Type, bodyOf } from './messages.js';
import { type Ephemeral, type SymmetricState, readResponse, writeInitiation } from './noise.js';

const MIN_RETRY_MS = 750;
/** While packets wait and the link is not dead, each may bring the next try forward to a fiftieth of the wait so far. */
const HURRIED_MS = { min: 50, max: 1000 };
/** The round trip that is assumed until one is measured. */
const INITIAL_RTT_MS = 500;
/** How often a handshake is tried after the last packet that needed it, unless the attempt is persistent. */
const TRIES = 4;
/** A repeat is the same message, so that a slow answer still counts; but an ephemeral key is sent for no longer than this. */
const EPHEMERAL_MS = 30_000;

interface Initiation {
  readonly ephemeral: Ephemeral;
  readonly noise: Uint8Array;
  readonly state: SymmetricState;
  readonly createdAt: number;
  cookie?: Uint8Array;
}

export class Initiator {
  /** When the first initiation that is still unanswered was sent. */
  since = Infinity;
  private dueAt = Infinity;
  private initiation: Initiation | undefined;
  private sentAt = -Infinity;
  private triesLeft = 0;

  constructor(private readonly context: HandshakeContext) {}

  /** When the next initiation is to be sent. */
  get wakeAt(): number {
    return this.context.path.liveness.outage.hold(this.dueAt);
  }

  /** When the initiation is to be erased, so that an answer which was held back is of no use. */
  get expiresAt(): number {
    return this.initiation ? this.sentAt + MAX_RTT_MS : Infinity;
  }

  /** How long an answer may take. */
  get timeoutMs(): number {
    return Math.max(2 * (this.context.path.rtt.ms ?? 0), MIN_RETRY_MS);
  }

  /** Whether the initiation that we sent has had a challenge. */
  get hasCookie(): boolean {
    return this.initiation?.cookie !== undefined;
  }

  /** Asks for a handshake by that time, if none is under way. A persistent one is tried until it is answered. */
  start(at: number, persistent = false): void {
    if (this.triesLeft === 0 || this.since === Infinity)
      this.dueAt = Math.min(this.dueAt, Math.max(at, this.sentAt + this.timeoutMs));
    this.triesLeft = persistent ? Infinity : Math.max(this.triesLeft, TRIES);
  }

  /** A packet is waiting for the handshake, or a dead link has its try. */
  hurry(now: number): void {
    this.start(now);
    const { rtt, liveness } = this.context.path;
    const gap = Math.max((rtt.ms ?? INITIAL_RTT_MS) / 2, (now - this.since) / 50, HURRIED_MS.min);
    if (liveness.outage.isDead || now >= this.sentAt + Math.min(gap, HURRIED_MS.max)) this.dueAt = now;
  }

  /** Returns the initiation that is due. */
  tick(now: number): Uint8Array {
    const { context } = this;
    if (this.initiation === undefined || now - this.initiation.createdAt > EPHEMERAL_MS) {
      const ephemeral = context.newEphemeral();
      const { message, state } = writeInitiation(context.credentials.noise, ephemeral, context.flags);
      this.initiation = { ephemeral, noise: message, state, createdAt: now };
    }
    this.since = Math.min(this.since, now);
    this.sentAt = now;
    this.dueAt = --this.triesLeft > 0 ? now + backOffMs(now - this.since, this.timeoutMs) : Infinity;
    return context.credentials.initiation(this.initiation.noise, this.initiation.cookie);
  }

  /** Whether an initiation is our own, sent back to us. */
  owns(ephemeralKey: Uint8Array): boolean {
    return (
      this.initiation !== undefined && Buffer.compare(ephemeralKey, this.initiation.ephemeral.publicKey) === 0
    );
  }

  /** Whether a response or a challenge answers the initiation that we sent. */
  isAnswer(message: Uint8Array): boolean {
    const { initiation, context } = this;
    return initiation !== undefined && context.credentials.verifies(message, initiation.ephemeral.publicKey);
  }

  /** Takes a message for which `isAnswer` holds. Returns the keys, if it completes the handshake. */
  receive(type: Type, message: Uint8Array, now: number): SessionKeys | undefined {
    const initiation = this.initiation as Initiation;
    if (type === Type.challenge) {
      // Only the first cookie is sent at once, so a challenge that is replayed costs us nothing.
      if (!this.hasCookie) [this.dueAt, this.triesLeft] = [now, this.triesLeft + 1];
      initiation.cookie = Uint8Array.from(bodyOf(message));
      return undefined;
    }
    const read = readResponse(initiation.state, initiation.ephemeral, bodyOf(message));
    if (read === undefined) return undefined;
    this.context.path.rtt.seed(now - this.sentAt);
    this.stop();
    return new SessionKeys(read.split, read.payload, true, now);
  }

  expire(): void {
    this.initiation = undefined;
  }

  stop(): void {
    this.initiation = undefined;
    this.dueAt = this.since = Infinity;
    this.sentAt = -Infinity;
    this.triesLeft = 0;
  }
}
