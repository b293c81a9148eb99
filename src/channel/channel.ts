/**
 * A peer's channel turns inner packets into what its carrier sends, and back. It does no I/O and reads no
 * clock: it is told what came and what time it is, and says when it next needs telling. So the gateway,
 * `analyze` and the simulations all run the same channels. Times are milliseconds on a clock that is never set.
 */
import type { Packet } from '../wire/packet.js';
import type { Inbound } from '../datapath/inbound.js';
import type { Compressor } from './compressor.js';
import type { Peer } from '../datapath/peer-table.js';
import type { Verdict } from '../stats/verdict.js';

export interface Channel {
  /** Whether packets that are handed over together may share an outer packet. */
  readonly bundles: boolean;
  /** When `tick` is next due; Infinity for never. Any call may change it. */
  readonly wakeAt: number;
  /**
   * Takes an inner packet, which is good only during the call, or returns the reason why not. With `more`,
   * another follows at once.
   */
  send(inner: Packet, now: number, more: boolean): Verdict | undefined;
  receive(arrival: Arrival, now: number): void;
  tick(now: number): void;
  /** The peer's settings or path, or the state of its line, may have changed. */
  refresh(now: number): void;
  status(): ChannelStatus;
  /** Sends its last words. */
  close(now: number): void;
}

/** What came from the peer. It is good only during the call. */
export interface Arrival {
  /** What follows the outer headers; from a serial line, whatever bytes were read. */
  readonly bytes: Uint8Array;
  readonly start: number;
  readonly end: number;
  /** The outer IP header's: UDP, or one of carrier `ip`, whose whole packet is then `inbound.outer`. */
  readonly protocol: number;
  readonly trafficClass: number;
  readonly wireBytes: number;
  /** The channel knows it for the peer's, so answers are to go to the port that it came from. */
  vouch(): void;
}

/** The most inner packets that one outer packet may carry. */
export const MAX_BUNDLE_PACKETS = 64;

/** One packet's part of the wire bytes that are left of a bundle: by its size, and a byte at least for each. */
export function shareOf(
  wireLeft: number,
  innerBytes: number,
  innerLeft: number,
  packetsLeft: number,
): number {
  return packetsLeft === 1 ? wireLeft : 1 + Math.floor(((wireLeft - packetsLeft) * innerBytes) / innerLeft);
}

/** The way to the link. Each outer packet takes `reserve`, a `load` for each inner packet in it, and `commit`. */
export interface Outlet {
  readonly bytes: Uint8Array;
  reaches(peer: Peer): boolean;
  /** Returns where in `bytes` to write a packet of any size, or -1 if the peer cannot be reached. */
  reserve(peer: Peer, dontFragment: boolean): number;
  load(outcome: Verdict, service: number, innerBytes: number): void;
  /** On carrier `ip` the bytes start with the outer header, and so hold their own traffic class and DF. */
  commit(peer: Peer, length: number, trafficClass: number): void;
}

export type Log = (level: 'debug' | 'info' | 'warn', fields: object, message: string) => void;

/** What a channel is given to work with. */
export interface ChannelHost {
  /** A reload replaces it. */
  readonly peer: Peer;
  readonly outlet: Outlet;
  readonly outbound: Compressor;
  readonly inbound: Inbound;
  /** Delivers `inbound.packet`, or counts its drop. */
  settle(verdict: Verdict, wireBytes: number): void;
  /** Counts bytes that came and carried no inner packet. */
  countOverhead(wireBytes: number): void;
  /** Counts outbound packets that `send` took, and that were dropped later. */
  lose(reason: Verdict, packets: number): void;
  log: Log;
  /** The channel's MTU or address may be different. */
  changed(): void;
}

/** What was negotiated for one direction. */
export interface Terms {
  readonly codec: string;
  readonly window?: number;
  readonly histories?: number;
  readonly check?: string;
}

/** These keys are part of /status. */
export interface HistoryStatus {
  readonly mode: 'headers' | 'full';
  readonly hold_ms: number;
  /** If not, packets cross stateless, and `reason` says why. */
  readonly active: boolean;
  readonly reason: string | null;
  readonly round_trip_ms: number | null;
  /** The share of recent frames that did not reach the peer. */
  readonly loss: number | null;
}

/** These keys are part of /status. */
export interface QueueStatus {
  /** In bits a second. */
  readonly rate: number;
  readonly delay_ms: number;
  readonly bytes: number;
  readonly packets: number;
  readonly drops: number;
  readonly marks: number;
}

/** Something that stands in the way of traffic, for as long as it does. */
export interface Trouble {
  readonly kind: string;
  readonly cause: string;
  readonly remedy: string;
}

export interface ChannelStatus {
  /** For a channel that negotiates. */
  readonly link?: { readonly state: string; readonly sending?: Terms; readonly receiving?: Terms };
  /** An inner address that the peer assigned to this end. */
  readonly address?: Uint8Array;
  readonly history?: HistoryStatus;
  readonly troubles?: readonly Trouble[];
}
