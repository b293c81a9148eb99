/** Watches a running gateway: its problems, totals and samples, and the server that shows them. */
import type { Socket } from 'node:net';
import { hostname } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { Bookkeeper } from '../billing/bookkeeper.js';
import { Store } from '../billing/store.js';
import { type UsageQuery, type UsageReport, monthsFor, usageReport } from '../billing/usage-report.js';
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
import { requireAddon } from '../native/addon.js';
import { type Steps, inSlices } from '../slices.js';
import { mergePeers, mergeReports } from '../stats/counters.js';
import type { PeerCounters } from '../stats/peer-counters.js';
import { VERSION } from '../version.js';
import { formatAddress } from '../wire/address.js';
import { tightenFiles } from './durable.js';
import { logIsOnTerminal } from './log.js';
import { describePeer } from './peer-facts.js';
import { Rounds } from './rounds.js';
import { placeOf } from './state-folder.js';
import { keepToken } from './token-file.js';
import { TotalsClaim } from './totals-claim.js';

const MIN_CLOCK_JUMP_MS = 200;
/** How long the start waits for a disk that does not answer. */
const DISK_WAIT_MS = 500;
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
  books: Bookkeeper | undefined;
  /** What is added to a time of the steady clock to give the wall clock's; it follows when that is set. */
  private clockOffset: number;
  private readonly startedAt: number;
  private readonly log: Log;
  private readonly rounds: Rounds;
  private readonly samples = new Samples(Date.now());
  private readonly problems: Problems;
  private readonly digest: Digest;
  private monitor: Monitor | undefined;
  /** The `state_dir` in use. */
  private state: { readonly path: string; readonly claim: TotalsClaim } | undefined;
  private ticking: Promise<void> | undefined;

  constructor(private readonly gateway: Monitored) {
    this.log = gateway.workers.first.events.log;
    this.rounds = new Rounds(gateway.workers.first);
    this.startedAt = this.now;
    this.clockOffset = Date.now() - this.now;
    this.problems = new Problems(this.log);
    this.digest = new Digest(this.log);
  }

  /** Returns the dashboard's address for the log, if there is one. Only a terminal is given the token. */
  async start(): Promise<string | undefined> {
    const { config } = this.gateway.workers.first;
    await inSlices(this.rounds.visit(this.books));
    await this.listProblems();
    this.monitor =
      config.metrics &&
      (await Monitor.start(config.metrics, {
        snapshot: () => this.snapshot(),
        checkHealth: () => this.gateway.unhealthy(),
        names: () => this.gateway.workers.first.config.metricsNames,
        userOf,
        log: this.log,
      }));
    const stored = Promise.all([this.followToken(), this.books?.settle()]);
    await Promise.race([stored, sleep(DISK_WAIT_MS, undefined, { ref: false })]);
    return logIsOnTerminal() ? this.monitor?.link : this.monitor?.url;
  }

  /** Comes before the workers stop, since the totals need their last counts. */
  async stop(): Promise<void> {
    this.monitor?.stop();
    await this.ticking;
    if (this.state === undefined) return;
    this.books?.update(await this.collect());
    await this.books?.useStore(undefined);
    this.state.claim.release();
    this.state = undefined;
  }

  /** To be called before the workers get new settings. */
  async openBooks(config: Config): Promise<void> {
    const { books, state } = this;
    const path = config.stateDir;
    if (books && path === state?.path) return state?.claim.list(config);
    this.state = path === undefined ? undefined : { path, claim: await TotalsClaim.make(path, config) };
    this.state?.claim.list(config);
    const place = this.state && placeOf(this.state.path, this.state.claim.name);
    for (const folder of [place?.folder, place?.memory]) if (folder) await tightenFiles(folder.pathOf());
    const store = place && new Store(place, Date.now(), (message) => this.log('warn', {}, message));
    if (books) await books.useStore(store);
    else this.books = new Bookkeeper(this.gateway.workers.first, store, () => Date.now());
    state?.claim.release();
    void this.followToken();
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
    const { rounds, books } = this;
    this.followClock();
    const bytes = await inSlices(rounds.visit(books, await this.collect()));
    this.samples.add(Date.now(), bytes);
    this.digest.tick(bytes);
    await this.listProblems();
  }

  /** Books the bytes by host and service. With several workers, it returns the sums of their counters. */
  private async collect(): Promise<ReadonlyMap<string, PeerCounters> | undefined> {
    const { workers } = this.gateway;
    const usage = await workers.all('takeUsage');
    this.books?.addUsage(usage.flat());
    return usage.length > 1 ? mergePeers(await workers.all('report')) : undefined;
  }

  private async listProblems(): Promise<void> {
    const ofPeers = await inSlices(this.rounds.findings(this.books));
    this.problems.update(inOrderOfUrgency(this.gateway.findings().concat(ofPeers)), Date.now());
  }

  /** The totals are in the same folder, and say if it cannot be written. */
  private async followToken(): Promise<void> {
    const { monitor, state } = this;
    if (monitor === undefined) return;
    const { name } = this.gateway.workers.first.config.interface;
    const token = state && (await keepToken(state.path, name).catch(() => undefined));
    if (state === this.state) monitor.access.storedToken = token;
  }

  private async snapshot(): Promise<Snapshot> {
    const { workers, offloads } = this.gateway;
    const report = mergeReports(await workers.all('report'));
    const { config, peers, io } = workers.first;
    const books = this.books as Bookkeeper;
    const [totals, today] = [books.store?.totals, books.calendar.day];
    this.followClock();
    const { clockOffset } = this;
    function* describe(some: readonly Peer[]): Generator<PeerFacts> {
      for (const peer of some) yield describePeer(peer, books.quotas, io.readClock(), clockOffset);
    }
    function* usage(query: UsageQuery): Steps<UsageReport | undefined> {
      if (books.store === undefined) return undefined;
      const months = yield* books.store.totalsOf(monthsFor(query, today), today);
      const linked = peers.all.filter(({ links }) => links.failover);
      return yield* usageReport(months, resetDaysOf(config), query, today, describe(linked));
    }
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
      clockOffset,
      lost_log_lines: this.gateway.lostLogLines(),
      totals,
      today,
      samplesSince: (time) => this.samples.since(time),
      peers: () => describe(peers.all),
      usage,
      report,
    };
  }
}
