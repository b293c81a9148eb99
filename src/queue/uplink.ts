/**
 * What `interface.rate` puts behind all the peers' queues: one pacer, and deficit round robin among the peers that
 * have a packet ready. A peer that has kept within its share goes first, as a sparse flow does in FQ-CoDel.
 *
 *     idle ── ready, with credit ──> sparse ── credit spent ──> busy ── credit spent: to the back, with more
 *
 * A peer leaves its list as soon as it has nothing ready. RFC 8290 would keep it for a round, but a round of fifty
 * peers is too long for its next packet to wait. It keeps its debt instead, and earns credit only as the busy do.
 */
import { type Pace, Pacer, bytesPerMs } from './pacer.js';
import { TurnList } from './turn-list.js';

/** After this many turns the worker's other work goes first. */
export const MAX_TURNS_AT_ONCE = 128;
/** What a peer earns in a round, and the most that it saves up. */
const QUANTUM_BYTES = 1500;
/** Acknowledgements bypass the queue. A flood of them leaves a peer owing no more than the longest packet. */
const MAX_DEBT_BYTES = 65_535;
/** The number of busy peers is a mean of about this many turns. */
const BUSY_TURNS = 16;

/** A peer's queue, as the uplink sees it. */
export interface Sender {
  /** Whether a packet waits, and the peer's own limits let it go. */
  isReady(now: number): boolean;
  sendNext(now: number): void;
  /** Its own timer may have to follow a turn, or the loss of its place in line. */
  reschedule(): void;
}

/** What the uplink needs of its worker. */
export interface UplinkContext {
  /** `wakeAt` may have come nearer. */
  reschedule(): void;
  /** Packets have had to wait for the rate. */
  noteBacklog(now: number): void;
}

/** One peer's account with the uplink. */
export class Share {
  /** The bytes that it may still send in this round. */
  credit = QUANTUM_BYTES;
  /** The round up to which it has been given credit. */
  round = 0;
  /** Whether it is in a TurnList, and its successor there. */
  listed = false;
  next: Share | undefined = undefined;

  /** A peer that stops using the uplink clears `sender`, and is then passed over. */
  constructor(
    readonly uplink: Uplink,
    public sender: Sender | undefined,
  ) {}
}

const paceOf = (rate: number): Pace => ({ rate, bitsPerByte: 8, overheadBytes: 0 });

export class Uplink {
  heapIndex = -1;
  private readonly pacer: Pacer;
  private readonly sparse = new TurnList<Share>();
  private readonly busy = new TurnList<Share>();
  /** How many rounds the busy peers have had, with the fraction of this one. */
  private round = 0;
  private meanBusy = 1;

  /** `rate` is in bits a second. */
  constructor(
    private readonly context: UplinkContext,
    rate: number,
  ) {
    this.pacer = new Pacer(paceOf(rate));
  }

  get rate(): number {
    return this.pacer.pace.rate;
  }

  /** What a busy peer can expect, in bytes a millisecond. */
  get fairSpeed(): number {
    return bytesPerMs(this.pacer.pace) / this.meanBusy;
  }

  change(rate: number, now: number): void {
    this.pacer.change(paceOf(rate), now);
    this.context.reschedule();
  }

  /** Whether a packet may go without being queued. An uplink that has time to spare forgives the peer's debt. */
  admits(share: Share, now: number): boolean {
    if (!this.isEmpty || this.pacer.freeAt > now) return false;
    this.pacer.rest(now);
    this.countBusy();
    share.credit = QUANTUM_BYTES;
    share.round = this.round;
    return true;
  }

  /** Whether the peer has kept within its share. */
  hasCredit(share: Share): boolean {
    if (!share.listed) {
      share.credit = Math.min(share.credit + (this.round - share.round) * QUANTUM_BYTES, QUANTUM_BYTES);
      share.round = this.round;
    }
    return share.credit > 0;
  }

  /** Puts a peer that is ready in line, and gives the next turn if it is due. */
  request(share: Share, now: number): void {
    if (this.isEmpty) this.pacer.rest(now);
    if (!share.listed) (this.hasCredit(share) ? this.sparse : this.busy).push(share);
    if (this.pacer.freeAt <= now) this.giveTurn(now);
    this.context.reschedule();
  }

  /** Takes the cost of each outer packet, with its link's overhead. */
  charge(share: Share, bytes: number, now: number): void {
    this.hasCredit(share); // what it earned while idle pays first
    share.credit = Math.max(share.credit - bytes, -MAX_DEBT_BYTES);
    this.pacer.charge(bytes, 0, now);
  }

  /** Infinity while nothing waits, so an idle gateway sleeps. */
  get wakeAt(): number {
    return this.isEmpty ? Infinity : this.pacer.freeAt;
  }

  tick(now: number): void {
    this.context.noteBacklog(now);
    for (let i = 0; i < MAX_TURNS_AT_ONCE && this.wakeAt <= now; i++) this.giveTurn(now);
  }

  private get isEmpty(): boolean {
    return this.sparse.length + this.busy.length === 0;
  }

  private giveTurn(now: number): void {
    const { sparse, busy } = this;
    while (!this.isEmpty) {
      const list = sparse.head ? sparse : busy;
      const share = list.head as Share;
      const { sender } = share;
      if (!sender?.isReady(now)) {
        this.release(list);
      } else if (share.credit <= 0) {
        if (list === busy) {
          share.credit += QUANTUM_BYTES;
          this.round += 1 / busy.length;
        }
        busy.push(list.shift());
      } else {
        this.countBusy();
        sender.sendNext(now);
        return sender.isReady(now) ? sender.reschedule() : this.release(list);
      }
    }
  }

  private release(list: TurnList<Share>): void {
    const share = list.shift();
    share.round = this.round;
    share.sender?.reschedule();
  }

  private countBusy(): void {
    this.meanBusy += (Math.max(this.busy.length, 1) - this.meanBusy) / BUSY_TURNS;
  }
}
