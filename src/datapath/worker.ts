/**
 * One thread's share of the traffic. Each time a descriptor is ready the worker handles one batch, sends the
 * result at once, and returns to the event loop; so the two directions take turns, and only a packet that a
 * peer's settings keep back waits for a timer. All its I/O, and its clock, are those of its `WorkerIo`.
 */
import { Compressor } from '../channel/compressor.js';
import { Decompressor } from '../channel/decompressor.js';
import { CoderPool } from '../codec/index.js';
import { haveSameSettings } from '../config/changes.js';
import type { Config } from '../config/config.js';
import { messageOf } from '../errors.js';
import { LogLimiter } from '../health/log-limiter.js';
import type { IoEvents, WorkerIo } from '../io/worker-io.js';
import type { Route, Routes } from '../path/path.js';
import { Bottlenecks } from '../path/bottleneck.js';
import { PacketStore } from '../queue/store.js';
import { Uplink } from '../queue/uplink.js';
import { ReplyLimiter } from '../session/encrypted/reply-limiter.js';
import { Counters, type Report } from '../stats/counters.js';
import { BREAKDOWNS, type PeerUsageRow, UsageCounter } from '../stats/usage.js';
import { Verdict } from '../stats/verdict.js';
import { TokenBucket } from '../token-bucket.js';
import { LoopDetector } from '../transport/loop-detector.js';
import { emitProhibited, emitTooBig, mayAnswer } from '../wire/icmp.js';
import { MINIMUM_MTU } from '../wire/ipv6.js';
import { Packet } from '../wire/packet.js';
import { BatchSender } from './batch-sender.js';
import { chooseHosts } from './choices.js';
import { Coordinator } from './coordinator.js';
import { DropRecorder } from './drop-recorder.js';
import { InboundRouter } from './inbound-router.js';
import { LevelController } from './level-controller.js';
import type { HostNetwork } from './link/host-network.js';
import { Names } from './link/names.js';
import { Refusals } from './link/refusals.js';
import { LocalHosts } from './local-hosts.js';
import { OutboundRouter } from './outbound-router.js';
import { Peer } from './peer/peer.js';
import { PeerTable } from './peer-table.js';
import { TimerQueue } from './timer-queue.js';
import { UnprovenDatagrams } from './unproven-datagrams.js';
import type { FirstWorker, WorkerContext, WorkerEvents } from './worker-context.js';

const WARNING_PERIOD_MS = 30_000;

export class PacketWorker implements WorkerContext, IoEvents {
  /** It starts with no number. V8 then keeps it boxed, and need not box it anew for each call that it is passed to. */
  now: number;
  readonly counters = new Counters();
  readonly warnings = new LogLimiter(WARNING_PERIOD_MS);
  readonly replies = new ReplyLimiter();
  readonly timers = new TimerQueue();
  readonly compressor = new Compressor();
  readonly decompressor = new Decompressor();
  readonly levels = new LevelController(() => this.sender.linkBacklog());
  readonly store = new PacketStore();
  uplink: Uplink | undefined = undefined;
  readonly bottlenecks = new Bottlenecks();
  readonly loops = new LoopDetector();
  readonly localHosts = new LocalHosts();
  readonly refusals = new Refusals();
  readonly coordinator: Coordinator = new Coordinator(this);
  readonly isFirst: boolean;
  readonly first: FirstWorker;
  readonly host: WorkerContext['host'];
  probesMtu = true;
  calendar: WorkerContext['calendar'] = undefined;
  readonly drops: DropRecorder;
  readonly sender: BatchSender;
  readonly unproven = new UnprovenDatagrams(this);
  peers = new PeerTable([]);
  inbound = new InboundRouter(this, this.peers);
  private readonly outbound = new OutboundRouter(this);

