/** For `ipcomp check --upgrade`: what would follow if this version took over from the gateway that runs now. */
import { lookup } from 'node:dns/promises';
import { type Config, type LinkConfig, linksOf } from '../config/config.js';
import { formatSetting } from '../config/flags.js';
import { address } from '../config/values.js';
import { messageOf } from '../errors.js';
import type { Finding } from '../health/finding.js';
import { ALIASES } from '../host/device.js';
import { KernelNetwork } from '../host/host-network.js';
import { readNameServers } from '../host/name-servers.js';
import { planHost } from '../host/plan/plan.js';
import { isDefault } from '../host/plan/prefixes.js';
import { type PeerAddress, situationAtRest } from '../host/plan/situation.js';
import { uplinksOf } from '../host/plan/uplinks.js';
import { surveyHost } from '../host/survey.js';
import { sameAddress } from '../path/endpoint.js';
import { atOnce } from '../slices.js';
import { type IpVersion, formatAddress, versionOf } from '../wire/address.js';
import { fetchStatus, statusUrl } from './status-client.js';

export interface Outlook {
  /** What may leave a remote site out of reach. */
  readonly obstacles: readonly Finding[];
  readonly notes: readonly Finding[];
}

const OBSTACLES = ['route_taken', 'name_needs_tunnel', 'ppp_authentication'];

export async function foreseeUpgrade(config: Config): Promise<Outlook> {
  const { name } = config.interface;
  const found = await surveyHost(name, config);
  // A gateway of version 0.2 gives its device no alias. A later one lives by this version's rules already.
  const changesRules = found.devices.find((device) => device.name === name)?.alias !== ALIASES.running;
  // The next gateway starts with none of the routes that this one holds.
  const host = { ...found, own: { routes: [], rules: [] } };

  const { routers } = uplinksOf(config, host, [], []);
  const located = await locatePeers(new OutsideNetwork(config, routers));
  const peers = located.flatMap(({ place }) => place ?? []);
  const { problems, routes } = atOnce(planHost({ ...situationAtRest(config, host), running: true, peers }));
  // A peer's links may share a name, and so a finding.
  const ofNames = new Map(
    located.flatMap(({ finding }) =>
      finding ? [[`${finding.peer} ${finding.cause}`, finding] as const] : [],
    ),
  );
  const findings = [...problems, ...ofNames.values()];
  if (!changesRules) return { obstacles: [], notes: findings };

  const blocked = routes.flatMap(({ type, prefix }) => (type === 'unreachable' ? [prefix] : []));
  const carried = config.peers.flatMap(({ allowedIps }) => allowedIps).filter(isDefault);
  for (const version of new Set(blocked.filter(isDefault).map((prefix) => versionOf(prefix.address))))
    if (!carried.some((prefix) => versionOf(prefix.address) === version)) findings.push(refused(version));
  findings.push(...(await mayNeedPap(config)));
  return {
    obstacles: findings.filter(({ kind }) => OBSTACLES.includes(kind)),
    notes: findings.filter(({ kind }) => !OBSTACLES.includes(kind)),
  };
}

function refused(version: 4 | 6): Finding {
  return {
    kind: 'version_refused',
    cause: `IPv${version} to the internet is refused, since the full tunnel does not carry it`,
    remedy: `to carry it, add ${version === 6 ? '::/0' : '0.0.0.0/0'} to allowed_ips`,
  };
}

/** The network as the next gateway will find it. One of version 0.2 may route even a marked query through its tunnel. */
class OutsideNetwork extends KernelNetwork {
  constructor(
    config: Config,
    private readonly uplinkRouters: readonly Uint8Array[],
  ) {
    super(config, { likelyNameServers: () => uplinkRouters, portFor: () => 0, closePort: () => {} });
  }

