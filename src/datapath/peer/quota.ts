/** What a peer's quotas do to its traffic: those over all its links, and each link's, from either end's file. */
import type { PeerCounters } from '../../stats/peer-counters.js';
import type { Packet } from '../../wire/packet.js';
import { Allowance } from '../link/allowance.js';
import type { Link } from '../link/link.js';
import { QuotaGate, isOverdrawn } from '../link/quota-gate.js';
import { TimeRation } from '../link/time-ration.js';
import type { WorkerContext } from '../worker-context.js';

/**
 * Once a quota that stops all traffic is overdrawn, keepalives are spaced so that a whole month of them, both ways, comes to this
 * share of it. They still come this often, since they are how a site behind NAT hears that the quota has been raised.
 */
const KEEPALIVES = { share: 0.01, bytes: 120, monthMs: 31 * 86_400_000, maxGapMs: 600_000 };

export class PeerQuota {
  readonly allowance: Allowance;
  private ration: TimeRation | undefined = undefined;

  constructor(
    private readonly worker: WorkerContext,
    { tx, rx }: PeerCounters,
    report: () => void,
  ) {
    this.allowance = new Allowance(new QuotaGate(() => tx.wireBytes + rx.wireBytes, worker.sender, report));
  }

  admits(link: Link, inner: Packet, outbound: boolean): boolean {
    if (this.allowance.hasQuotaFor(inner, outbound) && link.allowance.hasQuotaFor(inner, outbound))
      return true;
    if (outbound) this.keepInTouch(link);
    return (this.ration ??= new TimeRation()).admits(inner, outbound, this.worker.now);
  }

  chargeOverhead({ allowance, config }: Link, packets: number): void {
    allowance.gate.overheadBytes += packets * config.linkOverheadBytes;
    this.allowance.gate.overheadBytes += packets * config.linkOverheadBytes;
  }

  /** Slows a link as its spent quotas say. */
  restrain(link: Link): void {
    const spent = [...this.allowance.spentQuotas, ...link.allowance.spentQuotas];
    const speeds = spent.flatMap(({ action }) => (typeof action === 'number' ? [action] : []));
    link.setPace(speeds.length > 0 ? Math.min(...speeds) : 0);
    const gaps = spent
      .filter((each) => each.action === 'stop' && each.allow.length === 0 && isOverdrawn(each))
      .map(({ bytes }) => (KEEPALIVES.monthMs * KEEPALIVES.bytes) / (KEEPALIVES.share * bytes));
    link.keepaliveGapMs = Math.min(Math.max(0, ...gaps), KEEPALIVES.maxGapMs);
  }

  /** A hub cannot tell a silent site behind NAT that its quota has been reset. So traffic that it stops draws a keepalive. */
  private keepInTouch(link: Link): void {
    const isSilent = this.worker.now - link.path.liveness.sentAt >= KEEPALIVES.maxGapMs;
    if (isSilent && link.role.calls && (this.allowance.isSpentByPeer || link.allowance.isSpentByPeer))
      link.sendKeepalive();
  }
}
