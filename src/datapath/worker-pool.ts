/** All of a gateway's lanes. The first runs on the main thread, and any others in workers. */
import { Worker } from 'node:worker_threads';
import type { Config } from '../config/config.js';
import type { Tun } from '../io/tun.js';
import type { LaneEvents } from './worker-context.js';
import { ARENA_BYTES, PacketWorker, type LaneSetup } from './worker.js';

type Method = 'configure' | 'follow' | 'report' | 'stop';
export type AnyCall = (...args: unknown[]) => unknown;
export type ToWorker = { method: Method; args: unknown[] };
export type FromWorker = { event: keyof LaneEvents; args: unknown[] } | { result: unknown };

class RemoteLane {
  private readonly worker: Worker;
  /** A worker answers in the order that it was asked. */
  private readonly waiting: ((result: unknown) => void)[] = [];
  private exited = false;

  constructor(setup: LaneSetup, events: LaneEvents) {
    this.worker = new Worker(new URL('./worker-thread.js', import.meta.url), { workerData: setup });
    this.worker.on('message', (message: FromWorker) => {
      if ('event' in message) (events[message.event] as AnyCall)(...message.args);
      else this.waiting.shift()?.(message.result);
    });
    this.worker.on('error', (error) => events.failed(`a worker failed: ${error.message}`));
    this.worker.on('exit', () => {
      this.exited = true;
      for (const resolve of this.waiting.splice(0)) resolve(undefined);
    });
  }

  /** Gives undefined if the worker is gone. */
  call(message: ToWorker): Promise<unknown> {
    if (this.exited) return Promise.resolve();
    this.worker.postMessage(message);
    return new Promise((resolve) => this.waiting.push(resolve));
  }
}

export class WorkerPool {
  readonly first: PacketWorker;
  private readonly others: RemoteLane[];

  constructor(tun: Tun, config: Config, events: LaneEvents) {
    const shared = config.workers > 1 ? new SharedArrayBuffer(ARENA_BYTES) : undefined;
    this.first = new PacketWorker({ index: 0, tun, config, shared }, events);
    this.others = tun.queues
      .slice(1)
      .map((_, i) => new RemoteLane({ index: i + 1, tun, config, shared }, events));
  }

  /** Calls a method on every lane. */
  async all<Name extends Method>(
    method: Name,
    ...args: Parameters<PacketWorker[Name]>
  ): Promise<ReturnType<PacketWorker[Name]>[]> {
    const own: unknown = (this.first[method] as AnyCall)(...args);
    const results = await Promise.all(this.others.map((lane) => lane.call({ method, args })));
    return [own, ...results].filter((result) => result !== undefined) as ReturnType<PacketWorker[Name]>[];
  }
}
