/** A running gateway: start, reload, stop. */
import { isDeepStrictEqual } from 'node:util';
import { type Config, usesUdp } from '../config/config.js';
import { InputError, messageOf } from '../errors.js';
import { markOf } from '../host/routing-plan.js';
import { type SocketGroup, closeSockets, openSockets } from '../io/sockets.js';
import { type Tun, closeTun, openTun } from '../io/tun.js';
import { WorkerPool } from '../datapath/worker-pool.js';
import { HostReconciler } from '../host/reconciler.js';
import type { Logger } from './log.js';
import { Monitoring } from './monitoring.js';
import { PathResolver } from '../host/path-resolver.js';
import { RoamingService } from './roaming-service.js';

const TICK_MS = 1000;

export class Gateway {
  /** Settles with a message if the gateway cannot go on. */
  readonly failure: Promise<string>;
  private readonly reconciler: HostReconciler;
  private readonly resolver: PathResolver;
  private readonly lanes: WorkerPool;
  private readonly groups: SocketGroup[] = [];
  private readonly roamer: RoamingService;
  private readonly observer: Monitoring;
  private timer: NodeJS.Timeout | undefined;
  /** Changes to the kernel's routing run one at a time. */
  private pending: Promise<unknown> = Promise.resolve();
  private rerouteQueued = false;
  private inspection: Promise<void> | undefined;
  private lastError: string | undefined;
  private stopped = false;

  static async start(config: Config, log: Logger): Promise<Gateway> {
    const tun = openTun(config.interface.name, config.workers, config.interface.offloads);
    const gateway = new Gateway(config, tun, log);
    try {
      await gateway.serially(() => gateway.bringUp());
      return gateway;
    } catch (error) {
      await gateway.stop();
      throw error;
    }
  }

  private constructor(
    private config: Config,
    private readonly tun: Tun,
    private readonly log: Logger,
  ) {
    let failed!: (message: string) => void;
    this.failure = new Promise((resolve) => (failed = resolve));
    this.resolver = new PathResolver(markOf(config.interface.name), log, (paths, moved) => {
      void this.lanes.all('follow', paths);
      this.reroute(moved);
    });
    this.lanes = new WorkerPool(tun, config, {
      log: (level, fields, message) => log[level](fields, message),
      // Deferred, since a lane must not be reconfigured in the middle of a batch.
      roamed: (peer, port) => queueMicrotask(() => this.resolver.roamed(peer, port)),
      pathSuspect: (remote) => queueMicrotask(() => this.resolver.suspect(remote)),
      linkChanged: () => this.reroute(true),
      knocked: (message, from) => this.roamer.take(message, from),
      failed,
    });
    this.reconciler = new HostReconciler(this.lanes.first, this.resolver, log);
    this.roamer = new RoamingService(this.lanes, this.resolver, log, (moved) => this.reroute(moved));
    this.observer = new Monitoring({
      lanes: this.lanes,
      offloads: tun.offloads,
      mtu: () => this.reconciler.mtu,
      findings: () => [...this.reconciler.findings(), ...this.roamer.problems()],
      unfit: () => this.unfit(),
      lostLogLines: () => log.destination.lostLines,
    });
  }

  private async bringUp(): Promise<void> {
    const { interface: device } = this.config;
    if (device.offloads && !this.tun.offloads)
      this.log.info('the kernel refuses TUN offloads; running without');
    await this.reconciler.prepare();
    await this.apply(this.config);
    const dashboard = await this.observer.start();
    this.timer = setInterval(() => this.tick(), TICK_MS);
    const fields = {
      interface: device.name,
      mtu: this.reconciler.mtu,
      peers: this.config.peers.length,
      dashboard,
    };
    this.log.info(fields, 'the gateway is up');
  }

