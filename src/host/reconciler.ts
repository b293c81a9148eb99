/** Keeps the host as the plan says, while the gateway's peers move and others change it. */
import { isDeepStrictEqual } from 'node:util';
import { type Config, hasEndpointNames, linksOf, socketKindOf } from '../config/config.js';
import { MAX_MTU } from '../config/values.js';
import type { PacketWorker } from '../datapath/worker.js';
import { messageOf } from '../errors.js';
import type { Finding } from '../health/finding.js';
import { HOST_PROBLEMS } from '../health/host.js';
import { MAX_BURST_LINES } from '../health/log-limiter.js';
import { type Steps, atOnce, inSlices } from '../slices.js';
import { covers, formatAddress } from '../wire/address.js';
import { MINIMUM_MTU } from '../wire/ipv6.js';
import { checkHost, ipv6Prefixes, networksOf } from './checks.js';
import { ALIASES, setUpDevice } from './device.js';
import { ForwardingWatch } from './forwarding.js';
import type { KernelNetwork } from './host-network.js';
import { HostWatch } from './host-watch.js';
import type { Link } from './kernel/links.js';
import { setNameServers } from './name-servers.js';
import { Netfilter } from './netfilter.js';
import { type HostPlan, NOTHING, planHost } from './plan/plan.js';
import type { PeerAddress } from './plan/situation.js';
import { readClientPorts } from './ports.js';
import { RepairLog, restoredBy } from './repair-log.js';
import { type Holdings, changesBetween, makeChanges } from './routing.js';
import { type Survey, surveyHost } from './survey.js';

/** The device's MTU while no peer has a path. */
const FALLBACK_MTU = 1400;
/** A service may not set the name servers itself, and its helper needs a moment to. */
const NAME_SERVER_GRACE_MS = 5000;

export interface ReconcilerEvents {
  /** The kernel has announced a change of a device, an address or a route. */
  announced(): void;
  /** The host has changed, and `inspect` is due. */
  changed(): void;
  /** `follow` is due. */
  planOutdated(): void;
  /** Someone has run `ipcomp down`. */
  takenDown(): void;
}

/** The methods that return a promise must run one at a time. */
export class HostReconciler {
  /** The device's. */
  mtu = 0;
  private readonly name: string;
  private readonly netfilter: Netfilter;
  private readonly forwarding = new ForwardingWatch();
  private readonly watch: HostWatch;
  private readonly repairs: RepairLog;
  private plan = NOTHING;
  private held: Holdings = NOTHING;
  /** Whether the last plan found the host as it should be. */
  private isSettled = false;
  private checked: Finding[] = [];
  private refusal: string | undefined;
  private nameServerFault: { error: string; since: number } | undefined;
  private givenNameServers: readonly Uint8Array[] = [];
  private tracksConnections = false;
  private readonly clientPorts = readClientPorts();

  /** The settings in force are those of `worker`. */
  constructor(
    private readonly worker: PacketWorker,
    private readonly network: KernelNetwork,
    private host: Survey,
    private readonly events: ReconcilerEvents,
  ) {
    this.name = worker.config.interface.name;
    this.netfilter = new Netfilter(this.name);
    this.repairs = new RepairLog(this.name, worker.events.log);
    this.watch = new HostWatch(
      this.name,
      () => this.repairs.isFighting || events.changed(),
      () => events.announced(),
    );
  }

  get mtuIsStale(): boolean {
    return this.deviceMtu() !== this.mtu;
  }

  get needsInspection(): boolean {
    return this.watch.hasChanged;
  }

  /** Whether the host has been inspected since it last changed, and nothing was wrong. */
  get isInOrder(): boolean {
    return !this.needsInspection && this.findings().length === 0;
  }

  /** The servers that a stub on this host was seen to ask, and the uplinks' routers, which most often serve names too. */
  get likelyNameServers(): Uint8Array[] {
    return [
      ...this.netfilter.askedServers(),
      ...this.plan.uplinks.routers.filter(({ length }) => length === 4),
    ];
  }

  /** Before the start's first look-up: puts the kill switch in place, and removes what else a crash left. */
  prepare(): void {
    this.held = { ...this.host.own, addresses: [] };
    atOnce(this.settle(false));
  }

