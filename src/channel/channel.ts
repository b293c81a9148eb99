/**
 * A peer's channel turns inner packets into payloads, and back. It knows nothing of addresses, ports or outer
 * headers. Like every stage, it does no I/O and reads no clock: it is told what came and what time it is, and
 * says when it next needs a tick. Times are milliseconds on a steady clock.
 */
import type { Finding } from '../health/finding.js';
import type { Log } from '../health/log-limiter.js';
import type { Path } from '../path/path.js';
import type { Verdict } from '../stats/verdict.js';
import type { Payload, PayloadWriter } from '../transport/transport.js';
import type { Packet } from '../wire/packet.js';
import type { Compressor } from './compressor.js';
import type { Decompressor } from './decompressor.js';
import type { HistoryMode, PeerCodecs } from './policy.js';

export interface Channel {
  /** Whether packets that are handed over together may share a payload. */
  readonly bundles?: boolean;
  /** How many packets it has taken and not yet sent. */
  readonly heldPackets?: number;
  /** When `tick` is next due; Infinity for never. Any call may change it. */
  readonly wakeAt: number;
  /** The largest inner packet that fits, for a channel that cannot use all of `writer.mtu`. */
  readonly mtu?: number;
  /**
   * Takes an inner packet, which is valid only during the call, or returns the reason for dropping it.
   * With `more`, another follows at once.
   */
  send(inner: Packet, now: number, more: boolean): Verdict | undefined;
  receive(payload: Payload, now: number): void;
  tick?(now: number): void;
  /** Asks the peer for an acknowledgement at once, for a channel that has them. */
  poll?(now: number): void;
  /** The peer's settings, its route, or whether it is reachable may have changed. */
  refresh?(now: number): void;
  /** The session has started, and the peer may have lost its state since the last one. */
  resume?(now: number): void;
  /** Traffic has moved to another link. */
  linkChanged?(): void;
  status?(): ChannelStatus;
  /** Tells the peer that the channel is closing. */
  close?(now: number): void;
}

/** The most inner packets that one payload may carry. */
export const MAX_BUNDLE_PACKETS = 64;

/** What a channel needs of its peer. A reload may replace `codecs` and `writer`. */
export interface ChannelContext {
  readonly codecs: PeerCodecs;
  readonly writer: PayloadWriter;
  readonly path: Path;
  /** The largest inner packet that crosses in one piece, even if it does not compress. */
  readonly mtu: number;
  // The worker's channels share these two.
  readonly compressor: Compressor;
  readonly decompressor: Decompressor;

  /** Counts an inner packet as part of the payload that is committed next. */
  countSent(inner: Packet, outcome: Verdict): void;
  /** Counts outbound packets that `send` took, and that were dropped later. */
  dropOutbound(reason: Verdict, packets: number): void;
  /** Checks a restored packet and writes it to the TUN device. Returns false if it was dropped. */
  deliver(inner: Packet, outcome: Verdict, trafficClass: number, wireBytes: number): boolean;
  dropInbound(reason: Verdict, cpi?: number): void;
  /** Counts received bytes that carried no inner packet. */
  countOverhead(wireBytes: number): void;
  /** Marks the payload in hand as the peer's, so that replies use its source port. */
  confirmSender(): void;
  /** The channel's MTU or assigned address may have changed. */
  channelChanged(): void;
  log: Log;
  /** Logs a warning, unless the same one was logged lately. */
  warn(message: string): void;
}

/** What PPP negotiated for one direction. */
export interface NegotiatedCodec {
  readonly codec: string;
  readonly window?: number;
  readonly histories?: number;
  readonly check?: string;
}

/** These keys are part of /status. */
export interface HistoryStatus {
  readonly mode: HistoryMode;
  /** The longest that a short packet waits. Under `auto` it follows the round trip. */
  readonly hold_ms: number;
  readonly hold_auto: boolean;
  /** If not, packets cross stateless, and `reason` says why. */
  readonly active: boolean;
  readonly reason: string | null;
  readonly round_trip_ms: number | null;
  /** The share of recent frames that did not reach the peer. */
  readonly loss: number | null;
}

export interface ChannelStatus {
  readonly link?: {
    readonly state: string;
    readonly sending?: NegotiatedCodec;
    readonly receiving?: NegotiatedCodec;
  };
  /** An inner address that the peer assigned to this end. */
  readonly address?: Uint8Array;
  readonly history?: HistoryStatus;
  readonly problem?: Finding;
}
