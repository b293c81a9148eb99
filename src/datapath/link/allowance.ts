/** What may cross one link: by `only` and by its quota, as either end's file has them. */
import { isDeepStrictEqual } from 'node:util';
import type { ExcludeRule } from '../../channel/policy.js';
import type { Packet } from '../../wire/packet.js';
import { OnlyFilter } from './only.js';
import { type QuotaGate, type Standing, isSpent, spares } from './quota-gate.js';

export class Allowance {
  /** Undefined where everything may cross. */
  only: OnlyFilter | undefined = undefined;
  /** The quota in the peer's file, as it last told us, and our own count of the link's bytes at that time. */
  private told: { standing: Standing; billedBytes: number } | undefined = undefined;

  /** `gate` is that of the quota in our own file. */
  constructor(readonly gate: QuotaGate) {}

  restrict(lists: readonly (readonly ExcludeRule[] | undefined)[], standing: Standing | undefined): void {
    const given = lists.filter((list) => list !== undefined);
    this.only = given.length > 0 ? new OnlyFilter(given) : undefined;
    if (isDeepStrictEqual(standing, this.told?.standing)) return;
    // What was on its way when the peer counted is in our count, and not in its.
    const shown = this.peersQuota;
    const aheadBytes =
      standing && shown?.resetsOn === standing.resetsOn
        ? Math.max(shown.usedBytes - standing.usedBytes, 0)
        : 0;
    this.told = standing && { standing, billedBytes: this.gate.billedBytes - aheadBytes };
  }

  /** The peer's quota, with what we have counted since. That is only for show: the peer says when it is spent. */
  get peersQuota(): Standing | undefined {
    const { told, gate } = this;
    return (
      told && { ...told.standing, usedBytes: told.standing.usedBytes + gate.billedBytes - told.billedBytes }
    );
  }

  get spentQuotas(): Standing[] {
    return [this.gate.standing, this.told?.standing].filter(isSpent);
  }

  /** Whether the quotas let the packet cross. */
  hasQuotaFor(inner: Packet, outbound: boolean): boolean {
    const standing = this.told?.standing;
    return this.gate.admits(inner, outbound) && (!isSpent(standing) || spares(standing, inner));
  }
}
