/**
 * Catches plain packets of transport mode that the host routes back into the TUN device, as it does once a
 * firewall rule has overwritten their mark.
 *
 * Such a packet comes back just as it left, and an application may also send the same packet many times. So
 * one that keeps coming is sent once with another TTL. If that very TTL comes back, the packet is looping.
 */
import { read16 } from '../bytes.js';
import * as ipv4 from '../wire/ipv4.js';
import * as ipv6 from '../wire/ipv6.js';
import type { Packet } from '../wire/packet.js';

const ENTRIES = 4096;
/** Enough for the transport header, whose checksum stands for the data. */
const HASHED_BYTES = 32;
/** A packet's TTL is changed when it comes for the fourth time, and then every 64th. */
const FIRST_TEST = 4;
const TEST_EVERY = 64;
/** How long a packet keeps its entry against others, so that two that loop cannot keep displacing each other. */
const MIN_ENTRY_MS = 50;
const FORGET_MS = 900;

export class LoopDetector {
  private readonly hashes = new Int32Array(ENTRIES);
  private readonly seenAt = new Float64Array(ENTRIES).fill(-Infinity);
  private readonly times = new Uint8Array(ENTRIES);
  /** The TTL that the packet was last given, or 0. */
  private readonly givenTtls = new Uint8Array(ENTRIES);

  /** Whether the packet, read from the TUN device, is one that we sent. It may change the packet's TTL. */
  cameBack(packet: Packet, now: number): boolean {
    const { hashes, seenAt, times, givenTtls } = this;
    const { bytes, start, version } = packet;
    const hash = hashOf(packet);
    const entry = (hash >>> 16) % ENTRIES;
    if (hashes[entry] !== hash && now - seenAt[entry] < MIN_ENTRY_MS) return false;
    if (hashes[entry] !== hash || now - seenAt[entry] > FORGET_MS) times[entry] = givenTtls[entry] = 0;
    hashes[entry] = hash;
    seenAt[entry] = now;

    const ttlAt = start + (version === 4 ? ipv4.TTL : ipv6.HOP_LIMIT);
    if (givenTtls[entry] !== 0 && bytes[ttlAt] === givenTtls[entry]) {
      seenAt[entry] = -Infinity;
      return true;
    }
    if (++times[entry] % TEST_EVERY === FIRST_TEST) {
      // Raised, since probes that differ only by a rising TTL would otherwise be taken for our own.
      givenTtls[entry] = bytes[ttlAt] += bytes[ttlAt] < 192 ? 63 : -1;
      if (version === 4) ipv4.seal(bytes, start, packet.length);
    }
    return false;
  }
}

function hashOf(packet: Packet): number {
  const { bytes, start, payloadStart, end } = packet;
  let hash = packet.flowHash() ^ packet.length;
  if (packet.version === 4) hash ^= read16(bytes, start + ipv4.IDENTIFICATION) << 16;
  for (let at = payloadStart; at < end && at < payloadStart + HASHED_BYTES; at++)
    hash = Math.imul(hash ^ (hash >>> 15) ^ bytes[at], 0x9e3779b1);
  return hash;
}
