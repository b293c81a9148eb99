/** Watches a running gateway: its problems, totals and samples, and the server that shows them. */
import type { Socket } from 'node:net';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { deflateLibraries } from '../codec/deflate.js';
import { type Config, resetDaysOf } from '../config/config.js';
import type { Peer } from '../datapath/peer/peer.js';
import type { WorkerPool } from '../datapath/worker-pool.js';
import { messageOf } from '../errors.js';
import { type Finding, inOrderOfUrgency } from '../health/finding.js';
import type { Log } from '../health/log-limiter.js';
import { Digest } from '../monitor/digest.js';
import { Problems } from '../monitor/problems.js';
import { Samples } from '../monitor/samples.js';
import { Monitor } from '../monitor/server.js';
import type { Snapshot } from '../monitor/snapshot.js';
import type { PeerFacts } from '../monitor/status.js';
import { usageReport } from '../monitor/usage-report.js';
import { requireAddon } from '../native/addon.js';
import { mergeReports } from '../stats/counters.js';
import { type Bytes, NO_BYTES, combine } from '../stats/peer-counters.js';
import { VERSION } from '../version.js';
import { formatAddress } from '../wire/address.js';
import { LinkGrowth } from './link-growth.js';
import { logIsOnTerminal } from './log.js';
import { describePeer } from './peer-facts.js';
import { PeerWatches } from './peer-watches.js';
import { QuotaFile } from './quota-file.js';
import { Quotas } from './quotas.js';
import { keepToken } from './token-file.js';
import { TotalsFile } from './totals-file.js';

const MIN_CLOCK_JUMP_MS = 200;
/** How long the start waits for a disk that does not answer. */
const TOKEN_WAIT_MS = 500;
const [BEST_LIBRARY] = deflateLibraries();

/** Node has no public way to a socket's descriptor. */
function userOf(socket: Socket): number {
  return requireAddon().peerUser((socket as Socket & { _handle: { fd: number } })._handle.fd) >>> 0;
}

/** What monitoring needs of the gateway. */
export interface Monitored {
  readonly workers: WorkerPool;
  readonly offloads: boolean;
  mtu(): number;
  /** What is wrong with the host. */
  findings(): readonly Finding[];
  lostLogLines(): number;
  /** Why this end cannot carry packets, if it cannot. */
  unhealthy(): Promise<string | undefined>;
}

export class Monitoring {
  /** What is added to a time of the steady clock to give the wall clock's; it follows when that is set. */
  private clockOffset: number;
  private readonly startedAt: number;
  private readonly log: Log;
  private readonly watches: PeerWatches;
  private readonly linkGrowth = new LinkGrowth();
  private readonly samples = new Samples(Date.now());
  private readonly problems: Problems;
  private readonly digest: Digest;
  private monitor: Monitor | undefined;
  private totalsFile: TotalsFile | undefined;
  private quotaFile: QuotaFile | undefined;
  private quotas: Quotas | undefined;
  private ticking: Promise<void> | undefined;

  constructor(private readonly gateway: Monitored) {
    this.log = gateway.workers.first.events.log;
    this.watches = new PeerWatches(gateway.workers.first);
    this.startedAt = this.now;
    this.clockOffset = Date.now() - this.now;
    this.problems = new Problems(this.log);
    this.digest = new Digest(this.log);
  }

  /** Returns the dashboard's address for the log, if there is one. Only a terminal is given the token. */
  async start(): Promise<string | undefined> {
    const { config } = this.gateway.workers.first;
    await this.followStateDir(config);
    this.quotas?.update(this.totalsFile?.totals);
    this.listProblems();
    this.monitor =
      config.metrics &&
      (await Monitor.start(config.metrics, {
        snapshot: () => this.snapshot(),
        checkHealth: () => this.gateway.unhealthy(),
        names: () => this.gateway.workers.first.config.metricsNames,
        userOf,
        log: this.log,
      }));
    await Promise.race([this.followToken(), sleep(TOKEN_WAIT_MS, undefined, { ref: false })]);
    return logIsOnTerminal() ? this.monitor?.link : this.monitor?.url;
  }

  /** Comes before the workers stop, since the totals need their last counts. */
  async stop(): Promise<void> {
    this.monitor?.stop();
    await this.ticking;
    if (this.totalsFile === undefined) return;
    await this.count();
    this.quotas?.update(undefined, true);
    await Promise.all([this.totalsFile.close(), this.quotaFile?.close()]);
    this.totalsFile = undefined;
  }

