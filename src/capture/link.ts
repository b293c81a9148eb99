/** Finding the IP packet in a frame. The link types are tcpdump's LINKTYPE_ numbers. */
import { read16, write16 } from '../bytes.js';
import * as ppp from '../ppp/frame.js';
import type { IpVersion } from '../wire/address.js';

export const RAW_IP = 101;
/** The link types that promise one IP version, which a restored packet may not have. */
export const RAW_OF_ONE_VERSION = [228, 229];

const ETHERTYPES = { 4: 0x0800, 6: 0x86dd };
const VLAN_TAGS = [0x8100, 0x88a8, 0x9100, 0x9200];
const MPLS = [0x8847, 0x8848];
const PPP_MPLS = [0x0281, 0x0283];
const PPPOE_SESSION = 0x8864;
const LONGEST_802_3 = 1500;
/** AF_INET6 differs from system to system. */
const INET6_FAMILIES = [10, 23, 24, 28, 30];

export interface Link {
  /** Where the IP packet starts. */
  readonly start: number;
  /** Mends a copy of the link's headers for another packet in that place. */
  relabel(frame: Uint8Array, version: IpVersion): void;
}

type Finder = (bytes: Uint8Array) => Link | undefined;

function ip(bytes: Uint8Array, start: number, relabel: Link['relabel'] = () => {}): Link | undefined {
  return bytes[start] >> 4 === 4 || bytes[start] >> 4 === 6 ? { start, relabel } : undefined;
}

function ethertype(bytes: Uint8Array, typeAt: number, start = typeAt + 2): Link | undefined {
  while (VLAN_TAGS.includes(read16(bytes, typeAt))) [typeAt, start] = [start + 2, start + 4];
  if (read16(bytes, typeAt) <= LONGEST_802_3 && read16(bytes, start) === 0xaaaa)
    [typeAt, start] = [start + 6, start + 8]; // SNAP
  const type = read16(bytes, typeAt);
  if (MPLS.includes(type)) return mpls(bytes, start);
  if (type === PPPOE_SESSION) return pppoe(bytes, start);
  if (type !== ETHERTYPES[4] && type !== ETHERTYPES[6]) return undefined;
  return ip(bytes, start, (frame, version) => write16(frame, typeAt, ETHERTYPES[version]));
}

/** Nothing says what follows the last label, so it is known by its first four bits. */
function mpls(bytes: Uint8Array, at: number): Link | undefined {
  while (at < bytes.length && (bytes[at + 2] & 1) === 0) at += 4;
  return ip(bytes, at + 4);
}

function pointToPoint(bytes: Uint8Array, at: number): Link | undefined {
  const packet = ppp.parseFrame(bytes.subarray(at));
  if (packet === undefined) return undefined;
  const start = bytes.length - packet.data.length;
  if (PPP_MPLS.includes(packet.protocol)) return mpls(bytes, start);
  if (packet.protocol !== ppp.IP && packet.protocol !== ppp.IPV6) return undefined;
  return ip(bytes, start, (frame, version) => (frame[start - 1] = version === 4 ? ppp.IP : ppp.IPV6));
}

function pppoe(bytes: Uint8Array, at: number): Link | undefined {
  const link = pointToPoint(bytes, at + 6);
  const relabel: Link['relabel'] = (frame, version) => {
    link?.relabel(frame, version);
    write16(frame, at + 4, frame.length - at - 6);
  };
  return link && { start: link.start, relabel };
}

/** The address family is four bytes, in either order. Some systems put an Ethertype there instead. */
function loopback(bytes: Uint8Array): Link | undefined {
  const familyAt = bytes[0] === 0 ? 3 : 0;
  if (bytes[familyAt] !== 2 && !INET6_FAMILIES.includes(bytes[familyAt])) return ethertype(bytes, 2);
  return ip(bytes, 4, (frame, version) => (frame[familyAt] = version === 4 ? 2 : 24));
}

const raw: Finder = (bytes) => ip(bytes, 0);
const ciscoHdlc: Finder = (bytes) => ethertype(bytes, 2);

/** A finder returns undefined for a frame that is not IP. */
export const FINDERS: ReadonlyMap<number, Finder> = new Map([
  [0, loopback],
  [1, (bytes) => ethertype(bytes, 12)],
  [9, (bytes) => pointToPoint(bytes, 0)],
  [50, (bytes) => (bytes[0] === 0xff ? pointToPoint(bytes, 0) : ciscoHdlc(bytes))],
  [51, (bytes) => pppoe(bytes, 0)],
  [104, ciscoHdlc],
  [108, loopback],
  [113, (bytes) => ethertype(bytes, 14)], // Linux cooked
  [204, (bytes) => pointToPoint(bytes, 1)], // after a byte for the direction
  [219, (bytes) => mpls(bytes, 0)],
  [276, (bytes) => ethertype(bytes, 0, 20)], // Linux cooked, version 2
  ...[12, 14, RAW_IP, ...RAW_OF_ONE_VERSION].map((linkType): [number, Finder] => [linkType, raw]),
]);
