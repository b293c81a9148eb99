/** Keeps each peer's route current: which of its addresses is used, the two ports, our source address and the MTU. */
import { isDeepStrictEqual } from 'node:util';
import type { Config, PeerConfig } from '../config/config.js';
import { codeOf } from '../errors.js';
import type { Log } from '../health/log-limiter.js';
import { type Endpoint, sameAddress } from '../path/endpoint.js';
import type { Route, Routes } from '../path/path.js';
import { type IpVersion, formatAddress, versionOf } from '../wire/address.js';
import { MAX_PACKET_BYTES } from '../wire/ip.js';
import type { HostNetwork } from './host-network.js';
import { type Name, Names } from './names.js';
import type { KernelRoute } from './source-address.js';

/** With many peers, routes are looked up a few at a time. A refused packet has its own looked up at once. */
const ROUTES_PER_TICK = 250;

interface PeerState {
  peer: PeerConfig;
  name: Name | undefined;
  /** The address of its `endpoint` that is in use, and the ports. There is none for a peer that only calls in. */
  remote: Uint8Array | undefined;
  port: number;
  localPort: number;
  /** Where a keyed peer last proved itself to be. It counts before the endpoint. */
  proven?: Endpoint;
  /** The source address that we chose, which outlasts a gap in the route. */
  source?: Uint8Array;
  route?: Route;
  /** What is wrong with the name or the route. */
  fault: { name?: string; route?: string };
}

export class PathResolver {
  readonly names: Names;
  private states = new Map<string, PeerState>();
  private innerAddresses: string[] = [];
  private cursor = 0;

  /** `moved` says whether the host's routing may have to change too, as it need not for an MTU or the peer's port. */
  constructor(
    private readonly network: HostNetwork,
    private readonly log: Log,
    private readonly onChange: (routes: Routes, moved: boolean) => void,
  ) {
    this.names = new Names(network, (name) =>
      this.refresh([...this.states.values()].filter((state) => state.name === name)),
    );
  }

  get routes(): Routes {
    return new Map([...this.states].map(([name, { route }]) => [name, route]));
  }

  /** What keeps us from sending to the peer, if anything does. */
  obstacle(name: string): string | undefined {
    const state = this.states.get(name);
    if (state?.peer.endpoint === undefined || state.route?.mtu) return undefined;
    return state.fault.route ?? state.fault.name ?? `${state.peer.endpoint.host} is not resolved yet`;
  }

  /** Finds the routes for a configuration, keeping what is known of endpoints that stay. Calls no `onChange`. */
  configure(config: Config): void {
    const states = config.peers.flatMap((peer): PeerState[] => {
      const { endpoint, key } = peer;
      if (endpoint === undefined && key === undefined) return [];
      const [known, name] = [this.states.get(peer.name), this.names.of(peer)];
      if (known && isDeepStrictEqual(known.peer.endpoint, endpoint))
        return [Object.assign(known, { peer, name }, key ? {} : { proven: undefined, localPort: 0 })];
      return [{ peer, name, remote: endpoint?.address, port: endpoint?.port ?? 0, localPort: 0, fault: {} }];
    });
    this.names.keepOnly(new Set(states.map(({ name }) => name)));
    this.innerAddresses = config.interface.addresses.map(({ address }) => formatAddress(address));
    this.states = new Map(states.map((state) => [state.peer.name, state]));
    for (const state of states) state.route = this.findRoute(state);
  }

  /** To be called about once a second. */
  tick(): void {
    const states = [...this.states.values()];
    this.names.tick();
    this.cursor = this.cursor + ROUTES_PER_TICK < states.length ? this.cursor + ROUTES_PER_TICK : 0;
    this.refresh(states.slice(this.cursor, this.cursor + ROUTES_PER_TICK));
  }

  /** Looks up again the routes to this address. */
  recheck(remote: Uint8Array): void {
    this.refresh([...this.states.values()].filter(({ route }) => route && sameAddress(route.remote, remote)));
  }

  followPort(name: string, port: number): void {
    const state = this.states.get(name);
    if (state === undefined) return;
    this.log('debug', { peer: name, port }, 'the peer is at another port');
    state.port = port;
    this.refresh([state]);
  }

  /** Puts a keyed peer where it has proved itself to be or, with no endpoint, forgets that. Calls no `onChange`. */
  move(name: string, proven: Endpoint | undefined): Route | undefined {
    const state = this.states.get(name);
    if (state === undefined) return undefined;
    state.proven = proven;
    return (state.route = this.findRoute(state));
  }

