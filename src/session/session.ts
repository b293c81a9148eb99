/**
 * A peer's session stands between its channel and its transport. It decides whether a payload is the peer's,
 * and where the peer is. It does not know what a payload means.
 */
import type { Endpoint } from '../path/endpoint.js';
import type { Path } from '../path/path.js';
import type { Datagram, PayloadWriter } from '../transport/transport.js';

export interface Session {
  /** Takes the channel's payloads. A session that adds nothing to them gives the transport itself. */
  readonly writer: PayloadWriter;
  /** Names the peer's key. A peer that has one is found by its whole endpoint, and any other by its address. */
  readonly identifier: Uint8Array | undefined;
  /** Narrows the datagram to the channel's payload. Returns false if there is none, as in a keepalive. */
  unwrap(datagram: Datagram, now: number): boolean;
  /** The datagram from this endpoint has turned out to be the peer's, so replies are to use its source port. */
  confirm(from: Endpoint, now: number): void;
  sendKeepalive(): void;
}

/** What a session needs of its peer's pipeline. */
export interface SessionContext {
  readonly path: Path;
  readonly transport: PayloadWriter;
  /** Counts received bytes that carried no inner packet. */
  countOverhead(wireBytes: number): void;
  /** Marks the datagram in hand as the peer's, which calls `Session.confirm`. */
  confirmSender(): void;
  /** Sends to another UDP port from now on, and tells the other workers. */
  followPort(port: number): void;
}
