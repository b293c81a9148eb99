/** Counts dropped packets, and explains them in the log without flooding it. */
import { type Log, LogLimiter, MAX_BURST_LINES } from '../health/log-limiter.js';
import { explainDrop } from '../health/peers.js';
import type { Counters } from '../stats/counters.js';
import type { Direction, PeerCounters } from '../stats/peer-counters.js';
import { VERDICT_NAMES, type Verdict } from '../stats/verdict.js';
import { formatAddress } from '../wire/address.js';
import type { Packet } from '../wire/packet.js';

const LOG_PERIOD_MS = 10_000;

type Detail = number | Uint8Array | Packet;

/** Of an inner packet, gives the address at the peer's end. */
function addressOf(detail: Detail, direction: Direction): string {
  if (typeof detail === 'number') return '';
  if (detail instanceof Uint8Array) return formatAddress(detail);
  const at = direction === 'tx' ? detail.destinationAt : detail.sourceAt;
  return formatAddress(detail.bytes.subarray(at, at + detail.addressBytes));
}

export interface CountedPeer {
  readonly config: { readonly name: string };
  readonly counters: PeerCounters;
}

export class DropRecorder {
  private readonly limiter = new LogLimiter(LOG_PERIOD_MS, MAX_BURST_LINES);
  /** Numbers the peers, so that the limiter's topics are numbers and a flood allocates nothing. */
  private readonly peerNumbers = new WeakMap<PeerCounters, number>();
  private nextPeerNumber = 0;

  constructor(
    private readonly counters: Counters,
    private readonly log: Log,
    private readonly clock: { readonly now: number },
  ) {}

  /** `detail` is for the log: a CPI or an errno, what holds the address at fault, or that it needs no line. */
  record(
    peer: CountedPeer | undefined,
    direction: Direction,
    reason: Verdict,
    packets = 1,
    detail: Detail | 'expected' = 0,
  ): void {
    const counters = peer?.counters ?? this.counters.unattributed;
    const { verdicts } = counters[direction];
    verdicts[reason] += packets;
    if (detail === 'expected') return;
    if (!this.peerNumbers.has(counters)) this.peerNumbers.set(counters, this.nextPeerNumber++);
    const stream = 2 * (this.peerNumbers.get(counters) as number) + Number(direction === 'rx');
    if (!this.limiter.allows(stream * VERDICT_NAMES.length + reason, this.clock.now)) return;

    const name = VERDICT_NAMES[reason];
    const why = explainDrop(name, addressOf(detail, direction), typeof detail === 'number' ? detail : 0);
    const fields = { peer: peer?.config.name, direction, reason: name, total: verdicts[reason] };
    this.log(why ? 'warn' : 'debug', fields, why ? `dropped a packet: ${why}` : 'dropped a packet');
  }
}
