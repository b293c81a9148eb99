/**
 * What the host should hold for the gateway, as one value. Nothing in this folder does I/O.
 *
 *     uplinks.ts     which devices are not trusted            routes.ts      the routes, and the exceptions to them
 *     claims.ts      which prefixes are ours, in which table  rules.ts       which packets meet those tables
 *     guard.ts       the kill switch's nftables rules         firewall.ts    the other nftables rules
 *     link-routes.ts what a link's device needs of its own
 */
import { type Config, socketKindOf } from '../../config/config.js';
import { formatSetting } from '../../config/flags.js';
import type { Finding } from '../../health/finding.js';
import { HOST_PROBLEMS, type NetfilterNeed } from '../../health/host.js';
import type { Steps } from '../../slices.js';
import {
  type Prefix,
  contains,
  covers,
  formatAddress,
  formatPrefix,
  hostPrefix,
  versionOf,
} from '../../wire/address.js';
import { catchAlls } from '../checks.js';
import type { Route } from '../kernel/routes.js';
import { type Rule, formatRule } from '../kernel/rules.js';
import type { Ruleset } from '../kernel/ruleset.js';
import { tablesOf } from '../marks.js';
import { type Claim, type Claims, claimsOf } from './claims.js';
import { askedServerRules, catchAllRules, natRules, returnPathRules } from './firewall.js';
import { guardRules } from './guard.js';
import { planLinkRoutes } from './link-routes.js';
import { PrefixIndex } from './prefixes.js';
import { guardedAmong, neighbourhoodOf, planRoutes } from './routes.js';
import { needsConntrack, ownerOf, planRules } from './rules.js';
import type { Situation } from './situation.js';
import {
  MULTICAST_AND_BROADCAST,
  type Uplinks,
  isPrivate,
  isTrusted,
  otherDevices,
  uplinksOf,
} from './uplinks.js';

export interface HostPlan {
  /** The device's. */
  readonly addresses: readonly Prefix[];
  /** One may be listed twice. */
  readonly routes: readonly Route[];
  readonly rules: readonly Rule[];
  /** The parts of our nftables table, by what each is needed for. */
  readonly firewall: Readonly<Partial<Record<NetfilterNeed, Ruleset>>>;
  /** Empty leaves the host's own. */
  readonly nameServers: readonly Uint8Array[];
  readonly uplinks: Uplinks;
  /** The uplinks' own networks that the kill switch keeps this host from. */
  readonly cutOff: readonly Prefix[];
  /** What a user would not expect of this plan. */
  readonly problems: readonly Finding[];
}

/** The host as it is without a gateway. */
export const NOTHING: HostPlan = {
  addresses: [],
  routes: [],
  rules: [],
  firewall: {},
  nameServers: [],
  cutOff: [],
  uplinks: { devices: [], addresses: [], networks: [], routers: [], tunnels: [] },
  problems: [],
};

export function* planHost(situation: Situation): Steps<HostPlan> {
  const { config, host, running, peers, assigned } = situation;
  const locals = peers.flatMap(({ local }) => local ?? []);
  const uplinks = uplinksOf(config, host, distinct(locals, String), situation.knownUplinks);
  const claims = yield* claimsOf(situation, uplinks);
  const { routes, problems } = yield* planRoutes(situation, claims.all, uplinks);
  const rules = host.versions.flatMap((version) => planRules(situation, claims.all, uplinks, version));
  yield;
  const ofLinks = planLinkRoutes(situation);
  // Conntrack joins fragments, whose ports a rule could not see.
  const tracks = needsConntrack(rules) || ofLinks.rules.some(({ sourcePorts }) => sourcePorts);
  const addresses = running ? [...config.interface.addresses, ...assigned.map(hostPrefix)] : [];
  const firewall = planFirewall(situation, claims, uplinks, tracks);
  yield;
  return {
    addresses: addresses.filter(({ address }) => host.ipv6 || versionOf(address) === 4),
    routes: [...routes, ...ofLinks.routes].filter(({ prefix }) =>
      host.versions.includes(versionOf(prefix.address)),
    ),
    rules: distinct([...rules, ...ofLinks.rules], formatRule),
    firewall,
    nameServers: running || claims.all.length > 0 ? config.interface.dns : [],
    uplinks,
    cutOff: guardedAmong(uplinks.networks, claims.all).filter(
      (each) => !isPrivate(each) && !isOutside(config, each),
    ),
    problems: [
      ...claims.problems,
      ...problems,
      ...blockedNameServers(situation, claims.all, uplinks),
      ...blockedByOthers(situation, claims.all),
      ...(host.hasTooManyRoutes && rules.length > 0 ? [HOST_PROBLEMS.tooManyRoutes()] : []),
    ],
  };
}

function distinct<Item>(items: readonly Item[], keyOf: (item: Item) => string): Item[] {
  return [...new Map(items.map((item) => [keyOf(item), item])).values()];
}

