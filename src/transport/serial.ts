/** A serial line as the way to one peer. It waits for the device to appear, and to return if it is lost. */
import { messageOf } from '../errors.js';
import { SerialLine, type SerialSettings } from '../io/serial.js';
import type { Outlet } from '../channel/channel.js';
import { MAX_OVERHEAD_BYTES } from '../channel/compressor.js';
import type { Peer } from '../datapath/peer-table.js';
import { Verdict } from '../stats/verdict.js';
import { MAX_PACKET_BYTES } from '../wire/ip.js';
import type { LaneContext } from '../datapath/worker-context.js';

const REOPEN_MS = 1000;
/** How often a line that holds bytes is looked at. */
const FLUSH_MS = 20;
const WARNING_QUIET_MS = 30_000;
/** Room for a frame in which every byte is escaped. */
const room = new Uint8Array(2 * (MAX_PACKET_BYTES + MAX_OVERHEAD_BYTES));

export interface LineEvents {
  /** The bytes are good only during the call. */
  received(bytes: Uint8Array): void;
  sent(wireBytes: number): void;
  /** The line was opened, or lost. */
  changed(): void;
  warn(text: string): void;
}

export class SerialOutlet implements Outlet {
  readonly bytes = room;
  private line: SerialLine | undefined;
  private openAt = 0;
  private flushAt = 0;
  private lastWarning = { text: '', at: 0 };
  private cargo: [outcome: Verdict, service: number, innerBytes: number] | undefined;

  constructor(
    private readonly lane: LaneContext,
    private readonly settings: SerialSettings,
    private readonly events: LineEvents,
  ) {}

  get wakeAt(): number {
    return this.line ? (this.line.idle ? Infinity : this.flushAt) : this.openAt;
  }

  tick(now: number): void {
    if (now < this.wakeAt) return;
    this.flushAt = now + FLUSH_MS;
    if (this.line) return void this.line.flush();
    this.openAt = now + REOPEN_MS;
    try {
      this.line = new SerialLine(this.settings, {
        received: (bytes) => this.lane.work(() => this.events.received(bytes)),
        lost: (reason) => this.lane.work(() => this.lost(reason)),
      });
    } catch (error) {
      return this.warn(`${messageOf(error)}; trying again every second`);
    }
    this.events.changed();
  }

  /** The bytes that have yet to go on the line. */
  backlog(): number {
    return this.line?.flush() ?? 0;
  }

  reaches(): boolean {
    return this.line !== undefined;
  }

  reserve(): number {
    this.cargo = undefined;
    return this.line ? 0 : -1;
  }

  load(outcome: Verdict, service: number, innerBytes: number): void {
    this.cargo = [outcome, service, innerBytes];
  }

  commit(peer: Peer, length: number): void {
    const { counters, drops } = this.lane;
    const { cargo } = this;
    if (!this.line?.write(room.slice(0, length))) return cargo && drops.add(peer, 'tx', Verdict.queue_full);
    this.events.sent(length);
    if (cargo) counters.count(peer.tallies.tx, counters.profiles.tx, ...cargo, length);
    else counters.countOverhead(peer.tallies.tx, length);
  }

  close(): void {
    this.line?.close();
  }

  private lost(reason: string): void {
    this.line = undefined;
    this.warn(`lost ${this.settings.device}: ${reason}; waiting for it to return`);
    this.events.changed();
  }

  private warn(text: string): void {
    const { now } = this.lane;
    if (text === this.lastWarning.text && now - this.lastWarning.at < WARNING_QUIET_MS) return;
    this.lastWarning = { text, at: now };
    this.events.warn(text);
  }
}
