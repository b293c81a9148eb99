/** All of a gateway's workers. The first runs on the main thread, and any others on threads of their own. */
import { Worker } from 'node:worker_threads';
import type { Config } from '../config/config.js';
import { ARENA_BYTES, KernelIo } from '../io/kernel.js';
import type { SocketGroup, SocketUse } from '../io/sockets.js';
import type { Tun } from '../io/tun.js';
import type { HostNetwork } from './link/host-network.js';
import type { FirstWorker, WorkerEvents } from './worker-context.js';
import { PacketWorker } from './worker.js';

export interface WorkerSetup {
  readonly index: number;
  readonly tun: Tun;
  readonly config: Config;
  /** Where there are several workers: the memory of the receivers that they share. */
  readonly shared: SharedArrayBuffer | undefined;
}

/** A worker on the kernel's TUN device and sockets. Its methods are those that the pool calls on every thread. */
export class LiveWorker extends PacketWorker {
  declare readonly io: KernelIo;

  constructor(
    { index, tun, config, shared }: WorkerSetup,
    events: WorkerEvents,
    role: { first: FirstWorker } | { network: HostNetwork },
  ) {
    super(new KernelIo(tun, index, shared), config, events, role);
  }

  useSockets(groups: readonly SocketGroup[], use: SocketUse): void {
    this.io.useSockets(groups, use);
  }
}

type Method =
  'useSockets' | 'configure' | 'follow' | 'followOutage' | 'probeAnswered' | 'takeUsage' | 'report' | 'stop';
export type AnyCall = (...args: unknown[]) => unknown;
export type ToThread = { method: Method; args: unknown[] };
export type FromThread =
  { target: 'events' | 'first'; method: string; args: unknown[] } | { result: unknown };

class WorkerThread {
  private readonly thread: Worker;
  /** A thread answers in the order that it was asked. */
  private readonly waiting: ((result: unknown) => void)[] = [];
  private exited = false;

  constructor(setup: WorkerSetup, first: PacketWorker) {
    const { events, coordinator } = first;
    this.thread = new Worker(new URL('./worker-thread.js', import.meta.url), { workerData: setup });
    this.thread.on('message', (message: FromThread) => {
      if ('result' in message) return this.waiting.shift()?.(message.result);
      const target: object = message.target === 'events' ? events : coordinator;
      const call = (): unknown => (target as Record<string, AnyCall>)[message.method](...message.args);
      if (target === events) call();
      else first.run(call);
    });
    this.thread.on('error', (error) => events.failed(`a worker failed: ${error.message}`));
    this.thread.on('exit', () => {
      this.exited = true;
      for (const resolve of this.waiting.splice(0)) resolve(undefined);
    });
  }

  /** Gives undefined if the thread is gone. */
  call(message: ToThread): Promise<unknown> {
    if (this.exited) return Promise.resolve();
    this.thread.postMessage(message);
    return new Promise((resolve) => this.waiting.push(resolve));
  }
}

export class WorkerPool {
  readonly first: LiveWorker;
  private readonly others: WorkerThread[];

  constructor(tun: Tun, config: Config, events: WorkerEvents, network: HostNetwork) {
    const shared = config.workers > 1 ? new SharedArrayBuffer(ARENA_BYTES) : undefined;
    this.first = new LiveWorker({ index: 0, tun, config, shared }, events, { network });
    this.others = tun.queues
      .slice(1)
      .map((_, i) => new WorkerThread({ index: i + 1, tun, config, shared }, this.first));
  }

  /** The first worker has the new settings when this returns its promise. It finds the routes, and the others are told them. */
  async configure(config: Config): Promise<void> {
    this.first.configure(config);
    if (this.others.length > 0) await this.rest('configure', config, this.first.routes);
  }

  /** Calls a method on every worker but the first. */
  rest<Name extends Method>(method: Name, ...args: Parameters<LiveWorker[Name]>): Promise<unknown[]> {
    return Promise.all(this.others.map((thread) => thread.call({ method, args })));
  }

  /** Calls a method on every worker. On the first, it has run when this returns its promise. */
  async all<Name extends Method>(
    method: Name,
    ...args: Parameters<LiveWorker[Name]>
  ): Promise<ReturnType<LiveWorker[Name]>[]> {
    const own: unknown = (this.first[method] as AnyCall)(...args);
    const results = await this.rest(method, ...args);
    return [own, ...results].filter((result) => result !== undefined) as ReturnType<LiveWorker[Name]>[];
  }
}
