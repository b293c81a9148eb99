/**
 * A peer's session stands between its channel and its transport. It decides whether a payload is the peer's,
 * and where the peer is. It does not know what a payload means.
 */
import type { Endpoint } from '../path/endpoint.js';
import type { Path } from '../path/path.js';
import type { Verdict } from '../stats/verdict.js';
import { type Datagram, type PayloadWriter, UNLABELLED } from '../transport/transport.js';

/** What a peer's handshake says of limits: it will tell some, it would read ours, or it is too old for them. */
export type PeerLimits = 'has' | 'reads' | 'ignores';

export interface Session {
  /** Takes the channel's payloads. A session that adds nothing to them gives the transport itself. */
  readonly writer: PayloadWriter;
  /** False while there are no keys to send with. Inner packets then wait, and each calls `hurry`. */
  readonly ready: boolean;
  /** When `tick` is next due; Infinity for never. */
  readonly wakeAt: number;
  /** Narrows the datagram to the channel's payload. Returns false if there is none, as in a keepalive. */
  unwrap(datagram: Datagram, now: number): boolean;
  /** The datagram from this endpoint has turned out to be the peer's, so replies are to use its source port. */
  confirm?(from: Endpoint, now: number): void;
  sendKeepalive(): void;
  hurry?(now: number): void;
  /** Has the next tick ask the peer for a sign of life, which also shows it where we are. */
  probe?(now: number): void;
  /** Sends a message about links. Only an encrypted session has these two. */
  sendControl?(message: Uint8Array): void;
  /** Sends at once the initiation of a handshake that is under way, if one is. */
  repeatHandshake?(now: number): void;
  /** Gives the next payload the longest header that any may get. */
  useLongestHeader?(): void;
  tick?(now: number): void;
  /** The peer's release, if it has told it. */
  readonly peerVersion?: string;
  /** Takes a reload's keys, the newer first. Returns false if it cannot go on with them. */
  takeKeys?(keys: readonly Uint8Array[], now: number): boolean;
  /** The peer has said which its newer key is, or that it holds only one. */
  notePeersKey?(identifier: number | undefined, now: number): void;
  status?(now: number): EncryptionStatus;
  /** Tells the peer that the session is closing. */
  close?(): void;
}

/** These keys are part of /status. */
export interface EncryptionStatus {
  /** If not, no packet crosses. */
  readonly active: boolean;
  readonly key_age_seconds: number | null;
  /** Those completed since the start, or since the key in use was dropped. */
  readonly handshakes: number;
  /** Names the shared key under which packets have come; and those that this end holds, the newer first. */
  readonly key_id: string | null;
  readonly key_ids: readonly string[];
}

/** What a session needs of its peer. */
export interface SessionContext {
  /** Those of the link that the datagram in hand came by, and otherwise of the one to send by. */
  readonly path: Path;
  readonly transport: PayloadWriter;
  /** When the batch in hand began. */
  readonly now: number;
  dropInbound(reason: Verdict): void;
  /** Counts received bytes that carried no inner packet. */
  countOverhead(wireBytes: number): void;
  /** Marks the datagram in hand as the peer's, which calls `Session.confirm`. */
  confirmSender(): void;
  /** Sends to another UDP port from now on, and tells the other workers. */
  followPort(port: number): void;
  /** Sends to this endpoint from now on. `hasShaken` says that the peer has just completed a handshake from there. */
  followPeer(to: Endpoint, hasShaken: boolean): void;
  /** Returns whether it was about links. `order` is its place among the peer's packets under the keys in use. */
  takeControl(message: Uint8Array, from: Endpoint, order: number): boolean;
  keysChanged(peerLimits: PeerLimits): void;
  /** Whether our file has `only`, `quota` or `links`, which the peer is told after a handshake. */
  readonly hasLimits: boolean;
  /** Whether a message that anyone could have replayed may have an answer. `topic` tells such messages apart. */
  mayReply(to: Endpoint, topic: number, now: number): boolean;
  /** Sends a UDP payload to an endpoint that may not be the peer's. It is not counted. */
  reply(message: Uint8Array, to: Endpoint): void;
  /** Counts the wire bytes of a handshake that has turned out to be the peer's. */
  countHandshake(receivedBytes: number, sentBytes: number): void;
  /** The peer has accepted our key, and may have restarted since it last did. `news` is for the log. */
  sessionStarted(news: string): void;
}

/** Sends a session's own message as a whole UDP payload. */
export function sendAsItIs(transport: PayloadWriter, message: Uint8Array): void {
  transport.bytes.set(message, transport.reserve(false));
  transport.commit(message.length, UNLABELLED, 0);
}
