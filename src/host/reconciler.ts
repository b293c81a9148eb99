/** Keeps the host as the gateway needs it while others change it, and knows what it cannot put right. */
import { isDeepStrictEqual } from 'node:util';
import type { Config } from '../config/config.js';
import { MAX_MTU, address } from '../config/values.js';
import { type Failure, explainFailure } from './iproute.js';
import { Netfilter } from './netfilter.js';
import { Notifications } from './notifications.js';
import type { Wanted } from './routing-plan.js';
import { Routing } from './routing.js';
import { type Survey, nameServers, surveyHost } from './survey.js';
import type { PacketWorker } from '../datapath/worker.js';
import type { Finding } from '../monitor/problems.js';
import { type Prefix, covers, formatAddress, hostPrefix, versionOf } from '../wire/address.js';
import { MINIMUM_MTU } from '../wire/ipv6.js';
import {
  type HostFinding,
  canExemptIcmp,
  catchAlls,
  checkHost,
  networksOf,
  strictDevices,
} from './checks.js';
import type { Logger } from '../gateway/log.js';
import type { PathResolver } from './path-resolver.js';

/** The device's MTU while no peer has a path. */
const FALLBACK_MTU = 1400;
const MAX_NOTES = 20;
const LONG_UPSET_ROUNDS = 4;
const NOUNS: Record<string, string> = { address: 'addresses', route: 'routes', rule: 'rules' };

/** Its methods that return a promise must run one at a time. */
export class HostReconciler {
  private readonly name: string;
  private readonly routing: Routing;
  private readonly netfilter: Netfilter;
  private readonly notices = new Notifications();
  private host: Survey = { devices: [], routers: [], ipv6: true };
  private checked: HostFinding[] = [];
  private unmended: Failure | undefined;
  private resolvers: string[] = [];
  private upset = { rounds: 0, nouns: new Set<string>() };
  private stale = false;

  /** The settings in force are those of `lane`. */
  constructor(
    private readonly lane: PacketWorker,
    private readonly resolver: PathResolver,
    private readonly log: Logger,
  ) {
    this.name = lane.config.interface.name;
    this.routing = new Routing(this.name);
    this.netfilter = new Netfilter(this.name);
  }

  get mtu(): number {
    return this.routing.mtu;
  }

  /** Whether the device's MTU is no longer the one that it should have. */
  get mtuMoved(): boolean {
    return this.deviceMtu() !== this.routing.mtu;
  }

  /** Whether an `inspect` is due. */
  get disturbed(): boolean {
    this.stale = this.notices.take() || this.stale;
    return this.stale || !isDeepStrictEqual(this.resolvers, this.neededResolvers());
  }

  /** Removes what a crash left. */
  prepare(): Promise<void> {
    return this.routing.clear();
  }

  /** For a start or a reload: it raises the device, and throws if the kernel refuses anything. */
  async establish(): Promise<void> {
    await this.routing.setMtu(this.deviceMtu());
    await this.routing.raise();
    await this.look();
    await this.routing.apply(this.wanted(), true);
    await this.look(); // it takes the notices of our own changes, which would bring an inspection into the first traffic
    [this.unmended] = (await this.routing.mend()).failed;
    this.filter();
  }

  /** For a change of a peer's path or link. */
  follow(): Promise<void> {
    this.check();
    return this.routing.apply(this.wanted(), false);
  }

  /** Puts back what others have removed. A device that was set down is taken to be meant so, and stays down. */
  async inspect(): Promise<void> {
    const { resolvers } = this;
    await this.look();
    this.filter();
    const device = this.host.devices.find(({ name }) => name === this.name);
    if (!device?.up) return;
    const resized = device.mtu !== this.routing.mtu;
    if (resized) await this.routing.restoreMtu();
    await this.follow();
    const { restored, failed } = await this.routing.mend();
    // A failure may only mean that the host changed again meanwhile.
    if (failed.length === 0 || !this.disturbed) [this.unmended] = failed;
    if (resolvers.join() !== this.resolvers.join()) this.resolver.retryNames();
    this.report([...(resized ? ['MTU'] : []), ...restored.map((command) => NOUNS[command.split(' ')[0]])]);
  }

  /** To be called about once a second, since nothing announces that the host has begun to use NAT. */
  filter(): void {
    const endpoints = (mode: string): Uint8Array[] =>
      this.lane.inbound.peers.all.flatMap(({ policy, path }) =>
        policy.carrier === 'ip' && policy.mode === mode && path ? [path.remote] : [],
      );
    const tunnels = catchAlls(this.config, this.host);
    this.netfilter.apply({
      transport: endpoints('transport'),
      tunnel: tunnels.length > 0 ? endpoints('tunnel') : [],
      catchAlls: tunnels,
    });
  }

  /** What stops every packet at this end, if anything does. */
  get outage(): Finding | undefined {
    const { name, unmended } = this;
    if (this.host.devices.some((device) => device.name === name && !device.up))
      return { kind: 'device_down', cause: `${name} is down`, remedy: `run "ip link set ${name} up"` };
    const remedy = 'see what else manages this interface, and reload the gateway';
    return unmended && { kind: 'routing_failed', cause: explainFailure(unmended), remedy };
  }

