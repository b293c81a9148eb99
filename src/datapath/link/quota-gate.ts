/** Holds a peer's traffic, or one link's, to what is left of its quota. billing/quotas.ts keeps the count, and says what is left. */
import { matchesAny } from '../../channel/exclude.js';
import type { QuotaConfig } from '../../config/quota.js';
import type { Packet } from '../../wire/packet.js';

/** Within this much of the end, each packet is sent and counted before the next, so that a batch cannot overshoot. */
const NEAR_END_BYTES = 300_000;

const OVERDRAWN = { bytes: 200_000, share: 0.005 };

/** A quota, and how much of it is used. */
export interface Standing extends Omit<QuotaConfig, 'resetDay'> {
  readonly usedBytes: number;
  readonly usedToday: number;
  readonly resetsOn: string;
}

/** Of the period's bytes, or of the day's if that is less. */
export function leftOf({ bytes, usedBytes, perDay = Infinity, usedToday }: Standing): number {
  return Math.min(bytes - usedBytes, perDay - usedToday);
}

export function isSpent(standing: Standing | undefined): standing is Standing {
  return standing !== undefined && leftOf(standing) <= 0;
}

/** It is spent, and what has crossed since is more than a day of keepalives, and more than a small share of it. */
export function isOverdrawn({ bytes, usedBytes }: Standing): boolean {
  return usedBytes - bytes >= Math.max(OVERDRAWN.bytes, OVERDRAWN.share * bytes);
}

/** Whether a quota that is spent lets the packet cross. */
export function spares({ action, allow }: Pick<QuotaConfig, 'action' | 'allow'>, inner: Packet): boolean {
  return action !== 'stop' || (!inner.isLaterFragment && matchesAny(allow, inner));
}

export function withMore(standing: Standing, bytes: number): Standing {
  return { ...standing, usedBytes: standing.usedBytes + bytes, usedToday: standing.usedToday + bytes };
}

export class QuotaGate {
  /** As of the last call of `allow`. Undefined with no quota. */
  standing: Standing | undefined = undefined;
  /** What `overhead` has added to the wire bytes of both directions. */
  overheadBytes = 0;
  /** Values of `billedBytes`: that of `standing`, where the quota is spent, and where the count is next to be stored. */
  private countedAt = 0;
  private spentAt = Infinity;
  private reportAt = Infinity;

  /** `report` asks for a call of `allow`. */
  constructor(
    private readonly wireBytes: () => number,
    private readonly sender: { flush(): void },
    private readonly report: () => void,
  ) {}

  /** It only grows. */
  get billedBytes(): number {
    return this.wireBytes() + this.overheadBytes;
  }

  /** With what has crossed since the last call of `allow`. */
  get present(): Standing | undefined {
    return this.standing && withMore(this.standing, this.billedBytes - this.countedAt);
  }

  /** `unreportedBytes` may cross before the next report. */
  allow(standing: Standing | undefined, unreportedBytes = Infinity): void {
    const leftBytes = standing ? leftOf(standing) : Infinity;
    this.standing = standing;
    this.countedAt = this.billedBytes;
    this.spentAt = this.billedBytes + leftBytes;
    this.reportAt =
      this.billedBytes + (leftBytes > 0 ? Math.min(leftBytes, unreportedBytes) : unreportedBytes);
  }

  /** Whether the packet may cross. */
  admits(inner: Packet, outbound: boolean): boolean {
    if (this.standing === undefined) return true;
    let billed = this.billedBytes;
    if (outbound && billed < this.spentAt && this.spentAt - billed < NEAR_END_BYTES) {
      this.sender.flush();
      billed = this.billedBytes;
    }
    if (billed >= this.reportAt) {
      this.reportAt = Infinity;
      this.report();
    }
    return billed < this.spentAt || spares(this.standing, inner);
  }
}
