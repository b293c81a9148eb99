/** Works out one link's route: which of the peer's addresses is used, the two ports, our source address and the MTU. */
import type { Config, LinkConfig, PeerConfig } from '../../config/config.js';
import { codeOf, messageOf } from '../../errors.js';
import type { Log } from '../../health/log-limiter.js';
import { type Endpoint, sameAddress } from '../../path/endpoint.js';
import type { Search } from '../../path/outage.js';
import type { Route } from '../../path/path.js';
import { formatAddress, versionOf } from '../../wire/address.js';
import { MAX_PACKET_BYTES } from '../../wire/ip.js';
import type { HostNetwork, KernelRoute } from './host-network.js';
import type { Name } from './names.js';

export class RouteFinder {
  /** Where a keyed peer last proved itself to be. It counts before the endpoint. */
  proven: Endpoint | undefined;
  /** The peer's port, which its NAT may change. */
  port: number;
  /** The address of its `endpoint` that is in use. There is none for a peer that only calls in. */
  private remote: Uint8Array | undefined;
  private localPort = 0;
  /** How many of its addresses had a route at the last step of a search. */
  private usableAddresses = 1;
  /** The source address that we chose, which outlasts a gap in the route. */
  private source: Uint8Array | undefined;
  private readonly faults: { name?: string; route?: string } = {};

  /** It lasts as long as the peer's `endpoint` does. */
  constructor(
    private readonly network: HostNetwork,
    private readonly gateway: { readonly config: Config },
    private readonly peer: { readonly config: PeerConfig },
    private readonly link: { readonly config: LinkConfig; readonly log: Log } & Pick<Search, 'spare'>,
    readonly name: Name | undefined,
  ) {
    this.remote = link.config.endpoint?.address;
    this.port = link.config.endpoint?.port ?? 0;
  }

  /** Why there is no route, if that is known. */
  get fault(): string | undefined {
    return this.faults.route ?? this.faults.name;
  }

  get hasOtherAddress(): boolean {
    return this.usableAddresses > 1;
  }

  find(): Route | undefined {
    const { config, log } = this.link;
    if (this.peer.config.key === undefined) [this.proven, this.localPort] = [undefined, 0];
    if (this.name) this.followName(this.name);
    const { proven, source } = this;
    const {
      remote,
      port,
      localPort: sparePort,
    } = proven ?? {
      remote: this.remote,
      port: this.port,
      localPort: this.localPort,
    };
    if (remote === undefined) return undefined;
    let found = this.lookUp(remote, proven?.local);
    if (proven && typeof found === 'string') found = this.lookUp(remote);
    this.setFault('route', typeof found === 'string' ? found : undefined);
    if (typeof found === 'string') return { remote, local: new Uint8Array(remote.length), port, mtu: 0 };
    const { local, mtu } = found;
    if (source?.length === local.length && !proven && !sameAddress(source, local))
      log(
        'warn',
        {},
        `the outer source address is now ${formatAddress(local)}, and was ${formatAddress(source)}`,
      );
    this.source = local;
    // A named link has a socket of its own, which shows what came by it.
    const localPort = this.hasOwnPort
      ? this.network.portFor(this, versionOf(remote), config.device, false)
      : sparePort;
    if (this.hasOwnPort && !localPort) return { remote, local, port, mtu: 0 };
    return { remote, local, port, mtu: Math.min(mtu, MAX_PACKET_BYTES), ...(localPort ? { localPort } : {}) };
  }

  /**
   * Takes one step of the search for a peer that does not answer. Each tries its next address. In every other round
   * of the addresses each also has a new source port, since a NAT may be holding on to a mapping that is dead.
   * A wanted link's pings would keep that mapping alive, so it has a new port at every step.
   */
  tryAnother(step: number): void {
    const { remote, peer } = this;
    if (remote === undefined) return;
    const usable = (this.name?.addresses ?? [remote]).filter((each) => this.isRouted(each));
    this.usableAddresses = usable.length;
    if (usable.length === 0) return;
    const next = usable[(usable.findIndex((each) => sameAddress(each, remote)) + 1) % usable.length];
    this.proven = undefined;
    this.useAddress(next);
    const changesPort = this.link.spare === 'wanted' || Math.floor(step / usable.length) % 2 === 1;
    this.localPort =
      peer.config.key && changesPort
        ? this.network.portFor(this, versionOf(next), this.link.config.device, true)
        : 0;
  }

  close(): undefined {
    this.network.closePort(this);
  }

  private get hasOwnPort(): boolean {
    return this.link.config.name !== '' && this.link.config.endpoint !== undefined;
  }

  /** Leaves an address that the name has lost, or that the host has no route to, if there is a better one. */
  private followName({ host, addresses, error }: Name): void {
    const { remote } = this;
    this.setFault('name', error && `cannot resolve ${host} (${error}); will keep trying`);
    const isListed = remote !== undefined && addresses.some((each) => sameAddress(each, remote));
    if (isListed && (addresses.length === 1 || this.isRouted(remote))) return;
    const best = addresses.find((each) => this.isRouted(each)) ?? (isListed ? undefined : addresses.at(0));
    if (best) this.useAddress(best);
  }

  private useAddress(address: Uint8Array): void {
    const { config, log } = this.link;
    if (this.remote && sameAddress(this.remote, address)) return;
    this.remote = address;
    this.port = config.endpoint?.port ?? 0;
    this.localPort = 0;
    this.proven = undefined;
    log('info', {}, `${config.endpoint?.host} is ${formatAddress(address)}`);
  }

  private isRouted(remote: Uint8Array): boolean {
    return typeof this.lookUp(remote) !== 'string';
  }

  /** Returns the route, or what is wrong. */
  private lookUp(remote: Uint8Array, from = this.link.config.localAddress): KernelRoute | string {
    try {
      const route = this.network.findRoute(remote, from, this.source, this.link.config.device);
      const isInner = this.gateway.config.interface.addresses.some(({ address }) =>
        sameAddress(address, route.local),
      );
      if (from || this.peer.config.mode !== 'tunnel' || !isInner) return route;
      return `the route to ${formatAddress(remote)} starts from one of interface.addresses, so it would loop; give the tunnel a subnet of its own`;
    } catch (error) {
      if (codeOf(error) === 'EADDRNOTAVAIL' && from)
        return `local_address ${formatAddress(from)} is not on this host`;
      const { device } = this.link.config;
      return `there is no route to ${formatAddress(remote)}${device ? ` by ${device}` : ''} (${codeOf(error) ?? messageOf(error)}); will keep trying`;
    }
  }

  private setFault(about: keyof RouteFinder['faults'], fault: string | undefined): void {
    if (fault !== undefined && fault !== this.faults[about]) this.link.log('warn', {}, fault);
    this.faults[about] = fault;
  }
}
