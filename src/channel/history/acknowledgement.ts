/**
 * The receiver decides what the history holds, and each acknowledgement repeats all that the sender may not
 * know: the newest frame, and the gaps since the last base that the sender was seen to use. So a lost
 * acknowledgement costs nothing. A frame that comes late is delivered, and stays a gap.
 */
import { type BitReader, type BitWriter, NUMBER_LIMIT } from './bits.js';

/** With this many gaps, frames are left out of the history until the sender has learnt of some. */
const MAX_GAPS = 32;
/** The newest frame's number is cut to 5 bits, or 8, and so on. */
const [MIN_WIDTH, WIDTH_STEP, MAX_WIDTH_STEPS] = [5, 3, 6];
const RUN_ORDER = 2;
const DELAY_ORDER = 3;
const LOSS_ORDER = 2;
const LOSS_UNITS = 1024;
/** The loss rate is averaged over about this many frames. */
export const LOSS_FRAMES = 1024;

/** A decoded acknowledgement. */
export class Acknowledgement {
  /** The receiver's delay in acknowledging, and the share of frames lost; both -1 if there is no report. */
  delayMs = -1;
  loss = -1;
  private low = 0;
  private modulus = 0;
  /** Run lengths, back from the newest frame: frames kept, frames not kept, and so on. */
  private readonly runs = new Int32Array(2 * MAX_GAPS);
  private runCount = 0;

  read(reader: BitReader): void {
    const width = MIN_WIDTH + WIDTH_STEP * reader.choice(MAX_WIDTH_STEPS);
    this.modulus = 1 << width;
    this.low = reader.bits(width);
    for (this.runCount = 0; reader.flag();) {
      if (this.runCount === this.runs.length) return void reader.fail();
      this.runs[this.runCount++] = reader.number(RUN_ORDER);
      this.runs[this.runCount++] = reader.number(0) + 1;
    }
    const reports = reader.flag();
    this.delayMs = reports ? reader.number(DELAY_ORDER) : -1;
    this.loss = reports ? Math.min(reader.number(LOSS_ORDER) / LOSS_UNITS, 1) : -1;
  }

  /** Returns the newest frame's full number, given that of the previous acknowledgement. */
  newest(before: number): number {
    return before + ((this.low - before) & (this.modulus - 1));
  }

  /** Whether the frame `back` before the newest is in the history. */
  holds(back: number): boolean {
    for (let i = 0; i < this.runCount; i++) if ((back -= this.runs[i]) < 0) return i % 2 === 0;
    return true;
  }
}

/** Tracks the frames received, and writes acknowledgements. Frames count from 1. */
export class AckTracker {
  newest = 0;
  /** The sender knows the fate of every frame up to this one. */
  private known = 0;
  /** The first and last frame of each gap, oldest first. */
  private readonly gaps: number[] = [];
  /** Bit n is set if the frame n before the newest has arrived. */
  private recent = -1;
  private expected = 0;
  private missing = 0;

  /** Records a frame's arrival. Returns whether the frame joins the history. */
  note(frame: number, base: number): boolean {
    const { gaps } = this;
    const ahead = frame - this.newest;
    this.count(ahead);
    if (ahead <= 0) return false;
    this.known = Math.max(this.known, base);
    while (gaps[1] <= this.known) gaps.splice(0, 2);

    // The last gap that there is room for stays open, and takes in every frame until there is room again.
    const open = gaps.at(-1) === this.newest;
    if (ahead > 1 && !open) gaps.push(this.newest + 1, frame - 1);
    const touches = open || ahead > 1;
    const declined = touches && gaps.length === 2 * MAX_GAPS;
    if (touches) gaps[gaps.length - 1] = declined ? frame : frame - 1;
    this.newest = frame;
    return !declined;
  }

  /** False once the sender is further behind than an acknowledgement can say. */
  get expressible(): boolean {
    return this.newest - this.known < NUMBER_LIMIT;
  }

  /** A `delayMs` of -1 leaves the report out. */
  write(writer: BitWriter, delayMs: number): void {
    const { gaps, newest, known } = this;
    let steps = 0;
    while (newest - known >= 1 << (MIN_WIDTH + WIDTH_STEP * steps)) steps++;
    writer.choice(steps, MAX_WIDTH_STEPS);
    writer.bits(newest | 0, MIN_WIDTH + WIDTH_STEP * steps);
    for (let i = gaps.length - 2, edge = newest; writer.flag(i >= 0); i -= 2) {
      writer.number(edge - gaps[i + 1], RUN_ORDER);
      writer.number(gaps[i + 1] - Math.max(gaps[i], known + 1), 0);
      edge = gaps[i] - 1;
    }
    if (!writer.flag(delayMs >= 0)) return;
    writer.number(Math.round(delayMs), DELAY_ORDER);
    writer.number(Math.round((LOSS_UNITS * Math.max(this.missing, 0)) / this.expected), LOSS_ORDER);
  }

  private count(ahead: number): void {
    if (ahead > 0) {
      const decay = Math.min(Math.max(LOSS_FRAMES - ahead, 0) / (this.expected || 1), 1);
      this.expected = this.expected * decay + ahead;
      this.missing = this.missing * decay + ahead - 1;
      this.recent = (ahead < 32 ? this.recent << ahead : 0) | 1;
    } else if (ahead <= -32) {
      this.missing = Math.max(this.missing - 1, 0); // too late to tell from a duplicate, which is rarer
    } else if ((this.recent & (1 << -ahead)) === 0) {
      this.recent |= 1 << -ahead;
      this.missing--;
    }
  }
}
