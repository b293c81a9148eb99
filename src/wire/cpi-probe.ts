/**
 * The ping with which `ipcomp probe` tests the CPI that history falls back on. A gateway sends it, and the reply that
 * repeats its data, without history.
 *
 *     | IP header | ICMP echo header | MAGIC | zeros |
 */
import { read32 } from '../bytes.js';
import * as icmp from './icmp.js';
import type { Packet } from './packet.js';

/** The text "cpi?". */
export const MAGIC = 0x6370693f;

export function isCpiProbe({ bytes, version, protocol, transportStart, end }: Packet): boolean {
  const at = transportStart + icmp.HEADER_BYTES;
  return protocol === icmp.MESSAGES[version].protocol && at + 4 <= end && read32(bytes, at) === MAGIC;
}
