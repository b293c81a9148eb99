import type { PeerConfig } from '../config/config.js';
import { formatEndpoint } from '../config/describe.js';
import type { CodecStatus, PeerFacts } from '../monitor/status.js';
import type { Method } from '../ppp/ccp.js';
import type { LinkStatus } from '../ppp/link.js';
import type { Peer } from '../tunnel/peer.js';
import type { Association } from '../tunnel/settings.js';
import { formatAddress, formatPrefix } from '../wire/address.js';

const NONE: CodecStatus = { codec: 'none', cpi: null, dictionary: null };

function ofAssociation({ codec, cpi, dictionary }: Association): CodecStatus {
  return { codec, cpi, dictionary: dictionary?.hash ?? null };
}

function ofMethod(method: Method): CodecStatus {
  const terms =
    method.codec === 'deflate'
      ? { window: method.window }
      : { histories: method.histories, check: method.check };
  return { ...NONE, codec: method.codec, ...terms };
}

/** What `status` says about a peer, apart from its counters. */
export function describePeer(
  config: PeerConfig,
  { path, mtu }: Peer,
  link: LinkStatus | undefined,
): PeerFacts {
  const { name, carrier, mode, threshold, level, endpoint, ppp } = config;
  const send = link ? link.sending && ofMethod(link.sending) : config.send && ofAssociation(config.send);
  return {
    name,
    endpoint: endpoint
      ? formatEndpoint({ ...endpoint, port: path?.port ?? endpoint.port })
      : (ppp?.device ?? ''),
    address: path ? formatAddress(path.remote) : null,
    carrier,
    mode,
    link: link?.state ?? null,
    mtu: mtu || null,
    threshold,
    allowed_ips: config.allowedIps.map(formatPrefix),
    send: { ...(send ?? NONE), level },
    receive: link ? [link.receiving ? ofMethod(link.receiving) : NONE] : config.receive.map(ofAssociation),
  };
}
