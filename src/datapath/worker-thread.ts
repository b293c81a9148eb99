/** The entry of a worker thread: a lane, driven by messages from lanes.ts. */
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import type { LaneEvents } from './worker-context.js';
import { PacketWorker, type LaneSetup } from './worker.js';
import type { AnyCall, FromWorker, ToWorker } from './worker-pool.js';

const port = parentPort as MessagePort;
const forward =
  (event: keyof LaneEvents) =>
  (...args: unknown[]): void =>
    port.postMessage({ event, args } satisfies FromWorker);

const lane = new PacketWorker(workerData as LaneSetup, {
  log: forward('log'),
  roamed: forward('roamed'),
  knocked: forward('knocked'),
  pathSuspect: forward('pathSuspect'),
  linkChanged: forward('linkChanged'),
  failed: forward('failed'),
});

port.on('message', ({ method, args }: ToWorker) => {
  const result: unknown = (lane[method] as AnyCall)(...args);
  port.postMessage({ result } satisfies FromWorker);
  if (method === 'stop') port.close();
});
