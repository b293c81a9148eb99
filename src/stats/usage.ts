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
  /** What the last IPv4 packet was counted under. Packets come in runs, so the next one is mostly the same. */
  private readonly last = { policy: undefined as UsagePolicy | undefined, address: 0, service: 0, slots: 0 };

  /** Returns the packet's two slots in one number, for `count`. */
  slotsOf(policy: UsagePolicy, packet: Packet, service: number, outbound: boolean): number {
    const { last } = this;
    const at = outbound === (policy.hosts === 'local') ? packet.sourceAt : packet.destinationAt;
    if (packet.version === 6) return this.findSlots(policy, packet, at, service);
    const address = read32(packet.bytes, at);
    if (policy !== last.policy || address !== last.address || service !== last.service) {
      last.policy = policy;
      last.address = address;
      last.service = service;
      last.slots = this.findSlots(policy, packet, at, service);
    }
    return last.slots;
  }

  count(slots: number, innerBytes: number, wireBytes: number): void {
    this.hosts.count(slots >> 14, innerBytes, wireBytes);
    this.services.count(slots & 0x3fff, innerBytes, wireBytes);
  }

  /** Returns what was counted since the last call. */
  take(): Record<BreakdownKind, TallyRow[]> {
    this.last.policy = undefined;
    return { hosts: this.hosts.take(), services: this.services.take() };
  }

  private findSlots(
    { peer, hosts }: UsagePolicy,
    { bytes, version }: Packet,
    at: number,
    service: number,
  ): number {
    const first = read32(bytes, at);
    const host =
      hosts === 'off'
        ? NO_SLOT
        : version === 4
          ? this.hosts.slotOf(peer, 4, first)
          : this.hosts.slotOf(
              peer,
              16,
              first,
              read32(bytes, at + 4),
              read32(bytes, at + 8),
              read32(bytes, at + 12),
            );
    return (host << 14) | this.services.slotOf(peer, 4, service);
  }
}
