import type { PeerConfig } from '../config/config.js';
import { formatEndpoint } from '../config/describe.js';
import type { CodecStatus, PeerFacts } from '../monitor/status.js';
import type { PeerPipeline } from '../datapath/peer-pipeline.js';
import { formatRemote } from '../path/endpoint.js';
import type { Terms } from '../channel/channel.js';
import type { Association, Path } from '../channel/policy.js';
import { formatAddress, formatPrefix } from '../wire/address.js';

const NONE: CodecStatus = { codec: 'none', cpi: null, dictionary: null };

function ofAssociation({ codec, cpi, dictionary }: Association): CodecStatus {
  return { codec, cpi, dictionary: dictionary?.hash ?? null };
}

function ofTerms({ codec, window, histories, check }: Terms): CodecStatus {
  return { ...NONE, codec, window, histories, check };
}

/** A peer that roams has none until it calls. */
function endpointOf({ endpoint, ppp }: PeerConfig, path: Path | undefined): string {
  if (endpoint) return formatEndpoint({ ...endpoint, port: path?.port ?? endpoint.port });
  return ppp?.device ?? (path ? formatRemote(path) : '');
}

/** What `status` says about a peer, apart from its counters. */
export function describePeer(config: PeerConfig, station: PeerPipeline): PeerFacts {
  const { path, mtu } = station.peer;
  const { link, history } = station.channel.status();
  const { name, carrier, mode, threshold, level } = config;
  const send = link ? link.sending && ofTerms(link.sending) : config.send && ofAssociation(config.send);
  return {
    name,
    endpoint: endpointOf(config, path),
    address: path ? formatAddress(path.remote) : null,
    carrier,
    mode,
    link: link?.state ?? null,
    mtu: mtu || null,
    threshold,
    allowed_ips: config.allowedIps.map(formatPrefix),
    send: { ...(send ?? NONE), level },
    receive: link ? [link.receiving ? ofTerms(link.receiving) : NONE] : config.receive.map(ofAssociation),
    queue: station.queueStatus(),
    history: history ?? null,
  };
}
