/** The problems of the host that the gateway runs on. host/ detects them. */
import type { Finding } from './finding.js';

/** The kinds under which no packet is carried. */
export const OUTAGES: readonly string[] = ['device_down', 'routing_failed'];
export const HOST_KINDS = [
  ...OUTAGES,
  'ipv6_disabled',
  'lan_overlap',
  'route_taken',
  'route_ignored',
  'dns_blocked',
  'dns_not_set',
  'rp_filter',
  'netfilter_refused',
  'forwarding_blocked',
];

const WITHOUT_NETFILTER = {
  guard: 'a program that binds itself to an uplink can get round the kill switch',
  askedServers: "an endpoint's name may not be found while the tunnel is down",
  nat: "transport mode breaks the connections that this host's NAT translates",
  catchAll: "the kernel's own tunnel delivers plain packets twice, or answers them with ICMP errors",
  returnPath: "connections through the tunnel to this host's outer address are answered outside it",
};
export type NetfilterNeed = keyof typeof WITHOUT_NETFILTER;

/** Words a setting in the way that this gateway was configured. */
type Setting = (key: string, value?: string) => string;

const RENUMBER = 'narrow allowed_ips, or renumber one of the two networks';

export const HOST_PROBLEMS = {
  deviceDown: (device: string) => ({
    kind: 'device_down',
    cause: `${device} is down`,
    remedy: `run "ip link set ${device} up"`,
  }),
  routingFailed: (cause: string) => ({
    kind: 'routing_failed',
    cause,
    remedy: 'see what else manages this interface, and reload the gateway',
  }),
  reloadFailed: (error: string) => ({
    kind: 'reload_failed',
    cause: `the last reload failed, so the old settings stay: ${error}`,
    remedy: 'correct the file, and reload; until then, a restart may fail too',
  }),
  timeZone: (setting: string, inUse: string, like = 'Europe/Berlin') => ({
    kind: 'time_zone',
    cause: `${setting ? `TZ=${JSON.stringify(setting)} is not the name of a time zone` : 'Node cannot follow the time zone in /etc/localtime'}, so days and quotas begin at midnight ${inUse}`,
    remedy: `set TZ to a zone's name, such as ${like}, and restart the gateway`,
  }),
  ipv6Disabled: (prefixes: string) => ({
    kind: 'ipv6_disabled',
    cause: `IPv6 is disabled on this host, so only IPv4 is carried, and not ${prefixes}`,
    remedy: 'run "sysctl net.ipv6.conf.all.disable_ipv6=0", or take IPv6 out of the settings',
  }),
  overlap: (peer: string, prefix: string, what: string) => ({
    kind: 'lan_overlap',
    peer,
    cause: `${prefix} in allowed_ips overlaps ${what}, so one hides the other`,
    remedy: RENUMBER,
  }),
  lanInsidePrefix: (peer: string, prefix: string, lan: string) => ({
    kind: 'lan_overlap',
    peer,
    cause: `${prefix} in allowed_ips overlaps ${lan}, which stays outside the tunnel`,
    remedy: `if the peer has hosts there, ${RENUMBER}`,
    harmless: true,
  }),
  assignedOnLan: (peer: string, address: string, device: string) => ({
    kind: 'lan_overlap',
    peer,
    cause: `the peer assigned us ${address}, which is on the network of ${device}, so it is not used`,
    remedy: 'put an address in interface.addresses',
    harmless: true,
  }),
  transportFiltered: (devices: string) => ({
    kind: 'rp_filter',
    cause: `strict rp_filter on ${devices} drops transport mode's packets`,
    remedy: 'run "sysctl net.ipv4.conf.all.rp_filter=2"',
  }),
  linkFiltered: (device: string) => ({
    kind: 'rp_filter',
    cause: `strict rp_filter on ${device} drops the answers on its link, since the routes prefer another device`,
    remedy: 'run "sysctl net.ipv4.conf.all.rp_filter=2", or remove "interface.routes: false"',
  }),
  linkDeviceMissing: (device: string) => ({
    kind: 'link_device_missing',
    cause: `this host has no device ${device}, so its link is down until one appears`,
    remedy: 'if the name is wrong, "ip link" lists the devices',
    harmless: true,
  }),
  routeTaken: (peer: string, prefix: string, device: string) => ({
    kind: 'route_taken',
    peer,
    cause: `${device} already routes ${prefix}, so this tunnel does not`,
    remedy: `remove that route, or stop ${device}; the gateway then takes the prefix by itself`,
  }),
  blockedByOther: (prefix: string, device: string) => ({
    kind: 'route_taken',
    cause: `the kill switch of ${device}, whose gateway does not run, also covers ${prefix}`,
    remedy: `run "ipcomp down --interface ${device}"`,
  }),
  routeIgnored: (route: string, prefix: string, others: number, set: Setting) => ({
    kind: 'route_ignored',
    cause: `the route "${route}"${others > 0 ? ` and ${others} more` : ''} would take encrypted traffic out of the tunnel, and ${others > 0 ? 'are' : 'is'} ignored`,
    remedy: `if you did not add it, distrust this network; to use it, set ${set('interface.outside', prefix)}`,
  }),
  tooManyRoutes: () => ({
    kind: 'route_ignored',
    cause: "the host has too many routes within the tunnel's prefixes, so some of them are ignored",
    remedy: 'set "interface.routes: false", and leave the routes to your routing daemon',
  }),
  nameServerBlocked: (servers: string, set: Setting) => ({
    kind: 'dns_blocked',
    cause: `DNS to ${servers} would leave outside the tunnel, and is blocked`,
    remedy: `name a server that the tunnel reaches, with ${set('interface.dns')} ("ipcomp init --dns" writes it)`,
  }),
  nameServersNotSet: (error: string) => ({
    kind: 'dns_not_set',
    cause: `the host's name servers are not as interface.dns says (${error})`,
    remedy:
      'run "sudo ipcomp dns" with the gateway\'s settings, or set them in the host\'s own configuration',
  }),
  kernelTunnel: (device: string) => ({
    kind: 'kernel_tunnel',
    cause: `${device} is up, so the kernel delivers plain packets twice`,
    remedy: `the gateway drops the second with an nftables rule of its own; to do without it, run "ip link set ${device} down", or use carrier udp`,
    harmless: true,
  }),
  netfilterRefused: (error: string, need: NetfilterNeed) => ({
    kind: 'netfilter_refused',
    cause: `the kernel refuses the gateway's nftables table (${error}), so ${WITHOUT_NETFILTER[need]}`,
    remedy: `load the kernel's nf_tables, nft_ct and nft_fib_inet modules${need === 'nat' || need === 'catchAll' ? ', or use tunnel mode on carrier udp' : ''}`,
  }),
  forwardingOff: (setting: string, address: string) => ({
    kind: 'forwarding_blocked',
    cause: `packets for ${address} come through the tunnel, and this host does not forward`,
    remedy: `run "sysctl ${setting}=1"`,
  }),
  neighboursCutOff: (network: string, set: Setting) => ({
    kind: 'forwarding_blocked',
    cause: `packets for ${network} come through the tunnel, and the kill switch keeps them off that network, which is an uplink's and not private`,
    remedy: `if it is your LAN, set ${set('interface.outside', network)}`,
  }),
  forwardingDropped: (
    device: string,
    { family, table, name }: { family: string; table: string; name: string },
  ) => {
    const accept = (way: 'i' | 'o'): string =>
      name === 'FORWARD' && family !== 'inet'
        ? `"${family}tables -I FORWARD -${way} ${device} -j ACCEPT"`
        : `"nft insert rule ${family} ${table} ${name} ${way}ifname ${device} accept"`;
    return {
      kind: 'forwarding_blocked',
      cause: `this host's ${name} chain drops by default, as Docker sets it to, so nothing is forwarded between ${device} and the LAN`,
      remedy: `run ${accept('i')} and ${accept('o')}, now and at each boot`,
    };
  },
} satisfies Record<string, (...facts: never[]) => Finding>;
