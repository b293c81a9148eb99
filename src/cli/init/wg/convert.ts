/** Makes the plans of `ipcomp init --from-wg`: a wg-quick file answers what it can, and flags or questions the rest. */
import { basename } from 'node:path';
import {
  type Config,
  DEFAULT_UDP_PORT,
  type EndpointConfig,
  type PeerConfig,
} from '../../../config/config.js';
import { peerEndpoint, quote, refuse } from '../../../config/values.js';
import { nameOf } from '../../../files.js';
import { type Prefix, contains, covers, formatPrefix, hostPrefix, networkOf } from '../../../wire/address.js';
import { MINIMUM_MTU } from '../../../wire/ipv6.js';
import { type Options, askHubEndpoint, gather, name } from '../answers.js';
import { type Answers, type End, type Plan, freeAddress, planOf } from '../plan.js';
import type { Questions } from '../questions.js';
import type { HubFacts } from '../recall.js';
import { guessHubAddresses, isClient, prefixesByPeer, splitPrefixes } from './addresses.js';
import { distinctNames, nameOfFile } from './names.js';
import { Report } from './sections.js';
import { type WgFile, distinctPrefixes, parseWg } from './settings.js';

export interface Conversion {
  /** One for each site. */
  readonly plans: readonly Plan[];
  readonly from: 'hub' | 'client';
  /** The hub's entry for the client, if it had one. Then only the site's files are written, with that key. */
  readonly listed?: PeerConfig;
  /** The lines that were not carried over. */
  readonly skipped: readonly string[];
}

export interface Context {
  readonly options: Options;
  readonly questions: Questions;
  /** The hub of `--add-to`, and what its file recalls. */
  readonly existing?: Config;
  readonly known?: HubFacts;
}

type Kept = Partial<End> & { addresses: readonly Prefix[] };

const hostsOf = (addresses: readonly Prefix[]): Prefix[] =>
  addresses.map(({ address }) => hostPrefix(address));

/** A plan as `init` makes it, but with the addresses and settings that the ends had. */
function planWith(answers: Answers, hub: Kept, site: Kept, existing?: Config): Plan {
  const { siteNetworks = [] } = answers;
  const subnets = distinctPrefixes(hub.addresses.map(networkOf));
  const ofSite = [...hostsOf(site.addresses), ...siteNetworks];
  const hubNetworks = (answers.hubNetworks ?? []).filter(
    (prefix) =>
      !subnets.some((subnet) => contains(subnet, prefix)) &&
      !ofSite.some((own) => formatPrefix(own) === formatPrefix(prefix)),
  );
  return planOf({ ...answers, hubNetworks }, existing, {
    hub: { ...hub, behind: [...subnets, ...hubNetworks] },
    site: { ...site, behind: distinctPrefixes(ofSite) },
  });
}

/** The settings of the host whose file this is. `others` are the prefixes that its tunnel has besides the file's. */
function deviceOf(wg: WgFile, others: readonly Prefix[], report: Report): Partial<End> {
  const allowed = wg.peers.flatMap(({ allowedIps }) => allowedIps.map(({ value }) => value));
  const hasIpv6 = [...wg.addresses, ...allowed, ...others].some(({ address }) => address.length === 16);
  const tooSmall = hasIpv6 && wg.mtu && wg.mtu.value < MINIMUM_MTU ? wg.mtu : undefined;
  if (tooSmall)
    report.skip(tooSmall.line, `MTU: IPv6 needs ${MINIMUM_MTU}, so the gateway finds the MTU itself`);
  return { mtu: tooSmall ? undefined : wg.mtu?.value, manualRoutes: wg.manualRoutes };
}

function checkPort({ hubEndpoint }: Answers, wgPort: number | undefined): void {
  if ((hubEndpoint.port || DEFAULT_UDP_PORT) === wgPort)
    refuse(
      `--hub-endpoint: WireGuard has port ${wgPort}, and both tunnels run during the move; give another`,
    );
}

async function convertHub(wg: WgFile, report: Report, { options, questions }: Context): Promise<Plan[]> {
  if (wg.listenPort === undefined && wg.peers.every(({ endpoint }) => endpoint))
    report.refuse(
      wg.peers[1].line,
      'this client has a second hub; convert a copy of the file with one [Peer]',
    );
  const allowed = wg.peers.flatMap(({ allowedIps }) => allowedIps.map(({ value }) => value));
  const first = options.subnet && freeAddress(options.subnet, hostsOf(allowed));
  const addresses = wg.addresses.length > 0 ? wg.addresses : first && [first];
  if (!addresses) report.refuse(wg.line, "there is no Address; add it, or give the tunnel's --subnet");
  if (options.subnet && wg.addresses.length > 0)
    refuse(`--subnet: the hub keeps the Address in ${report.file}; leave the flag out`);
  const sites = prefixesByPeer(wg.peers, addresses, report);
  if (sites.size === 0) refuse(`${report.file}: no [Peer] has AllowedIPs, so there is no site to write`);
  if (sites.size > 1 && (options.site ?? options.siteEndpoint ?? options.siteNetworks))
    refuse(`${report.file} has ${sites.size} sites, and the --site flags describe one; leave them out`);

  const hubEndpoint = options.hubEndpoint ?? wg.publicHost ?? (await askHubEndpoint(questions));
  const answers = await gather(
    { site: 'site', siteNetworks: [], ...options, hubEndpoint },
    undefined,
    questions,
  );
  checkPort(answers, wg.listenPort);
  const device = deviceOf(wg, options.siteNetworks ?? [], report);
  const hub = { ...device, addresses, dns: wg.dns.map(({ value }) => value) };
  const distinct = distinctNames([answers.hub]);
  return [...sites].map(([peer, prefixes], i) => {
    if (peer.endpoint)
      report.skip(peer.endpoint.line, 'Endpoint: a site calls the hub, which follows it to any address');
    const { addresses: own, networks } = splitPrefixes(prefixes, addresses);
    const site = options.site ?? distinct(peer.name ?? `site-${i + 1}`);
    const siteNetworks = [...networks, ...(options.siteNetworks ?? [])];
    return planWith({ ...answers, site, siteNetworks }, hub, { addresses: own, keepalive: peer.keepalive });
  });
}

