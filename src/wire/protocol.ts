/** IP protocol numbers, which IPv6 calls next headers. */
export const HOP_BY_HOP = 0;
export const ICMP = 1;
export const IPV4 = 4;
export const TCP = 6;
export const UDP = 17;
export const IPV6 = 41;
export const ROUTING = 43;
export const FRAGMENT = 44;
export const ICMPV6 = 58;
export const DESTINATION_OPTIONS = 60;
export const IPCOMP = 108;
export const SCTP = 132;

export const PROTOCOL_NUMBERS: Readonly<Record<string, number>> = {
  icmp: ICMP,
  igmp: 2,
  ipip: IPV4,
  tcp: TCP,
  udp: UDP,
  ipv6: IPV6,
  gre: 47,
  esp: 50,
  ah: 51,
  icmpv6: ICMPV6,
  ospf: 89,
  ipcomp: IPCOMP,
  sctp: SCTP,
};

export function protocolName(protocol: number): string {
  return (
    Object.keys(PROTOCOL_NUMBERS).find((name) => PROTOCOL_NUMBERS[name] === protocol) ?? `ip-${protocol}`
  );
}

/** Whether the protocol is IP inside IP. */
export function isTunnelled(protocol: number): boolean {
  return protocol === IPV4 || protocol === IPV6;
}

export function hasPorts(protocol: number): boolean {
  return protocol === TCP || protocol === UDP || protocol === SCTP;
}
