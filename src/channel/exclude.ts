import { covers } from '../wire/address.js';
import { isError } from '../wire/icmp.js';
import type { Packet } from '../wire/packet.js';
import { hasPorts } from '../wire/protocol.js';
import type { ExcludeRule } from './policy.js';

/** Whether the rules forbid compressing the packet. Any ICMP error counts, since it may quote an excluded one. */
export function isExcluded(rules: readonly ExcludeRule[], packet: Packet): boolean {
  return rules.length > 0 && (isError(packet) || matchesAny(rules, packet));
}

export function matchesAny(rules: readonly ExcludeRule[], packet: Packet): boolean {
  for (const { protocols, ports, prefixes } of rules) {
    if (protocols && !protocols.includes(packet.protocol)) continue;
    if (ports && !hasPort(ports, packet)) continue;
    if (!prefixes || hasAddress(prefixes, packet)) return true;
  }
  return false;
}

function hasPort(ports: NonNullable<ExcludeRule['ports']>, packet: Packet): boolean {
  const { sourcePort, destinationPort } = packet;
  // A later fragment hides its ports, and "never" has to hold for it too.
  if (sourcePort < 0) return hasPorts(packet.protocol);
  for (const range of ports) {
    if (sourcePort >= range[0] && sourcePort <= range[1]) return true;
    if (destinationPort >= range[0] && destinationPort <= range[1]) return true;
  }
  return false;
}

function hasAddress(prefixes: NonNullable<ExcludeRule['prefixes']>, packet: Packet): boolean {
  const { bytes, sourceAt, destinationAt, addressBytes } = packet;
  for (const prefix of prefixes) {
    if (covers(prefix, bytes, sourceAt, addressBytes)) return true;
    if (covers(prefix, bytes, destinationAt, addressBytes)) return true;
  }
  return false;
}
