/**
 * Work that grows with the number of peers shares a thread with their packets. It is written as a generator, which
 * yields wherever it may be interrupted, and a gateway runs it a slice at a time.
 */
import { setTimeout as sleep } from 'node:timers/promises';

export type Steps<Result = void> = Generator<void, Result, void>;

/** The pause is as long as the slice, so that packets have at least half of the thread. */
const SLICE_MS = 2;

/** The pause that the last job to ask is waiting for. Jobs take turns, so that many cost packets no more than one. */
let lastPause = Promise.resolve();

export async function inSlices<Result>(steps: Steps<Result>): Promise<Result> {
  for (;;) {
    const endAt = performance.now() + SLICE_MS;
    do {
      const step = steps.next();
      if (step.done) return step.value;
    } while (performance.now() < endAt);
    await (lastPause = lastPause.then(() => sleep(SLICE_MS)));
  }
}

/** For where no packet is waiting: in a command, a simulation, or before the start. */
export function atOnce<Result>(steps: Steps<Result>): Result {
  for (;;) {
    const step = steps.next();
    if (step.done) return step.value;
  }
}

// These are as the methods of an array, with a step for each item.

export function* mapEach<Item, Result>(
  items: Iterable<Item>,
  convert: (item: Item) => Result,
): Steps<Result[]> {
  const results: Result[] = [];
  yield* forEach(items, (item) => results.push(convert(item)));
  return results;
}

export function* flatMapEach<Item, Result>(
  items: Iterable<Item>,
  convert: (item: Item) => readonly Result[],
): Steps<Result[]> {
  const results: Result[] = [];
  yield* forEach(items, (item) => results.push(...convert(item)));
  return results;
}

export function* forEach<Item>(items: Iterable<Item>, visit: (item: Item) => void): Steps {
  for (const item of items) {
    visit(item);
    yield;
  }
}
