/**
 * One way of reaching a peer: its route, its transport, whether it works, how fast it may be sent to, and what it
 * has carried. The peer's queue, channel and session stand before it, and know of it only its `path` and its `transport`.
 */
import { isDeepStrictEqual } from 'node:util';
import type { LinkConfig, PeerConfig } from '../../config/config.js';
import type { Log } from '../../health/log-limiter.js';
import type { Heartbeat } from '../../path/heartbeat.js';
import type { LivenessContext, Role } from '../../path/liveness-context.js';
import { type Endpoint, copyEndpoint, formatRemote, sameAddress, sameEndpoint } from '../../path/endpoint.js';
import type { Outage } from '../../path/outage.js';
import { Path, type Route } from '../../path/path.js';
import type { Check } from '../../path/tunnel-check.js';
import { CongestionWindow } from '../../path/window.js';
import type { Pace } from '../../queue/pacer.js';
import type { Session } from '../../session/session.js';
import type { PeerCounters } from '../../stats/peer-counters.js';
import type { Verdict } from '../../stats/verdict.js';
import type { SerialContext, SerialEvents, SerialPort, SerialSettings } from '../../transport/serial.js';
import type { Datagram, OuterBuffer, Transport } from '../../transport/transport.js';
import type { Packet } from '../../wire/packet.js';
import { Chosen, choosePace, chooseRole, chooseTransport } from '../choices.js';
import type { WorkerContext } from '../worker-context.js';
import { Allowance } from './allowance.js';
import { MtuProber } from './mtu-prober.js';
import { QuotaGate } from './quota-gate.js';
import { RouteFinder } from './route-finder.js';

/** What a link needs of its peer. */
export interface LinkOwner {
  readonly config: PeerConfig;
  readonly counters: PeerCounters;
  readonly session: Session;
  readonly log: Log;
  warn(message: string): void;
  receive(datagram: Datagram): boolean;
  /** Takes the cost of each outer packet that is sent. */
  charge(link: Link, wireBytes: number, packets: number): void;
  routeChanged(link: Link, before: Route | undefined): void;
  mtuChanged(): void;
  /** Whether the peer can be reached may have changed. */
  refresh(): void;
}

export class Link implements SerialContext, LivenessContext {
  readonly path = new Path();
  readonly buffer: OuterBuffer;
  readonly allowance: Allowance;
  /** What it has carried, in the order of `Bytes`. */
  readonly bytes = new Float64Array(4);
  config!: LinkConfig;
  /** Only where the peer has named links. */
  heartbeat: Heartbeat | undefined = undefined;
  /** Liveness wants a probe by this link, which is not in use. */
  isProbeDue = false;
  /** Those of all the peer's links, while none of them is up. */
  outages: readonly Outage[] | undefined = undefined;
  transport!: Transport;
  role!: Role;
  /** Undefined for a link with no limit. */
  pace: Pace | undefined = undefined;
  /** A quota that is spent may space its keepalives out to this. */
  keepaliveGapMs = 0;
  /** Undefined where the channel cannot carry probes: in transport mode, and with PPP. */
  prober: MtuProber | undefined = undefined;
  /** Undefined on a serial line, and in a worker that is told its routes. */
  finder: RouteFinder | undefined = undefined;
  /** The last inner packet of the payload that is being written. */
  lastInner: Packet | undefined = undefined;
  /** What the other workers were last told. */
  private wasDead = false;
  private readonly transports = new Chosen<Transport>();
  /** What the route finder, and the liveness, were started for. */
  private target: { place: unknown; role: Role } | undefined = undefined;

  constructor(
    private readonly worker: WorkerContext,
    private readonly peer: LinkOwner,
  ) {
    this.buffer = worker.sender;
    this.allowance = new Allowance(
      new QuotaGate(
        () => this.bytes[1] + this.bytes[3],
        worker.sender,
        () => worker.events.quotaNews(peer.config.name),
      ),
    );
  }