/** The peer that has one of the client's addresses already, as it does where the hub's own file was converted. */
function listedPeer(wg: WgFile, report: Report, { existing, options }: Context): PeerConfig | undefined {
  const hosts = hostsOf(wg.addresses).map(formatPrefix);
  const isOurs = (prefix: Prefix): boolean => hosts.includes(formatPrefix(prefix));
  if (hostsOf(existing?.interface.addresses ?? []).some(isOurs))
    report.refuse(wg.line, "this Address is the hub's own; --add-to takes a client's file");
  const peer = existing?.peers.find(({ allowedIps }) => allowedIps.some(isOurs));
  const removed = existing?.removed.find(({ allowedIps }) => allowedIps.some(isOurs));
  if (removed && !peer)
    report.refuse(
      wg.line,
      `this Address was that of ${quote(removed.name)}; give the client another, or take that site out of "removed"`,
    );
  if (peer && peer.keys.length > 1)
    report.refuse(
      wg.line,
      `the key of ${quote(peer.name)} is being replaced; run "ipcomp rotate --finish" first`,
    );
  if (peer && (peer.key === undefined || (options.site ?? peer.name) !== peer.name))
    report.refuse(
      wg.line,
      `this Address belongs to the hub's peer ${quote(peer.name)}; give the client another`,
    );
  return peer;
}

/** What the hub's entry for a site settles. */
function answersOf(peer: PeerConfig, own: readonly Prefix[]): Options {
  return {
    site: name(peer.name),
    siteEndpoint: peer.endpoint,
    siteNetworks: peer.allowedIps.filter((each) => !hostsOf(own).some((host) => contains(host, each))),
    encrypt: peer.encrypt,
    history: peer.history,
  };
}

async function convertClient(
  wg: WgFile,
  report: Report,
  context: Context,
): Promise<Pick<Conversion, 'plans' | 'listed'>> {
  const { options, questions, existing, known } = context;
  const [{ line, endpoint, allowedIps, keepalive }] = wg.peers;
  if (wg.addresses.length === 0) report.refuse(wg.line, "there is no Address; add the client's");
  let called: EndpointConfig | undefined;
  if (endpoint) {
    const settled = options.hubEndpoint ?? known?.endpoint;
    if (!settled) called = report.read(endpoint.line, 'Endpoint', endpoint.value, peerEndpoint);
    report.skip(
      endpoint.line,
      `Endpoint: ${settled ? "the hub's is given elsewhere" : 'the port, which WireGuard keeps'}`,
    );
  }
  const replaced = [...(options.dns ? wg.dns : []), ...(options.hubNetworks ? allowedIps : [])];
  for (const each of replaced) report.skip(each.line, 'a flag replaces it');

  const listed = listedPeer(wg, report, context);
  const allowed = distinctPrefixes(allowedIps.map(({ value }) => networkOf(value)));
  const proposed = nameOfFile(options.fromWg ?? '') ?? wg.name;
  const answers = await gather(
    {
      hubEndpoint: known?.endpoint ?? (called && { ...called, port: 0 }),
      hubNetworks: allowed,
      dns: wg.dns.length > 0 ? wg.dns.map(({ value }) => value) : undefined,
      site: proposed,
      ...options,
      ...(listed && answersOf(listed, wg.addresses)),
    },
    known,
    questions,
  );
  if (!existing) checkPort(answers, called?.port);
  const hub = existing?.interface.addresses ?? guessHubAddresses(wg.addresses, allowed, options.subnet);
  if (hub.length === 0 && allowed.length === 0) report.refuse(line, 'there are no AllowedIPs; add them');
  const addresses = wg.addresses.map((own) => ({
    ...own,
    length: hub.find((subnet) => covers(subnet, own.address))?.length ?? own.length,
  }));
  const plan = planWith(
    answers,
    { addresses: hub, keepalive },
    { ...deviceOf(wg, [...hub, ...(answers.hubNetworks ?? [])], report), addresses },
    existing && { ...existing, peers: existing.peers.filter((peer) => peer !== listed) },
  );
  if (!listed) return { plans: [plan] };
  const keyFile = basename(listed.keyFiles.at(-1) ?? `${plan.site.name}.key`);
  return { plans: [{ ...plan, keyFile }], listed };
}

/** `text` is that of the file which `--from-wg` names. */
export async function convert(text: string, context: Context): Promise<Conversion> {
  const report = new Report(nameOf(context.options.fromWg ?? '-'));
  const wg = parseWg(text, report);
  if (wg.peers.length === 0)
    refuse(`${report.file}: it has no [Peer], so there is no site to write; start afresh with "ipcomp init"`);
  if (context.existing && (wg.peers.length > 1 || wg.peers[0].endpoint === undefined))
    refuse(
      `--add-to: it takes a client's file, with one [Peer] that has an Endpoint; ${report.file} is a hub's`,
    );
  if (context.existing || isClient(wg))
    return { ...(await convertClient(wg, report, context)), from: 'client', skipped: report.skipped };
  return { plans: await convertHub(wg, report, context), from: 'hub', skipped: report.skipped };
}
