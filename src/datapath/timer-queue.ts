/** A worker's timers, in a heap. They share one timer of the system's, so a thousand peers cost no more than one. */

export interface Timer {
  /** Infinity for never. */
  readonly wakeAt: number;
  tick(now: number): void;
  /** Its place in the heap, or -1. Only the queue uses it. */
  heapIndex: number;
}

export class TimerQueue {
  private readonly timers: Timer[] = [];
  private readonly times: number[] = [];
  /** The last timer given to `update`. A batch is mostly one peer's, so its `wakeAt` is read only once. */
  private pending: Timer | undefined = undefined;
  private updated = new Set<Timer>();

  /** When `fire` should next be called. */
  get nextAt(): number {
    this.schedulePending();
    return this.times.length === 0 ? Infinity : this.times[0];
  }

  /** To be called when `wakeAt` may have come nearer. If it has moved away, the old time fires with no tick. */
  update(timer: Timer): void {
    if (timer === this.pending) return;
    this.schedulePending();
    this.pending = timer;
  }

  remove(timer: Timer): void {
    this.schedulePending();
    this.updated.delete(timer);
    if (timer.heapIndex < 0) return;
    this.siftUp(timer, -Infinity, timer.heapIndex);
    this.pop();
  }

  /** Gives one tick to each timer that is due. */
  fire(now: number): void {
    const due = [];
    while (this.nextAt <= now) due.push(this.pop());
    for (const timer of due) {
      if (timer.wakeAt <= now) timer.tick(now);
      this.update(timer);
    }
  }

  /** Returns the timers that have been updated, or have fired, since the last call. */
  takeUpdated(): ReadonlySet<Timer> {
    this.schedulePending();
    const { updated } = this;
    this.updated = new Set();
    return updated;
  }

  private schedulePending(): void {
    const timer = this.pending;
    if (timer === undefined) return;
    this.pending = undefined;
    this.updated.add(timer);
    const { wakeAt, heapIndex } = timer;
    if (wakeAt < (heapIndex < 0 ? Infinity : this.times[heapIndex]))
      this.siftUp(timer, wakeAt, heapIndex < 0 ? this.times.length : heapIndex);
  }

  private siftUp(timer: Timer, time: number, index: number): void {
    for (let parent = (index - 1) >> 1; index > 0 && time <= this.times[parent]; parent = (index - 1) >> 1) {
      this.put(this.timers[parent], this.times[parent], index);
      index = parent;
    }
    this.put(timer, time, index);
  }

  private pop(): Timer {
    const { timers, times } = this;
    const [first] = timers;
    const [last, time] = [timers.pop() as Timer, times.pop() as number];
    let index = 0;
    for (let child = 1; child < times.length; child = 2 * index + 1) {
      if (times[child + 1] < times[child]) child++;
      if (time <= times[child]) break;
      this.put(timers[child], times[child], index);
      index = child;
    }
    if (last !== first) this.put(last, time, index);
    first.heapIndex = -1;
    return first;
  }

  private put(timer: Timer, time: number, index: number): void {
    this.timers[index] = timer;
    this.times[index] = time;
    timer.heapIndex = index;
  }
}
