/**
 * A session sees only what comes from where its peer is known to be. Each kind of session has a listener for the rest:
 * handshakes, proofs, and packets from a peer that has moved. The worker offers every UDP datagram to them in turn.
 */
import type { Finding } from '../health/finding.js';
import type { Log } from '../health/log-limiter.js';
import type { Endpoint } from '../path/endpoint.js';
import type { Path } from '../path/path.js';
import type { Verdict } from '../stats/verdict.js';
import type { Datagram } from '../transport/transport.js';
import type { Session } from './session.js';

export interface Listener {
  /** `present` is the peer at the datagram's source. Returns false to leave the datagram to the next listener. */
  take(datagram: Datagram, present: Recipient | undefined): boolean;
  problems(now: number): Finding[];
  /** The gateway is about to stop. */
  stop?(): void;
}

/** A peer, as a listener sees it. */
export interface Recipient {
  readonly config: {
    readonly name: string;
    readonly key?: Uint8Array;
    readonly keys: readonly Uint8Array[];
    readonly encrypt: boolean;
  };
  readonly path: Path;
  readonly session: Session;
  /** Returns whether the datagram turned out to be the peer's. */
  receive(datagram: Datagram): boolean;
  dropInbound(reason: Verdict): void;
  countOverhead(wireBytes: number, isSignOfLife?: boolean): void;
}

export interface ListenerContext {
  readonly now: number;
  readonly log: Log;
  keyedAt(endpoint: Endpoint): Recipient | undefined;
  /** Sends a UDP payload, which counts for the peer at that endpoint if there is one. */
  reply(message: Uint8Array, to: Endpoint): void;
  /** Only the first worker runs handshakes. Any other passes the datagram on to it, and returns true. */
  passesOn(datagram: Datagram): boolean;
  /** Keeps a stranger's datagram, if there is room, until `release` gives it to the peer that has proved to be there. */
  keep(datagram: Datagram, wasAsked: boolean): boolean;
  release(endpoint: Endpoint): void;
  /** What is expected, as from a site that has moved or has yet to learn of our restart, is no cause for a warning. */
  dropStranger(from: Endpoint, isExpected?: boolean): void;
}
