/** What may cross one link, or all of a peer's: by `only` and by its quota, as either end's file has them. */
import { isDeepStrictEqual } from 'node:util';
import type { ExcludeRule } from '../../channel/policy.js';
import type { Packet } from '../../wire/packet.js';
import { OnlyFilter } from './only.js';
import { type QuotaGate, type Standing, isSpent, spares, withMore } from './quota-gate.js';
import type { Count } from './testimony.js';

export class Allowance {
  /** Undefined where everything may cross. */
  only: OnlyFilter | undefined = undefined;
  /** The quota in the peer's file, as it last told us, and our own count of the link's bytes at that time. */
  private told: { standing: Standing; billedBytes: number } | undefined = undefined;
  /** Our count when the peer was last heard. What we sent since may have gone to a site without power. */
  private heardBytes = 0;
  /** The peer's count as we had it before the present keys, to give back in case it has restarted. */
  recollection: Count | undefined = undefined;
  /** Our count as the peer gave it back. Only the first since our start is of use; null once that has been taken. */
  private recalled: Count | undefined | null = undefined;

  /** `gate` is that of the quota in our own file. */
  constructor(readonly gate: QuotaGate) {}

  restrict(lists: readonly (readonly ExcludeRule[] | undefined)[], standing: Standing | undefined): void {
    const given = lists.filter((list) => list !== undefined);
    this.only = given.length > 0 ? new OnlyFilter(given) : undefined;
    if (isDeepStrictEqual(standing, this.told?.standing)) return;
    // What was on its way when the peer found its quota spent is in our count, and not in its.
    const shown = this.peersQuota;
    const isSame = isSpent(standing) && shown?.resetsOn === standing.resetsOn;
    const aheadBytes = isSame ? Math.max(shown.usedBytes - standing.usedBytes, 0) : 0;
    this.heardBytes = this.gate.billedBytes;
    this.told = standing && { standing, billedBytes: this.heardBytes - aheadBytes };
  }

  /** The peer's quota, with what we have counted since. That is only for show: the peer says when it is spent. */
  get peersQuota(): Standing | undefined {
    return this.peersQuotaAt(this.gate.billedBytes);
  }

  heard(): void {
    if (this.told) this.heardBytes = this.gate.billedBytes;
  }

  keysChanged(): void {
    this.recollection = this.peersQuotaAt(this.heardBytes);
    if (this.told) this.told.billedBytes += this.gate.billedBytes - this.heardBytes;
    this.heard();
  }

  recall(count: Count | undefined): void {
    if (this.recalled === undefined) this.recalled = count ?? null;
  }

  takeRecalled(): Count | undefined {
    const { recalled } = this;
    if (recalled) this.recalled = null;
    return recalled ?? undefined;
  }

  get isSpentByPeer(): boolean {
    return isSpent(this.told?.standing);
  }

  get spentQuotas(): Standing[] {
    return [this.gate.standing, this.told?.standing].filter(isSpent);
  }

  /** Whether the quotas let the packet cross. */
  hasQuotaFor(inner: Packet, outbound: boolean): boolean {
    const standing = this.told?.standing;
    return this.gate.admits(inner, outbound) && (!isSpent(standing) || spares(standing, inner));
  }

  private peersQuotaAt(billedBytes: number): Standing | undefined {
    return this.told && withMore(this.told.standing, billedBytes - this.told.billedBytes);
  }
}