  /** For a start or a reload: sets the device up, and throws if the kernel refuses anything. */
  async establish(): Promise<void> {
    const refusal = this.setDevice(true);
    if (refusal) throw new Error(refusal);
    await this.survey();
    await inSlices(this.settle(true));
    if (this.refusal) throw new Error(this.refusal);
    await this.keepNameServers(!isDeepStrictEqual(this.givenNameServers, this.plan.nameServers));
    this.givenNameServers = this.plan.nameServers;
    this.worker.host?.names.retry();
    // Now, and not during the first traffic, for the notifications of our own changes.
    await this.inspect();
  }

  /** For a change of a peer's path or link. */
  async follow(): Promise<void> {
    if (this.mtuIsStale) this.setDevice(false);
    await inSlices(this.settle(true));
  }

  /** Follows the host's changes, and puts back what others removed. A device that was set down stays down. */
  async inspect(): Promise<void> {
    const { plan: before, host: earlier } = this;
    await this.survey();
    const { device, held } = this;
    if (device?.alias === ALIASES.stop) return this.events.takenDown();
    // Many events, such as a router's advertisement, change nothing, and a large hub's plan takes a while.
    if (this.isSettled && !this.nameServerFault && isDeepStrictEqual(earlier, this.host))
      return this.repairs.note([]);
    const resized = device?.up === true && device.mtu !== this.mtu;
    this.setDevice(false);
    await inSlices(this.settle(true));
    this.repairs.note([
      ...(resized ? ['MTU'] : []),
      ...(this.isSettled ? [] : restoredBy(this.name, held, before, this.plan)),
    ]);
    await this.keepNameServers(false);
    if (!isDeepStrictEqual([earlier.nameServers, before.uplinks], [this.host.nameServers, this.plan.uplinks]))
      this.worker.host?.names.retry();
  }

  /** To be called about once a second, for what nothing announces, such as that the host has begun to use NAT. */
  tick(): void {
    const { localHosts, peers } = this.worker;
    this.forwarding.tick(localHosts.take(), this.config, this.host, (address) => peers.covers(address));
    this.netfilter.tick();
    this.watch.tick(this.config, this.host, this.plan);
    if (this.noticeConntrack()) this.events.planOutdated();
  }

  /** What stops every packet at this end, if anything does. */
  get outage(): Finding | undefined {
    if (this.device?.up === false) return HOST_PROBLEMS.deviceDown(this.name);
    return this.refusal === undefined ? undefined : HOST_PROBLEMS.routingFailed(this.refusal);
  }

  findings(): Finding[] {
    const { outage, config, host, nameServerFault: fault } = this;
    const { refusal, blockingChain } = this.netfilter;
    const forwarding = this.forwarding.finding(config, host, this.plan, blockingChain);
    const isOverdue = fault !== undefined && performance.now() - fault.since > NAME_SERVER_GRACE_MS;
    return [
      ...(outage ? [outage] : []),
      ...this.checked.filter(({ harmless }) => !harmless),
      ...(refusal ? [HOST_PROBLEMS.netfilterRefused(refusal.error, refusal.need)] : []),
      ...(isOverdue ? [HOST_PROBLEMS.nameServersNotSet(fault.error)] : []),
      ...(forwarding ? [forwarding] : []),
    ];
  }

  /** Leaves the host with the kill switch, or with nothing. Returns whether anything is blocked. */
  async close(lift: boolean): Promise<boolean> {
    try {
      await this.survey();
      atOnce(lift ? this.apply(NOTHING) : this.settle(false));
      await this.keepNameServers(false);
      return this.plan.rules.length > 0;
    } finally {
      this.watch.close();
      this.netfilter.close();
    }
  }

  private get config(): Config {
    return this.worker.config;
  }

  private get device(): Link | undefined {
    return this.host.devices.find(({ name }) => name === this.name);
  }

  private async survey(): Promise<void> {
    this.host = await this.watch.during(this.config, () => surveyHost(this.name, this.config));
    // Others may give the device addresses too, so only those of a plan count as ours.
    const planned = (address: object): boolean =>
      [...this.plan.addresses, ...this.config.interface.addresses].some((each) =>
        isDeepStrictEqual(each, address),
      );
    const { addresses = [], linkLocal = [] } = this.device ?? {};
    this.held = { ...this.host.own, addresses: [...addresses, ...linkLocal].filter(planned) };
  }

