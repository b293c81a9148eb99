/** Logs one line for one change that others made to what is ours, though each repair brings on another inspection. */
import type { Log } from '../health/log-limiter.js';
import { formatPrefix } from '../wire/address.js';
import { formatRoute } from './kernel/routes.js';
import { formatRule } from './kernel/rules.js';
import { type Holdings, lacking } from './routing.js';

/** After this many repairs in a row, something is taken to keep changing the host. */
const MAX_ROUNDS = 4;

/** The kinds of thing that are in the plans both before and after an inspection, and that the host did not hold. */
export function restoredBy(device: string, held: Holdings, before: Holdings, after: Holdings): string[] {
  const isRestored = <Item>(
    of: (each: Holdings) => readonly Item[],
    keyOf: (item: Item) => string,
  ): boolean => {
    const missing = lacking(of(after), of(held), keyOf);
    return lacking(missing, of(before), keyOf).length < missing.length;
  };
  return Object.entries({
    addresses: isRestored(({ addresses }) => addresses, formatPrefix),
    // The kernel itself removes the routes by an uplink that goes down.
    routes: isRestored(
      ({ routes }) => routes.filter((route) => (route.device ?? device) === device),
      formatRoute,
    ),
    rules: isRestored(({ rules }) => rules, formatRule),
  }).flatMap(([noun, isSo]) => (isSo ? [noun] : []));
}

export class RepairLog {
  private rounds = 0;
  private readonly nouns = new Set<string>();

  constructor(
    private readonly device: string,
    private readonly log: Log,
  ) {}

  get isFighting(): boolean {
    return this.rounds >= MAX_ROUNDS;
  }

  /** To be called after each inspection, with the kinds of thing that it put back. */
  note(restored: readonly string[]): void {
    for (const noun of restored) this.nouns.add(noun);
    const isOver = restored.length === 0;
    if (isOver ? this.rounds > 0 && !this.isFighting : ++this.rounds === MAX_ROUNDS) {
      const how = isOver ? 'had changed' : 'keeps changing';
      this.log(
        'warn',
        {},
        `restored the ${[...this.nouns].join(', ')} of ${this.device}, which something else ${how}`,
      );
    }
    if (!isOver) return;
    this.rounds = 0;
    this.nouns.clear();
  }
}
