/** Holds one peer's traffic to what is left of its quota. gateway/quotas.ts keeps the count, and says what is left. */
import { matchesAny } from '../../channel/exclude.js';
import type { PeerConfig } from '../../config/config.js';
import type { QuotaConfig } from '../../config/quota.js';
import type { PeerCounters } from '../../stats/peer-counters.js';
import type { Packet } from '../../wire/packet.js';

/** Within this much of the end, each packet is sent and counted before the next, so that a batch cannot overshoot. */
const NEAR_END_BYTES = 300_000;

export class QuotaGate {
  /** The outer packets of both directions, each of which costs `overhead` too. */
  outerPackets = 0;
  /** Values of `billedBytes`: where the quota is spent, and where the count is next to be stored. */
  private spentAt = Infinity;
  private reportAt = Infinity;

  /** `report` asks for a call of `allow`. */
  constructor(
    private readonly peer: { readonly config: PeerConfig; readonly counters: PeerCounters },
    private readonly sender: { flush(): void },
    private readonly report: () => void,
  ) {}

  /** It only grows, unless `overhead` is changed. */
  get billedBytes(): number {
    const { counters, config } = this.peer;
    return counters.tx.wireBytes + counters.rx.wireBytes + this.outerPackets * config.linkOverheadBytes;
  }

  allow(leftBytes: number, unreportedBytes: number): void {
    this.spentAt = this.billedBytes + leftBytes;
    this.reportAt =
      this.billedBytes + (leftBytes > 0 ? Math.min(leftBytes, unreportedBytes) : unreportedBytes);
  }

  /** Whether the packet may cross. */
  admits(quota: QuotaConfig, inner: Packet, outbound: boolean): boolean {
    let billed = this.billedBytes;
    if (outbound && billed < this.spentAt && this.spentAt - billed < NEAR_END_BYTES) {
      this.sender.flush();
      billed = this.billedBytes;
    }
    if (billed >= this.reportAt) {
      this.reportAt = Infinity;
      this.report();
    }
    return (
      billed < this.spentAt ||
      quota.action !== 'stop' ||
      (!inner.isLaterFragment && matchesAny(quota.allow, inner))
    );
  }
}
