/** Writes a configuration out in full, as a file that means the same. */
import { Document, isScalar, visit } from 'yaml';
import type { Association } from '../channel/policy.js';
import { formatIdentifier } from '../session/encrypted/messages.js';
import { formatAddress, formatHostPort, formatPrefix } from '../wire/address.js';
import type { Config, PeerConfig } from './config.js';
import { formatEndpoint } from './endpoint.js';
import type { DictionaryFile } from './files.js';
import { describeLink } from './links.js';
import { describePpp } from './ppp.js';
import { formatDuration, formatRate } from './quantities.js';
import { describeQuota } from './quota.js';
import { describeSecret } from './secret.js';
import { describeRule } from './traffic-rule.js';

function association({ cpi, codec, dictionary }: Association): object {
  return { cpi, codec, dictionary: (dictionary as DictionaryFile | undefined)?.file };
}

function peer(config: PeerConfig): object {
  const { name, endpoint, localAddress, carrier, mode, threshold, adaptive, level, send } = config;
  const compression = config.ppp
    ? { send: { level }, ppp: describePpp(config.ppp) }
    : {
        threshold,
        adaptive,
        history: config.history,
        hold: config.holdMs && formatDuration(config.holdMs),
        send: { ...(send ? association(send) : { codec: 'none' }), level },
        receive: config.receive.map(association),
      };
  return {
    name,
    endpoint: endpoint && formatEndpoint(endpoint),
    ...(config.keys.length > 1
      ? { key_file: config.keyFiles }
      : config.key && describeSecret('key', config.keyFiles.at(0))),
    encrypt: config.key && config.encrypt,
    local_address: localAddress && formatAddress(localAddress),
    allowed_ips: config.allowedIps.map(formatPrefix),
    isolate: config.isolate || undefined,
    carrier,
    mode,
    keepalive: carrier === 'ip' ? undefined : config.keepaliveSeconds,
    rate: config.rate ? formatRate(config.rate) : 'none',
    overhead: config.linkOverheadBytes,
    ...compression,
    exclude: config.exclude.map(describeRule),
    only: config.only?.map(describeRule),
    quota: config.quota && describeQuota(config.quota),
    links: config.links.length > 0 ? config.links.map(describeLink) : undefined,
  };
}

export function describeConfig(config: Config): string {
  const { name, addresses, mtu, listenPort, clampMss, offloads, routes, killSwitch, outside, dns, rate } =
    config.interface;
  const removed = config.removed.map((site) => ({
    name: site.name,
    key_ids: site.keyIds.map(formatIdentifier),
    allowed_ips: site.allowedIps.map(formatPrefix),
  }));
  const entries = {
    interface: {
      name,
      addresses: addresses.map(formatPrefix),
      mtu,
      listen_port: listenPort,
      clamp_mss: clampMss,
      offloads,
      routes,
      kill_switch: killSwitch,
      outside: outside.map(formatPrefix),
      dns: dns.map((address) => formatAddress(address)),
      rate: rate ? formatRate(rate) : 'none',
    },
    metrics: {
      listen: config.metrics ? formatHostPort(config.metrics.host, config.metrics.port) : false,
      names: config.metricsNames,
    },
    state_dir: config.stateDir,
    usage: { hosts: config.usageHosts },
    workers: config.workers,
    deflate_library: config.deflateLibrary === 'zlib' ? 'zlib' : 'auto',
    log_level: config.logLevel,
    peers: config.peers.map(peer),
    removed: removed.length > 0 ? removed : undefined,
  };
  const document = new Document(entries, { aliasDuplicateObjects: false });
  visit(document, {
    Seq: (_, node) => void (node.flow = node.items.every(isScalar)),
    Map: (_, node) => void (node.flow = node.has('codec')),
  });
  return document.toString({ lineWidth: 0 });
}
