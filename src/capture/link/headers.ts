/** The headers of wired links. Positions count from the start of the captured frame. */
import { read16, write16 } from '../../bytes.js';
import * as ppp from '../../channel/ppp/frame.js';
import type { IpVersion } from '../../wire/address.js';

export const ETHERTYPES = { 4: 0x0800, 6: 0x86dd };
/** Tags that end in another Ethertype, with the bytes that come before it. */
const TAGS: Record<number, number | undefined> = {
  0x8100: 2, // VLAN, and three kinds of outer VLAN
  0x88a8: 2,
  0x9100: 2,
  0x9200: 2,
  0x88e7: 16, // provider backbone bridging
  0x8909: 6, // Cisco metadata
  0x8926: 4, // VN-Tag
  0x893f: 6, // port extension
};
const MACSEC = 0x88e5;
const MPLS = [0x8847, 0x8848];
const PPP_MPLS = [0x0281, 0x0283];
const PPPOE_SESSION = 0x8864;
const MAX_802_3_LENGTH = 1500;
/** AF_INET6 differs from system to system. */
const INET6_FAMILIES = [10, 23, 24, 28, 30];

export interface Link {
  /** Where the IP packet starts. */
  readonly start: number;
  /** Where each packet starts, in a frame of the kind that holds several. */
  readonly aggregate?: readonly number[];
  /** Updates a copy of the link headers for a replacement packet that runs to the end of the frame. */
  relabel(frame: Uint8Array, version: IpVersion): void;
}

/** Undefined for a frame that is not IP. */
export type Found = Link | 'encrypted' | undefined;
export type Finder = (bytes: Uint8Array, at: number) => Found;

export const little16 = (bytes: Uint8Array, at: number): number => bytes[at] | (bytes[at + 1] << 8);
export const little32 = (bytes: Uint8Array, at: number): number =>
  little16(bytes, at) + 0x10000 * little16(bytes, at + 2);

export function ip(bytes: Uint8Array, start: number, relabel: Link['relabel'] = () => {}): Link | undefined {
  return bytes[start] >> 4 === 4 || bytes[start] >> 4 === 6 ? { start, relabel } : undefined;
}

/** Extends `found.relabel` to update an enclosing header too. */
export function withRelabel(found: Found, update: Link['relabel']): Found {
  if (typeof found !== 'object') return found;
  const relabel: Link['relabel'] = (frame, version) => {
    found.relabel(frame, version);
    update(frame, version);
  };
  return { ...found, relabel };
}

function hasSnap(bytes: Uint8Array, at: number): boolean {
  return read16(bytes, at) === 0xaaaa;
}

export function ethertype(bytes: Uint8Array, typeAt: number, start = typeAt + 2): Found {
  for (;;) {
    const type = read16(bytes, typeAt);
    const skipped = type <= MAX_802_3_LENGTH && hasSnap(bytes, start) ? 6 : TAGS[type];
    if (skipped === undefined) break;
    [typeAt, start] = [start + skipped, start + skipped + 2];
  }
  const type = read16(bytes, typeAt);
  if (MPLS.includes(type)) return mpls(bytes, start);
  if (type === PPPOE_SESSION) return pppoe(bytes, start);
  return type === MACSEC ? 'encrypted' : ipOfType(bytes, typeAt, start);
}

function ipOfType(bytes: Uint8Array, typeAt: number, start: number): Link | undefined {
  const type = read16(bytes, typeAt);
  if (type !== ETHERTYPES[4] && type !== ETHERTYPES[6]) return undefined;
  return ip(bytes, start, (frame, version) => write16(frame, typeAt, ETHERTYPES[version]));
}

export const ethernet: Finder = (bytes, at) => ethertype(bytes, at + 12);

/** IEEE 802.2 with an Ethertype: `| aa aa 03 | organisation 3 | type 2 |` */
export function snap(bytes: Uint8Array, at: number): Link | undefined {
  const found = hasSnap(bytes, at) ? ethertype(bytes, at + 6) : undefined;
  return found === 'encrypted' ? undefined : found;
}

/** MPLS does not name its payload, so the first four bits after the last label decide: 0 is Ethernet. */
export function mpls(bytes: Uint8Array, at: number): Link | undefined {
  while (at < bytes.length && (bytes[at + 2] & 1) === 0) at += 4;
  if (bytes[at + 4] >> 4 !== 0) return ip(bytes, at + 4);
  const typeAt = at + 20 + (TAGS[read16(bytes, at + 20)] === 2 ? 4 : 0);
  return ipOfType(bytes, typeAt, typeAt + 2);
}

const NLPIDS = { 4: 0xcc, 6: 0x8e };

/** After the address, RFC 2427 has a control byte and a protocol, and Cisco an Ethertype. */
export function frameRelay(bytes: Uint8Array, at: number): Found {
  if (bytes[at + 2] !== 0x03) return ethertype(bytes, at + 2);
  if (bytes[at + 3] !== NLPIDS[4] && bytes[at + 3] !== NLPIDS[6]) return undefined;
  return ip(bytes, at + 4, (frame, version) => (frame[at + 3] = NLPIDS[version]));
}

export function pointToPoint(bytes: Uint8Array, at: number): Link | undefined {
  const packet = ppp.parseFrame(bytes.subarray(at));
  if (packet === undefined) return undefined;
  const start = bytes.length - packet.data.length;
  if (PPP_MPLS.includes(packet.protocol)) return mpls(bytes, start);
  if (packet.protocol !== ppp.IP && packet.protocol !== ppp.IPV6) return undefined;
  return ip(bytes, start, (frame, version) => (frame[start - 1] = version === 4 ? ppp.IP : ppp.IPV6));
}

export function pppoe(bytes: Uint8Array, at: number): Found {
  return withRelabel(pointToPoint(bytes, at + 6), (frame) => write16(frame, at + 4, frame.length - at - 6));
}

/** The address family is four bytes, in either order. Some systems put an Ethertype there instead. */
export function loopback(bytes: Uint8Array, at: number, start = at + 4): Found {
  const familyAt = bytes[at] === 0 ? at + 3 : at;
  if (bytes[familyAt] !== 2 && !INET6_FAMILIES.includes(bytes[familyAt]))
    return ethertype(bytes, at + 2, start);
  return ip(bytes, start, (frame, version) => (frame[familyAt] = version === 4 ? 2 : 24));
}
