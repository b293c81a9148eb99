/** Keeps each peer's path current: the address behind its name, the port behind its NAT, its route and MTU. */
import { lookup } from 'node:dns/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import type { Config, EndpointConfig, PeerConfig } from '../config/config.js';
import { address as parseAddress } from '../config/values.js';
import { codeOf, messageOf } from '../errors.js';
import { type Route, routeTo, steadyRouteTo } from './source-address.js';
import type { Paths } from '../datapath/worker.js';
import type { Endpoint } from '../path/endpoint.js';
import type { Path } from '../channel/policy.js';
import { formatAddress } from '../wire/address.js';
import { MAX_PACKET_BYTES } from '../wire/ip.js';
import type { Logger } from '../gateway/log.js';

const RESOLVE_MS = 10_000;
const RESOLVE_RETRY_MS = 1000;
/** How long a start or a reload waits for names. Later answers are taken as they come. */
const RESOLVE_PATIENCE_MS = 3000;
/** With many peers, routes are looked up a few at a time. A refused packet has its own looked up at once. */
const ROUTES_PER_TICK = 250;

interface Track {
  peer: PeerConfig;
  /** Undefined for a keyed peer that only calls in. */
  readonly endpoint: EndpointConfig | undefined;
  remote: Uint8Array | undefined;
  port: number;
  /** Where a keyed peer last proved itself to be. It counts before the endpoint. */
  proven?: Endpoint;
  /** The source address that we chose, which outlasts a gap in the route. */
  source?: Uint8Array;
  path?: Path;
  resolveAt: number;
  /** How many look-ups of the name are under way. */
  resolving: number;
  /** What was last logged as wrong with the name or the route. */
  trouble: { name?: string; route?: string };
}

export class PathResolver {
  private tracks = new Map<string, Track>();
  private innerAddresses: string[] = [];
  private cursor = 0;

  /** `moved` says whether an address changed, and not only an MTU or a port. */
  constructor(
    private readonly mark: number,
    private readonly log: Logger,
    private readonly onChange: (paths: Paths, moved: boolean) => void,
  ) {}

  get paths(): Paths {
    return new Map([...this.tracks].map(([name, { path }]) => [name, path]));
  }

  /** What keeps us from sending to the peer, if anything does. */
  obstacle(name: string): string | undefined {
    const track = this.tracks.get(name);
    if (track?.endpoint === undefined || track.path?.mtu) return undefined;
    return track.trouble.route ?? track.trouble.name ?? `${track.endpoint.host} is not resolved yet`;
  }

  /** Finds the paths for a configuration, keeping what is known of endpoints that stay. Calls no `onChange`. */
  async configure(config: Config): Promise<void> {
    const tracks = config.peers.flatMap((peer): Track[] => {
      const { endpoint, key } = peer;
      if (endpoint === undefined && key === undefined) return [];
      const known = this.tracks.get(peer.name);
      if (known && isDeepStrictEqual(known.endpoint, endpoint))
        return [Object.assign(known, { peer, proven: key && known.proven })];
      const [remote, port] = [endpoint?.address, endpoint?.port ?? 0];
      return [{ peer, endpoint, remote, port, resolveAt: 0, resolving: 0, trouble: {} }];
    });
    const unknown = tracks.filter(({ remote, resolving }) => remote === undefined && resolving === 0);
    await Promise.race([
      Promise.all(unknown.map((track) => this.resolve(track))),
      sleep(RESOLVE_PATIENCE_MS, undefined, { ref: false }),
    ]);
    this.innerAddresses = config.interface.addresses.map(({ address }) => formatAddress(address));
    this.tracks = new Map(tracks.map((track) => [track.peer.name, track]));
    for (const track of tracks) track.path = this.route(track);
  }

  /** To be called about once a second. */
  tick(): void {
    const tracks = [...this.tracks.values()];
    this.resolveAgain(
      tracks.filter((track) => track.resolving === 0 && performance.now() >= track.resolveAt),
    );
    this.cursor = this.cursor + ROUTES_PER_TICK < tracks.length ? this.cursor + ROUTES_PER_TICK : 0;
    this.refresh(tracks.slice(this.cursor, this.cursor + ROUTES_PER_TICK));
  }

  /** The name servers have changed, so a look-up that still waits for the old ones is not waited for. */
  retryNames(): void {
    this.resolveAgain([...this.tracks.values()].filter(({ resolving }) => resolving <= 1));
  }

  suspect(remote: Uint8Array): void {
    this.refresh(
      [...this.tracks.values()].filter(({ path }) => path && Buffer.compare(path.remote, remote) === 0),
    );
  }