  /** Returns the keys whose change awaits a restart. If it throws, the old settings are in force. */
  reload(wanted: Config): Promise<string[]> {
    return this.serially(async () => {
      if (this.stopped) throw new Error('the gateway is stopping');
      const old = this.config;
      const { name, listenPort, offloads } = old.interface;
      const { metrics, workers } = old;
      if (workers > 1 && wanted.peers.some(({ ppp, rate, history }) => ppp || rate > 0 || history !== 'off'))
        throw new InputError('a peer with PPP, a rate or history needs a restart with "workers: 1"');
      try {
        await this.apply({
          ...wanted,
          metrics,
          workers,
          interface: { ...wanted.interface, name, listenPort, offloads },
        });
      } catch (error) {
        await this.apply(old);
        throw error;
      }
      const fixed = {
        'interface.name': [name, wanted.interface.name],
        'interface.listen_port': [listenPort, wanted.interface.listenPort],
        'interface.offloads': [offloads, wanted.interface.offloads],
        'metrics.listen': [metrics, wanted.metrics],
        workers: [workers, wanted.workers],
      };
      return Object.entries(fixed).flatMap(([key, [before, after]]) =>
        isDeepStrictEqual(before, after) ? [] : [key],
      );
    });
  }

  async stop(): Promise<void> {
    await this.serially(async () => {
      this.stopped = true;
      clearInterval(this.timer);
      await this.observer.stop();
      this.roamer.stop();
      await this.lanes.all('stop');
      await this.reconciler.close();
      this.groups.forEach(closeSockets);
      closeTun(this.tun);
    });
  }

  private async apply(config: Config): Promise<void> {
    const { name, listenPort } = config.interface;
    const needs = {
      raw: config.peers.some(({ carrier }) => carrier === 'ip'),
      udp: config.peers.some(usesUdp),
    };
    for (const kind of ['raw', 'udp'] as const) {
      const open = this.groups.some((group) => group.kind === kind);
      if (needs[kind] && !open) this.groups.push(...openSockets(kind, listenPort, markOf(name)));
    }
    await this.resolver.configure(config);
    this.config = config;
    this.log.level = config.logLevel;
    await this.lanes.all('configure', config, this.groups, this.resolver.paths);
    await this.reconciler.establish();
    this.roamer.tick();
  }

  private tick(): void {
    this.resolver.tick();
    this.roamer.tick();
    this.reconciler.filter();
    void this.inspect();
  }

  /** Settles once the host's latest changes have been dealt with. */
  private async inspect(): Promise<void> {
    if (this.inspection === undefined && !this.stopped && this.reconciler.disturbed)
      this.inspection = this.inBackground(() => this.reconciler.inspect()).then(
        () => (this.inspection = undefined),
      );
    await this.inspection;
  }

  /** Why this end can carry no packets, if it cannot. A peer that does not answer is no such reason. */
  private async unfit(): Promise<string | undefined> {
    await this.inspect();
    const { outage } = this.reconciler;
    if (outage) return `${outage.cause}; ${outage.remedy}`;
    const obstacles = this.config.peers.map(({ name }) => this.resolver.obstacle(name));
    return obstacles.every(Boolean) ? obstacles[0] : undefined;
  }

  private reroute(moved: boolean): void {
    if (this.rerouteQueued || !(moved || this.reconciler.mtuMoved)) return;
    this.rerouteQueued = true;
    void this.inBackground(() => {
      this.rerouteQueued = false;
      return this.reconciler.follow();
    });
  }

  /** A failure that repeats is logged once. */
  private async inBackground(job: () => Promise<void>): Promise<void> {
    try {
      await this.serially(async () => this.stopped || job());
      this.lastError = undefined;
    } catch (error) {
      if (messageOf(error) !== this.lastError) this.log.error((this.lastError = messageOf(error)));
    }
  }

  private serially<Result>(job: () => Promise<Result>): Promise<Result> {
    const result = this.pending.then(job);
    this.pending = result.catch(() => {});
    return result;
  }
}
