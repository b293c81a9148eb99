import type { Quotas } from '../billing/quotas.js';
import { bytesIn } from '../billing/row.js';
import type { Association, ExcludeRule } from '../channel/policy.js';
import type { LinkConfig, PeerConfig } from '../config/config.js';
import { formatEndpoint } from '../config/endpoint.js';
import type { Link } from '../datapath/link/link.js';
import type { Peer } from '../datapath/peer/peer.js';
import { explainChoice } from '../health/links.js';
import { usage } from '../monitor/snapshot.js';
import type { CodecStatus, LinkFacts, OnlyStatus, PeerFacts, QuotaStatus } from '../monitor/status.js';
import { formatRemote } from '../path/endpoint.js';
import type { Route } from '../path/path.js';
import { formatAddress, formatPrefix } from '../wire/address.js';
import { HISTORY_CPI } from '../wire/ipcomp.js';
import { protocolName } from '../wire/protocol.js';

const NONE: CodecStatus = { codec: 'none', cpi: null, dictionary: null };

function ofAssociation({ codec, cpi, dictionary }: Association): CodecStatus {
  return { codec, cpi, dictionary: dictionary?.hash ?? null };
}

/** A peer that roams has no endpoint until it calls. */
function endpointOf({ ppp }: PeerConfig, { endpoint }: LinkConfig, route: Route | undefined): string {
  if (endpoint) return formatEndpoint({ ...endpoint, port: route?.port ?? endpoint.port });
  return ppp?.device ?? (route ? formatRemote(route) : '');
}

/** Such as `tcp/22`, `port 53`, or `udp/5000-5010,6000 with 10.1.0.0/16`. */
function formatRule({ protocols, ports, prefixes }: ExcludeRule): string {
  const names = protocols?.map(protocolName).join();
  const numbers = ports?.map(([first, last]) => (first === last ? first : `${first}-${last}`)).join();
  const service = numbers ? `${names ? `${names}/` : 'port '}${numbers}` : names;
  return [service, prefixes?.map(formatPrefix).join()].filter(Boolean).join(' with ');
}

/** A list that both ends have is given once. */
function describeOnly(lists: readonly (readonly ExcludeRule[] | undefined)[]): OnlyStatus {
  const texts = lists.flatMap((rules) => (rules ? [rules.map(formatRule)] : []));
  return [...new Map(texts.map((rules) => [rules.join(' '), rules])).values()];
}

function describeLink(peer: Peer, link: Link, quota: QuotaStatus | null): LinkFacts {
  const { config, path, pace, heartbeat } = link;
  const rate = path.window ? Math.round(8000 * path.window.bytesPerMs) : pace?.rate;
  return {
    name: config.name,
    state: path.liveness.state,
    fault: link.obstacle ?? null,
    lossy: heartbeat?.isLossy ?? false,
    on_trial: heartbeat?.isTrusted === false && !link.isDown && link !== peer.links.inUse,
    device: config.device ?? null,
    endpoint: endpointOf(peer.config, config, path.route),
    round_trip_ms: path.rtt.ms === undefined ? null : Math.round(10 * path.rtt.ms) / 10,
    mtu: path.mtu || null,
    rate: rate || null,
    rate_auto: path.window !== undefined,
    overhead_bytes: config.linkOverheadBytes,
    keepalive_seconds: config.keepaliveSeconds,
    only: describeOnly(link.allowance.only?.lists ?? []),
    quota,
    ...usage(bytesIn(link.bytes)),
  };
}

/** What `status` says about a peer, apart from its counters. `clockOffset` turns the steady clock's time into the wall clock's. */
export function describePeer(
  peer: Peer,
  quotas: Pick<Quotas, 'status'> | undefined,
  now: number,
  clockOffset: number,
): PeerFacts {
  const { config, mtu, channel, session, queue } = peer;
  const { all, inUse, failover, limits } = peer.links;
  const { route } = peer.path;
  const { link, history } = channel.status?.() ?? {};
  const { name, carrier, mode, threshold, level } = config;
  const send = Object.assign({}, NONE, link ? link.sending : config.send && ofAssociation(config.send), {
    level,
  });
  return {
    name,
    endpoint: endpointOf(config, inUse.config, route),
    address: route ? formatAddress(route.remote) : null,
    carrier,
    mode,
    link: failover ? inUse.config.name : (link?.state ?? null),
    link_since: failover ? new Date(failover.since + clockOffset).toISOString() : null,
    link_reason: failover?.reason ?? null,
    link_explanation: failover ? explainChoice(failover.reason, all[0].config.name) : null,
    links: failover ? all.map((each) => describeLink(peer, each, quotas?.status(peer, each) ?? null)) : [],
    only: describeOnly([config.only, config.encrypt ? limits.theirs.only : undefined]),
    mtu: mtu || null,
    threshold,
    allowed_ips: config.allowedIps.map(formatPrefix),
    send,
    cpi_in_use: history?.active ? HISTORY_CPI : send.cpi,
    receive: link ? [{ ...NONE, ...link.receiving }] : config.receive.map(ofAssociation),
    queue: queue?.status(now) ?? null,
    history: history ?? null,
    peer_version: session.peerVersion ?? null,
    encryption: session.status?.(now) ?? null,
    quota: quotas?.status(peer) ?? null,
  };
}
