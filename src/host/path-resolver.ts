/** Keeps each peer's route current: the address behind its name, the port behind its NAT, our source address, the MTU. */
import { lookup } from 'node:dns/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import type { Config, EndpointConfig, PeerConfig } from '../config/config.js';
import { address as parseAddress } from '../config/values.js';
import { codeOf, messageOf } from '../errors.js';
import type { Log } from '../health/log-limiter.js';
import type { Endpoint } from '../path/endpoint.js';
import type { Route, Routes } from '../path/path.js';
import { formatAddress } from '../wire/address.js';
import { MAX_PACKET_BYTES } from '../wire/ip.js';
import { type KernelRoute, routeTo, stableRouteTo } from './source-address.js';

const RESOLVE_MS = 10_000;
const RESOLVE_RETRY_MS = 1000;
/** How long a start or a reload waits for names. Later answers are taken as they come. */
const RESOLVE_WAIT_MS = 3000;
/** With many peers, routes are looked up a few at a time. A refused packet has its own looked up at once. */
const ROUTES_PER_TICK = 250;

interface PeerState {
  peer: PeerConfig;
  /** Undefined for a keyed peer that only calls in. */
  readonly endpoint: EndpointConfig | undefined;
  remote: Uint8Array | undefined;
  port: number;
  /** Where a keyed peer last proved itself to be. It counts before the endpoint. */
  proven?: Endpoint;
  /** The source address that we chose, which outlasts a gap in the route. */
  source?: Uint8Array;
  route?: Route;
  resolveAt: number;
  /** How many look-ups of the name are under way. */
  resolving: number;
  /** What is wrong with the name or the route. */
  fault: { name?: string; route?: string };
}

export class PathResolver {
  private states = new Map<string, PeerState>();
  private innerAddresses: string[] = [];
  private cursor = 0;

  /** `moved` says whether an address changed, and not only an MTU or a port. */
  constructor(
    private readonly mark: number,
    private readonly log: Log,
    private readonly onChange: (routes: Routes, moved: boolean) => void,
  ) {}

  get routes(): Routes {
    return new Map([...this.states].map(([name, { route }]) => [name, route]));
  }

  /** What keeps us from sending to the peer, if anything does. */
  obstacle(name: string): string | undefined {
    const state = this.states.get(name);
    if (state?.endpoint === undefined || state.route?.mtu) return undefined;
    return state.fault.route ?? state.fault.name ?? `${state.endpoint.host} is not resolved yet`;
  }

  /** Finds the routes for a configuration, keeping what is known of endpoints that stay. Calls no `onChange`. */
  async configure(config: Config): Promise<void> {
    const states = config.peers.flatMap((peer): PeerState[] => {
      const { endpoint, key } = peer;
      if (endpoint === undefined && key === undefined) return [];
      const known = this.states.get(peer.name);
      if (known && isDeepStrictEqual(known.endpoint, endpoint))
        return [Object.assign(known, { peer, proven: key && known.proven })];
      const [remote, port] = [endpoint?.address, endpoint?.port ?? 0];
      return [{ peer, endpoint, remote, port, resolveAt: 0, resolving: 0, fault: {} }];
    });
    const unknown = states.filter(({ remote, resolving }) => remote === undefined && resolving === 0);
    await Promise.race([
      Promise.all(unknown.map((state) => this.resolve(state))),
      sleep(RESOLVE_WAIT_MS, undefined, { ref: false }),
    ]);
    this.innerAddresses = config.interface.addresses.map(({ address }) => formatAddress(address));
    this.states = new Map(states.map((state) => [state.peer.name, state]));
    for (const state of states) state.route = this.findRoute(state);
  }

  /** To be called about once a second. */
  tick(): void {
    const states = [...this.states.values()];
    this.resolveAgain(
      states.filter((state) => state.resolving === 0 && performance.now() >= state.resolveAt),
    );
    this.cursor = this.cursor + ROUTES_PER_TICK < states.length ? this.cursor + ROUTES_PER_TICK : 0;
    this.refresh(states.slice(this.cursor, this.cursor + ROUTES_PER_TICK));
  }

