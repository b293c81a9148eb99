/**
 * One peer's stages in one worker, joined to that worker's counters, timer and I/O. The methods follow a packet.
 *
 *     out:  send ─ queue ─ forward ─ channel ─ session ─ transport ─ transmit
 *     in:   receive ─ transport ─ session ─ channel ─ deliver
 */
import { isDeepStrictEqual } from 'node:util';
import { equal } from '../bytes.js';
import type { Channel } from '../channel/channel.js';
import { type Compressor, sizeLimit } from '../channel/compressor.js';
import type { Decompressor } from '../channel/decompressor.js';
import { PeerCodecs } from '../channel/policy.js';
import type { CoderPool } from '../codec/index.js';
import type { PeerConfig } from '../config/config.js';
import type { Log } from '../health/log-limiter.js';
import { type Endpoint, copyEndpoint, formatRemote } from '../path/endpoint.js';
import { Path, type Route } from '../path/path.js';
import { type QueueContext, Shaper } from '../queue/shaper.js';
import type { Session } from '../session/session.js';
import type { PeerCounters } from '../stats/peer-counters.js';
import { serviceOf } from '../stats/services.js';
import { Verdict } from '../stats/verdict.js';
import type { SerialEvents, SerialPort, SerialSettings } from '../transport/serial.js';
import type { Datagram, OuterBuffer, PayloadWriter, Transport } from '../transport/transport.js';
import { propagateEcn } from '../wire/ecn.js';
import { MAX_PACKET_BYTES } from '../wire/ip.js';
import { MINIMUM_MTU } from '../wire/ipv6.js';
import type { Packet } from '../wire/packet.js';
import { IPCOMP, UDP, isTunnelled } from '../wire/protocol.js';
import { clampMss } from '../wire/tcp.js';
import {
  type Choice,
  type StageContext,
  chooseChannel,
  choosePace,
  chooseSession,
  chooseTransport,
} from './stages.js';
import type { Timer } from './timer-queue.js';
import { HandshakeBacklog } from './handshake-backlog.js';
import type { WorkerContext } from './worker-context.js';

/** The drops whose remedy names the packet's CPI. */
const CPI_FAULTS = [Verdict.unknown_cpi, Verdict.dictionary_mismatch, Verdict.corrupt];

export class PeerPipeline implements StageContext, QueueContext, Timer {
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
  readonly buffer: OuterBuffer;
  readonly compressor: Compressor;
  readonly decompressor: Decompressor;
  private readonly waiting: HandshakeBacklog;
  /** What the running transport, session and channel were chosen by. */
  private keys: Record<string, unknown> = {};
  /** Where the datagram in hand came from, until it is confirmed as the peer's. */
  private unconfirmed: Endpoint | undefined = undefined;

  /** It does nothing until `configure` is called. */
  constructor(
    private readonly worker: WorkerContext,
    public config: PeerConfig,
    readonly counters: PeerCounters,
  ) {
    this.buffer = worker.sender;
    this.compressor = worker.compressor;
    this.decompressor = worker.decompressor;
    this.waiting = new HandshakeBacklog(worker.store, () =>
      this.dropOutbound(this.mtu > 0 ? Verdict.no_session : Verdict.unreachable, 1),
    );
  }

  /** Replaces only the stages whose settings have changed. The packets in the queue stay, or leave at once. */
  configure(config: PeerConfig, coders: CoderPool, route: Route | undefined): void {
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
    this.follow(route);

    const pace = choosePace(config);
    if (pace === undefined) this.queue?.drain(worker.now);
    this.queue = pace && (this.queue ?? new Shaper(this, pace, worker.store, worker.io.random() >>> 2));
    if (pace) this.queue?.change(pace, worker.now);
    worker.timers.update(this);
  }

  follow(route: Route | undefined): void {
    this.path.route = route;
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
    if (queue === undefined || now < queue.wakeAt) return;
    this.worker.levels.noteBacklog(now);
    queue.tick(now);
  }

  // The way out.

  send(inner: Packet): void {
    if (this.queue) this.queue.offer(inner, this.worker.now);
    else this.forward(inner, false);
    this.worker.timers.update(this);
  }

  forward(inner: Packet, more: boolean): void {
    const { worker, session, waiting } = this;
    if (!session.ready || !waiting.isEmpty) {
      waiting.push(inner, worker.now);
      if (!session.ready) session.hurry?.(worker.now);
      return;
    }
    this.compressor.effort = worker.levels.effort(inner.length);
    const dropped = this.channel.send(inner, worker.now, more);
    if (dropped === undefined) return;
    if (dropped === Verdict.too_big) worker.reportMtu(inner, sizeLimit(inner, this.mtu));
    this.dropOutbound(dropped, 1);
  }

  countSent(inner: Packet, outcome: Verdict): void {
    this.worker.sender.addInner(outcome, serviceOf(inner), inner.length);
  }

  transmit(length: number, trafficClass: number, wireBytes: number, packets: number, last: boolean): void {
    this.worker.sender.addOuter(this, this.path.route as Route, length, trafficClass, wireBytes, last);
    this.charge(wireBytes, packets);
  }

  countDirect(wireBytes: number, dropped?: Verdict): void {
    this.worker.sender.countDirect(this, wireBytes, dropped);
    if (dropped === undefined) this.charge(wireBytes, 1);
  }

  dropOutbound(reason: Verdict, packets: number): void {
    this.worker.drops.record(this, 'tx', reason, packets);
  }

  sendKeepalive(): void {
    this.path.liveness.sentAt = this.worker.now; // even if the session has nothing to send it with
    this.session.sendKeepalive();
  }

