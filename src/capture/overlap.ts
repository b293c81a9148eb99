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
const TELLING_SHARE = 0.98;
/** This many packets' counters and checksums cannot be in a dictionary by chance. */
const TELLING_PACKETS = 3;

function hashAt(bytes: Uint8Array, at: number): number {
  const mixed = Math.imul(Math.imul(read32(bytes, at), 0x9e3779b1) ^ read32(bytes, at + 4), 0x85ebca6b);
  return Math.imul(mixed ^ read32(bytes, at + 8), 0x9e3779b1) >> 2;
}

export class Overlap {
  private readonly content: Buffer;
  /** The first offset of each n-gram in the dictionary, by its hash. */
  private readonly places = new Map<number, number>();
  private readonly met = new Set<number>();
  private readonly knownPackets = new Set<number>();
  private lastCounter = 0;

  constructor({ content }: Dictionary) {
    this.content = Buffer.from(content);
    for (let at = content.length - GRAM_BYTES; at >= 0; at--) this.places.set(hashAt(content, at), at);
  }

  add(packet: Packet): void {
    if (this.knownPackets.size >= TELLING_PACKETS) return;
    const { bytes, start, end } = packet;
    for (let at = start; at + GRAM_BYTES <= end; at++) {
      const hash = hashAt(bytes, at);
      const place = this.places.get(hash);
      if (place !== undefined && read32(this.content, place) === read32(bytes, at)) this.met.add(hash);
    }
    const mark = this.markOf(packet);
    if (mark && this.places.has(hashAt(mark, 0)) && this.content.includes(Buffer.from(mark)))
      this.knownPackets.add(this.content.indexOf(mark));
  }

  caveats(): Caveat[] {
    if (this.knownPackets.size < TELLING_PACKETS && this.shareMet() < TELLING_SHARE) return [];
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
  private markOf(packet: Packet): Uint8Array | undefined {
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

  private shareMet(): number {
    const covered = new Uint8Array(this.content.length);
    for (let at = 0; at + GRAM_BYTES <= covered.length; at++) {
      if (this.met.has(hashAt(this.content, at))) covered.fill(1, at, at + GRAM_BYTES);
    }
    return covered.reduce((total, each) => total + each, 0) / covered.length;
  }
}
