/** The headers that firewalls, routers and capture tools put round a frame or a packet. */
import { read16, read32, write16 } from '../../bytes.js';
import {
  ETHERTYPES,
  type Finder,
  type Found,
  ethernet,
  ip,
  little16,
  little32,
  withRelabel,
} from './headers.js';

/** Finds the packet in a frame of another link type, which starts at `at`. */
export type Inner = (linkType: number, bytes: Uint8Array, at: number) => Found;

const NFLOG_HEADER = 1;
const NFLOG_PAYLOAD = 9;
const LINUX_FAMILIES = { 4: 2, 6: 10 };
const padded = (length: number): number => (length + 3) & ~3;

/** Linux netfilter: `| family | version | group 2 |`, then `| length 2 | type 2 | value |` in the host's byte order. */
export const nflog: Finder = (bytes, start) => {
  const isLittle = bytes[start + 6] !== 0; // the first type is from 1 to 255
  const read = isLittle ? little16 : read16;
  let at = start + 4;
  for (; read(bytes, at + 2) !== NFLOG_PAYLOAD; at += padded(read(bytes, at))) {
    if (read(bytes, at) < 4) return undefined;
  }
  return ip(bytes, at + 4, (frame, version) => {
    frame[start] = LINUX_FAMILIES[version];
    if (read(frame, start + 6) === NFLOG_HEADER) write16(frame, start + 8, ETHERTYPES[version]);
    write16(frame, at, frame.length - at);
    if (isLittle) frame.subarray(at, at + 2).reverse();
  });
};

const BSD_FAMILIES = { 4: 2, 6: 24 };

/** The BSDs' pf, as on pfSense and OPNsense: `| length | family | ...` */
export const pflog: Finder = (bytes, at) => {
  const relabel = (frame: Uint8Array, version: 4 | 6): void => void (frame[at + 1] = BSD_FAMILIES[version]);
  const length = padded(bytes[at]);
  return ip(bytes, at + length, relabel) ?? ip(bytes, at + ((length + 7) & ~7), relabel);
};

/** Solaris: `| version | family | hook 2 | length 4 | interfaces and zones 16 |` */
export const ipnet: Finder = (bytes, at) =>
  ip(bytes, at + 24, (frame, version) => {
    frame[at + 1] = version === 4 ? 2 : 26;
    write16(frame, at + 6, frame.length - at - 24);
  });

const PPI_WIFI_COMMON = 2;

/** Per-Packet Information: `| version | flags | length 2 | link type 4 | fields |` */
export function ppi(bytes: Uint8Array, at: number, inner: Inner): Found {
  const found = inner(little32(bytes, at + 4), bytes, at + little16(bytes, at + 2));
  const hasFlags = little16(bytes, at + 2) > 8 && little16(bytes, at + 8) === PPI_WIFI_COMMON;
  return hasFlags ? withRelabel(found, (frame) => (frame[at + 20] &= ~1)) : found; // it no longer ends in an FCS
}

/** macOS, on `pktap` and `any`: `| length 4 | record type 4 | link type 4 | ...` */
export function pktap(bytes: Uint8Array, at: number, inner: Inner): Found {
  return inner(little32(bytes, at + 8), bytes, at + little32(bytes, at));
}

const JUNIPER_MAGIC = 0x4d4743;
const NO_LINK_HEADER = 0x02;
const HAS_EXTENSIONS = 0x80;

/** Junos `monitor traffic`. From a received packet it strips the link's header, and leaves a protocol number. */
export const juniperEthernet: Finder = (bytes, at) => {
  if (read32(bytes, at) >>> 8 !== JUNIPER_MAGIC) return undefined;
  const flags = bytes[at + 3];
  const start = at + 4 + (flags & HAS_EXTENSIONS ? 2 + read16(bytes, at + 4) : 0);
  if (!(flags & NO_LINK_HEADER)) return ethernet(bytes, start);
  return ip(bytes, start + 4, (frame, version) => (frame[start] = version === 4 ? 2 : 6));
};

const ERF_ETHERNET = [2, 11, 16, 20];
const ERF_IP = { 4: 22, 6: 23 };

/** Endace cards: `| time 8 | type | flags | record length 2 | losses 2 | wire length 2 | extensions of 8 |` */
export const erf: Finder = (bytes, at) => {
  const type = bytes[at + 8] & 0x7f;
  let start = at + 16;
  for (let more = bytes[at + 8] & 0x80; more; start += 8) more = bytes[start] & 0x80;
  const isEthernet = ERF_ETHERNET.includes(type);
  if (!isEthernet && type !== ERF_IP[4] && type !== ERF_IP[6]) return undefined;
  const frameStart = isEthernet ? start + 2 : start;
  return withRelabel(isEthernet ? ethernet(bytes, frameStart) : ip(bytes, start), (frame, version) => {
    if (!isEthernet) frame[at + 8] += ERF_IP[version] - type;
    write16(frame, at + 10, frame.length - at);
    write16(frame, at + 14, frame.length - frameStart);
  });
};

const DISSECTOR_NAME = 12;

/** Wireshark's "Export PDUs": `| tag 2 | length 2 | value |` up to tag 0, one of which names what follows. */
export const exportedPdu: Finder = (bytes, at) => {
  let name = '';
  for (let tag = -1; tag !== 0; at += 4 + read16(bytes, at + 2)) {
    tag = read16(bytes, at);
    if (tag === DISSECTOR_NAME)
      name = String.fromCharCode(...bytes.subarray(at + 4, at + 4 + Math.min(read16(bytes, at + 2), 8)));
  }
  if (name.startsWith('eth')) return ethernet(bytes, at);
  return /^(ip|ipv6|raw_ip)\0*$/.test(name) ? ip(bytes, at) : undefined;
};
