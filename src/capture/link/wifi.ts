/** IEEE 802.11 data frames, and the radio headers that capture tools put before them. */
import { read16, read32 } from '../../bytes.js';
import { type Finder, type Found, type Link, little16, little32, withRelabel, snap } from './headers.js';

const DATA_FRAME = 0x08;
const VERSION_AND_TYPE = 0x0f;
const NO_BODY = 0x40;
const QOS = 0x80;
const BOTH_DS = 0x03;
const PROTECTED = 0x40;
const ORDER = 0x80;
const AGGREGATE = 0x80;
const SUBFRAME_HEADER_BYTES = 14;

const align = (at: number, size: number): number => Math.ceil(at / size) * size;

/**
 *     | control 2 | duration 2 | 3 addresses 18 | sequence 2 | [address 6] | [QoS 2] | [HT 4] | body
 *
 * `padded` is for drivers that start the body at a multiple of four bytes.
 */
export function wifi(bytes: Uint8Array, at: number, padded = false): Found {
  const [kind, flags] = [bytes[at], bytes[at + 1]];
  if ((kind & VERSION_AND_TYPE) !== DATA_FRAME || kind & NO_BODY) return undefined;
  if (flags & PROTECTED) return 'encrypted';
  const qosAt = (flags & BOTH_DS) === BOTH_DS ? 30 : 24;
  const length = qosAt + (kind & QOS ? 2 + (flags & ORDER ? 4 : 0) : 0);
  const start = at + (padded ? align(length, 4) : length);
  if (kind & QOS && bytes[at + qosAt] & AGGREGATE) return subframes(bytes, start);
  // Without a radio header, nothing says whether the driver padded.
  return body(bytes, start) ?? snap(bytes, at + align(length, 4));
}

/** In a mesh, a control field with up to two addresses comes first. */
function body(bytes: Uint8Array, at: number): Link | undefined {
  return snap(bytes, bytes[at] <= 2 ? at + 6 + 6 * bytes[at] : at);
}

/** An A-MSDU is a series of `| 2 addresses 12 | length 2 | body | padding |`. */
function subframes(bytes: Uint8Array, at: number): Link | undefined {
  const links = [];
  while (at + SUBFRAME_HEADER_BYTES < bytes.length) {
    const link = body(bytes, at + SUBFRAME_HEADER_BYTES);
    if (link) links.push(link);
    at += align(SUBFRAME_HEADER_BYTES + read16(bytes, at + 12), 4);
  }
  return links.length > 0 ? { ...links[0], aggregate: links.map(({ start }) => start) } : undefined;
}

const HAS_TIMER = 1;
const HAS_FLAGS = 2;
const ENDS_IN_FCS = 0x10;
const DATA_PAD = 0x20;

/** `| version 2 | length 2 | words that say which fields follow | [timer 8] | [flags 1] | ...` */
export const radiotap: Finder = (bytes, at) => {
  const [length, present] = [little16(bytes, at + 2), bytes[at + 4]];
  let field = 8;
  while (bytes[at + field - 1] & 0x80) field += 4;
  if (present & HAS_TIMER) field = align(field, 8) + 8;
  if (!(present & HAS_FLAGS)) return wifi(bytes, at + length);
  const found = wifi(bytes, at + length, (bytes[at + field] & DATA_PAD) !== 0);
  return withRelabel(found, (frame) => (frame[at + field] &= ~ENDS_IN_FCS));
};

const AVS_MAGIC = 0x8021100;

export const avs: Finder = (bytes, at) => wifi(bytes, at + (read32(bytes, at + 4) >>> 0));

/** Its length field is in the capturing host's byte order. Some drivers send an AVS header instead. */
export const prism: Finder = (bytes, at) =>
  read32(bytes, at) >>> 4 === AVS_MAGIC
    ? avs(bytes, at)
    : wifi(bytes, at + Math.min(little32(bytes, at + 4), read32(bytes, at + 4) >>> 0));
