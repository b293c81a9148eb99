import type { Association } from '../policy.js';

/** What the greetings settled for one direction. */
export interface Terms {
  /** Whether payloads are compressed against the history; if not, each alone. */
  readonly full: boolean;
  /** Undefined where they are not compressed at all. */
  readonly association: Association | undefined;
  /** The nonces of its two ends. */
  readonly sender: number;
  readonly receiver: number;
}