  /** `given` is its route, in a worker that has no host to ask. */
  configure(config: LinkConfig, given: Route | undefined): void {
    const { worker, peer, path } = this;
    this.config = config;
    const transport = chooseTransport(worker, peer.config, config, this);
    if (this.transports.differsFrom(transport)) {
      this.transport?.close?.();
      this.transport = this.transports.create(transport);
      path.liveness.sentAt = -Infinity; // so that its first keepalive goes at once
    }

    const probesMtu = worker.probesMtu && peer.config.mode === 'tunnel' && peer.config.ppp === undefined;
    if (!probesMtu) this.prober?.discovery.reset(worker.now);
    const answered = (size: number): void => worker.events.probeAnswered(peer.config.name, size);
    this.prober = probesMtu ? (this.prober ?? new MtuProber(path, peer, answered)) : undefined;

    const { host } = worker;
    const name = host?.names.of(config);
    const target = {
      place: [config.endpoint, name?.family, config.device],
      role: (this.role = chooseRole(peer.config, config)),
    };
    if (!isDeepStrictEqual(target, this.target)) path.liveness.restart(this.role, worker.now);
    const hasRoute = host && (config.endpoint ?? peer.config.key);
    if (!hasRoute || !isDeepStrictEqual(target.place, this.target?.place)) this.finder = this.finder?.close();
    this.target = target;
    if (hasRoute) this.finder ??= new RouteFinder(host.network, worker, peer, this, name);
    this.takeRoute(this.finder ? this.finder.find() : given);
  }

  /** A quota that is spent may hold the link to a speed. */
  setPace(limit: number): void {
    this.pace = choosePace(this.peer.config, this.config, limit);
    const { path } = this;
    const bottleneck = this.pace?.auto ? this.worker.bottlenecks.of(this.config.device) : undefined;
    if (bottleneck !== path.window?.share.bottleneck)
      path.window = bottleneck && new CongestionWindow(bottleneck);
  }

  /** Closes its socket or serial line. */
  release(): void {
    this.transport.close?.();
    this.finder?.close();
  }

  get wakeAt(): number {
    const { path, prober } = this;
    if (this.isProbeDue) return -Infinity;
    return Math.min(this.transportWakeAt, path.liveness.wakeAt, prober ? prober.discovery.wakeAt : Infinity);
  }

  /** A link that is not in use sends no keepalives, and a dead one only those that are its probes. */
  private get transportWakeAt(): number {
    const { sentAt } = this.path.liveness;
    if (this.isOnStandby || (this.isDead && sentAt > -Infinity)) return Infinity;
    const gapMs = this.peer.config.ppp ? 0 : this.keepaliveGapMs; // a serial line's timer is not for keepalives
    return gapMs > 0 ? Math.max(this.transport.wakeAt, sentAt + gapMs) : this.transport.wakeAt;
  }

  tick(now: number): void {
    const { transport, prober, worker } = this;
    const { liveness } = this.path;
    if (now >= liveness.wakeAt) {
      if (worker.isFirst) liveness.tick(this, now);
      else worker.first.takeActivity(this.peer.config.name, liveness.takeActivity());
    }
    if (worker.isFirst && this.wasDead !== this.isDead)
      worker.events.outageChanged(this.peer.config.name, (this.wasDead = this.isDead));
    if (now >= this.transportWakeAt) transport.tick?.(now);
    if (prober && now >= prober.discovery.wakeAt) prober.discovery.tick(now);
  }

  readonly log: Log = (level, fields, message) => {
    const { name } = this.config;
    this.peer.log(
      level,
      name ? { link: name, ...fields } : fields,
      name ? `link ${name}: ${message}` : message,
    );
  };

  // The route.

  /** What keeps us from sending to a peer that has an `endpoint`, if anything does. */
  get obstacle(): string | undefined {
    const { endpoint } = this.config;
    if (endpoint === undefined || this.path.route?.mtu) return undefined;
    return this.finder?.fault ?? `${endpoint.host} is not resolved yet`;
  }

  /** Asks the host for the route again. */
  refreshRoute(): void {
    if (this.finder === undefined) return;
    const route = this.finder.find();
    if (route?.mtu && route.mtu !== this.path.route?.mtu)
      this.log('info', {}, `the path MTU is ${route.mtu}`);
    this.setRoute(route);
  }

  /** Puts a keyed peer where it has proved itself to be or, with no endpoint, forgets that. */
  moveTo(proven: Endpoint | undefined): void {
    if (this.finder === undefined) return;
    this.finder.proven = proven && copyEndpoint(proven);
    this.setRoute(this.finder.find());
  }

  /** The peer has shown that it is at this endpoint. */
  follow(to: Endpoint): void {
    const { worker, peer } = this;
    const { route, conflict } = this.path;
    if (sameEndpoint(to, route)) return;
    if (route) conflict.moved(route, to, worker.now);
    this.moveTo(to);
    // Under encryption any packet may move the peer, so that line is rationed.
    if (!peer.config.encrypt) this.log('info', {}, `the peer has proved that it is at ${formatRemote(to)}`);
    else if (worker.warnings.allows(`${peer.config.name} ${this.config.name} moved`, worker.now))
      this.log('info', {}, `the peer is at ${formatRemote(to)}`);
  }

