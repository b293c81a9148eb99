/**
 * Devices and their addresses, in rtnetlink's messages. The numbers are those of <linux/if_link.h> and <linux/if_addr.h>.
 *
 *     link       family (1) | - (1) | type (2) | index (4) | flags (4) | flags to change (4) | attributes
 *     address    family (1) | prefix length (1) | flags (1) | scope (1) | index (4) | attributes
 */
import { type Prefix, versionOf } from '../../wire/address.js';
import {
  CREATE,
  FAMILIES,
  type Netlink,
  REPLACE,
  attribute,
  native32,
  nested,
  numberOf,
  parseAttributes,
  readNative16,
  readNative32,
  request,
  textOf,
} from './netlink.js';

export const [NEW_LINK, GET_LINK, SET_LINK] = [16, 18, 19];
const [NEW_ADDRESS, DELETE_ADDRESS, GET_ADDRESS] = [20, 21, 22];
const [LINK_HEADER_BYTES, ADDRESS_HEADER_BYTES] = [16, 8];

const LINK = { name: 3, mtu: 4, info: 18, alias: 20, perFamily: 26 };
const KIND = 1;
const [UP, POINT_TO_POINT, RUNNING, NO_ARP, LOWER_UP] = [0x1, 0x10, 0x40, 0x80, 0x10000];
const ETHERNET = 1;
const [IPV4_SETTINGS, RP_FILTER, PROMOTE_SECONDARIES] = [1, 8, 20];
const [IPV6_ADDRESS_MODE, NO_LINK_LOCAL] = [8, 1];

const ADDRESS = { peer: 1, local: 2 };
const [NO_DAD, PERMANENT] = [0x02, 0x80];
const GLOBAL_SCOPE = 0;

/** The drivers of VPNs. A `tun` device that has Ethernet's framing is a virtual machine's, and no tunnel. */
const TUNNEL_KINDS = ['tun', 'wireguard', 'ovpn', 'ovpn-dco', 'vti', 'vti6', 'xfrm'];

export const STRICT_FILTER = 1;

export interface Link {
  readonly name: string;
  readonly index: number;
  readonly up: boolean;
  readonly hasCarrier: boolean;
  /** Whether it sends without looking for a neighbour, as a modem in raw IP mode does. */
  readonly isPointToPoint: boolean;
  readonly mtu: number;
  readonly alias?: string;
  readonly isTunnel: boolean;
  readonly isBridge: boolean;
  /** The device's own rp_filter: 0 for off, 1 for strict, 2 for loose. */
  readonly rpFilter: number;
  /** The addresses of global scope, each with its prefix length. */
  readonly addresses: readonly Prefix[];
  readonly linkLocal: readonly Prefix[];
  /** Whether it has an IPv4 address that expires, as those from DHCP do. */
  readonly isLeased: boolean;
}

export function readLinks(socket: Netlink): Link[] {
  const addresses = new Map<number, { prefix: Prefix; isGlobal: boolean; expires: boolean }[]>();
  for (const body of socket.dump(GET_ADDRESS, Buffer.alloc(ADDRESS_HEADER_BYTES))) {
    const [family, length, flags, scope] = body;
    const fields = parseAttributes(body.subarray(ADDRESS_HEADER_BYTES));
    const address = fields.get(ADDRESS.local) ?? fields.get(ADDRESS.peer);
    if (address === undefined || (family !== FAMILIES[4] && family !== FAMILIES[6])) continue;
    const index = readNative32(body, 4);
    if (!addresses.has(index)) addresses.set(index, []);
    addresses.get(index)?.push({
      prefix: { address: Uint8Array.from(address), length },
      isGlobal: scope === GLOBAL_SCOPE,
      expires: family === FAMILIES[4] && (flags & PERMANENT) === 0,
    });
  }
  return Array.from(socket.dump(GET_LINK, Buffer.alloc(LINK_HEADER_BYTES)), (body) => {
    const fields = parseAttributes(body.subarray(LINK_HEADER_BYTES));
    const kind = textOf(parseAttributes(fields.get(LINK.info)).get(KIND)) ?? '';
    const ipv4 = parseAttributes(parseAttributes(fields.get(LINK.perFamily)).get(FAMILIES[4]));
    const [index, flags] = [readNative32(body, 4), readNative32(body, 8)];
    const own = addresses.get(index) ?? [];
    return {
      name: textOf(fields.get(LINK.name)) ?? '',
      index,
      up: (flags & UP) !== 0,
      hasCarrier: (flags & RUNNING) !== 0 && (flags & LOWER_UP) !== 0,
      isPointToPoint: (flags & (POINT_TO_POINT | NO_ARP)) !== 0,
      mtu: numberOf(fields.get(LINK.mtu)) ?? 0,
      alias: textOf(fields.get(LINK.alias)),
      isTunnel: TUNNEL_KINDS.includes(kind) && readNative16(body, 2) !== ETHERNET,
      isBridge: kind === 'bridge',
      rpFilter: numberOf(ipv4.get(IPV4_SETTINGS)?.subarray(4 * (RP_FILTER - 1))) ?? 0,
      addresses: own.flatMap(({ prefix, isGlobal }) => (isGlobal ? [prefix] : [])),
      linkLocal: own.flatMap(({ prefix, isGlobal }) => (isGlobal ? [] : [prefix])),
      isLeased: own.some(({ expires }) => expires),
    };
  });
}

function setLink(index: number, flags: number, ...fields: Buffer[]): Buffer {
  return request(SET_LINK, 0, [native32(0, index, flags, flags), ...fields]);
}

const perFamily = (version: 4 | 6, field: Buffer): Buffer =>
  nested(LINK.perFamily, [nested(FAMILIES[version], [field])]);

export const setUp = (index: number): Buffer => setLink(index, UP);
export const setMtu = (index: number, mtu: number): Buffer =>
  setLink(index, 0, attribute(LINK.mtu, native32(mtu)));
export const setAlias = (index: number, alias: string): Buffer =>
  setLink(index, 0, attribute(LINK.alias, Buffer.from(alias)));
/** With no link-local address, the kernel sends no router solicitations down a metered link. */
export const makeNoLinkLocal = (index: number): Buffer =>
  setLink(index, 0, perFamily(6, attribute(IPV6_ADDRESS_MODE, Buffer.of(NO_LINK_LOCAL))));
/** Otherwise the subnet's other addresses go with its first one, and the device's routes go with the last. */
export const promoteSecondaries = (index: number): Buffer =>
  setLink(index, 0, perFamily(4, nested(IPV4_SETTINGS, [attribute(PROMOTE_SECONDARIES, native32(1))])));

export function addressRequest(verb: 'add' | 'remove', index: number, { address, length }: Prefix): Buffer {
  const version = versionOf(address);
  const header = Buffer.of(FAMILIES[version], length, version === 6 ? NO_DAD : 0, GLOBAL_SCOPE);
  const fields = [
    header,
    native32(index),
    attribute(ADDRESS.local, address),
    attribute(ADDRESS.peer, address),
  ];
  return verb === 'add' ? request(NEW_ADDRESS, CREATE | REPLACE, fields) : request(DELETE_ADDRESS, 0, fields);
}