  /** Plans, and brings the host to the plan. */
  private *settle(running: boolean): Steps {
    const { config, host } = this;
    const assigned = this.assigned();
    this.noticeConntrack();
    const plan = yield* planHost({
      config,
      host: { ...host, own: this.held },
      running,
      peers: this.peerAddresses(),
      knownUplinks: this.plan.uplinks.devices,
      clientPorts: this.clientPorts,
      lookUpPort:
        hasEndpointNames(config) && this.network.needsDirectLookUps ? this.network.direct.port : undefined,
      assigned: assigned.flatMap(({ address, clash }) => (clash ? [] : [address])),
      tracksConnections: this.tracksConnections,
    });
    if (running)
      this.check([
        ...checkHost(config, host),
        ...plan.problems,
        ...assigned.flatMap(({ clash }) => clash ?? []),
      ]);
    yield* this.apply(plan);
  }

  private *apply(plan: HostPlan): Steps {
    const changes = yield* changesBetween(this.held, plan, this.name, this.host);
    this.netfilter.apply(plan.firewall);
    this.isSettled = changes.length === 0;
    this.refusal = makeChanges(changes);
    this.held = this.plan = plan;
  }

  /** Returns what the kernel refused, if anything. */
  private setDevice(up: boolean): string | undefined {
    const before = this.mtu;
    this.mtu = this.deviceMtu();
    if (!up && this.device?.mtu === this.mtu && before === this.mtu) return undefined;
    return setUpDevice(this.name, this.mtu, up);
  }

  private async keepNameServers(haveChanged: boolean): Promise<void> {
    const { nameServers } = this.plan;
    const { hasOurs, changedBy } = this.host.nameServers;
    try {
      if (haveChanged || (nameServers.length > 0 ? !hasOurs : changedBy === this.name))
        await setNameServers(this.name, nameServers, true);
      this.nameServerFault = undefined;
    } catch (error) {
      const since = this.nameServerFault?.since ?? performance.now();
      this.nameServerFault =
        hasOurs && nameServers.length > 0 ? undefined : { error: messageOf(error), since };
    }
  }

  /** Returns true once, when a gateway in transport mode first sees that the host uses conntrack. */
  private noticeConntrack(): boolean {
    if (this.tracksConnections || !this.config.peers.some(({ mode }) => mode === 'transport')) return false;
    return (this.tracksConnections = this.netfilter.hostTracks());
  }

  private check(findings: Finding[]): void {
    const known = new Set(this.checked.map(({ cause }) => cause));
    this.checked = findings;
    const news = findings.filter(({ harmless, cause }) => harmless && !known.has(cause));
    for (const { peer, cause, remedy } of news.slice(0, MAX_BURST_LINES))
      this.worker.events.log('warn', { peer }, `${cause}; ${remedy}`);
  }

  /** The addresses that PPP peers gave us. One on a network of the host's may be a neighbour's, and is not taken. */
  private assigned(): { address: Uint8Array; clash: Finding | undefined }[] {
    return this.worker.peers.all.flatMap(({ config, channel }) => {
      const address = channel.status?.().address;
      if (address === undefined) return [];
      const lan = networksOf(this.config, this.host).find(({ prefix }) => covers(prefix, address));
      const clash = lan && HOST_PROBLEMS.assignedOnLan(config.name, formatAddress(address), lan.name);
      return [{ address, clash }];
    });
  }

  private peerAddresses(): PeerAddress[] {
    return this.config.peers.flatMap((peer) => {
      const links =
        this.worker.peers.named(peer.name)?.links.all ??
        linksOf(peer).map((config) => ({ config, path: undefined }));
      return links.flatMap(({ config: { endpoint, device }, path }) => {
        const route = path?.route;
        const address = route?.remote ?? endpoint?.address;
        const local = route?.mtu ? route.local : undefined;
        const localPort =
          socketKindOf(peer) === 'raw' ? 0 : route?.localPort || this.config.interface.listenPort;
        return address ? [{ name: peer.name, address, local, localPort, device }] : [];
      });
    });
  }

  /** Under `auto`, that of the widest path. Senders to a narrower one are told by ICMP and the MSS. */
  private deviceMtu(): number {
    const { interface: device } = this.config;
    if (device.mtu !== 'auto') return device.mtu;
    const widest = this.worker.peers.all.reduce((most, { mtu }) => Math.max(most, mtu), 0);
    const ipv6 = ipv6Prefixes(this.config).length > 0;
    // Below IPv6's minimum, the kernel would strip the device of its IPv6 addresses and routes.
    return Math.min(Math.max(widest || this.mtu || FALLBACK_MTU, ipv6 ? MINIMUM_MTU : 0), MAX_MTU);
  }
}
