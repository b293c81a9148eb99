/** The frames of history that are on their way: when each was sent, and how many bytes had been sent by its end. */

const MIN_FRAMES = 64;
/** Enough for 1 Gbit/s at a round trip of 750 ms. Past this, the oldest are forgotten. */
const MAX_FRAMES = 1 << 16;

export class FrameLog {
  /** The log holds the frames after `oldest`, up to `newest`. */
  oldest = 0;
  newest = 0;
  private times = new Float64Array(MIN_FRAMES);
  private positions = new Float64Array(MIN_FRAMES);

  /** A frame that does not follow the last starts the log afresh. */
  add(frame: number, position: number, now: number): void {
    if (frame !== this.newest + 1) this.oldest = this.newest = frame - 1;
    if (frame - this.oldest > this.times.length) this.makeRoom();
    this.newest = frame;
    this.times[frame % this.times.length] = now;
    this.positions[frame % this.times.length] = position;
  }

  sentAt(frame: number): number {
    return this.times[frame % this.times.length];
  }

  positionOf(frame: number): number {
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
