/**
 * Tells whether a dictionary was trained on the capture that it is being tried on. It then holds some of
 * those very packets, and does far better than it will on tomorrow's.
 */
import { read16, read32 } from '../bytes.js';
import type { Dictionary } from '../codec/dictionary.js';
import * as ipv4 from '../wire/ipv4.js';
import type { Packet } from '../wire/packet.js';
import { TCP } from '../wire/protocol.js';
import * as tcp from '../wire/tcp.js';
import * as udp from '../wire/udp.js';
import type { Caveat } from './survey.js';

const GRAM_BYTES = 12;
/** A capture holds nearly all of a dictionary that was made from it alone. Later traffic holds less. */
const MIN_OVERLAP_SHARE = 0.98;
/** This many packets' counters and checksums cannot be in a dictionary by chance. */
const MIN_KNOWN_PACKETS = 3;

function hashAt(bytes: Uint8Array, at: number): number {
  const mixed = Math.imul(Math.imul(read32(bytes, at), 0x9e3779b1) ^ read32(bytes, at + 4), 0x85ebca6b);
  return Math.imul(mixed ^ read32(bytes, at + 8), 0x9e3779b1) >> 2;
}

export class Overlap {
  private readonly content: Buffer;
  /** The first offset of each n-gram in the dictionary, by its hash. */
  private readonly offsets = new Map<number, number>();
  private readonly seen = new Set<number>();
  private readonly knownPackets = new Set<number>();
  private lastCounter = 0;

  constructor({ content }: Dictionary) {
    this.content = Buffer.from(content);
    for (let at = content.length - GRAM_BYTES; at >= 0; at--) this.offsets.set(hashAt(content, at), at);
  }

  add(packet: Packet): void {
    if (this.knownPackets.size >= MIN_KNOWN_PACKETS) return;
    const { bytes, start, end } = packet;
    for (let at = start; at + GRAM_BYTES <= end; at++) {
      const hash = hashAt(bytes, at);
      const offset = this.offsets.get(hash);
      if (offset !== undefined && read32(this.content, offset) === read32(bytes, at)) this.seen.add(hash);
    }
    const fingerprint = this.fingerprintOf(packet);
    if (!fingerprint || !this.offsets.has(hashAt(fingerprint, 0))) return;
    const found = this.content.indexOf(fingerprint);
    if (found >= 0) this.knownPackets.add(found);
  }

  caveats(): Caveat[] {
    if (this.knownPackets.size < MIN_KNOWN_PACKETS && this.shareSeen() < MIN_OVERLAP_SHARE) return [];
    return [
      {
        kind: 'trained_on',
        cause:
          'the dictionary was trained on these same packets, so its rows are too good, and the advice ignores them',
        remedy: 'try it on a later capture, or go by the ratio that "ipcomp train" printed',
        decisive: false,
      },
    ];
  }

  /** Returns the bytes from the TCP sequence number or IP ID to the checksum, if they identify the packet. */
  private fingerprintOf(packet: Packet): Uint8Array | undefined {
    const { bytes, start, end, version, protocol, transportStart: at } = packet;
    if (protocol !== TCP && version !== 4) return undefined;
    const [from, to] =
      protocol === TCP
        ? [at + tcp.SEQUENCE, at + tcp.CHECKSUM + 2]
        : [start + ipv4.IDENTIFICATION, at + udp.HEADER_BYTES];
    const counter = protocol === TCP ? read32(bytes, from) : read16(bytes, from);
    const counts = counter !== 0 && counter !== this.lastCounter;
    this.lastCounter = counter;
    return counts && to <= end ? bytes.subarray(from, to) : undefined;
  }

  private shareSeen(): number {
    const covered = new Uint8Array(this.content.length);
    for (let at = 0; at + GRAM_BYTES <= covered.length; at++) {
      if (this.seen.has(hashAt(this.content, at))) covered.fill(1, at, at + GRAM_BYTES);
    }
    return covered.reduce((total, each) => total + each, 0) / covered.length;
  }
}
