import { VERDICT_NAMES } from './verdict.js';

export const DIRECTIONS = ['tx', 'rx'] as const;
export type Direction = (typeof DIRECTIONS)[number];

/** One peer's counters in one direction. Bytes are those of packets that were not dropped. */
export interface Tally {
  innerBytes: number;
  wireBytes: number;
  /** When bytes were last counted, in milliseconds since 1970; 0 for never. */
  lastAt: number;
  /** Packets, by verdict. */
  readonly verdicts: Float64Array;
}

export type Tallies = Readonly<Record<Direction, Tally>>;

function emptyTally(): Tally {
  return { innerBytes: 0, wireBytes: 0, lastAt: 0, verdicts: new Float64Array(VERDICT_NAMES.length) };
}

export function emptyTallies(): Tallies {
  return { tx: emptyTally(), rx: emptyTally() };
}

export function addInto(total: Float64Array, part: Float64Array): void {
  part.forEach((value, i) => (total[i] += value));
}

export function addTallies(total: Tallies, part: Tallies): Tallies {
  for (const direction of DIRECTIONS) {
    total[direction].innerBytes += part[direction].innerBytes;
    total[direction].wireBytes += part[direction].wireBytes;
    total[direction].lastAt = Math.max(total[direction].lastAt, part[direction].lastAt);
    addInto(total[direction].verdicts, part[direction].verdicts);
  }
  return total;
}
