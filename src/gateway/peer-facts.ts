import type { Association } from '../channel/policy.js';
import type { PeerConfig } from '../config/config.js';
import { formatEndpoint } from '../config/endpoint.js';
import type { Peer } from '../datapath/peer/peer.js';
import type { CodecStatus, PeerFacts, QuotaStatus } from '../monitor/status.js';
import { formatRemote } from '../path/endpoint.js';
import type { Route } from '../path/path.js';
import { formatAddress, formatPrefix } from '../wire/address.js';
import { HISTORY_CPI } from '../wire/ipcomp.js';

const NONE: CodecStatus = { codec: 'none', cpi: null, dictionary: null };

function ofAssociation({ codec, cpi, dictionary }: Association): CodecStatus {
  return { codec, cpi, dictionary: dictionary?.hash ?? null };
}

/** A peer that roams has no endpoint until it calls. */
function endpointOf({ endpoint, ppp }: PeerConfig, route: Route | undefined): string {
  if (endpoint) return formatEndpoint({ ...endpoint, port: route?.port ?? endpoint.port });
  return ppp?.device ?? (route ? formatRemote(route) : '');
}

/** What `status` says about a peer, apart from its counters. */
export function describePeer(
  { config, mtu, channel, session, queue, path: { route } }: Peer,
  quota: QuotaStatus | null,
  now: number,
): PeerFacts {
  const { link, history } = channel.status?.() ?? {};
  const { name, carrier, mode, threshold, level } = config;
  const send = link ? link.sending : config.send && ofAssociation(config.send);
  return {
    name,
    endpoint: endpointOf(config, route),
    address: route ? formatAddress(route.remote) : null,
    carrier,
    mode,
    link: link?.state ?? null,
    mtu: mtu || null,
    threshold,
    allowed_ips: config.allowedIps.map(formatPrefix),
    send: { ...NONE, ...send, level },
    cpi_in_use: history?.active ? HISTORY_CPI : { ...NONE, ...send }.cpi,
    receive: link ? [{ ...NONE, ...link.receiving }] : config.receive.map(ofAssociation),
    queue: queue?.status(now) ?? null,
    history: history ?? null,
    encryption: session.status?.(now) ?? null,
    quota,
  };
}
