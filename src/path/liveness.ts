import { SilenceDetector } from './silence.js';

/** A peer that leaves this many requests in a row unanswered is taken to be gone. */
export const MAX_UNANSWERED = 3;

/** Whether the peer answers. Times are milliseconds on the worker's steady clock. */
export class Liveness {
  /** When the peer was last sent anything, and when anything valid last came from it. */
  sentAt = -Infinity;
  heardAt = -Infinity;
  /** Acknowledgements show that our packets arrive, which the peer's keepalives and echo requests do not. */
  acknowledgements: 'unused' | 'arriving' | 'overdue' = 'unused';
  /** The requests that the peer must answer, such as history's polls and PPP's echoes, since its last answer. */
  unanswered = 0;
  requestedAt = 0;
  /** Judges by the traffic and by knocks, which works with any channel and any peer. */
  readonly silence = new SilenceDetector();

  requested(now: number): void {
    this.unanswered++;
    this.requestedAt = now;
  }

  answered(): void {
    this.unanswered = 0;
  }

  /** Whether the last request allowed has had `timeoutMs` to be answered. */
  hasTimedOut(now: number, timeoutMs: number): boolean {
    return this.unanswered >= MAX_UNANSWERED && now - this.requestedAt >= timeoutMs;
  }
}