  /** The name servers have changed, so a look-up that still waits for the old ones is not waited for. */
  retryNames(): void {
    this.resolveAgain([...this.states.values()].filter(({ resolving }) => resolving <= 1));
  }

  /** Looks up again the routes to this address. */
  recheck(remote: Uint8Array): void {
    this.refresh(
      [...this.states.values()].filter(({ route }) => route && Buffer.compare(route.remote, remote) === 0),
    );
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

  private refresh(states: readonly PeerState[]): void {
    const changes = new Map<string, Route | undefined>();
    let moved = false;
    for (const state of states.filter((each) => this.states.get(each.peer.name) === each)) {
      const [before, route] = [state.route, this.findRoute(state)];
      if (isDeepStrictEqual(before, route)) continue;
      if (route?.mtu && before?.mtu !== route.mtu)
        this.log('info', { peer: state.peer.name }, `the path MTU is ${route.mtu}`);
      moved ||= !isDeepStrictEqual([before?.remote, before?.local], [route?.remote, route?.local]);
      changes.set(state.peer.name, (state.route = route));
    }
    if (changes.size > 0) this.onChange(changes, moved);
  }

  private resolveAgain(states: readonly PeerState[]): void {
    for (const state of states.filter(({ endpoint }) => endpoint && !endpoint.address))
      void this.resolve(state).then(() => this.refresh([state]));
  }

  /** A name that fails to resolve keeps its last address. */
  private async resolve(state: PeerState): Promise<void> {
    if (state.endpoint === undefined) return;
    const { host, port } = state.endpoint;
    const size = state.peer.localAddress?.length;
    state.resolving++;
    try {
      const answers = await lookup(host, { all: true, family: size === undefined ? 0 : size === 4 ? 4 : 6 });
      const addresses = answers.map(({ address }) => parseAddress(address));
      if (!addresses.some((address) => isDeepStrictEqual(address, state.remote))) {
        state.remote =
          addresses.find((address) => typeof this.lookUp(state, address) !== 'string') ?? addresses[0];
        state.port = port;
        state.proven = undefined;
        this.log('info', { peer: state.peer.name }, `${host} is ${formatAddress(state.remote)}`);
      }
      this.setFault(state, 'name', undefined);
    } catch (error) {
      const cause = codeOf(error) ?? messageOf(error);
      this.setFault(state, 'name', `cannot resolve ${host} (${cause}); will keep trying`);
    }
    state.resolving--;
    state.resolveAt = performance.now() + (state.remote ? RESOLVE_MS : RESOLVE_RETRY_MS);
  }

  private findRoute(state: PeerState): Route | undefined {
    const { proven, peer, source } = state;
    const { remote, port } = proven ?? state;
    if (remote === undefined) return undefined;
    let found = this.lookUp(state, remote, proven?.local);
    if (proven && typeof found === 'string') found = this.lookUp(state, remote);
    this.setFault(state, 'route', typeof found === 'string' ? found : undefined);
    if (typeof found === 'string') return { remote, local: new Uint8Array(remote.length), port, mtu: 0 };

    const { local, mtu } = found;
    if (source && !proven && !isDeepStrictEqual(source, local)) {
      const message = `the outer source address is now ${formatAddress(local)}, and was ${formatAddress(source)}`;
      this.log('warn', { peer: peer.name }, message);
    }
    state.source = local;
    return { remote, local, port, mtu: Math.min(mtu, MAX_PACKET_BYTES) };
  }

  /** Returns the route, or what is wrong. */
  private lookUp(
    { peer, source }: PeerState,
    remote: Uint8Array,
    from = peer.localAddress,
  ): KernelRoute | string {
    try {
      if (from) return routeTo(remote, this.mark, from);
      const route = stableRouteTo(remote, this.mark, source);
      if (peer.mode !== 'tunnel' || !this.innerAddresses.includes(formatAddress(route.local))) return route;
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
