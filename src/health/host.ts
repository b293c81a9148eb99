/** The problems of the host that the gateway runs on. host/ detects them. */
import type { Finding } from './finding.js';

/** The kinds under which no packet is carried. */
export const OUTAGES: readonly string[] = ['device_down', 'routing_failed'];
export const HOST_KINDS = [...OUTAGES, 'ipv6_disabled', 'lan_overlap', 'rp_filter', 'netfilter_refused'];

const RENUMBER = 'narrow allowed_ips, or renumber one of the two networks';
const LOOSEN = 'run "sysctl net.ipv4.conf.all.rp_filter=2"';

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
    remedy: LOOSEN,
  }),
  icmpFiltered: (devices: string, prefix: string, exempted: boolean) => ({
    kind: 'rp_filter',
    cause: `with ${prefix} in the tunnel, strict rp_filter on ${devices} drops the ICMP errors that give the path MTU, and large transfers hang`,
    remedy: exempted
      ? `the gateway lets them in with a rule of its own; to do without it, ${LOOSEN}`
      : `give the interface an IPv4 address, or ${LOOSEN}`,
    harmless: exempted,
  }),
  kernelTunnel: (device: string) => ({
    kind: 'kernel_tunnel',
    cause: `${device} is up, so the kernel delivers plain packets twice`,
    remedy: `the gateway drops the second with an nftables rule of its own; to do without it, run "ip link set ${device} down", or use carrier udp`,
    harmless: true,
  }),
  netfilterRefused: (error: string, forNat: boolean) => ({
    kind: 'netfilter_refused',
    cause: `the kernel refuses the gateway's nftables table (${error}), so ${
      forNat
        ? "transport mode breaks the connections that this host's NAT translates"
        : "the kernel's own tunnel delivers plain packets twice"
    }`,
    remedy: 'use Linux 5.12 or later with nf_tables, or tunnel mode on carrier udp',
  }),
} satisfies Record<string, (...facts: never[]) => Finding>;
