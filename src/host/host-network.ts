/** Answers the links' questions about names and routes, from the kernel and the host's name servers. */
import { lookup } from 'node:dns/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Config, type PeerConfig, linkDevicesOf } from '../config/config.js';
import { address } from '../config/values.js';
import type { HostNetwork, KernelRoute } from '../datapath/link/host-network.js';
import { sameAddress } from '../path/endpoint.js';
import type { Check } from '../path/tunnel-check.js';
import { type IpVersion, covers, formatAddress } from '../wire/address.js';
import { DirectResolver, type Way } from './direct-resolver.js';
import { LinkDevices } from './link-devices.js';
import { readNameServers } from './name-servers.js';
import { isDefault } from './plan/prefixes.js';
import { routeTo, stableRouteTo } from './source-address.js';
import { sendCheck } from './tunnel-check.js';

/** How long a stub takes to pass a query on. */
const STUB_MS = 200;

export class KernelNetwork implements HostNetwork {
  readonly direct = new DirectResolver();
  readonly devices = new LinkDevices();

  constructor(
    public config: Config,
    private readonly gateway: Pick<HostNetwork, 'portFor' | 'closePort'> & {
      likelyNameServers(): readonly Uint8Array[];
    },
  ) {}

  portFor(owner: object, version: IpVersion, device: string | undefined, isFresh: boolean): number {
    return this.gateway.portFor(owner, version, device, isFresh);
  }

  closePort(owner: object): void {
    this.gateway.closePort(owner);
  }

  sendCheck(peer: PeerConfig, kind: Check, answered: () => void): void {
    sendCheck(this.config.interface.name, peer, kind, answered);
  }

  lookUpName(host: string, family: IpVersion | 0, done: (result: Uint8Array[] | Error) => void): void {
    this.lookUp(host, family).then(done, done);
  }

  findRoute(
    remote: Uint8Array,
    from: Uint8Array | undefined,
    inUse: Uint8Array | undefined,
    device?: string,
  ): KernelRoute {
    if (device !== undefined) return this.devices.routeBy(device, remote, from, inUse);
    return from ? routeTo(remote, from) : stableRouteTo(remote, inUse);
  }

  /** The source address of the route to there; undefined while there is none. */
  sourceFor(remote: Uint8Array, device?: string): Uint8Array | undefined {
    try {
      return this.findRoute(remote, undefined, undefined, device).local;
    } catch {
      return undefined;
    }
  }

  /** The system's resolver also knows only the way that the routes prefer, which may be a link that is dead. */
  get needsDirectLookUps(): boolean {
    return linkDevicesOf(this.config).length > 0 || this.resolverMayNeedTunnel;
  }

  /** Whether the system's resolver may need the tunnel, and so be of no use just when the peer is lost. */
  get resolverMayNeedTunnel(): boolean {
    const { interface: device, peers } = this.config;
    const { upstream, isInContainer } = readNameServers(device.dns);
    const isInTheWay = peers.some(({ allowedIps }) =>
      allowedIps.some((prefix) => isDefault(prefix) || upstream.some((server) => covers(prefix, server))),
    );
    return isInTheWay || isInContainer || device.dns.length > 0;
  }

  /** Asks the host's own servers; then those of `interface.dns`, which may be public; then any likely ones. */
  lookUpDirectly(host: string, family: IpVersion | 0): Promise<Uint8Array[]> {
    const { dns } = this.config.interface;
    const { upstreamHosts, search } = readNameServers(dns);
    const others = [...dns, ...this.gateway.likelyNameServers()].map(formatAddress);
    return this.direct.lookUp(host, family, this.waysTo([...upstreamHosts, ...others]), search);
  }

  /** Each server by the way that the routes prefer, and then by each other link that may reach it. */
  protected waysTo(servers: readonly string[]): Way[] {
    const names = linkDevicesOf(this.config);
    return [...new Set(servers)].flatMap((server) => {
      if (names.length === 0 || server.includes('%')) return [{ server }];
      const remote = address(server);
      const usual = this.sourceFor(remote);
      const others = names.flatMap((name) => {
        const [local, index] = [this.sourceFor(remote, name), this.devices.named(name)?.index];
        if (!local || !index || this.devices.isOthersNeighbour(remote, name)) return [];
        return usual && sameAddress(usual, local) ? [] : [{ server, by: { index, local } }];
      });
      return [{ server }, ...others];
    });
  }

  private async lookUp(host: string, family: IpVersion | 0): Promise<Uint8Array[]> {
    if (!this.needsDirectLookUps) return askSystem(host, family);
    if (readNameServers(this.config.interface.dns).upstream.length > 0) {
      const found = await this.lookUpDirectly(host, family);
      return found.length > 0 ? found : askSystem(host, family);
    }
    // A stub such as dnsmasq lists its servers nowhere that we know. Once it is asked, the firewall sees where it turns.
    const system = askSystem(host, family);
    const direct = sleep(STUB_MS, undefined, { ref: false })
      .then(() => this.lookUpDirectly(host, family))
      .then((found) => (found.length > 0 ? found : system));
    return Promise.any([system, direct]).catch(() => system);
  }
}

async function askSystem(host: string, family: IpVersion | 0): Promise<Uint8Array[]> {
  const answers = await lookup(host, { all: true, family });
  return answers.flatMap((each) => (each.address.includes('%') ? [] : [address(each.address)]));
}