  backlog(): number {
    return this.transport.backlog?.() ?? 0;
  }

  // The way in.

  /** Returns whether the datagram turned out to be the peer's. */
  receive(datagram: Datagram): boolean {
    const { now, timers } = this.worker;
    this.unconfirmed = datagram.from;
    if (!this.transport.unwrap(datagram)) this.dropInbound(Verdict.truncated);
    else if (this.session.unwrap(datagram, now)) this.channel.receive(datagram, now);
    timers.update(this);
    return this.unconfirmed === undefined;
  }

  confirmSender(): void {
    if (this.unconfirmed) this.session.confirm(this.unconfirmed, this.worker.now);
    this.unconfirmed = undefined;
  }

  followPort(port: number): void {
    this.path.route = { ...(this.path.route as Route), port };
    this.worker.events.portChanged(this.config.name, port);
  }

  /** The route's MTU is a guess, until the host has been asked. */
  followPeer(from: Endpoint): void {
    const to = copyEndpoint(from);
    this.path.route = { ...to, mtu: this.path.route?.mtu || MINIMUM_MTU };
    this.updateMtu();
    this.worker.events.peerMoved(this.config.name, to);
    if (this.worker.warnings.allows(`${this.config.name} moved`, this.now))
      this.log('info', {}, `the peer is at ${formatRemote(to)}`);
  }

  deliver(inner: Packet, outcome: Verdict, trafficClass: number, wireBytes: number): boolean {
    const { counters, config, io, now, drops } = this.worker;
    const dropped = this.config.mode === 'tunnel' ? this.checkInner(inner, trafficClass) : undefined;
    if (dropped !== undefined) {
      drops.record(this, 'rx', dropped, 1, inner);
      return false;
    }
    counters.count(this.counters, 'rx', outcome, serviceOf(inner), inner.length, wireBytes);
    this.path.liveness.heardAt = now;
    if (config.interface.clampMss && this.mtu > 0) clampMss(inner, this.mtu);
    if (this.queue) this.path.rtt.tcp.received(inner, now);
    io.tun.write(inner);
    return true;
  }

  dropInbound(reason: Verdict, cpi = 0): void {
    if (CPI_FAULTS.includes(reason)) this.counters.rx.cpi = cpi;
    this.worker.drops.record(this, 'rx', reason, 1, cpi);
  }

  countOverhead(wireBytes: number): void {
    this.worker.counters.countOverhead(this.counters.rx, wireBytes);
    this.path.liveness.heardAt = this.worker.now;
  }

  // What else the stages need.

  get now(): number {
    return this.worker.now;
  }

  mayReply(to: Endpoint, topic: number, now: number): boolean {
    return this.worker.replies.allows(to, topic, now);
  }

  reply(message: Uint8Array, to: Endpoint): void {
    this.worker.sender.reply(undefined, message, to);
  }

  countHandshake(receivedBytes: number, sentBytes: number): void {
    this.countOverhead(receivedBytes);
    this.worker.counters.countOverhead(this.counters.tx, sentBytes);
  }

  sessionStarted(): void {
    this.log('info', {}, 'the encrypted session is up');
    this.channel.resume?.(this.now);
  }

  readonly log: Log = (level, fields, message) =>
    this.worker.events.log(level, { peer: this.config.name, ...fields }, message);

  warn(message: string): void {
    if (this.worker.warnings.allows(`${this.config.name} ${message}`, this.worker.now))
      this.log('warn', {}, message);
  }

  channelChanged(): void {
    this.updateMtu();
    this.worker.events.linkChanged();
  }

  openSerial(settings: SerialSettings, events: SerialEvents): SerialPort {
    return this.worker.io.openSerial(settings, {
      received: (bytes) => this.worker.run(() => events.received(bytes)),
      lost: (reason) => this.worker.run(() => events.lost(reason)),
    });
  }

  /** Drops the packets that the channel has yet to be given. */
  private discard(): void {
    this.waiting.expire(Infinity);
    if (this.queue?.packets) this.dropOutbound(Verdict.no_session, this.queue.packets);
    this.queue?.discard();
  }

  /** Every outer packet for the peer passes here, once its size on the link is known. */
  private charge(wireBytes: number, packets: number): void {
    this.path.liveness.sentAt = this.worker.now;
    this.queue?.charge(wireBytes, packets, this.worker.now);
  }

  /** Checks a tunnelled packet's source, and gives it the outer header's congestion mark. */
  private checkInner(inner: Packet, outerTrafficClass: number): Verdict | undefined {
    const { peers, config } = this.worker;
    const { bytes, protocol, sourceAt, addressBytes } = inner;
    const remote = this.path.route?.remote;
    if (peers.behind(inner) !== this) return Verdict.forbidden_source;
    // An outer packet from the peer's own endpoint would reach our sockets, and be decompressed again.
    const isOuter =
      protocol === UDP
        ? inner.destinationPort === config.interface.listenPort
        : protocol === IPCOMP || isTunnelled(protocol);
    if (isOuter && remote?.length === addressBytes && equal(bytes, sourceAt, remote, 0, addressBytes))
      return Verdict.nested;
    return propagateEcn(outerTrafficClass, inner) ? undefined : Verdict.congestion;
  }

  private updateMtu(): void {
    const { mtu } = this.worker.config.interface;
    this.mtu = Math.min(this.channel.mtu ?? this.writer.mtu, mtu === 'auto' ? MAX_PACKET_BYTES : mtu);
  }
}
