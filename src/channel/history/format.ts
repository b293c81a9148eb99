/**
 * What a channel with history sends: version 2 of docs/reference/history-format.md. Both kinds of message start with
 * an IPComp header under one private CPI, and no stateless packet starts as either does.
 *
 *     frame      0 | 1, A, K, distance (5) | base, low byte | CPI |     A: it holds an acknowledgement
 *                4 | check                                        |     K: keep it in the history
 *                8 | bits: acknowledgement, records | payloads
 *
 *     greeting   0 | 4 | version | CPI |  4 | mode | codec |  6 | our nonce | 10 | yours | 14 | dictionary |
 */
import { copy, read16, write16, write32 } from '../../bytes.js';
import { crc32 } from '../../wire/crc32.js';
import * as ipcomp from '../../wire/ipcomp.js';
import { IPV4 } from '../../wire/protocol.js';

export const FRAME = 0x80;
export const HAS_ACK = 0x40;
export const KEEP = 0x20;
/** A longer distance is 0 in this field, and follows in the bits. 31 is unused: it starts a keepalive. */
export const DISTANCE = 0x1f;
export const BASE_AT = 1;
export const CHECK_AT = 4;
export const BITS_AT = 8;

export const DISTANCE_ORDER = 5;
export const REFERENCE_ORDER = 2;
export const LENGTH_ORDER = 4;

// The window that both ends know.

/** How many of the last headers a record may use as its reference. */
export const NAMED_HEADERS = 256;
/** How many of the last bytes of entries a payload may refer to. Its conversations share them. */
export const POOL_BYTES = 64 << 10;
/** The most headers and bytes that a sender may have asked to be kept, and not yet seen acknowledged. */
export const MAX_UNACKED_HEADERS = 128;
export const MAX_UNACKED_BYTES = 32 << 10;

/** Returns how many bits of the base are sent above its low byte: enough for eight times the distance. */
export function extraBaseBits(distance: number): number {
  return Math.max(27 - Math.clz32(distance), 0);
}

function hasOurCpi(bytes: Uint8Array, start: number, end: number): boolean {
  return end - start >= ipcomp.HEADER_BYTES && read16(bytes, start + ipcomp.CPI) === ipcomp.HISTORY_CPI;
}

export function isFrame(bytes: Uint8Array, start: number, end: number): boolean {
  return bytes[start] >= FRAME && (bytes[start] & DISTANCE) !== DISTANCE && hasOurCpi(bytes, start, end);
}

/** To a peer without history, a greeting looks like a tunnel packet with an unknown CPI. */
export function isGreeting(bytes: Uint8Array, start: number, end: number): boolean {
  return bytes[start] === IPV4 && bytes[start + ipcomp.FLAGS] !== 0 && hasOurCpi(bytes, start, end);
}

/** Inside an encrypted session a frame leaves out its CPI and the upper half of its check. This is what is left of that. */
export const SHORT_CHECK = 0xffff;
const OMITTED_BYTES = 4;

/** Makes a frame into such a one. Returns the new length. */
export function shorten(bytes: Uint8Array, at: number, length: number): number {
  bytes.copyWithin(at + ipcomp.CPI, at + ipcomp.CPI + OMITTED_BYTES, at + length);
  return length - OMITTED_BYTES;
}

/** Writes such a frame to the start of `target`, with its CPI, and room for the whole check. Returns the length. */
export function lengthen(bytes: Uint8Array, start: number, end: number, target: Uint8Array): number {
  copy(bytes, start, start + ipcomp.CPI, target, 0);
  write16(target, ipcomp.CPI, ipcomp.HISTORY_CPI);
  copy(bytes, start + ipcomp.CPI, end, target, ipcomp.CPI + OMITTED_BYTES);
  return end - start + OMITTED_BYTES;
}

const prefix = new Uint8Array(12);

/** Starts the CRC with what is never sent: the sender's and receiver's nonces, and the full frame number. */
export function beginCheck(sender: number, receiver: number, frame: number): number {
  write32(prefix, 0, sender);
  write32(prefix, 4, receiver);
  write32(prefix, 8, frame | 0);
  return crc32(0, prefix, 0, prefix.length);
}

/** Continues the CRC over the frame, less its check and payloads. The caller then adds the inner packets. */
export function checkFrame(check: number, bytes: Uint8Array, start: number, payloadsAt: number): number {
  return crc32(crc32(check, bytes, start, start + CHECK_AT), bytes, start + BITS_AT, payloadsAt);
}
