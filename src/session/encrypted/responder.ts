/**
 * The peer's handshakes. Anyone can replay an initiation, so the keys that answer one are only *pending*: nothing
 * is sent with them, and nothing else changes, until a packet arrives under them.
 *
 * Replays must not push a real handshake's keys out either. So only a few initiations are answered outright, and
 * the rest get a challenge: a cookie, which only a holder of the key can put into a new initiation. It names
 * no endpoint, or else someone could fetch a cookie for their own, and pass it to the peer ahead of the right one.
 */
import { MAX_RTT_MS } from '../../path/rtt.js';
import { TokenBucket } from '../../token-bucket.js';
import { ANYWHERE, Cookies } from '../cookies.js';
import { same } from '../mac.js';
import type { HandshakeContext } from './handshake-context.js';
import { SessionKeys } from './keys.js';
import { type Credentials, type InitiationParts, Type } from './messages.js';
import { ephemeralIn, readInitiation, writeResponse } from './noise.js';

/** With the allowance below, replays take 10 s at least to push pending keys out. */
const MAX_PENDING = 4;
const WITHOUT_COOKIE = { perSecond: 0.2, burst: 3 };
/** How many completed handshakes are remembered, so that a replay of one gets no answer at all. */
const MAX_COMPLETED = 16;

/** With the key whose MAC it has. */
type Initiation = InitiationParts & { readonly credentials: Credentials };

export interface Pending {
  readonly keys: SessionKeys;
  readonly ephemeralKey: Uint8Array;
  readonly response: Uint8Array;
  /** When the response was last sent. */
  answeredAt: number;
  /** The initiation's size on the link, and its outer headers' share of that. */
  readonly wireBytes: number;
  readonly overheadBytes: number;
}

export class Responder {
  /** Oldest first. */
  private readonly pending: Pending[] = [];
  private readonly completed: Uint8Array[] = [];
  private readonly allowance = new TokenBucket(WITHOUT_COOKIE.perSecond, WITHOUT_COOKIE.burst);
  private readonly cookies = new Cookies();

  constructor(private readonly context: HandshakeContext) {}

  /** When the oldest pending keys are to be erased. */
  get wakeAt(): number {
    return this.pending.length > 0 ? this.pending[0].keys.createdAt + MAX_RTT_MS : Infinity;
  }

  hasCompleted(ephemeralKey: Uint8Array): boolean {
    return this.completed.some((each) => same(each, ephemeralKey));
  }

  /** Takes the parts of an initiation whose MAC is right. Returns a response or a challenge. */
  answer(
    parts: Initiation,
    sizes: Pick<Pending, 'wireBytes' | 'overheadBytes'>,
    now: number,
  ): Uint8Array | undefined {
    const { context, pending } = this;
    const { credentials } = parts;
    const ephemeralKey = Uint8Array.from(ephemeralIn(parts.noise));
    const repeated = pending.find((each) => same(each.ephemeralKey, ephemeralKey));
    if (repeated) {
      repeated.answeredAt = now;
      return repeated.response;
    }
    if (!this.spendCookie(parts, now) && !this.allowance.take(now)) return this.challenge(parts, now);

    const read = readInitiation(credentials.noise, parts.noise);
    const written = read && writeResponse(read.state, context.newEphemeral(), ephemeralKey, context.flags);
    if (!read || !written) return undefined;
    const response = credentials.sign(Type.response, written.message, ephemeralKey);
    const keys = new SessionKeys(written.split, read.payload, false, now, credentials);
    if (pending.push({ keys, ephemeralKey, response, answeredAt: now, ...sizes }) > MAX_PENDING)
      this.eraseOldest(1);
    return response;
  }

  challenge({ noise, credentials }: Initiation, now: number): Uint8Array {
    const ephemeralKey = ephemeralIn(noise);
    const cookie = this.cookies.make(ephemeralKey, ANYWHERE, now);
    return credentials.sign(Type.challenge, cookie, ephemeralKey);
  }

  /** Whether the initiation answers a recent challenge, and so is no replay. */
  spendCookie({ noise, cookie }: InitiationParts, now: number): boolean {
    return (
      cookie.length > 0 && this.cookies.spend(ephemeralIn(noise), ANYWHERE, now, (due) => same(due, cookie))
    );
  }

  /** Returns the pending handshake whose keys decrypt the packet. */
  decrypt(type: Type, bytes: Uint8Array, start: number, end: number): Pending | undefined {
    const { pending } = this;
    for (let i = pending.length - 1; i >= 0; i--)
      if (pending[i].keys.decrypt(type, bytes, start, end)) return pending[i];
    return undefined;
  }

  /** The peer has gone on from any handshake before this one, so a packet that was held back cannot revive it. */
  complete(handshake: Pending): void {
    this.eraseOldest(this.pending.indexOf(handshake));
    this.pending.shift();
    if (this.completed.push(handshake.ephemeralKey) > MAX_COMPLETED) this.completed.shift();
  }

  eraseOldest(count: number): void {
    for (const { keys } of this.pending.splice(0, count)) keys.erase();
  }
}
