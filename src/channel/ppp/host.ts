/** What the control protocols of a link share. */
import type { LinkProblem } from '../../health/ppp.js';
import type { RttEstimator } from '../../path/rtt.js';
import type { PppPacket } from './frame.js';
import type { LinkSettings } from './settings.js';

/** How long to wait for an answer, and how often to ask (RFC 1661, section 4.6). */
export const RESTART_MS = 3000;
export const MAX_TRIES = 10;

/** What a control protocol needs of its link. */
export interface Host {
  readonly settings: LinkSettings;
  readonly rtt: RttEstimator;
  /** The link's current time, in milliseconds. */
  readonly now: number;
  /** `peerMru` is the longest information field that the peer takes. */
  readonly lcp: { readonly terms: { readonly peerMru: number; readonly shortProtocol: boolean } };
  transmit(packet: PppPacket): void;
  random(bytes: number): Uint8Array;
  /** Logs a warning for the operator. */
  warn(cause: string, remedy?: string): void;
  /** Reports a problem that keeps the link down until an operator fixes it. */
  report(problem: LinkProblem): void;
  /** Signals that the status may have changed. A protocol that enters or leaves `opened` passes itself. */
  changed(layer?: { readonly protocol: number }): void;
  protocolRejected(protocol: number): void;
  /** Called when the peer has dropped some of our packets. */
  peerLostPackets(): void;
  /** One role of the authentication has ended. */
  passed(): void;
  failed(problem: LinkProblem): void;
}
