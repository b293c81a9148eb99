/** Limits HTTP responses to a fifth of the time of their thread, which also carries packets. */
import { setTimeout as sleep } from 'node:timers/promises';

export const PAUSE_PER_WORK = 4;
const MAX_PAUSE_MS = 1000;

export class Throttle<Answer> {
  private readonly waiting = new Map<string, Promise<Answer>>();
  private last: Promise<unknown> = Promise.resolve();

  /** Queues `make`. Callers that wait with the same key share one result, made after they all asked. */
  take(key: string, make: () => Promise<Answer>): Promise<Answer> {
    const shared = this.waiting.get(key);
    if (shared) return shared;
    let began = 0;
    const answer = this.last.then(() => {
      this.waiting.delete(key);
      began = performance.now();
      return make();
    });
    const pause = (): Promise<void> =>
      sleep(Math.min(PAUSE_PER_WORK * (performance.now() - began), MAX_PAUSE_MS), undefined, {
        ref: false,
      });
    this.last = answer.then(pause, pause);
    this.waiting.set(key, answer);
    return answer;
  }
}
