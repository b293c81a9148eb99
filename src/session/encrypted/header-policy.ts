/**
 * Which header a packet gets. The short one says neither whose packet it is nor its whole counter, so it is for a
 * peer that is known to hear us. A *query* is a long packet that a peer with no session answers with a notice.
 */
import { NO_BYTES, copy } from '../../bytes.js';
import type { Path } from '../../path/path.js';
import { TAG_BYTES } from './cipher.js';
import type { SessionKeys } from './keys.js';
import { Type } from './messages.js';
import { WINDOW_PACKETS } from './replay-window.js';

/** A peer that was heard this recently cannot have restarted since. */
const RESTART_MS = 250;
/** Queries are half a round trip apart, and at least this. */
const MIN_QUERY_GAP_MS = 50;
/** A peer that calls when it starts needs no query for that; only to find us, if a NAT has forgotten us. */
const CALLING_PEER_MS = 5000;
/** The peer may be heard and yet not hear us, so once a short counter could be misread, a long one goes this often. */
const RESYNC_MS = 1000;
/** The queries whose notices are recognised: those of the last eight round trips. */
const MAX_QUERIES = 16;

export class HeaderPolicy {
  /** Set to give the next packet a long header. */
  wantsLong = false;
  private sentWhenHeard = 0;
  private longAt = -Infinity;
  private queriedAt = -Infinity;
  /** The tags of the latest queries since the peer was last heard. */
  private readonly tags: Uint8Array;
  private queries = 0;

  /** Only an end that `calls` sends queries. The other is called by a peer that has lost its session. */
  constructor(
    private readonly context: { readonly path: Path },
    private readonly calls: boolean,
  ) {
    this.tags = calls ? new Uint8Array(MAX_QUERIES * TAG_BYTES) : NO_BYTES;
  }

  choose(keys: SessionKeys, now: number): Type {
    const { rtt, liveness } = this.context.path;
    // The peer may not have confirmed these keys, and would then answer a damaged copy of a query with a notice.
    if (!keys.confirmed) return Type.long;
    if (this.calls && now - liveness.heardAt > (keys.peerCalls ? CALLING_PEER_MS : RESTART_MS)) {
      const gapMs = keys.peerCalls ? CALLING_PEER_MS : Math.max((rtt.ms ?? 0) / 2, MIN_QUERY_GAP_MS);
      if (now - this.queriedAt >= gapMs) return Type.query;
    }
    const mayBeLost =
      keys.sent - this.sentWhenHeard > WINDOW_PACKETS / 2 ||
      (keys.sent >= WINDOW_PACKETS && now - this.longAt >= RESYNC_MS);
    return mayBeLost || this.wantsLong ? Type.long : Type.short;
  }

  /** Notes a packet that is not short, and ends at `end`. */
  sentLong(type: Type, bytes: Uint8Array, end: number, now: number): void {
    this.longAt = now;
    this.wantsLong = false;
    if (type !== Type.query) return;
    this.queriedAt = now;
    copy(bytes, end - TAG_BYTES, end, this.tags, (this.queries++ % MAX_QUERIES) * TAG_BYTES);
  }

  /** The peer has shown that it holds a session, so a notice for any earlier query is out of date. */
  heard(current: SessionKeys): void {
    this.sentWhenHeard = current.sent;
    this.forgetQueries();
  }

  forgetQueries(): void {
    this.queries = 0;
  }

  /** The tags that a notice may answer. */
  queryTags(): Uint8Array[] {
    const count = Math.min(this.queries, MAX_QUERIES);
    return Array.from({ length: count }, (_, i) => this.tags.subarray(i * TAG_BYTES, (i + 1) * TAG_BYTES));
  }
}
