/** A running gateway: start, reload, stop. */
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { type Config, linksOf } from '../config/config.js';
import { keepUnchanged } from '../config/changes.js';
import { needsOneWorker } from '../config/rules.js';
import type { WorkerEvents } from '../datapath/worker-context.js';
import { WorkerPool } from '../datapath/worker-pool.js';
import { InputError, messageOf } from '../errors.js';
import { HOST_PROBLEMS } from '../health/host.js';
import { LogLimiter } from '../health/log-limiter.js';
import { KernelNetwork } from '../host/host-network.js';
import { block } from '../host/kill-switch.js';
import { HostReconciler } from '../host/reconciler.js';
import { type Survey, surveyHost } from '../host/survey.js';
import { type Tun, closeTun, openTun } from '../io/tun.js';
import { requireAddon } from '../native/addon.js';
import { inSlices } from '../slices.js';
import { EndpointsFile } from './endpoints-file.js';
import type { Logger } from './log.js';
import { Monitoring } from './monitoring.js';
import { SocketSet } from './socket-set.js';
import { checkTimeZone } from './time-zone.js';

const TICK_MS = 1000;
/** Rerouting looks at every peer, so the changes that come within this long share one. */
const REROUTE_DELAY_MS = 50;
/** How long a start or a reload waits for names. Later answers are taken as they come. */
const NAME_WAIT_MS = 3000;

export class Gateway {
  /** Settles with a message if the gateway cannot go on. */
  readonly failure: Promise<string>;
  /** Settles if someone runs `ipcomp down`. */
  readonly takenDown: Promise<void>;
  private readonly network: KernelNetwork;
  private readonly reconciler: HostReconciler;
  private readonly workers: WorkerPool;
  private readonly sockets: SocketSet;
  private readonly endpointsFile: EndpointsFile;
  /** Why the last reload failed, if it did. It is listed as a problem. */
  reloadError: string | undefined;
  private readonly monitoring: Monitoring;
  private timer: NodeJS.Timeout | undefined;
  /** Changes to the kernel's routing run one at a time. */
  private pending: Promise<unknown> = Promise.resolve();
  private inspection: Promise<void> | undefined;
  private readonly errors = new LogLimiter();
  private rerouting: { timer: NodeJS.Timeout; moved: boolean } | undefined;
  private stopped = false;

  static async start(config: Config, log: Logger): Promise<Gateway> {
    const { name, offloads } = config.interface;
    const host = await surveyHost(name, config);
    // A start that fails leaves a kill switch only where it found one, and then one that suits the host as it is now.
    const wasBlocked = host.own.routes.some(({ type }) => type === 'unreachable');
    let gateway: Gateway | undefined;
    try {
      const opened = (gateway = new Gateway(config, openTun(name, config.workers, offloads), log, host));
      await opened.serially(() => opened.bringUp());
      return opened;
    } catch (error) {
      if (gateway) await gateway.stop({ lift: !wasBlocked });
      else if (wasBlocked) await block(config).catch(() => {}); // the first error says why
      throw error;
    }
  }

  private constructor(
    private config: Config,
    private readonly tun: Tun,
    private readonly log: Logger,
    host: Survey,
  ) {
    let failed!: (message: string) => void;
    this.failure = new Promise((resolve) => (failed = resolve));
    let takenDown!: () => void;
    this.takenDown = new Promise((resolve) => (takenDown = resolve));
    this.network = new KernelNetwork(config, {
      likelyNameServers: () => this.reconciler.likelyNameServers,
      portFor: (...request) => this.sockets.portFor(...request),
      closePort: (owner) => this.sockets.closePort(owner),
    });
    const events: WorkerEvents = {
      log: (level, fields, message) => log[level](fields, message),
      routeChanged: (peer, route, movesHost) => {
        void this.workers.rest('follow', peer, route);
        this.reroute(movesHost);
      },
      outageChanged: (peer, isDead) => void this.workers.rest('followOutage', peer, isDead),
      // These two are deferred, since the worker is in the middle of a batch.
      probeAnswered: (peer, size) =>
        queueMicrotask(() => config.workers > 1 && void this.workers.all('probeAnswered', peer, size)),
      quotaNews: (peer) => queueMicrotask(() => this.monitoring.books?.updatePeer(peer)),
      linkChanged: () => this.reroute(true),
      failed,
    };
    this.workers = new WorkerPool(tun, config, events, this.network);
    this.reconciler = new HostReconciler(this.workers.first, this.network, host, {
      announced: () => {
        this.network.devices.forget();
        if (!this.stopped) this.workers.first.coordinator.followHost();
      },
      changed: () => void this.inspect(),
      planOutdated: () => void this.inBackground(() => this.reconciler.follow()),
      takenDown,
    });
    this.sockets = new SocketSet(this.workers, this.network.devices);
    this.endpointsFile = new EndpointsFile(this.workers.first);
    const ofTimeZone = checkTimeZone(Date.now());
    this.monitoring = new Monitoring({
      workers: this.workers,
      offloads: tun.offloads,
      mtu: () => this.reconciler.mtu,
      findings: () => [
        ...(this.reloadError ? [HOST_PROBLEMS.reloadFailed(this.reloadError)] : []),
        ...this.reconciler.findings(),
        ...ofTimeZone,
      ],
      unhealthy: () => this.unhealthy(),
      lostLogLines: () => log.destination.lostLines,
    });
  }

