/** The tests and sets that our nftables rules are made of. */
import { type IpVersion, type Prefix, versionOf } from '../../wire/address.js';
import * as ipv4 from '../../wire/ipv4.js';
import * as ipv6 from '../../wire/ipv6.js';
import { FAMILIES, native32 } from '../kernel/netlink.js';
import * as nft from '../kernel/ruleset.js';
import { MARK_MASK } from '../marks.js';
import { intervalsOf } from './prefixes.js';

export const VERSIONS = [
  { version: 4, bytes: 4, header: ipv4, protocolAt: ipv4.PROTOCOL, portUnreachable: [3, 3] },
  { version: 6, bytes: 16, header: ipv6, protocolAt: ipv6.NEXT_HEADER, portUnreachable: [1, 4] },
] as const;

const LOCAL_ADDRESS = 2;

/** For each IP version, the expressions that match a packet's address against that version's set of this name. */
export function testsFor(name: string, end: 'SOURCE' | 'DESTINATION'): nft.Expression[][] {
  return VERSIONS.map(({ version, bytes, header }) => [
    ...hasVersion(version),
    nft.field('network', header[end], bytes),
    nft.isIn(name + version),
  ]);
}

export function addressSets(name: string, addresses: readonly Uint8Array[]): nft.KeySet[] {
  return VERSIONS.map(({ version }) => ({
    name: name + version,
    key: `ipv${version}`,
    elements: addresses.filter((address) => versionOf(address) === version),
  }));
}

export function prefixSets(
  name: string,
  included: readonly Prefix[],
  excluded: readonly Prefix[],
): nft.KeySet[] {
  return VERSIONS.map(({ version }) => {
    const isOfVersion = ({ address }: Prefix): boolean => versionOf(address) === version;
    return {
      name: name + version,
      key: `ipv${version}`,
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
export const hasVersion = (version: IpVersion): nft.Expression[] => [
  nft.meta('nfproto'),
  nft.is(Uint8Array.of(FAMILIES[version])),
];
export const hasProtocol = (protocol: number, negated = false): nft.Expression[] => [
  nft.meta('l4proto'),
  nft.is(Uint8Array.of(protocol), negated),
];
/** `at` counts from the start of the transport header. */
export const hasByte = (at: number, value: number): nft.Expression[] => [
  nft.field('transport', at, 1),
  nft.is(Uint8Array.of(value)),
];
export const comesBy = (name: string): nft.Expression[] => [nft.meta('iifname'), nft.is(nft.deviceKey(name))];
export const leavesBy = (name: string): nft.Expression[] => [
  nft.meta('oifname'),
  nft.is(nft.deviceKey(name)),
];

export const isFromHost = (negated = false): nft.Expression[] => [
  nft.SOURCE_TYPE,
  nft.is(native32(LOCAL_ADDRESS), negated),
];
