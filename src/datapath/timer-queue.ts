/** A lane's one timer. Whatever needs the time waits in a heap, so a thousand peers cost no more than one. */

export interface Timer {
  /** Infinity for never. */
  readonly wakeAt: number;
  tick(now: number): void;
  /** The alarm's own: its place in the heap, or -1. */
  heapIndex: number;
}

export class TimerQueue {
  private readonly sleepers: Timer[] = [];
  private readonly times: number[] = [];
  /** The last one noted, which has yet to be asked. A batch is mostly one peer's, so it is asked once. */
  private noted: Timer | undefined = undefined;
  private timer: NodeJS.Timeout | undefined;
  private ringsAt = Infinity;

  /** `ring` is to call `wake`, and then `arm`. */
  constructor(private readonly ring: () => void) {}

  /** To be called when `wakeAt` may have come nearer. One that moves away is put right when the old time comes. */
  note(sleeper: Timer): void {
    if (sleeper === this.noted) return;
    this.ask();
    this.noted = sleeper;
  }

  forget(sleeper: Timer): void {
    this.ask();
    if (sleeper.heapIndex < 0) return;
    this.raise(sleeper, -Infinity, sleeper.heapIndex);
    this.takeFirst();
  }

  /** Each sleeper that is due gets one tick. */
  wake(now: number): void {
    this.ask();
    const due = [];
    while (this.times[0] <= now) due.push(this.takeFirst());
    for (const sleeper of due) {
      if (sleeper.wakeAt <= now) sleeper.tick(now);
      this.note(sleeper);
    }
  }

  arm(now: number): void {
    this.ask();
    if (this.times.length === 0 || this.times[0] >= this.ringsAt) return;
    clearTimeout(this.timer);
    this.ringsAt = this.times[0];
    this.timer = setTimeout(this.rang, Math.max(Math.ceil(this.ringsAt - now), 0));
  }

  stop(): void {
    clearTimeout(this.timer);
    this.ringsAt = -Infinity;
  }

  private readonly rang = (): void => {
    this.ringsAt = Infinity;
    this.ring();
  };

  private ask(): void {
    const sleeper = this.noted;
    if (sleeper === undefined) return;
    this.noted = undefined;
    const { wakeAt, heapIndex } = sleeper;
    if (wakeAt < (heapIndex < 0 ? Infinity : this.times[heapIndex]))
      this.raise(sleeper, wakeAt, heapIndex < 0 ? this.times.length : heapIndex);
  }

  private raise(sleeper: Timer, time: number, slot: number): void {
    for (let parent = (slot - 1) >> 1; slot > 0 && time <= this.times[parent]; parent = (slot - 1) >> 1) {
      this.place(this.sleepers[parent], this.times[parent], slot);
      slot = parent;
    }
    this.place(sleeper, time, slot);
  }

  private takeFirst(): Timer {
    const { sleepers, times } = this;
    const [first] = sleepers;
    const [last, time] = [sleepers.pop() as Timer, times.pop() as number];
    let slot = 0;
    for (let child = 1; child < times.length; child = 2 * slot + 1) {
      if (times[child + 1] < times[child]) child++;
      if (time <= times[child]) break;
      this.place(sleepers[child], times[child], slot);
      slot = child;
    }
    if (last !== first) this.place(last, time, slot);
    first.heapIndex = -1;
    return first;
  }

  private place(sleeper: Timer, time: number, slot: number): void {
    this.sleepers[slot] = sleeper;
    this.times[slot] = time;
    sleeper.heapIndex = slot;
  }
}
