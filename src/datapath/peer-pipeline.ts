/**
 * Carries one peer's packets through its stages, and joins those to the worker's counters and I/O. The methods follow a packet.
 *
 *     out:  send ─ queue ─ forward ─ channel ─ session ─ transport ─ transmit
 *     in:   receive ─ transport ─ session ─ channel ─ deliver
 */
import { equal } from '../bytes.js';
import { type Compressor, sizeLimit } from '../channel/compressor.js';
import type { Decompressor } from '../channel/decompressor.js';
import type { PeerConfig } from '../config/config.js';
import { type Endpoint, copyEndpoint, formatRemote } from '../path/endpoint.js';
import type { Route } from '../path/path.js';
import type { QueueContext } from '../queue/shaper.js';
import type { PeerCounters } from '../stats/peer-counters.js';
import { serviceOf } from '../stats/services.js';
import { Verdict } from '../stats/verdict.js';
import type { SerialEvents, SerialPort, SerialSettings } from '../transport/serial.js';
import type { Datagram, OuterBuffer } from '../transport/transport.js';
import { propagateEcn } from '../wire/ecn.js';
import { MINIMUM_MTU } from '../wire/ipv6.js';
import type { Packet } from '../wire/packet.js';
import { ICMP, ICMPV6, IPCOMP, UDP, isTunnelled } from '../wire/protocol.js';
import { clampMss } from '../wire/tcp.js';
import { PeerStages } from './peer-stages.js';
import type { StageContext } from './stages.js';
import type { WorkerContext } from './worker-context.js';

/** The drops whose remedy names the packet's CPI. */
const CPI_FAULTS = [Verdict.unknown_cpi, Verdict.dictionary_mismatch, Verdict.corrupt];

export class PeerPipeline extends PeerStages implements StageContext, QueueContext {
  readonly buffer: OuterBuffer;
  readonly compressor: Compressor;
  readonly decompressor: Decompressor;
  /** The last inner packet of the payload that is being written. */
  private lastInner: Packet | undefined = undefined;
  /** Where the datagram in hand came from, until it is confirmed as the peer's. */
  private unconfirmed: Endpoint | undefined = undefined;

  /** It does nothing until `configure` is called. */
  constructor(worker: WorkerContext, config: PeerConfig, counters: PeerCounters) {
    super(worker, config, counters);
    this.buffer = worker.sender;
    this.compressor = worker.compressor;
    this.decompressor = worker.decompressor;
  }

  // The way out.

  send(inner: Packet): void {
    if (this.queue) this.queue.offer(inner, this.worker.now);
    else this.forward(inner, false);
    this.worker.timers.update(this);
  }

  forward(inner: Packet, more: boolean): void {
    const { worker, session, waiting } = this;
    const { quota } = this.config;
    if (quota && !this.gate.admits(quota, inner, true)) return this.dropOutbound(Verdict.over_quota, 1);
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
    const { sender, counters } = this.worker;
    const service = serviceOf(inner);
    sender.addInner(
      outcome,
      service,
      inner.length,
      counters.usage ? counters.usage.slotsOf(this.usage, inner, service, true) : 0,
    );
    this.lastInner = inner;
  }

  transmit(length: number, trafficClass: number, wireBytes: number, packets: number, last: boolean): void {
    this.worker.sender.addOuter(this, this.path.route as Route, length, trafficClass, wireBytes, last);
    if (this.lastInner && packets === 1 && last)
      this.prober?.discovery.sent(this.lastInner, wireBytes, this.now);
    if (this.lastInner) this.path.window?.charge(wireBytes, this.now);
    if (last) this.lastInner = undefined;
    this.charge(wireBytes, packets);
  }

  countDirect(wireBytes: number, dropped?: Verdict): void {
    this.lastInner = undefined;
    this.worker.sender.countDirect(this, wireBytes, dropped);
    if (dropped === undefined) this.charge(wireBytes, 1);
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
    if (this.unconfirmed === undefined) this.gate.outerPackets++;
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
    const { route, conflict } = this.path;
    if (route) conflict.moved(route, to, this.now);
    this.setRoute({ ...to, mtu: route?.mtu || MINIMUM_MTU });
    this.updateMtu();
    this.worker.events.peerMoved(this.config.name, to);
    if (this.worker.warnings.allows(`${this.config.name} moved`, this.now))
      this.log('info', {}, `the peer is at ${formatRemote(to)}`);
  }

  deliver(inner: Packet, outcome: Verdict, trafficClass: number, wireBytes: number): boolean {
    const { counters, config, io, now, drops } = this.worker;
    const { prober } = this;
    // An answer to a probe may come from any address of the peer's, so this goes before the checks.
    if ((inner.protocol === ICMP || inner.protocol === ICMPV6) && prober?.receive(inner, now)) {
      this.countOverhead(wireBytes);
      return true;
    }
    const dropped = this.config.mode === 'tunnel' ? this.checkInner(inner, trafficClass) : undefined;
    if (dropped !== undefined) {
      drops.record(this, 'rx', dropped, 1, inner);
      return false;
    }
    if (this.config.quota && !this.gate.admits(this.config.quota, inner, false)) {
      this.countOverhead(wireBytes); // it has been paid for all the same
      drops.record(this, 'rx', Verdict.over_quota);
      return true;
    }
    const service = serviceOf(inner);
    const slots = counters.usage ? counters.usage.slotsOf(this.usage, inner, service, false) : 0;
    counters.count(this.counters, 'rx', outcome, service, inner.length, wireBytes, slots);
    this.path.liveness.heardAt = now;
    if (config.interface.clampMss && this.mtu > 0) clampMss(inner, this.mtu);
    if (this.queue) this.path.rtt.tcp.received(inner, now);
    if (prober && prober.discovery.watchedSize > 0) prober.discovery.received(inner, now);
    this.worker.localHosts.received(inner);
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

  warn(message: string): void {
    if (this.worker.warnings.allows(`${this.config.name} ${message}`, this.worker.now))
      this.log('warn', {}, message);
  }

  openSerial(settings: SerialSettings, events: SerialEvents): SerialPort {
    return this.worker.io.openSerial(settings, {
      received: (bytes) => this.worker.run(() => events.received(bytes)),
      lost: (reason) => this.worker.run(() => events.lost(reason)),
    });
  }

  /** Every outer packet for the peer passes here, once its size on the link is known. */
  private charge(wireBytes: number, packets: number): void {
    this.path.liveness.sentAt = this.worker.now;
    this.gate.outerPackets += packets;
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
}
