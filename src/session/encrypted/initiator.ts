/** Our own handshakes: when an initiation is sent and repeated, and what answers it. */
import { backOffMs } from '../../path/outage.js';
import { MAX_RTT_MS } from '../../path/rtt.js';
import type { HandshakeContext } from './handshake-context.js';
import { SessionKeys } from './keys.js';
import { type Credentials, Type, bodyOf } from './messages.js';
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

export interface Initiation {
  readonly credentials: Credentials;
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
  /** One for each key that has been tried. */
  private initiations: Initiation[] = [];
  private sentAt = -Infinity;
  private triesLeft = 0;

  constructor(private readonly context: HandshakeContext) {}

  /** When the next initiation is to be sent. */
  get wakeAt(): number {
    return this.context.path.liveness.outage.hold(this.dueAt);
  }

  /** When the initiations are to be erased, so that an answer which was held back is of no use. */
  get expiresAt(): number {
    return this.initiations.length > 0 ? this.sentAt + MAX_RTT_MS : Infinity;
  }

  /** How long an answer may take. */
  get timeoutMs(): number {
    return Math.max(2 * (this.context.path.rtt.ms ?? 0), MIN_RETRY_MS);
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

  /** Returns the initiations that are due. A peer that does not answer may have dropped either key, so both are tried. */
  tick(now: number): Uint8Array[] {
    const { shared, bestKey } = this.context;
    const keys = bestKey && this.since === Infinity ? [bestKey] : shared.all;
    this.initiations = keys.map((credentials) => this.initiationFor(credentials, now));
    this.since = Math.min(this.since, now);
    this.sentAt = now;
    this.dueAt = --this.triesLeft > 0 ? now + backOffMs(now - this.since, this.timeoutMs) : Infinity;
    return this.initiations.map(({ credentials, noise, cookie }) => credentials.initiation(noise, cookie));
  }

  /** Whether an initiation is our own, sent back to us. */
  owns(ephemeralKey: Uint8Array): boolean {
    return this.initiations.some(({ ephemeral }) => Buffer.compare(ephemeralKey, ephemeral.publicKey) === 0);
  }

  /** The initiation of ours that a response or a challenge answers. */
  answeredBy(message: Uint8Array): Initiation | undefined {
    return this.initiations.find(({ credentials, ephemeral }) =>
      credentials.verifies(message, ephemeral.publicKey),
    );
  }

  /** Returns the keys, if the message completes the handshake. */
  receive(initiation: Initiation, type: Type, message: Uint8Array, now: number): SessionKeys | undefined {
    if (type === Type.challenge) {
      // Only the first cookie is sent at once, so a challenge that is replayed costs us nothing.
      if (!initiation.cookie) [this.dueAt, this.triesLeft] = [now, this.triesLeft + 1];
      initiation.cookie = Uint8Array.from(bodyOf(message));
      return undefined;
    }
    const read = readResponse(initiation.state, initiation.ephemeral, bodyOf(message));
    if (read === undefined) return undefined;
    this.context.path.rtt.seed(now - this.sentAt);
    this.stop();
    return new SessionKeys(read.split, read.payload, true, now, initiation.credentials);
  }

  expire(): void {
    this.initiations = [];
  }

  stop(): void {
    this.initiations = [];
    this.dueAt = this.since = Infinity;
    this.sentAt = -Infinity;
    this.triesLeft = 0;
  }

  private initiationFor(credentials: Credentials, now: number): Initiation {
    const former = this.initiations.find((each) => each.credentials === credentials);
    if (former && now - former.createdAt <= EPHEMERAL_MS) return former;
    const ephemeral = this.context.newEphemeral();
    const { message, state } = writeInitiation(credentials.noise, ephemeral, this.context.flags);
    return { credentials, ephemeral, noise: message, state, createdAt: now };
  }
}
