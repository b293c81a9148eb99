/** Decides whether a link's `only` lets a packet cross. */
import { read16, read32 } from '../../bytes.js';
import { matchesAny } from '../../channel/exclude.js';
import type { ExcludeRule } from '../../channel/policy.js';
import { CHECK_SERVICE, serviceOf } from '../../stats/services.js';
import { isError } from '../../wire/icmp.js';
import * as ipv4 from '../../wire/ipv4.js';
import * as ipv6 from '../../wire/ipv6.js';
import type { Packet } from '../../wire/packet.js';

const REMEMBERED_DATAGRAMS = 16;

export class OnlyFilter {
  /** The outbound datagrams whose first fragments were admitted last. Later fragments show no ports. */
  private readonly datagrams: number[] = [];

  /** A packet must match each of the lists. */
  constructor(readonly lists: readonly (readonly ExcludeRule[])[]) {}

  admits(packet: Packet, outbound: boolean): boolean {
    // An ICMP error is about a packet that did cross, and the gateway's own checks go no further than the peer.
    if (isError(packet) || (serviceOf(packet) === CHECK_SERVICE && hopLimitOf(packet) === 1)) return true;
    for (const rules of this.lists) if (!matchesAny(rules, packet)) return false;
    if (!outbound || !packet.isFragment) return true;
    const { datagrams } = this;
    const datagram = datagramOf(packet);
    if (datagrams.includes(datagram)) return true;
    if (!packet.isLaterFragment && datagrams.push(datagram) > REMEMBERED_DATAGRAMS) datagrams.shift();
    return !packet.isLaterFragment;
  }
}

function hopLimitOf({ bytes, start, version }: Packet): number {
  return bytes[start + (version === 4 ? ipv4.TTL : ipv6.HOP_LIMIT)];
}

/** The same for all the fragments of one datagram. */
function datagramOf({ bytes, start, version, payloadStart, sourceAt, addressBytes }: Packet): number {
  const id =
    version === 4
      ? read16(bytes, start + ipv4.IDENTIFICATION)
      : read32(bytes, payloadStart + ipv6.FRAGMENT_IDENTIFICATION);
  return id ^ (read16(bytes, sourceAt + addressBytes - 2) << 16);
}
