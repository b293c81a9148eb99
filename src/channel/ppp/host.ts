/** What the control protocols of a link share. */
import type { PppPacket } from './frame.js';
import type { LinkProblem } from '../../health/ppp.js';

/** How long to wait for an answer, and how often to ask (RFC 1661, section 4.6). */
export const RESTART_MS = 3000;
export const MAX_TRIES = 10;

/** What a control protocol needs of its link. */
export interface Host {
  /** The time in milliseconds, as the link was last told it. */
  readonly now: number;
  /** The longest information field that the peer takes. */
  readonly peerMru: number;
  transmit(packet: PppPacket): void;
  random(bytes: number): Uint8Array;
  /** Something that an operator should know. */
  warn(cause: string, remedy?: string): void;
  /** Something that keeps the link down until an operator mends it. */
  report(problem: LinkProblem): void;
  /** The status may be different. A protocol that opened, or left that state, names itself. */
  changed(layer?: { readonly protocol: number }): void;
}
