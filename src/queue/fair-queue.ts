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
import { type Flow, FlowTable, largestIn } from './flows.js';
import { type PacketStore, type QueuedPacket, chargeFor } from './store.js';
import { type Tin, Tins, VOICE, tinOf } from './tins.js';

/** The limit is this much of the link's time, in bytes as they will be sent, within these sizes. The minimum holds TCP's first window. */
const LIMIT_MS = 2000;
const MIN_LIMIT_BYTES = 32 << 10;
const MIN_LIMIT_PACKETS = 4;
const MAX_LIMIT_BYTES = 8 << 20;
/** Packets that compress well may take this many times the limit in memory. */
const MEMORY_FACTOR = 4;
/** Under `rate: auto` the link may be faster than it seemed, and it takes packets in bursts. */
const AUTO = { minLimitBytes: 512 << 10, targetMs: 100, intervalMs: 400 };
const MAX_UNSETTLED = 128;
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

export function tuningFor(bytesPerMs: number, mtu: number, roundTripMs: number, auto = false): Tuning {
  const minLimitBytes = Math.max(MIN_LIMIT_BYTES, MIN_LIMIT_PACKETS * mtu);
  const { targetMs, intervalMs } = timingFor(mtu / bytesPerMs, roundTripMs);
  return {
    targetMs: Math.max(targetMs, auto ? AUTO.targetMs : 0),
    intervalMs: Math.max(intervalMs, auto ? AUTO.intervalMs : 0),
    mtu,
    quantumBytes: Math.max(Math.min(Math.round(QUANTUM_MS * bytesPerMs), mtu), MIN_QUANTUM_BYTES),
    limitBytes: Math.max(
      Math.min(Math.round(LIMIT_MS * bytesPerMs), MAX_LIMIT_BYTES),
      auto ? AUTO.minLimitBytes : minLimitBytes,
    ),
    minLimitBytes,
  };
}

export class FairQueue {
  packets = 0;
  bytes = 0;
  drops = 0;
  marks = 0;
  private chargedBytes = 0;
  private wireBytes = 0;
  /** Falls to the tuning's limit only when the queue is empty, so that a lower rate costs no packet. */
  private limitBytes = 0;
  private readonly table: FlowTable;
  private readonly tins = new Tins();
  /** The flows of the packets taken since the last `settle`; and for each, its length and what it was charged. */
  private readonly unsettled: Flow[] = [];
  private readonly unsettledBytes = new Int32Array(2 * MAX_UNSETTLED);
  private unsettledCount = 0;
  private readonly parsed = new Packet();

  constructor(
    public tuning: Tuning,
    private readonly store: PacketStore,
    salt: number,
    private readonly dropped: (reason: Verdict, packets: number) => void,
  ) {
    this.table = new FlowTable(salt);
  }

  /** Copies the packet. Returns whether its flow is sparse, or is a call; either goes before the rest. */
  push(packet: Packet, now: number): boolean {
    const { tuning, store } = this;
    const tin = tinOf(packet.trafficClass);
    const flow = this.table.find(packet, tin);
    this.limitBytes = Math.max(tuning.limitBytes, this.packets === 0 ? 0 : this.limitBytes);
    const stored = store.keep(packet, now);
    stored.wireBytes = Math.ceil(packet.length * flow.shrinkage);
    flow.push(stored);
    this.wireBytes += stored.wireBytes;
    this.packets++;
    this.bytes += packet.length;
    this.chargedBytes += chargeFor(packet.length);
    const isSparse = !flow.listed || (tin === VOICE && flow.head === stored);
    if (!flow.listed) {
      flow.credit = tuning.quantumBytes;
      this.tins.all[tin].newFlows.push(flow);
    }
    while (this.isOverfull)
      this.dropOverflow(
        this.tins.all.reduce(
          (best, { newFlows, oldFlows }) => largestIn(oldFlows, largestIn(newFlows, best)),
          flow,
        ),
      );
    return isSparse;
  }

  /** Has the tuning's limit apply from the next packet, though the queue is not empty. */
  resetLimit(): void {
    this.limitBytes = 0;
  }

  /** Returns the next packet, unless it is longer than `maxBytes`. The caller releases it to the store. */
  take(now: number, maxBytes: number): QueuedPacket | undefined {
    for (;;) {
      const tin = this.tins.next();
      if (tin === undefined) return undefined;
      const list = tin.newFlows.head ? tin.newFlows : tin.oldFlows;
      const flow = list.head as Flow;
      if (flow.credit <= 0) {
        flow.credit += this.tuning.quantumBytes;
        tin.oldFlows.push(list.shift());
      } else if (flow.head === undefined) {
        // Via the old list, or a flow could return as new for ever, and starve that list (section 4.2).
        list.shift();
        if (list === tin.newFlows) tin.oldFlows.push(flow);
      } else if (flow.head.length > maxBytes) {
        return undefined;
      } else {
        const stored = this.remove(flow);
        if (!this.passesCodel(flow, stored, now)) continue;
        this.charge(tin, flow, stored);
        return stored;
      }
    }
  }

  /** Takes what the packets last taken cost on the link, so that flows share its bytes however they are bundled. */
  settle(wireBytes: number): void {
    const { unsettled, unsettledBytes } = this;
    let innerBytes = 0;
    for (let i = 0; i < this.unsettledCount; i++) innerBytes += unsettledBytes[2 * i];
    const shrinkage = Math.min(wireBytes / innerBytes, 1);
    for (let i = 0; i < this.unsettledCount; i++) {
      const flow = unsettled[i];
      flow.credit += unsettledBytes[2 * i + 1] - Math.ceil(shrinkage * unsettledBytes[2 * i]);
      flow.shrinkage += (shrinkage - flow.shrinkage) / 4;
    }
    this.unsettledCount = 0;
  }

  /** Charges the flow what the packet is expected to cost, until `settle` says what it did. */
  private charge(tin: Tin, flow: Flow, { length }: QueuedPacket): void {
    const expected = Math.ceil(length * flow.shrinkage);
    flow.credit -= expected;
    this.tins.charge(tin, expected);
    if (this.unsettledCount === MAX_UNSETTLED) this.unsettledCount = 0;
    this.unsettledBytes[2 * this.unsettledCount] = length;
    this.unsettledBytes[2 * this.unsettledCount + 1] = expected;
    this.unsettled[this.unsettledCount++] = flow;
  }

  private get isOverfull(): boolean {
    const { limitBytes, tuning } = this;
    if (this.store.underPressure) return this.chargedBytes > tuning.minLimitBytes;
    return (
      this.wireBytes > limitBytes || this.chargedBytes > Math.min(MEMORY_FACTOR * limitBytes, MAX_LIMIT_BYTES)
    );
  }

  private passesCodel(flow: Flow, stored: QueuedPacket, now: number): boolean {
    const { targetMs, intervalMs, mtu } = this.tuning;
    // RFC 8289, section 4.4, spares the last MTU of the whole queue, and this spares each flow's. On a slow
    // link a few flows wait longer than the target for their turns alone, and would be dropped into timeouts.
    const late = now - stored.arrivedAt >= targetMs && flow.wireBytes > mtu;
    if (!flow.codel.shouldSignal(late, now, intervalMs)) return true;
    if (this.parsed.parse(stored.bytes, 0, stored.length) && markCongested(this.parsed)) {
      this.marks++;
      return true;
    }
    if (now - flow.arrivedAt >= intervalMs) return true; // a burst that is over: its sender cannot slow down further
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
    this.wireBytes -= stored.wireBytes;
    this.chargedBytes -= chargeFor(stored.length);
    return stored;
  }
}
