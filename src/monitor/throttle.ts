/** Answers are made on a thread that also carries packets, so however many ask, they get a fifth of its time. */
import { setTimeout as sleep } from 'node:timers/promises';

const REST_PER_WORK = 4;
const MAX_REST_MS = 1000;

export class Throttle<Answer> {
  private readonly waiting = new Map<string, Promise<Answer>>();
  private last: Promise<unknown> = Promise.resolve();

  /** Those who wait for the same thing share one answer, which is made after they all asked. */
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