  findings(): Finding[] {
    const { outage, netfilter } = this;
    const findings: Finding[] = [
      ...(outage ? [outage] : []),
      ...this.checked.filter(({ harmless }) => !harmless),
    ];
    if (netfilter.refusal === undefined) return findings;
    const effect = netfilter.tracks
      ? "transport mode breaks the connections that this host's NAT translates"
      : "the kernel's own tunnel delivers plain packets twice";
    return findings.concat({
      kind: 'netfilter_refused',
      cause: `the kernel refuses the gateway's nftables table (${netfilter.refusal}), so ${effect}`,
      remedy: 'use Linux 5.12 or later with nf_tables, or tunnel mode on carrier udp',
    });
  }

  async close(): Promise<void> {
    this.notices.close();
    this.netfilter.close();
    await this.routing.clear();
  }

  private get config(): Config {
    return this.lane.config;
  }

  private async look(): Promise<void> {
    this.notices.take();
    this.stale = true; // until the survey has worked
    this.host = await surveyHost(this.name, this.config.interface.routes);
    this.stale = false;
    this.resolvers = this.neededResolvers();
    this.check();
  }

  /** One upset may take several inspections, and each that restores anything brings on another. It gets one line. */
  private report(restored: readonly string[]): void {
    const { upset } = this;
    for (const noun of restored) upset.nouns.add(noun);
    const over = restored.length === 0;
    if (over ? upset.rounds > 0 && upset.rounds < LONG_UPSET_ROUNDS : ++upset.rounds === LONG_UPSET_ROUNDS) {
      const nouns = [...upset.nouns].join(', ');
      this.log.warn(
        `restored the ${nouns} of ${this.name}, which something else ${over ? 'had changed' : 'keeps changing'}`,
      );
    }
    if (over) this.upset = { rounds: 0, nouns: new Set() };
  }

  private check(): void {
    const known = new Set(this.checked.map(({ cause }) => cause));
    this.checked = [
      ...checkHost(this.config, this.host),
      ...this.assigned().flatMap(({ clash }) => clash ?? []),
    ];
    const news = this.checked.filter(({ harmless, cause }) => harmless && !known.has(cause));
    for (const { peer, cause, remedy } of news.slice(0, MAX_NOTES))
      this.log.warn({ peer }, `${cause}; ${remedy}`);
  }

  private neededResolvers(): string[] {
    return this.config.peers.some(({ endpoint }) => endpoint && !endpoint.address) ? nameServers() : [];
  }

  /** The addresses that PPP peers gave us. One on a network of the host's may be a neighbour's, and is not taken. */
  private assigned(): { address: Uint8Array; clash: HostFinding | undefined }[] {
    return this.lane.stations.flatMap(({ peer, channel }) => {
      const address = peer.policy.carrier === 'ppp' ? channel.status().address : undefined;
      if (address === undefined) return [];
      const lan = networksOf(this.config, this.host).find(({ prefix }) => covers(prefix, address));
      const clash = lan && {
        kind: 'lan_overlap',
        peer: peer.policy.name,
        cause: `the peer assigned us ${formatAddress(address)}, which is on the network of ${lan.name}, so it is not used`,
        remedy: 'put an address in interface.addresses',
        harmless: true,
      };
      return [{ address, clash }];
    });
  }

  private wanted(): Wanted {
    const { config, host } = this;
    const { paths } = this.resolver;
    const usable = ({ address }: Prefix): boolean => host.ipv6 || versionOf(address) === 4;
    const routes = config.peers.flatMap(({ name, mode, allowedIps }) => {
      const path = paths.get(name);
      const source = mode === 'transport' && path?.mtu ? path.local : undefined;
      return allowedIps.filter(usable).map((prefix) => ({ prefix, source }));
    });
    const assigned = this.assigned().flatMap(({ address, clash }) => (clash ? [] : [address]));
    const known = [...paths.values()].flatMap((path) => path ?? []);
    const exempts = canExemptIcmp(config) && strictDevices(config, host).length > 0;
    return {
      mtu: this.deviceMtu(),
      addresses: [...config.interface.addresses, ...assigned.map(hostPrefix)].filter(usable),
      routes: config.interface.routes ? routes : [],
      endpoints: known.map(({ remote }) => remote),
      resolvers: this.resolvers.map(address),
      filtered: known.flatMap(({ local, mtu }) => (exempts && mtu > 0 && local.length === 4 ? [local] : [])),
    };
  }

  /** Under `auto`, that of the widest path. Senders to a narrower one are told by ICMP and the MSS. */
  private deviceMtu(): number {
    const { interface: device, peers } = this.config;
    if (device.mtu !== 'auto') return device.mtu;
    const widest = this.lane.inbound.peers.all.reduce((most, { mtu }) => Math.max(most, mtu), 0);
    const ipv6 = [...device.addresses, ...peers.flatMap(({ allowedIps }) => allowedIps)].some(
      ({ address }) => address.length === 16,
    );
    // Below IPv6's minimum, the kernel would strip the device of its IPv6 addresses and routes.
    return Math.min(Math.max(widest || this.routing.mtu || FALLBACK_MTU, ipv6 ? MINIMUM_MTU : 0), MAX_MTU);
  }
}