function planFirewall(
  situation: Situation,
  claims: Claims,
  uplinks: Uplinks,
  tracks: boolean,
): HostPlan['firewall'] {
  const { config, host, running, peers } = situation;
  const { name, outside } = config.interface;
  const firewall: Partial<Record<NetfilterNeed, Ruleset>> = {};

  const guarded = [
    ...claims.all.flatMap(({ prefix, guarded }) => (guarded ? [prefix] : [])),
    ...claims.yielded,
  ];
  if (guarded.length > 0) {
    const isGuarded = (prefix: Prefix): boolean => !isOutside(config, prefix);
    // A device with no address and no route may yet turn out to be an uplink.
    const routed = new Set(
      host.routes.flatMap(({ prefix, device }) => (prefix.address[0] < 0xfe ? [device] : [])),
    );
    const trusted = otherDevices(name, host).flatMap((device) =>
      !uplinks.devices.includes(device.name) && (device.addresses.length > 0 || routed.has(device.name))
        ? [device.name]
        : [],
    );
    firewall.guard = guardRules({
      guarded: guarded.filter(isGuarded),
      open: [...outside, ...guardedAmong(MULTICAST_AND_BROADCAST, claims.all)],
      neighbourhood: guardedAmong(neighbourhoodOf(uplinks), claims.all).filter(isGuarded),
      trusted: ['lo', name, ...trusted],
      uplinks: uplinks.devices,
      bridges: host.devices.flatMap((device) =>
        device.isBridge && uplinks.devices.includes(device.name) ? [device.name] : [],
      ),
    });
  }
  if (tracks) firewall.returnPath = returnPathRules(name, uplinks, host.serverPorts, situation.clientPorts);
  if (!running) return firewall;
  if (situation.lookUpPort && host.nameServers.upstream.length === 0)
    firewall.askedServers = askedServerRules(name);

  const rawEndpoints = (mode: string): Uint8Array[] => {
    const raw = new Set(
      config.peers.flatMap((peer) => (socketKindOf(peer) === 'raw' && peer.mode === mode ? [peer.name] : [])),
    );
    return peers.flatMap(({ name, address }) => (raw.has(name) ? [address] : []));
  };
  const [transport, tunnel, kernelTunnels] = [
    rawEndpoints('transport'),
    rawEndpoints('tunnel'),
    catchAlls(config, host),
  ];
  if (situation.tracksConnections && transport.length > 0) firewall.nat = natRules(name, transport);
  if (kernelTunnels.length > 0 && tunnel.length > 0)
    firewall.catchAll = catchAllRules(
      kernelTunnels.flatMap(({ name, up }) => (up ? [name] : [])),
      tunnel,
    );
  return firewall;
}

function isOutside(config: Config, prefix: Prefix): boolean {
  return config.interface.outside.some((each) => contains(each, prefix));
}

/** The host's name servers that the kill switch leaves with no way to be reached. */
function blockedNameServers(
  { config, host }: Situation,
  claims: readonly Claim[],
  uplinks: Uplinks,
): Finding[] {
  const index = new PrefixIndex(claims);
  const neighbourhood = guardedAmong(neighbourhoodOf(uplinks), claims);
  const trusted = new PrefixIndex(
    host.routes.filter((route) => route.prefix.length > 1 && isTrusted(route, uplinks)),
  );
  const { dns } = config.interface;
  const isBlocked = (server: Uint8Array): boolean => {
    const prefix = hostPrefix(server);
    const covering = index.containing(prefix);
    if (!covering.some(({ guarded }) => guarded) || isOutside(config, prefix)) return false;
    const longest = Math.max(...covering.map((claim) => claim.prefix.length));
    if (neighbourhood.some((each) => each.length > longest && covers(each, server))) return true;
    if (trusted.containing(prefix).some((route) => route.prefix.length > longest)) return false;
    // systemd-resolved asks a network's servers by that network's device, and the hub cannot reach our neighbours.
    const isUplinks =
      (host.nameServers.isResolved && dns.length === 0) ||
      uplinks.networks.some((each) => covers(each, server));
    return isUplinks || !covering.some(({ carried }) => carried);
  };
  const blocked = (dns.length > 0 ? dns : host.nameServers.upstream).filter(isBlocked);
  return blocked.length > 0
    ? [
        HOST_PROBLEMS.nameServerBlocked(
          blocked.map(formatAddress).join(', '),
          formatSetting.bind(null, config.givenAs),
        ),
      ]
    : [];
}

/** A gateway of another name that has stopped may still block our prefixes, as after a change of `interface.name`. */
function blockedByOthers({ host }: Situation, claims: readonly Claim[]): Finding[] {
  const index = new PrefixIndex(claims);
  const stopped = distinct(
    host.rules.flatMap((rule) => ownerOf(rule) ?? []),
    String,
  ).filter((name) => !host.devices.some((device) => device.name === name));
  return stopped.flatMap((name) => {
    const tables = Object.values(tablesOf(name));
    const route = host.routes.find(
      ({ table, type, prefix }) =>
        type === 'unreachable' && tables.includes(table) && index.at(prefix).length > 0,
    );
    return route ? [HOST_PROBLEMS.blockedByOther(formatPrefix(route.prefix), name)] : [];
  });
}
