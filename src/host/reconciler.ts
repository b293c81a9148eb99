/** Keeps the host's addresses, routes and rules as the gateway needs them while others change them. */
import { isDeepStrictEqual } from 'node:util';
import { type Config, type PeerConfig, socketKindOf } from '../config/config.js';
import { MAX_MTU, address } from '../config/values.js';
import type { PacketWorker } from '../datapath/worker.js';
import type { Finding } from '../health/finding.js';
import { HOST_PROBLEMS } from '../health/host.js';
import { MAX_BURST_LINES } from '../health/log-limiter.js';
import { sameAddress } from '../path/endpoint.js';
import type { Route } from '../path/path.js';
import { type Prefix, covers, formatAddress, hostPrefix, versionOf } from '../wire/address.js';
import { MINIMUM_MTU } from '../wire/ipv6.js';
import {
  type Uplinks,
  canExemptIcmp,
  catchAlls,
  checkHost,
  encrypts,
  ipv6Prefixes,
  networksOf,
  strictDevices,
  uplinksOf,
} from './checks.js';
import { ForwardingWatch } from './forwarding.js';
import { type Failure, explainFailure } from './iproute.js';
import { Netfilter } from './netfilter.js';
import { Notifications } from './notifications.js';
import type { PathResolver } from './path-resolver.js';
import { type DesiredRouting, type PeerAddress, isDefault } from './routing-plan.js';
import { Routing } from './routing.js';
import { type Survey, nameServers, surveyHost } from './survey.js';

/** The device's MTU while no peer has a path. */
const FALLBACK_MTU = 1400;
/** After this many repairs in a row, something is taken to keep changing the host. */
const MAX_REPAIR_ROUNDS = 4;
const NOUNS: Record<string, string> = { address: 'addresses', route: 'routes', rule: 'rules' };

/** The methods that return a promise must run one at a time. */
export class HostReconciler {
  private readonly name: string;
  private readonly routing: Routing;
  private readonly netfilter: Netfilter;
  private readonly forwarding = new ForwardingWatch();
  private readonly notifications = new Notifications();
  private host: Survey = { devices: [], routers: [], ipv6: true };
  private checked: Finding[] = [];
  private unrepaired: Failure | undefined;
  private resolvers: string[] = [];
  private repairs = { rounds: 0, nouns: new Set<string>() };
  private stale = false;

  /** The settings in force are those of `worker`. */
  constructor(
    private readonly worker: PacketWorker,
    private readonly resolver: PathResolver,
  ) {
    this.name = worker.config.interface.name;
    this.routing = new Routing(this.name);
    this.netfilter = new Netfilter(this.name);
  }

  get mtu(): number {
    return this.routing.mtu;
  }

  get mtuIsStale(): boolean {
    return this.deviceMtu() !== this.routing.mtu;
  }

  get needsInspection(): boolean {
    this.stale = this.notifications.take() || this.stale;
    return this.stale || !isDeepStrictEqual(this.resolvers, this.neededResolvers());
  }

  /** Removes what a crash left. */
  prepare(): Promise<void> {
    return this.routing.clear();
  }

  /** For a start or a reload: sets the device up, and throws if the kernel refuses anything. */
  async establish(): Promise<void> {
    await this.routing.setMtu(this.deviceMtu());
    await this.routing.setLinkUp();
    await this.survey();
    this.updateNetfilter();
    await this.routing.apply(this.wanted(), true);
    await this.survey(); // consumes the notifications of our own changes, which would cause an inspection during the first traffic
    [this.unrepaired] = (await this.routing.repair()).failed;
  }

  /** For a change of a peer's path or link. */
  follow(): Promise<void> {
    this.check();
    return this.routing.apply(this.wanted(), false);
  }

  /** Puts back what others have removed. A device that was set down is taken to be meant so, and stays down. */
  async inspect(): Promise<void> {
    const {
      resolvers,
      host: { routers },
    } = this;
    await this.survey();
    this.updateNetfilter();
    const device = this.host.devices.find(({ name }) => name === this.name);
    if (!device?.up) return;
    const resized = device.mtu !== this.routing.mtu;
    if (resized) await this.routing.restoreMtu();
    await this.follow();
    const { restored, failed } = await this.routing.repair();
    // A failure may only mean that the host changed again meanwhile.
    if (failed.length === 0 || !this.needsInspection) [this.unrepaired] = failed;
    if (!isDeepStrictEqual([resolvers, routers], [this.resolvers, this.host.routers]))
      this.resolver.names.retry();
    this.report([...(resized ? ['MTU'] : []), ...restored.map((command) => NOUNS[command.split(' ')[0]])]);
  }

  /** To be called about once a second, since nothing announces that the host has begun to use NAT. */
  tick(): void {
    const { localHosts, peers } = this.worker;
    this.forwarding.tick(localHosts.take(), this.config, this.host, (address) => peers.covers(address));
    this.updateNetfilter();
  }

  private updateNetfilter(): void {
    const endpoints = (mode: string): Uint8Array[] =>
      this.worker.peers.all.flatMap(({ config, path: { route } }) =>
        socketKindOf(config) === 'raw' && config.mode === mode && route ? [route.remote] : [],
      );
    const tunnels = catchAlls(this.config, this.host);
    this.netfilter.apply({
      transport: endpoints('transport'),
      tunnel: tunnels.length > 0 ? endpoints('tunnel') : [],
      catchAlls: tunnels,
      uplinks: this.hasFullTunnel ? this.uplinks : { devices: [], addresses: [] },
    });
  }

