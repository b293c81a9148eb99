/**
 * The IPComp header (RFC 3173, section 3.3).
 *
 *     0 | next header | flags | compression parameter index (CPI) |
 */
import { write16 } from '../bytes.js';

export const NEXT_HEADER = 0;
export const FLAGS = 1;
export const CPI = 2;
export const HEADER_BYTES = 4;

export const WELL_KNOWN_CPIS = { deflate: 2, lzs: 3 };
export const FIRST_NEGOTIATED_CPI = 256;
export const FIRST_PRIVATE_CPI = 61440;
/** The CPI of everything that a history channel sends. */
export const HISTORY_CPI = 65352;
export const LAST_CPI = 65535;

export function emit(bytes: Uint8Array, at: number, nextHeader: number, cpi: number): void {
  bytes[at + NEXT_HEADER] = nextHeader;
  bytes[at + FLAGS] = 0;
  write16(bytes, at + CPI, cpi);
}
