/** Works out what each end's file must say, from the options of `ipcomp init`. */
import { basename } from 'node:path';
import { type Config, DEFAULT_UDP_PORT, type EndpointConfig, type PeerConfig } from '../../config/config.js';
import { network, quote, refuse } from '../../config/values.js';
import { type Prefix, contains, covers, formatPrefix, hostPrefix, networkOf } from '../../wire/address.js';

export const DEFAULT_SUBNET = '10.108.0.0/22';

/** The user's answers, from flags or questions. The keys are the names of the flags. */
export interface Answers {
  readonly hub: string;
  readonly site: string;
  readonly hubEndpoint: EndpointConfig;
  readonly siteEndpoint?: EndpointConfig;
  readonly hubNetworks?: readonly Prefix[];
  readonly siteNetworks?: readonly Prefix[];
  readonly dns?: readonly Uint8Array[];
  readonly subnet?: Prefix;
  readonly carrier?: 'ip' | 'udp';
  readonly encrypt?: boolean;
  readonly history?: PeerConfig['history'];
  readonly hold?: PeerConfig['holdMs'];
  readonly rate?: PeerConfig['rate'];
  readonly uplink?: PeerConfig['rate'];
  readonly downlink?: PeerConfig['rate'];
}

export interface End {
  readonly name: string;
  /** Undefined for a site that roams. */
  readonly endpoint: EndpointConfig | undefined;
  /** Set if the end listens on another port than its endpoint's, which needs port forwarding. */
  readonly listenPort?: number;
  /** The end's own addresses inside the tunnel. */
  readonly addresses: readonly Prefix[];
  /** The prefixes that the other end routes to this one. */
  readonly behind: readonly Prefix[];
  /** Whether it forwards for other hosts. */
  readonly routes: boolean;
  /** The link's rate toward this end, in bits a second. */
  readonly rate: PeerConfig['rate'] | undefined;
  /** The seconds between keepalives toward this end, if not the default. */
  readonly keepalive?: number;
  readonly mtu?: number;
  /** Whether its gateway is to add no routes. */
  readonly manualRoutes?: boolean;
  /** Its name servers while the tunnel is set up. */
  readonly dns?: readonly Uint8Array[];
}

export interface Plan {
  readonly hub: End;
  readonly site: End;
  readonly carrier: 'ip' | 'udp';
  readonly history: PeerConfig['history'];
  readonly hold: PeerConfig['holdMs'];
  readonly encrypt: boolean;
  /** Undefined for a plain tunnel where neither end roams. */
  readonly keyFile: string | undefined;
}

/** Whether the networks hold a default route, whole or as its two halves. */
export function isFullTunnel(networks: readonly Prefix[]): boolean {
  const halves = networks.filter(({ length }) => length === 1).map(({ address }) => address.length);
  return networks.some(({ length }) => length === 0) || new Set(halves).size < halves.length;
}

function successor(address: Uint8Array): Uint8Array {
  const carried = address.findLastIndex((byte) => byte !== 0xff);
  return address.map((byte, i) => (i < carried ? byte : i === carried ? byte + 1 : 0));
}

/** The lowest host of a subnet that is not taken. A subnet's first and last addresses are no hosts. */
export function freeAddress(subnet: Prefix, taken: readonly Prefix[]): Prefix | undefined {
  const inside = taken.filter((prefix) => contains(subnet, prefix));
  let address = successor(subnet.address);
  while (covers(subnet, successor(address))) {
    const holder = inside.find((prefix) => covers(prefix, address));
    if (holder === undefined) return { address, length: subnet.length };
    const mask = networkOf({ address: address.map(() => 0xff), length: holder.length }).address;
    address = successor(address.map((byte, i) => byte | ~mask[i])); // just past the holder
  }
  return undefined;
}

function newAddresses({ subnet = network(DEFAULT_SUBNET) }: Answers): [hub: Prefix, site: Prefix] {
  const hub = freeAddress(subnet, []);
  const site = hub && freeAddress(subnet, [hostPrefix(hub.address)]);
  if (hub && site) return [hub, site];
  return refuse(`--subnet: ${formatPrefix(subnet)} has no room for two hosts; give a shorter prefix length`);
}

/** A hub with no subnet inside the tunnel gives its sites no address. */
function addedAddresses(
  { siteNetworks = [], hubNetworks = [] }: Answers,
  hub: Config,
): (Prefix | undefined)[] {
  const { addresses } = hub.interface;
  const taken = [
    ...addresses.map(({ address }) => hostPrefix(address)),
    ...[...hub.peers, ...hub.removed].flatMap(({ allowedIps }) => allowedIps),
  ];
  for (const own of addresses) {
    const free = freeAddress(networkOf(own), taken);
    if (free) return [own, free];
  }
  if (siteNetworks.length > 0 && (hubNetworks.length > 0 || addresses.length > 0))
    return [addresses[0], undefined];
  return refuse(
    "the hub's interface.addresses have no free address for the site; give the hub a wider subnet there, or give both --hub-networks and --site-networks",
  );
}

