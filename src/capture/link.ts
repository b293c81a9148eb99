/** Finding the IP packet in a frame. The link types are tcpdump's LINKTYPE_ numbers. */
import { read16, write16 } from '../bytes.js';
import { statedLength } from '../wire/ip.js';
import * as headers from './link/headers.js';
import { type Finder, ethernet, ethertype, ip, loopback, pointToPoint, snap } from './link/headers.js';
import { avs, prism, radiotap, wifi } from './link/wifi.js';
import * as wrappers from './link/wrappers.js';

export const ETHERNET = 1;
const ETHERNET_HEADER_BYTES = 14;
export const RAW_IP = 101;
/** The link types that promise one IP version, which a restored packet may not have. */
export const RAW_OF_ONE_VERSION = [228, 229];

function after(skipped: number, finder: Finder): Finder {
  return (bytes, at) => finder(bytes, at + skipped);
}

const ciscoHdlc: Finder = (bytes, at) => ethertype(bytes, at + 2);
/** Routers give a serial line's capture the link type PPP whichever framing it has. Cisco's address is 0x0f or 0x8f. */
const serialLine: Finder = (bytes, at) => ((bytes[at] & 0x7f) === 0x0f ? ciscoHdlc : pointToPoint)(bytes, at);

/** By Linux's ARPHRD_ number: the devices whose frames keep their own link header after the cooked header. */
const COOKED_DEVICES: Record<number, Finder | undefined> = { 801: wifi, 802: prism, 803: radiotap };

function cooked(deviceAt: number, typeAt: number, length: number): Finder {
  return (bytes, at) =>
    COOKED_DEVICES[read16(bytes, at + deviceAt)]?.(bytes, at + length) ??
    ethertype(bytes, at + typeAt, at + length);
}

const PLAIN = new Map<number, Finder>([
  [0, loopback],
  [ETHERNET, ethernet],
  [8, after(16, ip)], // SLIP
  [9, serialLine],
  [10, after(13, snap)], // FDDI
  [50, (bytes, at) => (bytes[at] === 0xff ? pointToPoint(bytes, at) : ciscoHdlc(bytes, at))],
  [51, headers.pppoe],
  [100, snap], // ATM, as on DSL
  [104, ciscoHdlc],
  [105, wifi],
  [106, snap],
  [107, headers.frameRelay],
  [108, loopback],
  [109, (bytes, at) => loopback(bytes, at, at + 12)], // the BSDs' enc0, inside IPsec
  [113, cooked(2, 14, 16)],
  [117, wrappers.pflog],
  [119, prism],
  [127, radiotap],
  [163, avs],
  [166, after(2, pointToPoint)], // pppd, with the direction in place of the address
  [178, wrappers.juniperEthernet],
  [197, wrappers.erf],
  [204, after(1, serialLine)], // after a byte for the direction
  [205, after(1, ciscoHdlc)],
  [219, headers.mpls],
  [226, wrappers.ipnet],
  [239, wrappers.nflog],
  [242, (bytes, at) => ethertype(bytes, at + 40, at + 44)], // InfiniBand
  [252, wrappers.exportedPdu],
  [276, cooked(8, 0, 20)],
  // A switch chip's tag, as on a home router's own port, stands before the addresses or after them.
  ...[281, 282, 284].map((linkType): [number, Finder] => [linkType, after(4, ethernet)]),
  [285, after(8, ethernet)],
  ...[12, 14, RAW_IP, ...RAW_OF_ONE_VERSION].map((linkType): [number, Finder] => [linkType, ip]),
]);

/** A wrapper may hold only plain link types, which bounds the nesting. */
const inner: wrappers.Inner = (linkType, bytes, at) => PLAIN.get(linkType)?.(bytes, at);
const pktap: Finder = (bytes, at) => wrappers.pktap(bytes, at, inner);

export const FINDERS: ReadonlyMap<number, Finder> = new Map([
  ...PLAIN,
  [149, pktap], // as macOS itself numbers it
  [192, (bytes, at) => wrappers.ppi(bytes, at, inner)],
  [258, pktap],
]);

/**
 * Whether a frame is one IP packet with no link header, as a modem in raw IP mode gives while it claims to be Ethernet.
 * A MAC address may start like an IP header, so the length must agree, and the frame must hold no IP as Ethernet.
 */
export function isBareIp(bytes: Uint8Array, originalLength: number): boolean {
  const length = Math.max(originalLength, bytes.length);
  if (ip(bytes, 0) === undefined || statedLength(bytes, 0) !== length) return false;
  const framed = ethernet(bytes, 0);
  return typeof framed !== 'object' || framed.start + statedLength(bytes, framed.start) > length;
}

/** Puts an Ethernet header with no addresses before a bare IP packet. */
export function asEthernet(packet: Uint8Array): Uint8Array {
  const frame = new Uint8Array(ETHERNET_HEADER_BYTES + packet.length);
  write16(frame, ETHERNET_HEADER_BYTES - 2, headers.ETHERTYPES[packet[0] >> 4 === 4 ? 4 : 6]);
  frame.set(packet, ETHERNET_HEADER_BYTES);
  return frame;
}

const UNSUPPORTED: [name: string, linkTypes: number[]][] = [
  ['USB', [186, 189, 220, 249, 266, 288, 293, 294, 295]],
  ['Bluetooth', [187, 201, 251, 254, 255, 256, 272]],
  ['CAN', [190, 227]],
  ['IEEE 802.15.4', [191, 195, 215, 230, 283]],
  ['netlink', [253]],
  ['DOCSIS', [143, 273]],
  ['Token Ring', [6]],
];

export function linkTypeName(linkType: number): string {
  const name = UNSUPPORTED.find(([, linkTypes]) => linkTypes.includes(linkType))?.[0];
  return name ? `${linkType}, ${name}` : String(linkType);
}