  override lookUpDirectly(host: string, family: IpVersion | 0): Promise<Uint8Array[]> {
    const { dns, addresses } = this.config.interface;
    const { upstreamHosts, search } = readNameServers(dns);
    const others = [...dns, ...this.uplinkRouters.filter(({ length }) => length === 4)].map(formatAddress);
    const isOutside = (server: string): boolean => {
      const source = this.sourceFor(withoutZone(server));
      return !addresses.some((own) => source && sameAddress(own.address, source));
    };
    return this.direct.lookUp(
      host,
      family,
      this.waysTo([...upstreamHosts, ...others].filter(isOutside)),
      search,
    );
  }
}

const withoutZone = (text: string): Uint8Array => address(text.split('%')[0]);

interface Located {
  readonly place?: PeerAddress;
  readonly finding?: Finding;
}

async function locatePeers(network: OutsideNetwork): Promise<Located[]> {
  // The resolver's own timers and sockets do not keep the process alive.
  const keepAlive = setInterval(() => {}, 1000);
  try {
    return await Promise.all(
      network.config.peers.flatMap((peer) => linksOf(peer).map((link) => locate(peer.name, link, network))),
    );
  } finally {
    clearInterval(keepAlive);
    network.direct.close();
  }
}

async function locate(
  name: string,
  { endpoint, localAddress, device }: LinkConfig,
  network: OutsideNetwork,
): Promise<Located> {
  if (endpoint === undefined) return {};
  const at = (remote: Uint8Array): PeerAddress => ({
    name,
    address: remote,
    local: localAddress ?? network.sourceFor(remote, device),
    localPort: 0,
  });
  if (endpoint.address) return { place: at(endpoint.address) };

  const { host } = endpoint;
  const family = localAddress ? versionOf(localAddress) : 0;
  // Multicast DNS stays on the link whatever the tunnel covers.
  const mustBeDirect = network.resolverMayNeedTunnel && !/\.local\.?$/i.test(host);
  if (mustBeDirect) {
    requireMarkedSocket(network);
    const direct = (await network.lookUpDirectly(host, family)).at(0);
    if (direct) return { place: at(direct) };
  }
  const answer = await lookup(host, { family }).catch(() => undefined);
  if (answer === undefined) {
    const cause = `${host} has no address just now, so its look-up outside the tunnel is not tested`;
    return {
      finding: { kind: 'name_unresolved', peer: name, cause, remedy: 'the gateway will keep asking' },
    };
  }
  const finding = {
    kind: 'name_needs_tunnel',
    peer: name,
    cause: `no name server that can be reached outside the tunnel knows ${host}, and the gateway will ask only those`,
    remedy:
      'add such a server to /etc/resolv.conf, put the name in /etc/hosts, or give the endpoint by address',
  };
  return { place: at(withoutZone(answer.address)), finding: mustBeDirect ? finding : undefined };
}

/** Without this, a query that may not be sent would look like one that got no answer. */
function requireMarkedSocket({ direct }: KernelNetwork): number {
  try {
    return direct.port;
  } catch (error) {
    throw new Error(
      `cannot look a name up outside the tunnel (${messageOf(error)}); run --upgrade as root, or with NET_ADMIN`,
      { cause: error },
    );
  }
}

/** A gateway of version 0.2 does not say by which method it proved itself, so any link that works may rest on PAP. */
async function mayNeedPap({ peers, metrics, givenAs }: Config): Promise<Finding[]> {
  const doubtful = peers.filter(({ ppp }) => ppp?.auth?.secret !== undefined && !ppp.auth.allowPap);
  if (doubtful.length === 0) return [];
  const status = metrics && (await fetchStatus(statusUrl({ metrics })).catch(() => undefined));
  const isDown = (name: string): boolean =>
    status?.peers.some((peer) => peer.name === name && peer.link !== 'up') ?? false;
  return doubtful.map(({ name }) => ({
    kind: isDown(name) ? 'pap_refused' : 'ppp_authentication',
    peer: name,
    cause:
      'if the peer asks for our secret by PAP, this version refuses, and the running gateway does not say whether it does',
    remedy: `if it does, set ${formatSetting(givenAs, 'ppp.auth.allow_pap', 'true')}; if it accepts CHAP, restart the gateway as it is`,
  }));
}