  private async bringUp(): Promise<void> {
    const { interface: device } = this.config;
    if (device.offloads && !this.tun.offloads)
      this.log.info('the kernel refuses TUN offloads; running without');
    this.reconciler.prepare();
    await this.apply(this.config, true);
    const dashboard = await this.monitoring.start();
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
      if (workers > 1 && wanted.interface.rate > 0)
        throw new InputError('interface.rate needs a restart with "workers: 1"');
      if (workers > 1 && wanted.peers.some((peer) => needsOneWorker(peer).length > 0))
        throw new InputError(
          'a peer with PPP, a rate, history, encrypt or a quota needs a restart with "workers: 1"',
        );
      const device = { ...wanted.interface, name, listenPort, offloads };
      const config = await inSlices(keepUnchanged(old, { ...wanted, metrics, workers, interface: device }));
      try {
        // With nothing to change or to put right, a reload only looks the names up again.
        if (config === old && this.reconciler.isInOrder) await this.lookUpNames(config);
        else await this.apply(config);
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

  /** The kill switch stays in place, unless `lift`. */
  async stop({ lift }: { lift: boolean }): Promise<void> {
    await this.serially(async () => {
      this.stopped = true;
      clearInterval(this.timer);
      await this.monitoring.stop();
      if (this.timer) await this.endpointsFile.close(); // a start that failed has learnt nothing
      clearTimeout(this.rerouting?.timer);
      await this.workers.all('stop');
      if (await this.reconciler.close(lift))
        this.log.info('the kill switch stays in place; "ipcomp down" lifts it');
      this.network.direct.close();
      this.sockets.close();
      closeTun(this.tun);
    });
  }

  private async apply(config: Config, atStart = false): Promise<void> {
    await this.sockets.open(config);
    await this.monitoring.openBooks(config);
    if (config.peers.some(({ encrypt }) => encrypt)) requireAddon().disableCoreDumps();
    this.network.config = config;
    await this.lookUpNames(config);
    this.config = config;
    this.log.level = config.logLevel;
    const configured = this.workers.configure(config);
    if (atStart) this.endpointsFile.restore();
    this.endpointsFile.noteChange();
    this.monitoring.books?.takeSettings(); // before any packet can cross
    await configured;
    await this.reconciler.establish();
    await this.sockets.listen();
  }

  private async lookUpNames({ peers }: Config): Promise<void> {
    const links = peers.filter(({ endpoint }) => endpoint).flatMap(linksOf);
    const lookUps = this.workers.first.host?.names.prepare(links);
    await Promise.race([lookUps, sleep(NAME_WAIT_MS, undefined, { ref: false })]);
  }

  private tick(): void {
    this.workers.first.coordinator.refreshRoutes();
    this.reconciler.tick();
    this.endpointsFile.tick(performance.now());
    this.monitoring.tick();
    void this.inspect();
  }

  /** Settles once the host's latest changes have been dealt with. */
  private async inspect(): Promise<void> {
    if (this.inspection === undefined && !this.stopped && this.reconciler.needsInspection)
      this.inspection = this.inBackground(() => this.reconciler.inspect()).then(
        () => (this.inspection = undefined),
      );
    await this.inspection;
  }

  /** Why this end can carry no packets, if it cannot. A peer that does not answer is no such reason. */
  private async unhealthy(): Promise<string | undefined> {
    await this.inspect();
    const { outage } = this.reconciler;
    if (outage) return `${outage.cause}; ${outage.remedy}`;
    const { all } = this.workers.first.peers;
    const isBlocked = all.every(({ links }) => links.all.every(({ obstacle }) => obstacle));
    return isBlocked ? all.at(0)?.links.all[0].obstacle : undefined;
  }

  /** `moved` says whether an address or our port changed, and not only an MTU or the peer's port. */
  private reroute(moved: boolean): void {
    this.endpointsFile.noteChange();
    const follow = async (): Promise<void> => {
      const needed = this.rerouting?.moved || this.reconciler.mtuIsStale;
      this.rerouting = undefined;
      if (needed) await this.reconciler.follow();
    };
    this.rerouting ??= { timer: setTimeout(() => void this.inBackground(follow), REROUTE_DELAY_MS), moved };
    this.rerouting.moved ||= moved;
  }

  /** A failure that repeats is logged once. */
  private async inBackground(job: () => Promise<void> | void): Promise<void> {
    try {
      await this.serially(async () => this.stopped || job());
      this.errors.clear('routing');
    } catch (error) {
      if (this.errors.allows('routing', 0, messageOf(error))) this.log.error(messageOf(error));
    }
  }

  private serially<Result>(job: () => Promise<Result>): Promise<Result> {
    const result = this.pending.then(job);
    this.pending = result.catch(() => {});
    return result;
  }
}
