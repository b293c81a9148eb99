/** One peer's stages in one worker: it makes them, replaces them at a reload, and ticks them. */
import { isDeepStrictEqual } from 'node:util';
import type { Channel } from '../channel/channel.js';
import { PeerCodecs } from '../channel/policy.js';
import type { CoderPool } from '../codec/index.js';
import type { PeerConfig } from '../config/config.js';
import type { Log } from '../health/log-limiter.js';
import { sameAddress } from '../path/endpoint.js';
import { Path, type Route } from '../path/path.js';
import { CongestionWindow } from '../path/window.js';
import { type QueueContext, Shaper } from '../queue/shaper.js';
import type { Session } from '../session/session.js';
import type { PeerCounters } from '../stats/peer-counters.js';
import type { UsagePolicy } from '../stats/usage.js';
import { Verdict } from '../stats/verdict.js';
import type { PayloadWriter, Transport } from '../transport/transport.js';
import { MAX_PACKET_BYTES } from '../wire/ip.js';
import type { Packet } from '../wire/packet.js';
import { HandshakeBacklog } from './handshake-backlog.js';
import { MtuProber } from './mtu-prober.js';
import { QuotaGate } from './quota-gate.js';
import {
  type Choice,
  type StageContext,
  chooseChannel,
  choosePace,
  chooseSession,
  chooseTransport,
} from './stages.js';
import type { Timer } from './timer-queue.js';
import type { WorkerContext } from './worker-context.js';

export abstract class PeerStages implements Timer {
  readonly path = new Path();
  /** Undefined for a peer with no rate. */
  queue: Shaper | undefined = undefined;
  channel!: Channel;
  session!: Session;
  transport!: Transport;

  codecs!: PeerCodecs;
  writer!: PayloadWriter;
  mtu = 0;
  heapIndex = -1;
  /** Undefined where the channel cannot carry probes: in transport mode, and with PPP. */
  prober: MtuProber | undefined = undefined;
  readonly gate: QuotaGate;
  slowed = false;
  usage: UsagePolicy = { peer: 0, hosts: 'off' };
  protected readonly waiting: HandshakeBacklog;
  /** What the running transport, session and channel were chosen by. */
  private keys: Record<string, unknown> = {};

  constructor(
    protected readonly worker: WorkerContext,
    public config: PeerConfig,
    readonly counters: PeerCounters,
  ) {
    this.gate = new QuotaGate(this, worker.sender, () => worker.events.quotaReached());
    this.waiting = new HandshakeBacklog(worker.store, () =>
      this.dropOutbound(this.mtu > 0 ? Verdict.no_session : Verdict.unreachable, 1),
    );
  }

  abstract send(inner: Packet): void;

  /** Replaces only the stages whose settings have changed. The packets in the queue stay, or leave at once. */
  configure(
    this: PeerStages & StageContext & QueueContext,
    config: PeerConfig,
    coders: CoderPool,
    route: Route | undefined,
  ): void {
    const { worker, keys } = this;
    const transport = chooseTransport(worker, config);
    const session = chooseSession(config);
    const channel = chooseChannel(worker, config, this.config);
    const changed = (stage: string, { key }: Choice<unknown>): boolean =>
      !isDeepStrictEqual(key, keys[stage]);
    // Nothing that is held leaves in the clear if either the old settings or the new have `encrypt`. So a
    // channel closes under the encrypted session, whichever that is.
    const closesLate = config.encrypt && !this.config.encrypt;
    if (this.config.encrypt && !config.encrypt) this.discard();
    if (changed('channel', channel) && !closesLate) this.channel?.close?.(worker.now);
    if (changed('session', session)) this.session?.close?.();
    this.config = config;
    this.codecs = new PeerCodecs(config, coders);
    if (changed('transport', transport)) {
      this.transport?.close?.();
      this.transport = transport.create(this);
      this.path.liveness.sentAt = -Infinity; // so that its first keepalive goes at once
    }
    if (changed('session', session)) this.session = session.create(this);
    this.writer = this.session.writer;
    if (changed('channel', channel) && closesLate) this.channel.close?.(worker.now);
    if (changed('channel', channel)) this.channel = channel.create(this);
    this.keys = { transport: transport.key, session: session.key, channel: channel.key };
    this.followProbing();
    this.follow(route);
    this.setPace();
  }

