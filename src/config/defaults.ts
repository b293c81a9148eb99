/** From what a file says to what the gateway does. */
import { WELL_KNOWN_ASSOCIATIONS, defaultThreshold } from '../channel/policy.js';
import { type Prefix, hostPrefix } from '../wire/address.js';
import { associationOf } from './association.js';
import {
  type Config,
  DEFAULT_INTERFACE,
  DEFAULT_METRICS,
  DEFAULT_UDP_PORT,
  type GivenAs,
  type PeerConfig,
} from './config.js';
import { withDefaultPort } from './endpoint.js';
import type { FileEntry, PeerEntry } from './keys.js';
import { linkOf } from './links.js';
import { pppOf } from './ppp.js';
import { quotaOf } from './quota.js';
import { keysOf } from './shared-key.js';
import { ruleOf } from './traffic-rule.js';

/** 25 seconds is within the 30 for which NATs commonly keep a UDP mapping. */
const KEEPALIVE_SECONDS = { ip: 0, udp: 25, ppp: 10 };
/** A peer that calls in keeps its NAT's mapping open itself, and needs only to hear now and then that we are there. */
const HUB_KEEPALIVE_SECONDS = 120;

export function allowedIpsOf({ mode, endpoint, allowed_ips: allowed = [] }: PeerEntry): Prefix[] {
  return mode === 'transport' && endpoint?.address ? [hostPrefix(endpoint.address)] : allowed;
}

function peerOf(entry: PeerEntry): PeerConfig {
  const { name, carrier = 'ip', mode = 'tunnel', adaptive = true, exclude = [], links = [] } = entry;
  const endpoint = entry.endpoint ?? links.at(0)?.endpoint;
  const [send, keys] = [associationOf(entry.send ?? {}), keysOf(entry)];
  // Both ends hold the same dictionary, so what is sent with one is accepted with it too.
  const usual = [...WELL_KNOWN_ASSOCIATIONS, ...(send?.dictionary ? [send] : [])];
  const peer: Omit<PeerConfig, 'links'> = {
    name,
    carrier,
    mode,
    endpoint: endpoint && (carrier === 'ip' ? endpoint : withDefaultPort(endpoint)),
    localAddress: entry.local_address,
    allowedIps: allowedIpsOf(entry),
    threshold: entry.threshold ?? defaultThreshold(send?.dictionary),
    adaptive,
    keepaliveSeconds:
      typeof entry.keepalive === 'number'
        ? entry.keepalive
        : carrier === 'udp' && !endpoint
          ? HUB_KEEPALIVE_SECONDS
          : KEEPALIVE_SECONDS[carrier],
    rate: entry.rate ?? 0,
    linkOverheadBytes: entry.overhead ?? 0,
    history: entry.history ?? 'off',
    holdMs: entry.hold ?? 0,
    key: keys.at(0)?.value,
    keys: keys.map(({ value }) => value),
    keyFiles: keys.flatMap(({ file }) => file ?? []),
    isolate: entry.isolate ?? false,
    encrypt: entry.encrypt ?? false,
    level: entry.send?.level ?? 'default',
    send,
    receive: entry.receive?.flatMap((each) => associationOf(each) ?? []) ?? usual,
    exclude: exclude.map(ruleOf),
    only: entry.only?.map(ruleOf),
    quota: entry.quota && quotaOf(entry.quota),
    ppp: carrier === 'ppp' ? pppOf(entry.ppp) : undefined,
  };
  return { ...peer, links: links.map((link) => linkOf(link, peer, entry)) };
}

export function configOf(entry: FileEntry, givenAs: GivenAs): Config {
  const {
    name = DEFAULT_INTERFACE,
    addresses = [],
    mtu = 'auto',
    offloads = true,
    ...tun
  } = entry.interface ?? {};
  return {
    givenAs,
    stateDir: entry.state_dir,
    usageHosts: entry.usage?.hosts ?? 'auto',
    interface: {
      name,
      addresses,
      mtu,
      offloads,
      listenPort: tun.listen_port ?? DEFAULT_UDP_PORT,
      clampMss: tun.clamp_mss ?? true,
      routes: tun.routes ?? true,
      killSwitch: tun.kill_switch ?? true,
      outside: tun.outside ?? [],
      dns: tun.dns ?? [],
      rate: tun.rate ?? 0,
    },
    metrics: (entry.metrics?.listen ?? DEFAULT_METRICS) || undefined,
    metricsNames: entry.metrics?.names ?? [],
    workers: entry.workers ?? 1,
    deflateLibrary: entry.deflate_library === 'zlib' ? 'zlib' : 'libdeflate',
    logLevel: entry.log_level ?? 'info',
    peers: (entry.peers ?? []).map(peerOf),
    removed: (entry.removed ?? []).map(({ name, key_ids: keyIds = [], allowed_ips: allowedIps = [] }) => ({
      name,
      keyIds,
      allowedIps,
    })),
  };
}

/** The keys that are allowed but that the peer's other settings leave no use for, with the reason. */
export function idleKeys(entry: PeerEntry, uplinkRate = 0): [string[], string][] {
  const { carrier = 'ip', send, receive, threshold, adaptive, keepalive, overhead, rate, quota } = entry;
  const idle = (isIdle: boolean, why: string, given: Record<string, unknown>): [string[], string][] =>
    Object.keys(given).flatMap((key) => (isIdle && given[key] !== undefined ? [[key.split('.'), why]] : []));
  return [
    ...idle(quota?.then !== 'stop', 'only "then: stop" closes the other services', {
      'quota.allow': quota?.allow?.at(0),
    }),
    ...idle(carrier === 'ip', 'carrier ip sends no keepalives', { keepalive: keepalive || undefined }),
    ...idle(
      carrier !== 'ppp' && !rate && !uplinkRate && !quota && !entry.links?.length,
      'only a rate or a quota counts it',
      {
        overhead: overhead || undefined,
      },
    ),
    ...idle(carrier === 'ppp', 'PPP negotiates its compression, from ppp.compression', {
      'send.codec': send?.codec,
      'send.cpi': send?.cpi,
      'send.dictionary': send?.dictionary,
      receive,
      threshold,
      adaptive,
    }),
  ];
}
