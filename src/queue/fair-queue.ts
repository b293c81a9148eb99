/**
 * FQ-CoDel (RFC 8290). Flows take turns, each sending about one quantum of bytes. A flow that had nothing
 * waiting goes ahead of the rest for its first turn, so calls, shells and pings pass the downloads.
 *
 *     idle ── a packet comes ──> new ── credit spent, or empty ──> old ── empty ──> idle
 *                                                                  └─ credit spent: to the back, with more
 */
import { Verdict } from '../stats/verdict.js';
import { markCongested } from '../wire/ecn.js';
import { Packet } from '../wire/packet.js';
import { type Timing, timingFor } from './codel.js';
import { type Flow, FlowList, FlowTable } from './flows.js';
import { type PacketStore, type QueuedPacket, chargeFor } from './store.js';

/** The limit is this much of the link's time, within these sizes. The minimum holds TCP's first window. */
const LIMIT_MS = 1000;
const MIN_LIMIT_BYTES = 32 << 10;
const MIN_LIMIT_PACKETS = 4;
const MAX_LIMIT_BYTES = 8 << 20;
/** An overflow drops half of the largest flow, or this many packets if that is fewer (section 4.1). */
const MAX_OVERFLOW_DROPS = 64;
/** On a slow link, a small quantum lets several short packets go for each long one. */
const QUANTUM_MS = 0.25;
const MIN_QUANTUM_BYTES = 300;

export interface Tuning extends Timing {
  readonly mtu: number;
  readonly quantumBytes: number;
  readonly limitBytes: number;
  readonly minLimitBytes: number;
}

export function tuningFor(bytesPerMs: number, mtu: number, roundTripMs: number): Tuning {
  const minLimitBytes = Math.max(MIN_LIMIT_BYTES, MIN_LIMIT_PACKETS * mtu);
  return {
    ...timingFor(mtu / bytesPerMs, roundTripMs),
    mtu,
    quantumBytes: Math.max(Math.min(Math.round(QUANTUM_MS * bytesPerMs), mtu), MIN_QUANTUM_BYTES),
    limitBytes: Math.max(Math.min(Math.round(LIMIT_MS * bytesPerMs), MAX_LIMIT_BYTES), minLimitBytes),
    minLimitBytes,
  };
}

export class FairQueue {
  packets = 0;
  bytes = 0;
  drops = 0;
  marks = 0;
  private chargedBytes = 0;
  /** Falls to the tuning's limit only when the queue is empty, so that a lower rate costs no packet. */
  private limitBytes = 0;
  private readonly table: FlowTable;
  private readonly newFlows = new FlowList();
  private readonly oldFlows = new FlowList();
  private served: Flow | undefined;
  private readonly parsed = new Packet();

  constructor(
    public tuning: Tuning,
    private readonly store: PacketStore,
    salt: number,
    private readonly dropped: (reason: Verdict, packets: number) => void,
  ) {
    this.table = new FlowTable(salt);
  }

  /** Copies the packet. */
  push(packet: Packet, now: number): void {
    const { tuning, store } = this;
    const flow = this.table.find(packet);
    this.limitBytes = Math.max(tuning.limitBytes, this.packets === 0 ? 0 : this.limitBytes);
    flow.push(store.keep(packet, now));
    this.packets++;
    this.bytes += packet.length;
    this.chargedBytes += chargeFor(packet.length);
    if (!flow.listed) {
      flow.credit = tuning.quantumBytes;
      this.newFlows.push(flow);
    }
    while (this.chargedBytes > (store.underPressure ? tuning.minLimitBytes : this.limitBytes))
      this.dropOverflow(this.oldFlows.largest(this.newFlows.largest(flow)));
  }

  /** Returns the next packet, unless it is longer than `maxBytes`. The caller releases it to the store. */
  take(now: number, maxBytes: number): QueuedPacket | undefined {
    for (;;) {
      const list = this.newFlows.head ? this.newFlows : this.oldFlows;
      const flow = list.head;
      if (flow === undefined) return undefined;
      if (flow.credit <= 0) {
        flow.credit += this.tuning.quantumBytes;
        this.oldFlows.push(list.shift());
      } else if (flow.head === undefined) {
        // Via the old list, or a flow could return as new for ever, and starve that list (section 4.2).
        list.shift();
        if (list === this.newFlows) this.oldFlows.push(flow);
      } else if (flow.head.length > maxBytes) {
        return undefined;
      } else {
        const stored = this.remove(flow);
        if (!this.passesCodel(flow, stored, now)) continue;
        flow.credit -= stored.length;
        this.served = flow;
        return stored;
      }
    }
  }

  /** Credits the last packet's flow with what compression saved, so that flows share the link's bytes. */
  refund(bytes: number): void {
    if (this.served) this.served.credit += bytes;
  }

  private passesCodel(flow: Flow, stored: QueuedPacket, now: number): boolean {
    const { targetMs, intervalMs, mtu } = this.tuning;
    // RFC 8289, section 4.4, spares the last MTU of the whole queue, and this spares each flow's. On a slow
    // link a few flows wait longer than the target for their turns alone, and would be dropped into timeouts.
    const late = now - stored.arrivedAt >= targetMs && flow.bytes > mtu;
    if (!flow.codel.shouldSignal(late, now, intervalMs)) return true;
    if (this.parsed.parse(stored.bytes, 0, stored.length) && markCongested(this.parsed)) {
      this.marks++;
      return true;
    }
    this.store.release(stored);
    this.drops++;
    this.dropped(Verdict.congestion, 1);
    return false;
  }

  private dropOverflow(flow: Flow): void {
    let packets = 0;
    const half = flow.chargedBytes >> 1;
    for (; flow.chargedBytes > half && packets < MAX_OVERFLOW_DROPS; packets++)
      this.store.release(this.remove(flow));
    this.drops += packets;
    this.dropped(Verdict.queue_full, packets);
  }

  private remove(flow: Flow): QueuedPacket {
    const stored = flow.shift();
    this.packets--;
    this.bytes -= stored.length;
    this.chargedBytes -= chargeFor(stored.length);
    return stored;
  }
}
