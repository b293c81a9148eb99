/**
 * Notices a peer that has an `endpoint` and has not been heard since the gateway started, even while there is no traffic.
 * It counts in seconds. A peer that owes us no answer is knocked at a few times before it is judged; see silence.ts.
 */
import type { Knock } from './silence.js';

/** What the peer should answer without being sent any traffic. */
export type Expectation = 'key' | 'history' | 'keepalive';

/** The default keepalive comes every 25 seconds. */
const WAIT_S: Record<Expectation, number> = { key: 5, history: 5, keepalive: 30 };
const KNOCKS = { count: 2, intervalS: 2 };

export class FirstContact {
  /** Whether the peer's first answer is overdue. */
  overdue = false;
  private heard = false;
  private seconds = 0;
  private knockSeconds = 0;

  /** `refused` says that our packets draw ICMP errors. Returns the knocks to send now. */
  tick(expected: Expectation | undefined, heard: boolean, refused: boolean): Knock[] {
    this.heard ||= heard;
    if (this.heard || expected === undefined) {
      this.overdue = false;
      return [];
    }
    this.seconds = Math.max(this.seconds + 1, refused ? WAIT_S[expected] - WAIT_S.key : 0);
    if (this.overdue || this.seconds < WAIT_S[expected]) return [];
    this.overdue = expected === 'key' || this.knockSeconds >= KNOCKS.count * KNOCKS.intervalS;
    return !this.overdue && this.knockSeconds++ % KNOCKS.intervalS === 0 ? ['plain'] : [];
  }
}
