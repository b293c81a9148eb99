/** Counts dropped packets, and explains them in the log without flooding it. */
import { type Log, LogLimiter, MAX_BURST_LINES } from '../health/log-limiter.js';
import { explainDrop } from '../health/peers.js';
import type { Counters } from '../stats/counters.js';
import type { Direction, PeerCounters } from '../stats/peer-counters.js';
import { VERDICT_NAMES, type Verdict } from '../stats/verdict.js';
import { formatAddress } from '../wire/address.js';

const LOG_PERIOD_MS = 10_000;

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

  /** For the log, `number` is a CPI or an errno, and the address of `size` bytes at `bytes[at]` is the one at fault. */
  record(
    peer: CountedPeer | undefined,
    direction: Direction,
    reason: Verdict,
    packets = 1,
    number = 0,
    bytes?: Uint8Array,
    at = 0,
    size = 0,
  ): void {
    const counters = peer?.counters ?? this.counters.unattributed;
    const { verdicts } = counters[direction];
    verdicts[reason] += packets;
    if (!this.peerNumbers.has(counters)) this.peerNumbers.set(counters, this.nextPeerNumber++);
    const stream = 2 * (this.peerNumbers.get(counters) as number) + Number(direction === 'rx');
    if (!this.limiter.allows(stream * VERDICT_NAMES.length + reason, this.clock.now)) return;

    const name = VERDICT_NAMES[reason];
    const why = explainDrop(name, bytes ? formatAddress(bytes.subarray(at, at + size)) : '', number);
    const fields = { peer: peer?.config.name, direction, reason: name, total: verdicts[reason] };
    this.log(why ? 'warn' : 'debug', fields, why ? `dropped a packet: ${why}` : 'dropped a packet');
  }
}