  /** What stops every packet at this end, if anything does. */
  get outage(): Finding | undefined {
    const { name, unrepaired } = this;
    if (this.host.devices.some((device) => device.name === name && !device.up))
      return HOST_PROBLEMS.deviceDown(name);
    return unrepaired && HOST_PROBLEMS.routingFailed(explainFailure(unrepaired));
  }

  findings(): Finding[] {
    const { outage, config, host } = this;
    const { refusal, blockingChain } = this.netfilter;
    const forwarding = this.forwarding.finding(
      config,
      host,
      blockingChain ? this.uplinks.devices : [],
      blockingChain,
    );
    return [
      ...(outage ? [outage] : []),
      ...this.checked.filter(({ harmless }) => !harmless),
      ...(refusal ? [HOST_PROBLEMS.netfilterRefused(refusal.error, refusal.need)] : []),
      ...(forwarding ? [forwarding] : []),
    ];
  }

  async close(): Promise<void> {
    this.notifications.close();
    this.netfilter.close();
    await this.routing.clear();
  }

  private get config(): Config {
    return this.worker.config;
  }

  private get hasFullTunnel(): boolean {
    return (
      this.config.interface.routes && this.config.peers.some(({ allowedIps }) => allowedIps.some(isDefault))
    );
  }

  private get uplinks(): Uplinks {
    const outer = [...this.resolver.routes.values()].flatMap((route) => route?.local ?? []);
    return uplinksOf(this.config, this.host, outer);
  }

  private async survey(): Promise<void> {
    this.notifications.take();
    this.stale = true; // until the survey has worked
    this.host = await surveyHost(this.name, this.config.interface.routes);
    this.stale = false;
    this.resolvers = this.neededResolvers();
    this.check();
  }

  /** Logs one line for one change to the host, though each repair brings on another inspection. */
  private report(restored: readonly string[]): void {
    const { repairs } = this;
    for (const noun of restored) repairs.nouns.add(noun);
    const over = restored.length === 0;
    if (
      over ? repairs.rounds > 0 && repairs.rounds < MAX_REPAIR_ROUNDS : ++repairs.rounds === MAX_REPAIR_ROUNDS
    ) {
      const nouns = [...repairs.nouns].join(', ');
      const how = over ? 'had changed' : 'keeps changing';
      this.worker.events.log(
        'warn',
        {},
        `restored the ${nouns} of ${this.name}, which something else ${how}`,
      );
    }
    if (over) this.repairs = { rounds: 0, nouns: new Set() };
  }

  private check(): void {
    const known = new Set(this.checked.map(({ cause }) => cause));
    this.checked = [
      ...checkHost(this.config, this.host),
      ...this.assigned().flatMap(({ clash }) => clash ?? []),
    ];
    const news = this.checked.filter(({ harmless, cause }) => harmless && !known.has(cause));
    for (const { peer, cause, remedy } of news.slice(0, MAX_BURST_LINES))
      this.worker.events.log('warn', { peer }, `${cause}; ${remedy}`);
  }

  private neededResolvers(): string[] {
    return this.config.peers.some(({ endpoint }) => endpoint && !endpoint.address) ? nameServers() : [];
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

  private wanted(): DesiredRouting {
    const { config, host } = this;
    const { routes: outerRoutes } = this.resolver;
    const usable = ({ address }: Prefix): boolean => host.ipv6 || versionOf(address) === 4;
    const routes = config.peers.flatMap(({ name, mode, allowedIps, encrypt }) => {
      const path = outerRoutes.get(name);
      const source = mode === 'transport' && path?.mtu ? path.local : undefined;
      return allowedIps.filter(usable).map((prefix) => ({ prefix, source, encrypted: encrypt }));
    });
    const assigned = this.assigned().flatMap(({ address, clash }) => (clash ? [] : [address]));
    const known = [...outerRoutes.values()].flatMap((path) => path ?? []);
    const exempts = canExemptIcmp(config) && !encrypts(config) && strictDevices(config, host).length > 0;
    return {
      mtu: this.deviceMtu(),
      addresses: [...config.interface.addresses, ...assigned.map(hostPrefix)].filter(usable),
      routes: config.interface.routes ? routes : [],
      peers: config.peers.flatMap(
        (peer) => addressOf(peer, outerRoutes.get(peer.name), config.interface.listenPort) ?? [],
      ),
      resolvers: this.resolvers.map(address),
      uplinkAddresses: this.hasFullTunnel ? this.uplinks.addresses : [],
      dnsOutside: this.resolver.names.bypassesTunnel,
      filtered: known.flatMap(({ local, mtu }) => (exempts && mtu > 0 && local.length === 4 ? [local] : [])),
    };
  }

  /** Under `auto`, that of the widest path. Senders to a narrower one are told by ICMP and the MSS. */
  private deviceMtu(): number {
    const { interface: device } = this.config;
    if (device.mtu !== 'auto') return device.mtu;
    const widest = this.worker.peers.all.reduce((most, { mtu }) => Math.max(most, mtu), 0);
    const ipv6 = ipv6Prefixes(this.config).length > 0;
    // Below IPv6's minimum, the kernel would strip the device of its IPv6 addresses and routes.
    return Math.min(Math.max(widest || this.routing.mtu || FALLBACK_MTU, ipv6 ? MINIMUM_MTU : 0), MAX_MTU);
  }
}

function addressOf(peer: PeerConfig, route: Route | undefined, listenPort: number): PeerAddress | undefined {
  const configured = peer.endpoint?.address;
  if (route === undefined) return undefined;
  return {
    address: route.remote,
    isConfigured: configured !== undefined && sameAddress(configured, route.remote),
    local: route.mtu > 0 ? route.local : undefined,
    localPort: socketKindOf(peer) === 'raw' ? 0 : route.localPort || listenPort,
  };
}
