/** What liveness needs of its link. */
import type { FirstAnswerKind } from './first-answer.js';
import type { Search } from './outage.js';
import type { Check } from './tunnel-check.js';

/** What the peer's settings make possible. */
export interface Role {
  /** We have an `endpoint` for the peer, so finding it is up to us. */
  readonly calls: boolean;
  /** The session has a probe. */
  readonly probes: boolean;
  /** Its link is never taken for dead: a serial line costs nothing, and in transport mode answers may bypass us. */
  readonly alwaysSends?: boolean;
  /** What the peer should send us after a start, though we send it no traffic. */
  readonly firstAnswer?: FirstAnswerKind;
}

export interface LivenessContext extends Search {
  readonly role: Role;
  /** 0 while it is unknown. */
  readonly roundTripMs: number;
  /** Whether our outer packets draw ICMP errors. */
  readonly isRefused: boolean;
  /** It carries no traffic, and its heartbeat alone watches it. */
  readonly isOnStandby: boolean;
  /** Where the session has no probe, this sends a keepalive, which shows the peer where we are. */
  probe(): void;
  sendCheck(kind: Check): void;
  lookUpName(): void;
  /** `step` counts from 1. */
  tryAnotherRoute(step: number): void;
}
