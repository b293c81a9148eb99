/**
 * Keeps the time at which the link will have sent all that it was given. A packet is charged after it is
 * sent, since only then is its compressed size known; the next one waits until that is paid off.
 */

/** A timer or thread that is late may make up this much. More would stand in the modem's buffer. */
const CATCH_UP_MS = 20;
/** A link that had nothing to send saves up only this much. */
const BURST_MS = 2;
/** Acknowledgements and other answers bypass the queue. A flood of them runs up no more debt than this. */
const MAX_DEBT_MS = 10_000;

export interface Pace {
  /** In bits a second. */
  readonly rate: number;
  /** 8, or 10 on a serial line, with its start and stop bits. */
  readonly bitsPerByte: number;
  /** The link's own bytes for each outer packet. */
  readonly overheadBytes: number;
  /** Whether a congestion window limits what is sent too, for `rate: auto`. */
  readonly auto?: boolean;
}

export function bytesPerMs({ rate, bitsPerByte }: Pace): number {
  return rate / bitsPerByte / 1000;
}

export class Pacer {
  freeAt = -Infinity;

  constructor(public pace: Pace) {}

  /** What is still owed is paid off at the new pace. */
  change(pace: Pace, now: number): void {
    if (pace.auto || this.pace.auto) this.freeAt = Math.min(this.freeAt, now);
    else if (this.freeAt > now)
      this.freeAt = now + ((this.freeAt - now) * bytesPerMs(this.pace)) / bytesPerMs(pace);
    this.pace = pace;
  }

  /** Called while the queue is empty, so that idle time is not saved up for a burst. */
  rest(now: number): void {
    this.freeAt = Math.max(this.freeAt, now - BURST_MS);
  }

  charge(wireBytes: number, outerPackets: number, now: number, speed = bytesPerMs(this.pace)): void {
    const bytes = wireBytes + outerPackets * this.pace.overheadBytes;
    const startAt = Math.min(Math.max(this.freeAt, now - CATCH_UP_MS), now + MAX_DEBT_MS);
    this.freeAt = Math.max(this.freeAt, startAt + bytes / speed);
  }
}
