/** One worker's count of each peer's bytes by inner host and by service. */
import { read32 } from '../bytes.js';
import { formatAddress } from '../wire/address.js';
import type { Packet } from '../wire/packet.js';
import { serviceName } from './services.js';
import { NO_SLOT, Tally, type TallyRow } from './tally.js';

/** What a packet's bytes are counted under. `peer` is the peer's place in the configuration. */
export interface UsagePolicy {
  readonly peer: number;
  /** Which end's address is its host. */
  readonly hosts: 'local' | 'remote' | 'off';
}

export const BREAKDOWNS = ['hosts', 'services'] as const;
export type BreakdownKind = (typeof BREAKDOWNS)[number];

export interface PeerUsageRow extends Omit<TallyRow, 'peer'> {
  readonly kind: BreakdownKind;
  readonly peer: string;
}

function hostName(size: number, words: Int32Array): string {
  return formatAddress(Uint8Array.from({ length: size }, (_, i) => words[i >> 2] >> (24 - 8 * (i & 3))));
}

export class UsageCounter {
  private readonly hosts = new Tally(hostName);
  private readonly services = new Tally((_, [service]) => serviceName(service));

  /** Returns the packet's two slots in one number, for `count`. */
  slotsOf({ peer, hosts }: UsagePolicy, packet: Packet, service: number, outbound: boolean): number {
    const { bytes, addressBytes } = packet;
    const at = outbound === (hosts === 'local') ? packet.sourceAt : packet.destinationAt;
    const host =
      hosts === 'off'
        ? NO_SLOT
        : addressBytes === 4
          ? this.hosts.slotOf(peer, 4, read32(bytes, at))
          : this.hosts.slotOf(
              peer,
              16,
              read32(bytes, at),
              read32(bytes, at + 4),
              read32(bytes, at + 8),
              read32(bytes, at + 12),
            );
    return (host << 14) | this.services.slotOf(peer, 4, service);
  }

  count(slots: number, innerBytes: number, wireBytes: number): void {
    this.hosts.count(slots >> 14, innerBytes, wireBytes);
    this.services.count(slots & 0x3fff, innerBytes, wireBytes);
  }

  /** Returns what was counted since the last call. */
  take(): Record<BreakdownKind, TallyRow[]> {
    return { hosts: this.hosts.take(), services: this.services.take() };
  }
}
