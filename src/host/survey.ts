/** Reads the host's network configuration, which needs no privileges. */
import { existsSync, readFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { ipJson } from './iproute.js';

/** The kernel's fallback tunnels, which take packets from any sender, with their outer IP version. */
export const CATCH_ALL_TUNNELS: Readonly<Record<string, 4 | 6>> = { tunl0: 4, sit0: 4, ip6tnl0: 6 };

/** The later ones list the servers behind a local stub: systemd-resolved's, NetworkManager's and dnsmasq's. */
const RESOLVER_FILES = [
  '/etc/resolv.conf',
  '/run/systemd/resolve/resolv.conf',
  '/run/NetworkManager/no-stub-resolv.conf',
  '/run/dnsmasq/resolv.conf',
];

export interface Device {
  readonly name: string;
  readonly up: boolean;
  readonly mtu: number;
  /** The addresses of global scope, each with its prefix length. */
  readonly addresses: readonly string[];
  /** Whether rp_filter is strict: an IPv4 packet is dropped unless the reply would leave by this device. */
  readonly strictlyFiltered: boolean;
}

export interface Survey {
  readonly devices: readonly Device[];
  /** The routers of the IPv4 default routes. */
  readonly routers: readonly { readonly address: string; readonly device: string }[];
  /** Whether the gateway's device has IPv6, or would have. */
  readonly ipv6: boolean;
}

interface Link {
  ifname: string;
  flags: string[];
  mtu: number;
  addr_info?: { local?: string; prefixlen: number; scope: string }[];
}

interface Hop {
  gateway?: string;
  dev?: string;
  nexthops?: Hop[];
}

function read(file: string): string | undefined {
  try {
    return readFileSync(file, 'utf8');
  } catch {
    return undefined;
  }
}

/** A number under /proc/sys/net; undefined if there is none, or a hardened service may not see it. */
export function setting(path: string): number | undefined {
  const text = read(`/proc/sys/net/${path}`);
  return text === undefined ? undefined : Number(text);
}

export function nameServers(): string[] {
  return RESOLVER_FILES.flatMap((file) => [...(read(file) ?? '').matchAll(/^nameserver\s+([^\s#;]+)/gm)])
    .map(([, server]) => server)
    .filter((server) => isIP(server) && !server.includes('%'));
}

/** Routes are read only if `withRouters`, since a host that runs BGP may have a million. */
export async function surveyHost(own: string, withRouters: boolean): Promise<Survey> {
  const commands = ['address show', ...(withRouters ? ['route show default'] : [])];
  const [links, routes = []] = (await ipJson(commands)) as [Link[], Hop[]?];
  const filter = (device: string): number => setting(`ipv4/conf/${device}/rp_filter`) ?? 0;
  const everywhere = filter('all');
  const disabled = setting(`ipv6/conf/${own}/disable_ipv6`) ?? setting('ipv6/conf/default/disable_ipv6');
  return {
    devices: links.map(({ ifname: name, flags, mtu, addr_info: addresses = [] }) => ({
      name,
      up: flags.includes('UP'),
      mtu,
      addresses: addresses.flatMap(({ local, prefixlen, scope }) =>
        local && scope === 'global' ? [`${local}/${prefixlen}`] : [],
      ),
      strictlyFiltered: addresses.length > 0 && Math.max(everywhere, filter(name)) === 1,
    })),
    routers: routes
      .flatMap((route) => route.nexthops ?? [route])
      .flatMap(({ gateway, dev }) => (gateway && dev ? [{ address: gateway, device: dev }] : [])),
    ipv6: disabled === undefined ? !existsSync('/proc/sys/net/ipv4') : disabled === 0,
  };
}
