/** Explicit congestion notification (RFC 3168): in a queue, and at a tunnel's exit (RFC 6040, section 4.2). */
import { read16 } from '../bytes.js';
import { adjustChecksum } from './checksum.js';
import * as ipv4 from './ipv4.js';
import * as ipv6 from './ipv6.js';
import type { Packet } from './packet.js';

export const ECN_MASK = 0b11;
const NOT_ECT = 0b00;
const ECT_1 = 0b01;
const CE = 0b11;

/** Carries the outer header's mark into the inner packet. Returns false if it must be dropped instead. */
export function propagateEcn(outerTrafficClass: number, inner: Packet): boolean {
  const outer = outerTrafficClass & ECN_MASK;
  const own = inner.trafficClass & ECN_MASK;
  if (own === NOT_ECT) return outer !== CE;
  if (own !== CE && own !== outer && (outer === CE || outer === ECT_1)) setEcn(inner, outer);
  return true;
}

/** Sets the packet's ECN field to CE. Returns false if the packet is not ECN-capable. */
export function markCongested(packet: Packet): boolean {
  return propagateEcn(CE, packet);
}

function setEcn(packet: Packet, ecn: number): void {
  const { bytes, start } = packet;
  packet.trafficClass = (packet.trafficClass & ~ECN_MASK) | ecn;
  if (packet.version === 6) return ipv6.setTrafficClass(bytes, start, packet.trafficClass);
  const before = read16(bytes, start);
  bytes[start + ipv4.TRAFFIC_CLASS] = packet.trafficClass;
  adjustChecksum(bytes, start + ipv4.CHECKSUM, before, read16(bytes, start));
}
