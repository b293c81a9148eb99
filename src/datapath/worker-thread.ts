/** The entry of a worker's thread, which is driven by messages from worker-pool.ts. */
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import type { WorkerEvents } from './worker-context.js';
import { type AnyCall, type FromThread, LiveWorker, type ToThread, type WorkerSetup } from './worker-pool.js';

const port = parentPort as MessagePort;
const forward =
  (event: keyof WorkerEvents) =>
  (...args: unknown[]): void =>
    port.postMessage({ event, args } satisfies FromThread);

const worker = new LiveWorker(workerData as WorkerSetup, {
  log: forward('log'),
  portChanged: forward('portChanged'),
  peerMoved: forward('peerMoved'),
  roamingMessage: forward('roamingMessage'),
  routeSuspect: forward('routeSuspect'),
  probeAnswered: forward('probeAnswered'),
  linkChanged: forward('linkChanged'),
  quotaReached: forward('quotaReached'),
  failed: forward('failed'),
});

port.on('message', ({ method, args }: ToThread) => {
  const result: unknown = (worker[method] as AnyCall)(...args);
  port.postMessage({ result } satisfies FromThread);
  if (method === 'stop') port.close();
});
