import type { Packet } from '../wire/packet.js';
import { ICMP, ICMPV6, SCTP, TCP, UDP, protocolName } from '../wire/protocol.js';

const SETS = 64;
const WAYS = 4;
export const MAX_SERVICES = SETS * WAYS;

const NO_PORT = 0x10000;
const FIRST_EPHEMERAL_PORT = 32768;
/** The service that stands for those pushed out of the table. */
const OTHER = -1;

/** Traceroute's port, which gateways use to check each other. A socket's own port may be lower. */
export const CHECK_PORT = 33434;
export const CHECK_SERVICE = (UDP << 17) | CHECK_PORT;

/** A packet's protocol, and the lower of its ports, which is nearly always the server's. */
export function serviceOf({ protocol, sourcePort, destinationPort }: Packet): number {
  if (destinationPort === CHECK_PORT && protocol === UDP && sourcePort >= FIRST_EPHEMERAL_PORT)
    return CHECK_SERVICE;
  return (protocol << 17) | (sourcePort < 0 ? NO_PORT : Math.min(sourcePort, destinationPort));
}

const DNS = (UDP << 17) | 53;

export function isIcmp(service: number): boolean {
  return service >> 17 === ICMP || service >> 17 === ICMPV6;
}

/** Whether a run of such packets is sure to be answered, if it arrives. */
export function isQuestion(service: number): boolean {
  return service >> 17 === TCP || service >> 17 === SCTP || service === DNS || isIcmp(service);
}

export function serviceName(service: number): string {
  if (service === OTHER) return 'other';
  return protocolName(service >> 17) + (service & NO_PORT ? '' : `/${service & 0xffff}`);
}

export interface ServiceRow {
  service: string;
  packets: number;
  innerBytes: number;
  wireBytes: number;
}

/**
 * Bytes by service, in a fixed space. A newcomer takes the place of the smallest in its set, whose counts
 * move to "other"; so the totals stay exact, and a port scan does not push out the big services.
 */
export class ServiceTable {
  private readonly services = new Int32Array(MAX_SERVICES + 1).fill(OTHER);
  private readonly packets = new Float64Array(MAX_SERVICES + 1);
  private readonly innerBytes = new Float64Array(MAX_SERVICES + 1);
  private readonly wireBytes = new Float64Array(MAX_SERVICES + 1);

  count(service: number, innerBytes: number, wireBytes: number): void {
    const slot = this.slotOf(service);
    this.packets[slot]++;
    this.innerBytes[slot] += innerBytes;
    this.wireBytes[slot] += wireBytes;
  }

  /** Largest first. */
  rows(): ServiceRow[] {
    const rows = Array.from(this.services, (service, slot) => ({
      service: serviceName(service),
      packets: this.packets[slot],
      innerBytes: this.innerBytes[slot],
      wireBytes: this.wireBytes[slot],
    }));
    return mergeServices(rows.filter(({ packets }) => packets > 0));
  }

  private slotOf(service: number): number {
    const first = ((Math.imul(service, 0x9e3779b1) >>> 16) % SETS) * WAYS;
    let smallest = first;
    for (let slot = first; slot < first + WAYS; slot++) {
      if (this.services[slot] === service) return slot;
      if (this.innerBytes[slot] < this.innerBytes[smallest]) smallest = slot;
    }
    this.services[smallest] = service;
    moveToOther(this.packets, smallest);
    moveToOther(this.innerBytes, smallest);
    moveToOther(this.wireBytes, smallest);
    return smallest;
  }
}

function moveToOther(column: Float64Array, slot: number): void {
  column[MAX_SERVICES] += column[slot];
  column[slot] = 0;
}

/** Adds up the rows of each service, largest first. Those past the first `most` become "other". */
export function mergeServices(rows: readonly ServiceRow[], most = Infinity): ServiceRow[] {
  const byName = new Map<string, ServiceRow>();
  for (const { service, packets, innerBytes, wireBytes } of rows) {
    const total = byName.get(service) ?? { service, packets: 0, innerBytes: 0, wireBytes: 0 };
    total.packets += packets;
    total.innerBytes += innerBytes;
    total.wireBytes += wireBytes;
    byName.set(service, total);
  }
  const merged = [...byName.values()].sort((a, b) => b.innerBytes - a.innerBytes);
  if (merged.length <= most) return merged;
  return mergeServices(
    merged.map((row, rank) => (rank < most ? row : { ...row, service: serviceName(OTHER) })),
  );
}
