/** The kill switch's nftables rules. */
import type { Prefix } from '../../wire/address.js';
import { ICMPV6, TCP, UDP } from '../../wire/protocol.js';
import * as nft from '../kernel/ruleset.js';
import { SOCKET_MARK } from '../marks.js';
import {
  deviceSet,
  hasByte,
  hasProtocol,
  isFromHost,
  leavesBy,
  marked,
  prefixSets,
  testsFor,
} from './matches.js';
import { DHCP_PORTS, DNS_PORTS } from './rules.js';

/** ICMPv6's multicast listener and neighbour discovery messages. */
const LINK_UPKEEP = [130, 131, 132, 133, 134, 135, 136, 143];

export const GUARD_CHAIN = 'kill-switch';

export interface Guard {
  readonly guarded: readonly Prefix[];
  /** What may leave by an uplink, though it lies within a guarded prefix. */
  readonly open: readonly Prefix[];
  /** The same, for all but DNS. */
  readonly neighbourhood: readonly Prefix[];
  /** The devices by which anything may leave. */
  readonly trusted: readonly string[];
  readonly uplinks: readonly string[];
  /** The uplinks that are bridges. */
  readonly bridges: readonly string[];
}

/**
 * The kill switch's second line. It stops what gets round the routing rules: a socket that is bound to an uplink, a
 * rule of the host's that comes before ours, and an exception whose own route has gone.
 */
export function guardRules({ guarded, open, neighbourhood, trusted, uplinks, bridges }: Guard): nft.Ruleset {
  const hasPort = (field: nft.Expression, port: number): nft.Expression[] => [
    field,
    nft.is(nft.portKey(port)),
  ];
  const allowed = [
    marked(SOCKET_MARK),
    [nft.meta('oifname'), nft.isIn('trusted')],
    // A device that we do not know yet may be a new bridge, whose containers talk to each other.
    [nft.meta('oifname'), nft.isIn('untrusted', true), ...isFromHost(true)],
    // With br_netfilter, other machines' frames pass here too. Unlike what we route, they came in by no device.
    ...bridges.map((name) => [
      ...leavesBy(name),
      nft.meta('iif'),
      nft.is(new Uint8Array(4)),
      ...isFromHost(true),
    ]),
    [
      ...hasProtocol(UDP),
      ...hasPort(nft.SOURCE_PORT, DHCP_PORTS.client),
      ...hasPort(nft.DESTINATION_PORT, DHCP_PORTS.server),
    ],
    ...LINK_UPKEEP.map((type) => [...hasProtocol(ICMPV6), ...hasByte(0, type)]),
  ];
  const dns = [UDP, TCP].map((protocol) => [...hasProtocol(protocol), nft.DESTINATION_PORT, nft.isIn('dns')]);
  const blocked = [
    ...testsFor('guarded', 'DESTINATION'),
    ...testsFor('neighbourhood', 'DESTINATION').flatMap((test) => dns.map((query) => [...test, ...query])),
  ];
  const rules = [
    ...allowed.map((test) => [...test, nft.ACCEPT]),
    ...blocked.map((test) => [...test, nft.DROP]),
  ];
  return {
    sets: [
      ...prefixSets('guarded', guarded, [...open, ...neighbourhood]),
      ...prefixSets('neighbourhood', neighbourhood, open),
      { name: 'dns', key: 'port', elements: DNS_PORTS.map(nft.portKey) },
      deviceSet('trusted', trusted),
      deviceSet('untrusted', uplinks),
    ],
    chains: [{ name: GUARD_CHAIN, hook: 'postrouting', priority: 0, rules }],
  };
}
