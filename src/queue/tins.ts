/**
 * The three classes of cake's `diffserv3`, each with flows of its own. Voice goes first, for up to a quarter of the
 * link's bytes; bulk goes last, but for a sixteenth. So marking a flood as urgent gains it nothing.
 */
import type { Flow } from './flows.js';
import { TurnList } from './turn-list.js';

export const VOICE = 0;
const BULK = 1;
const BEST_EFFORT = 2;
const SHARES = [1 / 4, 1 / 16, 0];
/** TOS4, VA, EF, CS6 and CS7; and LE and CS1. */
const VOICE_DSCPS = [4, 44, 46, 48, 56];
const BULK_DSCPS = [1, 8];
/** How far a class may save up its share, or owe for the idle link that it borrowed. */
const MAX_CREDIT_BYTES = [3000, 1, 0];
const MAX_DEBT_BYTES = 1500;

export function tinOf(trafficClass: number): number {
  const dscp = trafficClass >> 2;
  return dscp === 0
    ? BEST_EFFORT
    : VOICE_DSCPS.includes(dscp)
      ? VOICE
      : BULK_DSCPS.includes(dscp)
        ? BULK
        : BEST_EFFORT;
}

export class Tin {
  readonly newFlows = new TurnList<Flow>();
  readonly oldFlows = new TurnList<Flow>();

  constructor(public credit: number) {}

  get isEmpty(): boolean {
    return this.newFlows.head === undefined && this.oldFlows.head === undefined;
  }
}

export class Tins {
  readonly all = MAX_CREDIT_BYTES.map((credit) => new Tin(credit));

  /** The class whose turn it is; undefined if none has a flow. */
  next(): Tin | undefined {
    const { all } = this;
    for (let i = 0; i < all.length; i++)
      if (!all[i].isEmpty && (i === BEST_EFFORT || all[i].credit > 0)) return all[i];
    return !all[VOICE].isEmpty ? all[VOICE] : !all[BULK].isEmpty ? all[BULK] : undefined;
  }

  /** Counts bytes that one class has sent. */
  charge(sender: Tin, bytes: number): void {
    for (let i = VOICE; i < BEST_EFFORT; i++) {
      const tin = this.all[i];
      const credit = tin.credit + bytes * (SHARES[i] - Number(tin === sender));
      tin.credit = Math.min(Math.max(credit, -MAX_DEBT_BYTES), MAX_CREDIT_BYTES[i]);
    }
  }
}