  followPort(port: number): void {
    if (this.finder === undefined || this.finder.port === port) return;
    this.peer.log('debug', { port }, 'the peer is at another port');
    this.finder.port = port;
    this.refreshRoute();
  }

  /** It sends nothing, so it may be called in the middle of a batch. */
  setRoute(route: Route | undefined): void {
    const before = this.path.route;
    if (isDeepStrictEqual(before, route)) return;
    this.takeRoute(route);
    this.peer.routeChanged(this, before);
  }

  private takeRoute(route: Route | undefined): void {
    const before = this.path.route;
    this.path.route = route;
    const stays =
      route && before && sameAddress(route.remote, before.remote) && sameAddress(route.local, before.local);
    if (!stays) this.prober?.discovery.reset(this.worker.now);
    // The peer cannot know of a new address until we send from it.
    if (this.role.calls && route?.mtu && !(stays && before.mtu))
      this.path.liveness.probe(this, this.worker.now);
  }

  // What liveness needs.

  get isOnStandby(): boolean {
    return this.heartbeat?.isInUse === false;
  }

  get isDown(): boolean {
    return this.path.liveness.state === 'down';
  }

  get isDead(): boolean {
    return this.path.liveness.outage.isDead;
  }

  get spare(): 'wanted' | 'standby' | undefined {
    const duty = this.outages ? undefined : this.heartbeat?.duty;
    return duty === 'wanted' || duty === 'standby' ? duty : undefined;
  }

  get hasOtherAddress(): boolean {
    return this.finder?.hasOtherAddress === true;
  }

  fail(): void {
    this.path.liveness.declare('down', this.worker.now);
  }

  get roundTripMs(): number {
    return this.path.rtt.ms ?? 0;
  }

  get isRefused(): boolean {
    return this.path.route !== undefined && this.worker.refusals.has(this.path.route.remote, this.worker.now);
  }

  probe(): void {
    if (this.isOnStandby) this.isProbeDue = true;
    else if (this.role.probes) this.peer.session?.probe?.(this.worker.now);
    else this.path.liveness.sentAt = -Infinity;
  }

  sendCheck(kind: Check): void {
    this.worker.host?.network.sendCheck(this.peer.config, kind, () =>
      this.path.liveness.tunnel.answered(kind),
    );
  }

  lookUpName(): void {
    if (this.finder?.name) this.worker.host?.names.request(this.finder.name);
  }

  tryAnotherRoute(step: number): void {
    this.finder?.tryAnother(step);
    this.refreshRoute();
  }

  // What the transport needs.

  transmit(length: number, trafficClass: number, wireBytes: number, packets: number, last: boolean): void {
    const { worker, path, lastInner } = this;
    worker.sender.addOuter(this.peer, this.bytes, path.route as Route, length, trafficClass, wireBytes, last);
    if (lastInner && packets === 1 && last) this.prober?.discovery.sent(lastInner, wireBytes, worker.now);
    if (lastInner) path.window?.charge(wireBytes, worker.now);
    if (last) this.heartbeat?.sent(lastInner !== undefined, worker.now);
    if (last) this.lastInner = undefined;
    this.charge(wireBytes, packets);
  }

  countDirect(wireBytes: number, dropped?: Verdict): void {
    this.lastInner = undefined;
    this.worker.sender.countDirect(this.peer, this.bytes, wireBytes, dropped);
    if (dropped === undefined) this.charge(wireBytes, 1);
  }

  sendKeepalive(): void {
    this.path.liveness.sentAt = this.worker.now; // even if the session has nothing to send it with
    this.peer.session.sendKeepalive();
  }

  openSerial(settings: SerialSettings, events: SerialEvents): SerialPort {
    const { worker } = this;
    return worker.io.openSerial(settings, {
      received: (bytes) => worker.run(() => events.received(bytes)),
      lost: (reason) => worker.run(() => events.lost(reason)),
    });
  }

  receive(datagram: Datagram): void {
    this.peer.receive(datagram);
  }

  refresh(): void {
    this.peer.refresh();
  }

  warn(message: string): void {
    this.peer.warn(message);
  }

  /** Every outer packet passes here, once its size on the link is known. */
  private charge(wireBytes: number, packets: number): void {
    this.path.liveness.sent(wireBytes, this.worker.now);
    this.peer.charge(this, wireBytes, packets);
  }
}
