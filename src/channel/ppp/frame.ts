/**
 * The PPP frame (RFC 1661, section 2), short of what a serial line adds.
 *
 *     | ff 03, unless compressed away | protocol: 2 bytes, or 1 if compressed | information |
 */
import { read16 } from '../../bytes.js';

export const IP = 0x0021;
export const VJ_COMPRESSED = 0x002d;
export const VJ_UNCOMPRESSED = 0x002f;
export const IPV6 = 0x0057;
const LINK_COMPRESSED = 0x00fb;
export const COMPRESSED = 0x00fd;
export const STAC_LZS = 0x4021;
export const IPCP = 0x8021;
export const IPV6CP = 0x8057;
export const CCP = 0x80fd;
export const LCP = 0xc021;
export const PAP = 0xc023;
export const CHAP = 0xc223;

export const DEFAULT_MRU = 1500;
export const MAX_HEADER_BYTES = 4;
const ADDRESS_AND_CONTROL = [0xff, 0x03];

export interface PppPacket {
  readonly protocol: number;
  readonly data: Uint8Array;
}

/**
 * The longest frame to take. 1,500 bytes are always allowed (RFC 1661, section 6.1), and Stac's extended
 * mode puts four more before a packet that it could not shrink (RFC 1974, section 5.2).
 */
export function maxFrameBytes(mru: number): number {
  return MAX_HEADER_BYTES + Math.max(mru, DEFAULT_MRU) + 4;
}

export function isCompressed(protocol: number): boolean {
  return protocol === COMPRESSED || protocol === LINK_COMPRESSED;
}

/** Control protocols are never compressed (RFC 1974, section 2; RFC 1979, section 2). */
export function isCompressible(protocol: number): boolean {
  return protocol <= 0x3fff && !isCompressed(protocol);
}

export function uint16(value: number): number[] {
  return [value >> 8, value & 0xff];
}

export function prepend(header: readonly number[], data: Uint8Array): Uint8Array {
  const bytes = Buffer.allocUnsafe(header.length + data.length);
  bytes.set(header);
  bytes.set(data, header.length);
  return bytes;
}

export function emitPacket(
  { protocol, data }: PppPacket,
  shortProtocol: boolean,
  before: number[] = [],
): Uint8Array {
  return prepend([...before, ...(shortProtocol && protocol < 0x100 ? [protocol] : uint16(protocol))], data);
}

/** A protocol number's last byte is odd and any other is even, so either length can always be read. */
export function parsePacket(bytes: Uint8Array): PppPacket | undefined {
  if (bytes[0] & 1) return { protocol: bytes[0], data: bytes.subarray(1) };
  return bytes[1] & 1 ? { protocol: read16(bytes, 0), data: bytes.subarray(2) } : undefined;
}

export function emitFrame(packet: PppPacket, shortProtocol: boolean, noAddress: boolean): Uint8Array {
  return emitPacket(packet, shortProtocol, noAddress ? [] : ADDRESS_AND_CONTROL);
}

export function parseFrame(frame: Uint8Array): PppPacket | undefined {
  const addressed = frame[0] === ADDRESS_AND_CONTROL[0] && frame[1] === ADDRESS_AND_CONTROL[1];
  return parsePacket(addressed ? frame.subarray(2) : frame);
}
