import { hashAddress } from '../../path/endpoint.js';

const MAX_ADDRESSES = 1024;
/** Hosts send ICMP errors at about one a second. */
const MEMORY_MS = 2500;

/** The outer addresses for which our packets have lately drawn an ICMP error, other than "too big". */
export class Refusals {
  private readonly times = new Map<number, number>();

  add(remote: Uint8Array, now: number): void {
    if (this.times.size >= MAX_ADDRESSES) this.times.clear();
    this.times.set(hashAddress(remote), now);
  }

  has(remote: Uint8Array, now: number): boolean {
    return now - (this.times.get(hashAddress(remote)) ?? -Infinity) < MEMORY_MS;
  }
}