  /**
   * Takes one step of the search for a peer that does not answer. Each tries its next address. In every other round
   * of the addresses each also has a new source port, since a NAT may be holding on to a mapping that is dead.
   */
  tryAnother(name: string, step: number, openPort: (version: IpVersion) => number): void {
    const state = this.states.get(name);
    if (state?.remote === undefined) return;
    const { peer, remote } = state;
    const usable = (state.name?.addresses ?? [remote]).filter((each) => this.isRouted(state, each));
    if (usable.length === 0) return;
    state.proven = undefined;
    this.useAddress(
      state,
      usable[(usable.findIndex((each) => sameAddress(each, remote)) + 1) % usable.length],
    );
    const isOddRound = Math.floor(step / usable.length) % 2 === 1;
    state.localPort = peer.key && isOddRound ? openPort(versionOf(state.remote)) : 0;
    this.refresh([state]);
  }

  private refresh(states: readonly PeerState[]): void {
    const changes = new Map<string, Route | undefined>();
    let moved = false;
    for (const state of states) {
      const [before, route] = [state.route, this.findRoute(state)];
      if (isDeepStrictEqual(before, route)) continue;
      if (route?.mtu && before?.mtu !== route.mtu)
        this.log('info', { peer: state.peer.name }, `the path MTU is ${route.mtu}`);
      moved ||= !isDeepStrictEqual(routedPartsOf(before), routedPartsOf(route));
      changes.set(state.peer.name, (state.route = route));
    }
    if (changes.size > 0) this.onChange(changes, moved);
  }

  /** Leaves an address that the name has lost, or that the host has no route to, if there is a better one. */
  private followName(state: PeerState, { host, addresses, error }: Name): void {
    const { remote } = state;
    this.setFault(state, 'name', error && `cannot resolve ${host} (${error}); will keep trying`);
    const isListed = remote !== undefined && addresses.some((each) => sameAddress(each, remote));
    if (isListed && (addresses.length === 1 || this.isRouted(state, remote))) return;
    const best =
      addresses.find((each) => this.isRouted(state, each)) ?? (isListed ? undefined : addresses.at(0));
    if (best) this.useAddress(state, best);
  }

  private useAddress(state: PeerState, address: Uint8Array): void {
    const { peer, remote } = state;
    if (remote && sameAddress(remote, address)) return;
    Object.assign(state, { remote: address, port: peer.endpoint?.port, localPort: 0, proven: undefined });
    this.log('info', { peer: peer.name }, `${peer.endpoint?.host} is ${formatAddress(address)}`);
  }

  private findRoute(state: PeerState): Route | undefined {
    if (state.name) this.followName(state, state.name);
    const { proven, peer, source } = state;
    const { remote, port, localPort } = proven ?? state;
    if (remote === undefined) return undefined;
    let found = this.lookUp(state, remote, proven?.local);
    if (proven && typeof found === 'string') found = this.lookUp(state, remote);
    this.setFault(state, 'route', typeof found === 'string' ? found : undefined);
    if (typeof found === 'string') return { remote, local: new Uint8Array(remote.length), port, mtu: 0 };
    const { local, mtu } = found;
    if (source?.length === local.length && !proven && !sameAddress(source, local)) {
      const message = `the outer source address is now ${formatAddress(local)}, and was ${formatAddress(source)}`;
      this.log('warn', { peer: peer.name }, message);
    }
    state.source = local;
    return { remote, local, port, mtu: Math.min(mtu, MAX_PACKET_BYTES), ...(localPort ? { localPort } : {}) };
  }

  private isRouted(state: PeerState, remote: Uint8Array): boolean {
    return typeof this.lookUp(state, remote) !== 'string';
  }

  /** Returns the route, or what is wrong. */
  private lookUp(
    { peer, source }: PeerState,
    remote: Uint8Array,
    from = peer.localAddress,
  ): KernelRoute | string {
    try {
      const route = this.network.findRoute(remote, from, source);
      if (from || peer.mode !== 'tunnel' || !this.innerAddresses.includes(formatAddress(route.local)))
        return route;
      return `the route to ${formatAddress(remote)} starts from one of interface.addresses, so it would loop; give the tunnel a subnet of its own`;
    } catch (error) {
      if (codeOf(error) === 'EADDRNOTAVAIL' && from)
        return `local_address ${formatAddress(from)} is not on this host`;
      return `there is no route to ${formatAddress(remote)} (${codeOf(error)}); will keep trying`;
    }
  }

  private setFault(state: PeerState, about: keyof PeerState['fault'], fault: string | undefined): void {
    if (fault !== undefined && fault !== state.fault[about])
      this.log('warn', { peer: state.peer.name }, fault);
    state.fault[about] = fault;
  }
}

/** What the host's routes and rules depend on. */
function routedPartsOf(route: Route | undefined): unknown[] {
  return [route?.remote, route?.local, route?.localPort];
}
