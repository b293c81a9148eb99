import { requireAddon } from '../native/addon.js';

/**
 * The time, for a lane. `Date.now` and `performance.now` each allocate, and go by ways of their own into
 * the runtime; after a quiet moment those are out of the cache, and cost more than the packet does.
 */
export class Clock {
  private readonly addon = requireAddon();
  private readonly times = new Float64Array(2);

  /** Returns the milliseconds on a clock that is never set. */
  read(): number {
    this.addon.readClocks(this.times);
    return this.times[1];
  }

  /** What `Date.now` would have given at the last `read`. */
  get wall(): number {
    return Math.floor(this.times[0]);
  }
}
