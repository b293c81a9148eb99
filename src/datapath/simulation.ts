/** Whole workers on a simulated clock, with the network between them in memory. `analyze`, the demo and tests use it. */
import type { CoderPool } from '../codec/index.js';
import type { Config } from '../config/config.js';
import type { Log } from '../health/log-limiter.js';
import { MemoryIo, type MemoryWorld } from '../io/memory.js';
import type { Routes } from '../path/path.js';
import type { HostNetwork } from './link/host-network.js';
import { PacketWorker } from './worker.js';

/** Past this, the earliest event happens at once: a capture whose clock stands still must not fill the memory. */
const MAX_EVENTS = 16384;

export type SimulatedWorker = PacketWorker & { readonly io: MemoryIo };

interface Surroundings {
  readonly routes?: Routes;
  readonly network?: HostNetwork;
  readonly log?: Log;
}

const ignore = (): void => {};

export class Simulation {
  now = 0;
  readonly workers: SimulatedWorker[] = [];
  /** In order of time. */
  private readonly events: { at: number; job: () => void }[] = [];

  constructor(
    private readonly coders: CoderPool,
    private readonly probesMtu = true,
  ) {}

  /** Starts a worker, in place of any that had this index, as after a kill. It is told its routes, or given a network to ask. */
  start(
    index: number,
    config: Config,
    world: MemoryWorld,
    { routes, network, log = ignore }: Surroundings,
  ): SimulatedWorker {
    const events = {
      log,
      routeChanged: ignore,
      probeAnswered: ignore,
      outageChanged: ignore,
      quotaNews: ignore,
      linkChanged: ignore,
      failed: ignore,
    };
    const worker = new PacketWorker(new MemoryIo(this, world), config, events, {
      network,
    }) as SimulatedWorker;
    this.workers[index] = worker;
    worker.probesMtu = this.probesMtu;
    worker.configure(config, routes, this.coders);
    return worker;
  }

  /** Schedules a job, such as a packet's arrival. Jobs of one time run in the order given. */
  after(delayMs: number, job: () => void): void {
    const { events } = this;
    const at = this.now + delayMs;
    let [low, high] = [0, events.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (events[middle].at > at) high = middle;
      else low = middle + 1;
    }
    events.splice(low, 0, { at, job });
  }

  /** Runs all the jobs and timers that are due by then. */
  advance(until: number): void {
    const { workers, events } = this;
    for (;;) {
      const { io } = workers.reduce((first, each) => (each.io.timerAt < first.io.timerAt ? each : first));
      const eventAt = events.length > MAX_EVENTS ? this.now : (events[0]?.at ?? Infinity);
      const next = Math.min(eventAt, io.timerAt);
      if (next > until) break;
      this.now = Math.max(this.now, next);
      if (next === eventAt) events.shift()?.job();
      else io.fireTimer();
    }
    this.now = Math.max(this.now, until);
  }
}
