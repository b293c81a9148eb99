/** The CRC-32 of Ethernet and zlib. */
import { optionalAddon } from '../native/addon.js';

/** Below this length, a call into the addon costs more than it saves. */
const NATIVE_FROM_BYTES = 48;

const TABLE = Int32Array.from({ length: 256 }, (_, value) => {
  for (let bit = 0; bit < 8; bit++) value = (value >>> 1) ^ (value & 1 ? 0xedb88320 : 0);
  return value;
});

/** Continues `crc`, which is 0 at the start. The result is signed. */
export function crc32(crc: number, bytes: Uint8Array, start: number, end: number): number {
  if (optionalAddon && end - start >= NATIVE_FROM_BYTES) return optionalAddon.crc32(crc, bytes, start, end);
  crc = ~crc;
  for (let at = start; at < end; at++) crc = (crc >>> 8) ^ TABLE[(crc ^ bytes[at]) & 255];
  return ~crc;
}