function checkAddresses(answers: Answers, subnet: Prefix | undefined, existing: Config | undefined): void {
  const { hubEndpoint, siteEndpoint, hubNetworks = [], siteNetworks = [] } = answers;
  const host = (endpoint?: EndpointConfig): Prefix[] =>
    endpoint?.address ? [hostPrefix(endpoint.address)] : [];
  const given = {
    '--hub-endpoint': host(hubEndpoint),
    '--site-endpoint': host(siteEndpoint),
    '--hub-networks': hubNetworks,
    '--site-networks': siteNetworks,
  };
  for (const [flag, prefixes] of Object.entries(given)) {
    const clash = subnet && prefixes.find((prefix) => contains(subnet, prefix));
    const remedy = existing ? 'leave it out, or use another' : 'move the tunnel with --subnet';
    if (clash)
      refuse(
        `${flag}: ${formatPrefix(clash)} lies in the tunnel's own subnet, ${formatPrefix(subnet)}; ${remedy}`,
      );
  }
  for (const text of siteNetworks.map(formatPrefix)) {
    const isIt = (prefix: Prefix): boolean => formatPrefix(prefix) === text;
    const owner = hubNetworks.some(isIt)
      ? answers.hub
      : existing?.peers.find(({ allowedIps }) => allowedIps.some(isIt))?.name;
    if (owner)
      refuse(
        `--site-networks: ${text} is already behind ${quote(owner)}; each end needs networks of its own`,
      );
  }
  const [ours, theirs] = [hubEndpoint.address, siteEndpoint?.address];
  if (ours && theirs && (ours.length !== theirs.length || Buffer.compare(ours, theirs) === 0))
    refuse(
      "--site-endpoint: it must be another address of the same IP version as the hub's; leave it out if the site has no fixed one",
    );
}

function carrierOf({ carrier, encrypt, hubEndpoint, siteEndpoint }: Answers): Plan['carrier'] {
  const needsUdp =
    (encrypt && '--encrypt') ||
    (siteEndpoint
      ? hubEndpoint.port + siteEndpoint.port > 0 && 'an endpoint with a port'
      : 'a site with no --site-endpoint');
  if (needsUdp && carrier === 'ip')
    refuse(`--carrier: ${needsUdp} needs udp; use that, or leave the flag out`);
  return carrier ?? (needsUdp ? 'udp' : 'ip');
}

function checkWorkers({ encrypt, history = 'off', rate }: Answers, { workers }: Config): void {
  if (workers > 1 && (encrypt || history !== 'off' || rate))
    refuse(
      `--add-to: the hub has ${workers} workers, and encryption, history and a rate need one; set "workers: 1" there, or add a plain site with --encrypt false --history off`,
    );
}

/** `existing` is a hub that is to gain the site. `kept` is what the ends bring from another tunnel, addresses included. */
export function planOf(
  answers: Answers,
  existing?: Config,
  kept?: Record<'hub' | 'site', Partial<End>>,
): Plan {
  const { hubEndpoint, siteEndpoint, hubNetworks = [], siteNetworks = [] } = answers;
  if (answers.site === answers.hub)
    refuse(`--site: ${quote(answers.site)} is the hub's name too; give each its own`);
  if (existing?.peers.some(({ name }) => name === answers.site))
    refuse(`--site: the hub already has a peer ${quote(answers.site)}; give this one another name`);
  if (existing) checkWorkers(answers, existing);
  const { encrypt = false, history = 'off', hold = history === 'off' ? 0 : 'auto' } = answers;
  if (hold && history === 'off') refuse('--hold: a hold needs history; leave it out, or use --history full');
  const keyFile = siteEndpoint && !encrypt ? undefined : `${answers.site}.key`;
  const sharer = existing?.peers.find((peer) => peer.keyFiles.some((file) => basename(file) === keyFile));
  if (sharer) refuse(`--site: ${keyFile} is the key of ${quote(sharer.name)}; give the site another name`);

  const carrier = carrierOf(answers);
  const [hubAddress, siteAddress] = kept
    ? []
    : existing
      ? addedAddresses(answers, existing)
      : newAddresses(answers);
  const subnet = hubAddress && networkOf(hubAddress);
  checkAddresses(answers, siteAddress && subnet, existing);
  const listenPort = existing?.interface.listenPort ?? DEFAULT_UDP_PORT;
  const port = hubEndpoint.port || (carrier === 'udp' && listenPort !== DEFAULT_UDP_PORT ? listenPort : 0);
  return {
    hub: {
      name: answers.hub,
      endpoint: { ...hubEndpoint, port },
      listenPort: existing && port !== 0 && port !== listenPort ? listenPort : undefined,
      addresses: hubAddress ? [hubAddress] : [],
      behind: [...(subnet ? [subnet] : []), ...hubNetworks],
      routes: hubNetworks.length > 0,
      rate: answers.uplink ?? answers.rate,
      ...kept?.hub,
    },
    site: {
      name: answers.site,
      endpoint: siteEndpoint,
      addresses: siteAddress ? [siteAddress] : [],
      behind: [...(siteAddress ? [hostPrefix(siteAddress.address)] : []), ...siteNetworks],
      routes: siteNetworks.length > 0,
      rate: answers.downlink ?? answers.rate,
      dns: answers.dns,
      ...kept?.site,
    },
    carrier,
    history,
    hold,
    encrypt,
    keyFile,
  };
}
