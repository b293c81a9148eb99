/** Turns acknowledgements of frames into the bytes and times that `rate: auto` steers by. */
import type { CongestionWindow } from '../../path/window.js';

const MIN_FRAMES = 64;
/** Enough for 1 Gbit/s at a round trip of 750 ms. Past this, the oldest are forgotten. */
const MAX_FRAMES = 1 << 16;

export class FrameLog {
  /** The log holds the frames after `oldest`, up to `newest`: when each left, and the window's position then. */
  private oldest = 0;
  private newest = 0;
  private times = new Float64Array(MIN_FRAMES);
  private positions = new Float64Array(MIN_FRAMES);

  constructor(readonly window: CongestionWindow) {}

  /** Notes a frame, once the window has been charged for it. One that does not follow the last starts the log afresh. */
  add(frame: number, polls: boolean, now: number): void {
    if (frame !== this.newest + 1) this.oldest = this.newest = frame - 1;
    if (frame - this.oldest > this.times.length) this.makeRoom();
    this.newest = frame;
    this.times[frame % this.times.length] = now;
    this.positions[frame % this.times.length] = this.window.sent;
    if (polls) this.window.notePoll(now);
  }

  /** `receipts` says whether a frame arrived, by how far it is before `newest`. */
  acknowledge(newest: number, receipts: { holds(back: number): boolean }, now: number): void {
    if (newest <= this.oldest || newest > this.newest) return;
    let [position, lostBytes] = [this.window.acknowledged, 0];
    for (let frame = this.oldest + 1; frame <= newest; frame++) {
      const bytes = Math.max(this.positionOf(frame) - position, 0);
      if (!receipts.holds(newest - frame)) lostBytes += bytes;
      position += bytes;
    }
    this.oldest = newest;
    this.window.acknowledge(position, this.sentAt(newest), lostBytes, now);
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
