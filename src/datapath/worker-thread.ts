/** The entry of a worker's thread, which is driven by messages from worker-pool.ts. */
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import type { FirstWorker, WorkerEvents } from './worker-context.js';
import { type AnyCall, type FromThread, LiveWorker, type ToThread, type WorkerSetup } from './worker-pool.js';

const port = parentPort as MessagePort;

/** An object whose methods are called on the main thread. */
function remote<Target extends object>(target: 'events' | 'first'): Target {
  const get =
    (_: Target, method: string) =>
    (...args: unknown[]): void =>
      port.postMessage({ target, method, args } satisfies FromThread);
  return new Proxy({} as Target, { get });
}

const worker = new LiveWorker(workerData as WorkerSetup, remote<WorkerEvents>('events'), {
  first: remote<FirstWorker>('first'),
});

port.on('message', ({ method, args }: ToThread) => {
  const result: unknown = (worker[method] as AnyCall)(...args);
  port.postMessage({ result } satisfies FromThread);
  if (method === 'stop') port.close();
});