  private readonly routeChecks = new TokenBucket(50, 1);
  private readonly icmpErrors = new TokenBucket(100, 20);
  private readonly usageRows: PeerUsageRow[] = [];
  private coders: CoderPool | undefined;
  private stopped = false;
  private readonly icmp = new Packet();
  private readonly icmpBytes = new Uint8Array(MINIMUM_MTU);

  /** It has no peers until `configure` is called. It is the first worker, unless it is given a `first` to report to. */
  constructor(
    readonly io: WorkerIo,
    public config: Config,
    readonly events: WorkerEvents,
    { first, network }: { first?: FirstWorker; network?: HostNetwork },
  ) {
    this.now = 0;
    this.isFirst = first === undefined;
    this.first = first ?? this.coordinator;
    this.host = network && {
      network,
      names: new Names(network, io, (name) => this.coordinator.followName(name)),
    };
    this.drops = new DropRecorder(this.counters, events.log, this);
    this.sender = new BatchSender(io, this.counters, this.drops, (remote) => this.suspectRoute(remote));
    io.start(this);
  }

  /** Takes effect between two batches, so no packet is lost. A peer carries over by its name, and is left alone if nothing concerns it. */
  configure(config: Config, routes?: Routes, coders = this.codersFor(config)): void {
    const isForAll = !haveSameSettings(config, this.config);
    this.coders = coders;
    const counters = this.counters.keep(config.peers.map(({ name }) => name));
    const peers = config.peers.map(
      (peer, i) => this.peers.named(peer.name) ?? new Peer(this, peer, counters[i]),
    );
    const staying = new Set(peers);
    const isChanged = (peer: Peer, i: number): boolean =>
      peer.config !== config.peers[i] || !this.peers.has(peer);
    this.collectUsage(); // its rows name peers by their places, which may change
    this.run(() => {
      for (const peer of this.peers.all) if (!staying.has(peer)) peer.close();
      this.config = config;
      this.setRate(config.interface.rate);
      for (const [i, peer] of peers.entries())
        if (isForAll || isChanged(peer, i))
          peer.configure(config.peers[i], coders, routes?.get(peer.config.name));
      peers.forEach((peer, i) => (peer.usage = { peer: i, hosts: chooseHosts(config, peer.config) }));
      this.usePeers(peers);
    });
    this.host?.names.keepOnly(
      new Set(peers.flatMap(({ links }) => links.all.map(({ finder }) => finder?.name))),
    );
    this.counters.usage =
      config.stateDir === undefined ? undefined : (this.counters.usage ?? new UsageCounter());
  }

  get routes(): Routes {
    return new Map(this.peers.all.map(({ config, path }) => [config.name, path.route]));
  }

  /** Takes a route that the first worker has found. */
  follow(name: string, route: Route | undefined): void {
    this.run(() => {
      this.peers.named(name)?.link.setRoute(route);
      if (route) this.inbound.release(route);
    });
  }

  /** Takes the first worker's verdict on whether a peer's link is dead. */
  followOutage(name: string, isDead: boolean): void {
    const peer = this.peers.named(name);
    if (peer === undefined) return;
    peer.path.liveness.outage.isDead = isDead;
    this.run(() => this.timers.update(peer));
  }

  /** Takes the answer to a probe of the MTU that another worker has received. */
  probeAnswered(name: string, size: number): void {
    const peer = this.peers.named(name);
    this.run(() => {
      peer?.link.prober?.discovery.probeAnswered(size, this.now);
      if (peer) this.timers.update(peer);
    });
  }

  report(): Report {
    return this.counters.report();
  }

  /** Returns the peers that have sent, received or been ticked since the last call. Each of those updates its timer. */
  takeActivePeers(): Peer[] {
    return [...this.timers.takeUpdated()].filter((timer) => timer instanceof Peer);
  }

  /** Returns each peer's bytes by host and by service since the last call. */
  takeUsage(): PeerUsageRow[] {
    this.collectUsage();
    return this.usageRows.splice(0);
  }