  /** To be called as soon as the workers have new settings, and when one of them reports on a quota. */
  updateQuotas(): void {
    const worker = this.gateway.workers.first;
    const { stateDir, interface: device } = worker.config;
    const path = stateDir && join(stateDir, `quota-${device.name}.json`);
    if (path && path !== this.quotaFile?.path) {
      this.quotaFile = new QuotaFile(path, (message) => this.log('warn', {}, message));
      this.quotas = new Quotas(worker, this.quotaFile, () => Date.now());
    }
    this.quotas?.update();
  }

  /** To be called once a second. */
  tick(): void {
    this.ticking ??= this.watch()
      .catch((error) => this.log('warn', {}, `cannot watch the peers: ${messageOf(error)}`))
      .finally(() => (this.ticking = undefined));
  }

  private get now(): number {
    return this.gateway.workers.first.io.readClock();
  }

  private followClock(): void {
    const jumpMs = Date.now() - this.now - this.clockOffset;
    if (Math.abs(jumpMs) < MIN_CLOCK_JUMP_MS) return;
    this.clockOffset += jumpMs;
    this.problems.shift(jumpMs);
    this.samples.shift(jumpMs);
  }

  private async watch(): Promise<void> {
    this.followClock();
    const bytes = await this.count();
    this.samples.add(Date.now(), bytes);
    this.digest.tick(bytes);
    this.listProblems();
    void this.totalsFile?.tick(performance.now());
    await this.followStateDir(this.gateway.workers.first.config);
  }

  /** Returns the bytes of all peers since the last call. */
  private async count(): Promise<Bytes> {
    const { workers } = this.gateway;
    const [reports, usage] = await Promise.all([workers.all('report'), workers.all('takeUsage')]);
    const report = mergeReports(reports);
    const now = Date.now();
    let total = NO_BYTES;
    const { config, peers } = workers.first;
    const ownBytes = new Map<string, number>();
    for (const [peer, growth] of this.watches.tick(report.peers)) {
      this.totalsFile?.add(now, peer, growth.bytes);
      ownBytes.set(peer, growth.ownBytes);
      total = combine(total, growth.bytes);
    }
    for (const row of this.linkGrowth.take(peers.all)) this.totalsFile?.addLink(now, row);
    this.totalsFile?.addBreakdowns(now, config, usage.flat(), ownBytes);
    this.quotas?.update(this.totalsFile?.totals);
    return total;
  }

  private listProblems(): void {
    const all = [...this.gateway.findings(), ...this.watches.findings(), ...(this.quotas?.findings() ?? [])];
    this.problems.update(inOrderOfUrgency(all), Date.now());
  }

  private async followStateDir({ stateDir, interface: { name } }: Config): Promise<void> {
    if (stateDir === this.totalsFile?.location.stateDir) return;
    await this.totalsFile?.close();
    const runtimeDir = process.env.RUNTIME_DIRECTORY?.split(':')[0];
    this.totalsFile = stateDir
      ? new TotalsFile({ stateDir, runtimeDir, device: name }, (message) => this.log('warn', {}, message))
      : undefined;
    await this.totalsFile?.open();
    void this.followToken();
  }

  /** The totals are in the same folder, and warn if it cannot be written. */
  private async followToken(): Promise<void> {
    const { monitor, totalsFile } = this;
    if (monitor === undefined) return;
    const location = totalsFile?.location;
    const token = location && (await keepToken(location.stateDir, location.device).catch(() => undefined));
    if (totalsFile === this.totalsFile) monitor.access.storedToken = token;
  }

  private async snapshot(): Promise<Snapshot> {
    const { workers, offloads } = this.gateway;
    const report = mergeReports(await workers.all('report'));
    const { config, peers, io } = workers.first;
    this.followClock();
    const describe = (peer: Peer): PeerFacts =>
      describePeer(peer, this.quotas, io.readClock(), this.clockOffset);
    const linked = (): PeerFacts[] => peers.all.filter(({ links }) => links.failover).map(describe);
    return {
      problems: this.problems.list,
      version: VERSION,
      host: hostname(),
      interface: config.interface.name,
      addresses: config.interface.addresses.map(({ address }) => formatAddress(address)),
      mtu: this.gateway.mtu(),
      workers: config.workers,
      offloads,
      deflate_library: config.deflateLibrary === 'zlib' ? 'zlib' : BEST_LIBRARY,
      started_at: new Date(this.startedAt + this.clockOffset).toISOString(),
      clockOffset: this.clockOffset,
      lost_log_lines: this.gateway.lostLogLines(),
      totals: this.totalsFile?.totals,
      samplesSince: (time) => this.samples.since(time),
      peers: () => peers.all.map(describe),
      usage: (query) =>
        this.totalsFile &&
        usageReport(this.totalsFile.totals, resetDaysOf(config), query, Date.now(), linked()),
      report,
    };
  }
}
