import type { Finding } from '../health/finding.js';
import { unknownKeyOffered } from '../health/keys.js';
import { LogLimiter } from '../health/log-limiter.js';
import { type Endpoint, copyEndpoint, formatRemote, sameEndpoint } from '../path/endpoint.js';
import { TokenBucket } from '../token-bucket.js';
import type { ListenerContext } from './listener.js';

/** How long it stays a problem after it was last offered. A refused caller keeps offering it. */
const MEMORY_MS = 90_000;

/** The latest caller whose key no peer has. Only one is kept, since anyone can be one. */
export class UnknownKey {
  private latest: { problem: Finding; from: Endpoint; at: number } | undefined;
  private readonly notes = new TokenBucket(4, 8);
  private readonly warnings = new LogLimiter(180_000, 3);

  constructor(private readonly context: ListenerContext) {}

  note(from: Endpoint): void {
    const { now, log } = this.context;
    if (!this.notes.take(now)) return;
    const problem = unknownKeyOffered(formatRemote(from), this.context.keyedAt(from)?.config.name);
    // The gateway logs a problem as it starts, so only the endpoints that follow need a line.
    if (this.latest && !sameEndpoint(from, this.latest.from) && this.warnings.allows(problem.cause, now))
      log('warn', { peer: problem.peer }, `${problem.cause}; ${problem.remedy}`);
    this.latest = { problem, from: copyEndpoint(from), at: now };
  }

  /** The caller at this endpoint has shown that it holds a key of ours. */
  forget(at: Endpoint): void {
    if (sameEndpoint(at, this.latest?.from)) this.latest = undefined;
  }

  /** It is left out if one of the `refusals` of our own key already names that peer. */
  problems(refusals: readonly Finding[], now: number): Finding[] {
    if (this.latest === undefined) return [];
    const { problem, from, at } = this.latest;
    const peer = this.context.keyedAt(from);
    if (now - at > MEMORY_MS || (peer?.config.encrypt && peer.path.liveness.heardAt > at)) this.forget(from);
    return this.latest && !refusals.some(({ peer }) => peer === problem.peer) ? [problem] : [];
  }
}