  stop(): void {
    this.io.stop();
    this.run(() => {
      if (this.isFirst) this.inbound.stop();
      for (const peer of this.peers.all) peer.close();
    });
    this.stopped = true;
  }

  run(job: () => void): void {
    if (this.stopped) return;
    this.begin();
    job();
    this.flush();
  }

  reportMtu(offender: Packet, mtu: number): void {
    if (offender.length <= mtu || !mayAnswer(offender) || !this.icmpErrors.take(this.now)) return;
    this.icmp.parse(this.icmpBytes, 0, emitTooBig(offender, mtu, this.icmpBytes, 0));
    this.io.tun.write(this.icmp);
  }

  prohibit(offender: Packet): Packet | undefined {
    if (!mayAnswer(offender) || !this.icmpErrors.take(this.now)) return undefined;
    this.icmp.parse(this.icmpBytes, 0, emitProhibited(offender, this.icmpBytes, 0));
    return this.icmp;
  }

  // What follows is called by the I/O.

  tunReadable(): void {
    const began = this.begin();
    this.io.tun.read();
    const coding = this.io.readClock();
    this.io.tun.unpack(this.outbound);
    this.finishSending(began, coding);
  }

  timerFired(): void {
    const began = this.begin();
    this.timers.fire(began);
    this.finishSending(began, began);
  }

  socketReadable(): void {
    const began = this.begin();
    this.io.receive(this.inbound);
    this.counters.profiles.rx.codecSeconds += (this.io.readClock() - began) / 1000;
    this.finish(began);
  }

  /** The kernel has already applied any new path MTU that the error gave; we have yet to ask for it. */
  icmpError(remote: Uint8Array, tooBig: boolean): void {
    this.begin();
    if (tooBig) this.suspectRoute(remote);
    else this.first.noteRefusal(remote);
    this.io.wakeBy(this.timers.nextAt, this.now);
  }

  tunRefused(): void {
    this.drops.record(undefined, 'rx', Verdict.tun_refused);
  }

  failed(error: unknown): void {
    this.events.failed(`${this.config.interface.name}: cannot go on: ${messageOf(error)}`);
    this.stop();
  }

  private codersFor({ deflateLibrary }: Config): CoderPool {
    return this.coders && deflateLibrary === this.config.deflateLibrary
      ? this.coders
      : new CoderPool(deflateLibrary);
  }

  private collectUsage(): void {
    const taken = this.counters.usage?.take();
    for (const kind of BREAKDOWNS)
      for (const row of taken?.[kind] ?? [])
        this.usageRows.push({ ...row, kind, peer: this.config.peers[row.peer].name });
  }

  private setRate(rate: number): void {
    if (rate === 0) {
      if (this.uplink) this.timers.remove(this.uplink);
      this.uplink = undefined;
      return;
    }
    const uplink: Uplink = (this.uplink ??= new Uplink(
      { reschedule: () => this.timers.update(uplink), noteBacklog: (now) => this.levels.noteBacklog(now) },
      rate,
    ));
    uplink.change(rate, this.now);
  }

  private usePeers(peers: readonly Peer[]): void {
    this.peers = new PeerTable(peers);
    this.inbound = new InboundRouter(this, this.peers, this.config.removed);
  }

  private begin(): number {
    this.now = this.io.readClock();
    this.counters.now = this.now;
    return this.now;
  }

  private finishSending(began: number, coding: number): void {
    const coded = this.io.readClock();
    this.counters.profiles.tx.codecSeconds += (coded - coding) / 1000;
    this.levels.review(coded);
    this.finish(began);
  }

  private finish(began: number): void {
    this.flush();
    this.levels.noteBusy(this.io.readClock() - began);
  }

  private flush(): void {
    this.sender.flush();
    this.io.tun.flush();
    this.io.wakeBy(this.timers.nextAt, this.now);
  }

  private suspectRoute(remote: Uint8Array): void {
    if (this.routeChecks.take(this.now)) this.first.suspectRoute(remote);
  }
}
