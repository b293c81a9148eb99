/** Turns acknowledgements of frames into the bytes and times that `rate: auto` steers by. */
import type { CongestionWindow } from '../../path/window.js';
import { type Acknowledgement, LOSS_FRAMES } from './acknowledgement.js';

const MIN_FRAMES = 64;
/** Enough for 1 Gbit/s at a round trip of 750 ms. Past this, the oldest are forgotten. */
const MAX_FRAMES = 1 << 16;
/** Our count of gaps and the peer's of losses may differ by this share of frames without any being late. */
const MIN_LATE_SHARE = 0.03;

export class FrameLog {
  /** The log holds the frames after `oldest`, up to `newest`: when each left, and the window's position then. */
  private oldest = 0;
  private newest = 0;
  private times = new Float64Array(MIN_FRAMES);
  private positions = new Float64Array(MIN_FRAMES);

  /** The share of recent frames that were gaps, and how many frames that is a mean of. */
  private gapShare = 0;
  private frames = 0;
  /** The share of the gaps that are losses. */
  private lostShare = 1;

  constructor(readonly window: CongestionWindow) {}

  /** Notes a frame, once the window has been charged for it. One that does not follow the last starts the log afresh. */
  add(frame: number, polls: boolean, isEmpty: boolean, now: number): void {
    if (frame !== this.newest + 1) this.oldest = this.newest = frame - 1;
    if (frame - this.oldest > this.times.length) this.makeRoom();
    this.newest = frame;
    this.times[frame % this.times.length] = now;
    this.positions[frame % this.times.length] = this.window.sent;
    if (polls) this.window.notePoll(isEmpty, now);
  }

  acknowledge(newest: number, receipts: Pick<Acknowledgement, 'holds' | 'loss'>, now: number): void {
    if (newest <= this.oldest || newest > this.newest) return;
    let [position, gapBytes] = [this.window.acknowledged, 0];
    for (let frame = this.oldest + 1; frame <= newest; frame++) {
      const bytes = Math.max(this.positionOf(frame) - position, 0);
      const isGap = !receipts.holds(newest - frame);
      if (isGap) gapBytes += bytes;
      this.frames = Math.min(this.frames + 1, LOSS_FRAMES);
      this.gapShare += (Number(isGap) - this.gapShare) / this.frames;
      position += bytes;
    }
    this.oldest = newest;
    if (receipts.loss >= 0) this.takeReport(receipts.loss);
    this.window.acknowledge(position, this.sentAt(newest), this.lostShare * gapBytes, now);
  }

  /** A frame that comes late stays a gap, but the peer's report does not count it as lost. */
  private takeReport(loss: number): void {
    this.window.isReordered = this.gapShare - loss > MIN_LATE_SHARE;
    this.lostShare = this.window.isReordered ? loss / this.gapShare : 1;
  }

  private sentAt(frame: number): number {
    return this.times[frame % this.times.length];
  }

  private positionOf(frame: number): number {
    return this.positions[frame % this.times.length];
  }

  private makeRoom(): void {
    const size = 2 * this.times.length;
    if (size > MAX_FRAMES) return void this.oldest++;
    const [times, positions] = [new Float64Array(size), new Float64Array(size)];
    for (let frame = this.oldest + 1; frame <= this.newest; frame++) {
      times[frame % size] = this.sentAt(frame);
      positions[frame % size] = this.positionOf(frame);
    }
    [this.times, this.positions] = [times, positions];
  }
}