  /** Slows the peer to its quota's speed, or ends that. */
  setSlowed(this: PeerStages & QueueContext, slowed: boolean): void {
    this.slowed = slowed;
    this.setPace();
  }

  follow(route: Route | undefined): void {
    this.setRoute(route);
    this.refresh();
  }

  refresh(): void {
    this.updateMtu();
    this.channel.refresh?.(this.worker.now);
    this.worker.timers.update(this);
  }

  close(): void {
    this.discard();
    this.channel.close?.(this.worker.now);
    this.session.close?.();
    this.transport.close?.();
    this.worker.timers.remove(this);
  }

  get wakeAt(): number {
    const { channel, session, transport, queue, waiting } = this;
    if (session.ready && !waiting.isEmpty) return -Infinity;
    const ofStages = Math.min(
      channel.wakeAt,
      session.wakeAt,
      transport.wakeAt,
      queue ? queue.wakeAt : Infinity,
      this.prober ? this.prober.discovery.wakeAt : Infinity,
    );
    return Math.min(ofStages, waiting.expiresAt);
  }

  tick(now: number): void {
    const { channel, session, transport, queue, waiting } = this;
    if (now >= session.wakeAt) session.tick?.(now);
    waiting.expire(now);
    if (session.ready && !waiting.isEmpty) waiting.release((inner) => this.send(inner));
    if (now >= channel.wakeAt) channel.tick?.(now);
    if (now >= transport.wakeAt) transport.tick?.(now);
    if (this.prober && now >= this.prober.discovery.wakeAt) this.prober.discovery.tick(now);
    if (queue === undefined || now < queue.wakeAt) return;
    this.worker.levels.noteBacklog(now);
    queue.tick(now);
  }

  dropOutbound(reason: Verdict, packets: number): void {
    this.worker.drops.record(this, 'tx', reason, packets);
  }

  channelChanged(): void {
    this.updateMtu();
    this.worker.events.linkChanged();
  }

  readonly log: Log = (level, fields, message) =>
    this.worker.events.log(level, { peer: this.config.name, ...fields }, message);

  /** What was learnt of the path holds only as long as its two addresses do. */
  protected setRoute(route: Route | undefined): void {
    const { path, worker } = this;
    const before = path.route;
    path.route = route;
    if (!(
      route &&
      before &&
      sameAddress(route.remote, before.remote) &&
      sameAddress(route.local, before.local)
    ))
      this.prober?.discovery.reset(worker.now);
  }

  private setPace(this: PeerStages & QueueContext): void {
    const { worker, path } = this;
    const pace = choosePace(this.config, this.slowed);
    if (pace === undefined) this.queue?.drain(worker.now);
    path.window = pace?.auto ? (path.window ?? new CongestionWindow()) : undefined;
    this.queue = pace && (this.queue ?? new Shaper(this, pace, worker.store, worker.io.random() >>> 2));
    if (pace) this.queue?.change(pace, worker.now);
    worker.timers.update(this);
  }

  private followProbing(): void {
    const { config, worker } = this;
    const answered = (size: number): void => worker.events.probeAnswered(config.name, size);
    const probes = worker.probesMtu && config.mode === 'tunnel' && config.ppp === undefined;
    if (!probes) this.prober?.discovery.reset(worker.now);
    this.prober = probes ? (this.prober ?? new MtuProber(this, answered)) : undefined;
  }

  /** Drops the packets that the channel has yet to be given. */
  private discard(): void {
    this.waiting.expire(Infinity);
    if (this.queue?.packets) this.dropOutbound(Verdict.no_session, this.queue.packets);
    this.queue?.discard();
  }

  protected updateMtu(): void {
    const { mtu } = this.worker.config.interface;
    this.mtu = Math.min(this.channel.mtu ?? this.writer.mtu, mtu === 'auto' ? MAX_PACKET_BYTES : mtu);
  }
}
