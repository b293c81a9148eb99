/**
 * Bounds what others can make a gateway do. Nothing is hashed with a key, passed to another thread or answered
 * unless the limiter admits it. Its buckets are allocated once, so a stranger leaves nothing behind.
 *
 * A datagram needs a token at every level and is charged only if it has them all, so a flood from one endpoint
 * or one address leaves the others their share. Strangers and configured keys share no bucket.
 */
import { read32 } from '../../bytes.js';
import { type Endpoint, hashAddress, hashEndpoint } from '../../path/endpoint.js';
import { TokenBucket } from '../../token-bucket.js';
import { IDENTIFIER_AT, Type } from './messages.js';

const BUCKETS = 4096;
/** Answers a second, plus one for each keyed peer: after a restart all are strangers, perhaps at one address. */
const ANSWERS_PER_ADDRESS = 20;
/** How many addresses can have their whole share at once. */
const BUSY_ADDRESSES = 4;

/** The first 30 bits of an identifier, which are enough to pick a bucket by. */
function shortIdentifier(bytes: Uint8Array, at: number): number {
  return read32(bytes, at) >>> 2;
}

export class RateLimiter {
  private readonly strangerAtEndpoint = new TokenBucket(4, 4, BUCKETS);
  private readonly strangerAtAddress: TokenBucket;
  private readonly strangers: TokenBucket;
  private readonly requestAtEndpoint = new TokenBucket(8, 16, BUCKETS);
  private readonly requestForKey = new Map<number, TokenBucket>();
  /** Anyone who has seen an identifier can use up its key's bucket, so each address has a small one of its own too. */
  private readonly requestForKeyAtAddress = new TokenBucket(1, 4, BUCKETS);
  private readonly replies = new TokenBucket(8, 16, BUCKETS);
  private readonly noticesToPeers = new TokenBucket(1 / 60, 3, BUCKETS);

  /** Takes the identifiers of all the keyed peers. */
  constructor(identifiers: readonly Uint8Array[]) {
    const share = ANSWERS_PER_ADDRESS + identifiers.length;
    this.strangerAtAddress = new TokenBucket(share, share, BUCKETS);
    this.strangers = new TokenBucket(BUSY_ADDRESSES * share, BUSY_ADDRESSES * share);
    for (const each of identifiers) this.requestForKey.set(shortIdentifier(each, 0), new TokenBucket(20, 40));
  }

  /** Whether a datagram from no peer may have an answer. A busy site's notices must not use up its refusals. */
  answersStranger(from: Endpoint, now: number, answer = Type.notice): boolean {
    const endpoint = hashEndpoint(from) + answer;
    const address = hashAddress(from.remote);
    return (
      this.strangerAtEndpoint.has(now, endpoint) &&
      this.strangerAtAddress.has(now, address) &&
      this.strangers.take(now) &&
      this.strangerAtAddress.take(now, address) &&
      this.strangerAtEndpoint.take(now, endpoint)
    );
  }

  /**
   * Whether a bad packet from a peer's endpoint may draw a notice, in case a NAT has given that endpoint to
   * another site. The cause is more often a lasting mistake in the settings, which must not run up the bill.
   */
  notifiesPeer(from: Endpoint, now: number): boolean {
    return this.noticesToPeers.take(now, hashEndpoint(from));
  }

  /** Decides on the HELLO or PROOF at `bytes[start]`. */
  admitsRequest(bytes: Uint8Array, start: number, from: Endpoint, now: number): boolean {
    const identifier = shortIdentifier(bytes, start + IDENTIFIER_AT);
    const forKey = this.requestForKey.get(identifier);
    if (forKey === undefined) return this.answersStranger(from, now, Type.refusal);
    const endpoint = hashEndpoint(from);
    return (
      this.requestAtEndpoint.has(now, endpoint) &&
      (this.requestForKeyAtAddress.take(now, hashAddress(from.remote, identifier)) || forKey.take(now)) &&
      this.requestAtEndpoint.take(now, endpoint)
    );
  }

  /** Decides on a reply from a peer's endpoint. Each type has its own bucket, so that notices crowd out nothing. */
  admitsReply(type: Type, from: Endpoint, now: number): boolean {
    return this.replies.take(now, hashEndpoint(from) + type);
  }
}
