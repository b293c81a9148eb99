/** Limits HTTP responses to a fifth of the time of their thread, which also carries packets. */
import { setTimeout as sleep } from 'node:timers/promises';

const REST_PER_WORK = 4;
const MAX_REST_MS = 1000;

export class Throttle<Answer> {
  private readonly waiting = new Map<string, Promise<Answer>>();
  private last: Promise<unknown> = Promise.resolve();

  /** Queues `make`. Callers that wait with the same key share one result, made after they all asked. */
  take(what: string, make: () => Promise<Answer>): Promise<Answer> {
    const shared = this.waiting.get(what);
    if (shared) return shared;
    let began = 0;
    const answer = this.last.then(() => {
      this.waiting.delete(what);
      began = performance.now();
      return make();
    });
    const rest = (): Promise<void> =>
      sleep(Math.min(REST_PER_WORK * (performance.now() - began), MAX_REST_MS), undefined, {
        ref: false,
      });
    this.last = answer.then(rest, rest);
    this.waiting.set(what, answer);
    return answer;
  }
}
