/**
 * Bounds what others can make a gateway do. Nothing is hashed with a key, passed to another thread or
 * answered unless the door lets it by. Its buckets are allocated once, so a stranger leaves nothing behind.
 *
 * A datagram needs a token at every level and is charged only if it has them all, so a flood from one place
 * or one address leaves the others their share. Strangers and configured keys share no bucket.
 */
import { equal, read32 } from '../../bytes.js';
import { TokenBucket } from '../../token-bucket.js';
import { HINT_BYTES, IDENTIFIER_AT, Type, isRequest } from './messages.js';
import { type Endpoint, hashAddress, hashEndpoint } from '../../path/endpoint.js';

const BUCKETS = 4096;
/** A second, with one more for each keyed peer: after a restart all are strangers, perhaps at one address. */
const ANSWERS_PER_ADDRESS = 20;
/** How many addresses can have their whole share at once. */
const BUSY_ADDRESSES = 4;

/** Pass it to the exchange, count it as the peer's keepalive, send a notice, or drop it. */
export type Action = 'pass' | 'count' | 'notify' | 'drop';

/** Enough of an identifier to pick a bucket by. */
function abridge(bytes: Uint8Array, at: number): number {
  return read32(bytes, at) >>> 2;
}

export class RateLimiter {
  private readonly strangerAtPlace = new TokenBucket(4, 4, BUCKETS);
  private readonly strangerAtAddress: TokenBucket;
  private readonly strangers: TokenBucket;
  private readonly requestAtPlace = new TokenBucket(8, 16, BUCKETS);
  private readonly requestForKey = new Map<number, TokenBucket>();
  private readonly replies = new TokenBucket(8, 16, BUCKETS);
  private readonly doubts = new TokenBucket(1 / 60, 3, BUCKETS);

  /** Takes those of all the keyed peers. */
  constructor(identifiers: readonly Uint8Array[]) {
    const share = ANSWERS_PER_ADDRESS + identifiers.length;
    this.strangerAtAddress = new TokenBucket(share, share, BUCKETS);
    this.strangers = new TokenBucket(BUSY_ADDRESSES * share, BUSY_ADDRESSES * share);
    for (const each of identifiers) this.requestForKey.set(abridge(each, 0), new TokenBucket(20, 40));
  }

  /** Whether a datagram from no peer may have an answer. A busy site's notices must not use up its refusals. */
  answersStranger(from: Endpoint, now: number, answer = Type.notice): boolean {
    const place = hashEndpoint(from) + answer;
    const address = hashAddress(from.remote);
    return (
      this.strangerAtPlace.has(now, place) &&
      this.strangerAtAddress.has(now, address) &&
      this.strangers.take(now) &&
      this.strangerAtAddress.take(now, address) &&
      this.strangerAtPlace.take(now, place)
    );
  }

  /** Decides on the message at `bytes[start]`. `holder` is the identifier of the keyed peer at that place. */
  sort(
    type: Type,
    bytes: Uint8Array,
    start: number,
    from: Endpoint,
    holder: Uint8Array | undefined,
    now: number,
  ): Action {
    if (type === Type.keepalive) {
      if (holder && equal(bytes, start + IDENTIFIER_AT, holder, 0, HINT_BYTES)) return 'count';
      return this.answersStranger(from, now) ? 'notify' : 'drop';
    }
    const admitted = isRequest(type)
      ? this.admitsRequest(abridge(bytes, start + IDENTIFIER_AT), from, now)
      : holder && this.replies.take(now, hashEndpoint(from) + type); // by type, so that notices crowd out nothing
    return admitted ? 'pass' : 'drop';
  }

  /**
   * Whether a bad packet from a peer's place may draw a notice, in case a NAT has given that place to another
   * site. The cause is more often a lasting mistake in the settings, which must not run up the bill.
   */
  doubtsPeer(from: Endpoint, now: number): boolean {
    return (
      this.doubts.has(now, hashEndpoint(from)) &&
      this.answersStranger(from, now) &&
      this.doubts.take(now, hashEndpoint(from))
    );
  }

  private admitsRequest(identifier: number, from: Endpoint, now: number): boolean {
    const forKey = this.requestForKey.get(identifier);
    if (forKey === undefined) return this.answersStranger(from, now, Type.refusal);
    const place = hashEndpoint(from);
    return this.requestAtPlace.has(now, place) && forKey.take(now) && this.requestAtPlace.take(now, place);
  }
}
