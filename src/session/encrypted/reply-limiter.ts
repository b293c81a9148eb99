/**
 * Limits the answers to messages that anyone could have replayed: initiations, and queries with no session. The
 * *topic* is an initiation's ephemeral key, or a query's identifier. Replays use up only their own topic's tokens,
 * and then their own endpoint's, so they do not keep a real peer from its answer.
 */
import { type Endpoint, hashEndpoint } from '../../path/endpoint.js';
import { TokenBucket } from '../../token-bucket.js';

const BUCKETS = 4096;

export class ReplyLimiter {
  private readonly byTopic = new TokenBucket(4, 8, BUCKETS);
  private readonly byEndpoint = new TokenBucket(4, 8, BUCKETS);

  allows(to: Endpoint, topic: number, now: number): boolean {
    const key = topic >>> 2;
    return this.byTopic.take(now, key) || this.byEndpoint.take(now, hashEndpoint(to) ^ key);
  }
}