  roamed(name: string, port: number): void {
    const track = this.tracks.get(name);
    if (track === undefined) return;
    this.log.debug({ peer: name, port }, 'the peer is at another port');
    track.port = port;
    this.refresh([track]);
  }

  /** Puts a keyed peer where it has proved itself to be or, with no place, forgets that. Calls no `onChange`. */
  place(name: string, proven: Endpoint | undefined): Path | undefined {
    const track = this.tracks.get(name);
    if (track === undefined) return undefined;
    track.proven = proven;
    return (track.path = this.route(track));
  }

  private refresh(tracks: readonly Track[]): void {
    const changes = new Map<string, Path | undefined>();
    let moved = false;
    for (const track of tracks.filter((each) => this.tracks.get(each.peer.name) === each)) {
      const [before, path] = [track.path, this.route(track)];
      if (isDeepStrictEqual(before, path)) continue;
      if (path?.mtu && before?.mtu !== path.mtu)
        this.log.info({ peer: track.peer.name }, `the path MTU is ${path.mtu}`);
      moved ||= !isDeepStrictEqual([before?.remote, before?.local], [path?.remote, path?.local]);
      changes.set(track.peer.name, (track.path = path));
    }
    if (changes.size > 0) this.onChange(changes, moved);
  }

  private resolveAgain(tracks: readonly Track[]): void {
    for (const track of tracks.filter(({ endpoint }) => endpoint && !endpoint.address))
      void this.resolve(track).then(() => this.refresh([track]));
  }

  /** A name that fails to resolve keeps its last address. */
  private async resolve(track: Track): Promise<void> {
    if (track.endpoint === undefined) return;
    const { host, port } = track.endpoint;
    const size = track.peer.localAddress?.length;
    track.resolving++;
    try {
      const answers = await lookup(host, { all: true, family: size === undefined ? 0 : size === 4 ? 4 : 6 });
      const addresses = answers.map(({ address }) => parseAddress(address));
      if (!addresses.some((address) => isDeepStrictEqual(address, track.remote))) {
        track.remote =
          addresses.find((address) => typeof this.lookUp(track, address) !== 'string') ?? addresses[0];
        track.port = port;
        track.proven = undefined;
        this.log.info({ peer: track.peer.name }, `${host} is ${formatAddress(track.remote)}`);
      }
      this.note(track, 'name', undefined);
    } catch (error) {
      const cause = codeOf(error) ?? messageOf(error);
      this.note(track, 'name', `cannot resolve ${host} (${cause}); will keep trying`);
    }
    track.resolving--;
    track.resolveAt = performance.now() + (track.remote ? RESOLVE_MS : RESOLVE_RETRY_MS);
  }

  private route(track: Track): Path | undefined {
    const { proven, peer, source } = track;
    const { remote, port } = proven ?? track;
    if (remote === undefined) return undefined;
    let found = this.lookUp(track, remote, proven?.local);
    if (proven && typeof found === 'string') found = this.lookUp(track, remote);
    this.note(track, 'route', typeof found === 'string' ? found : undefined);
    if (typeof found === 'string') return { remote, local: new Uint8Array(remote.length), port, mtu: 0 };

    const { local, mtu } = found;
    if (source && !proven && !isDeepStrictEqual(source, local)) {
      const message = `the outer source address is now ${formatAddress(local)}, and was ${formatAddress(source)}`;
      this.log.warn({ peer: peer.name }, message);
    }
    track.source = local;
    return { remote, local, port, mtu: Math.min(mtu, MAX_PACKET_BYTES) };
  }

  /** Returns the route, or what is wrong. */
  private lookUp({ peer, source }: Track, remote: Uint8Array, from = peer.localAddress): Route | string {
    try {
      if (from) return routeTo(remote, this.mark, from);
      const route = steadyRouteTo(remote, this.mark, source);
      if (peer.mode !== 'tunnel' || !this.innerAddresses.includes(formatAddress(route.local))) return route;
      return `the route to ${formatAddress(remote)} starts from one of interface.addresses, so it would loop; give the tunnel a subnet of its own`;
    } catch (error) {
      if (codeOf(error) === 'EADDRNOTAVAIL' && from)
        return `local_address ${formatAddress(from)} is not on this host`;
      return `there is no route to ${formatAddress(remote)} (${codeOf(error)}); will keep trying`;
    }
  }

  private note(track: Track, about: keyof Track['trouble'], trouble: string | undefined): void {
    if (trouble && trouble !== track.trouble[about]) this.log.warn({ peer: track.peer.name }, trouble);
    track.trouble[about] = trouble;
  }
}
