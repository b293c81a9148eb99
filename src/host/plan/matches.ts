/** The tests and sets that our nftables rules are made of. */
import { type Prefix, versionOf } from '../../wire/address.js';
import * as ipv4 from '../../wire/ipv4.js';
import * as ipv6 from '../../wire/ipv6.js';
import { ICMP, ICMPV6 } from '../../wire/protocol.js';
import { native32 } from '../kernel/netlink.js';
import * as nft from '../kernel/ruleset.js';
import { MARK_MASK } from '../marks.js';
import { intervalsOf } from './prefixes.js';

export const FAMILIES = [
  {
    key: 'ipv4',
    version: 4,
    nfproto: 2,
    bytes: 4,
    header: ipv4,
    icmp: ICMP,
    portUnreachable: [3, 3],
    protocolAt: ipv4.PROTOCOL,
  },
  {
    key: 'ipv6',
    version: 6,
    nfproto: 10,
    bytes: 16,
    header: ipv6,
    icmp: ICMPV6,
    portUnreachable: [1, 4],
    protocolAt: ipv6.NEXT_HEADER,
  },
] as const;

const LOCAL_ADDRESS = 2;

/** For each IP version, the expressions that match a packet's address against that version's set of this name. */
export function testsFor(name: string, end: 'SOURCE' | 'DESTINATION'): nft.Expression[][] {
  return FAMILIES.map(({ version, nfproto, bytes, header }) => [
    nft.meta('nfproto'),
    nft.is(Uint8Array.of(nfproto)),
    nft.field('network', header[end], bytes),
    nft.isIn(name + version),
  ]);
}

export function addressSets(name: string, addresses: readonly Uint8Array[]): nft.KeySet[] {
  return FAMILIES.map(({ key, version }) => ({
    name: name + version,
    key,
    elements: addresses.filter((address) => versionOf(address) === version),
  }));
}

export function prefixSets(
  name: string,
  included: readonly Prefix[],
  excluded: readonly Prefix[],
): nft.KeySet[] {
  return FAMILIES.map(({ key, version }) => {
    const isOfVersion = ({ address }: Prefix): boolean => versionOf(address) === version;
    return {
      name: name + version,
      key,
      intervals: intervalsOf(included.filter(isOfVersion), excluded.filter(isOfVersion)),
    };
  });
}

export function deviceSet(name: string, devices: readonly string[]): nft.KeySet {
  return { name, key: 'device', elements: devices.map(nft.deviceKey) };
}

const holds = (mark: number): nft.Expression[] => [nft.bitwise(native32(MARK_MASK)), nft.is(native32(mark))];
export const marked = (mark: number): nft.Expression[] => [nft.meta('mark'), ...holds(mark)];
export const connectionMarked = (mark: number): nft.Expression[] => [nft.connection('mark'), ...holds(mark)];
const withBits = (mark: number): nft.Expression => nft.bitwise(native32(~mark), native32(mark));
export const addMark = (mark: number): nft.Expression[] => [nft.meta('mark'), withBits(mark), nft.STORE_MARK];
export const hasProtocol = (protocol: number, negated = false): nft.Expression[] => [
  nft.meta('l4proto'),
  nft.is(Uint8Array.of(protocol), negated),
];
export const comesBy = (device: string): nft.Expression[] => [
  nft.meta('iifname'),
  nft.is(nft.deviceKey(device)),
];

export const isFromHost = (negated = false): nft.Expression[] => [
  nft.SOURCE_TYPE,
  nft.is(native32(LOCAL_ADDRESS), negated),
];
