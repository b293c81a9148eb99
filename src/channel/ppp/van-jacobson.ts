/**
 * Van Jacobson compression of TCP/IPv4 headers (RFC 1144). Both ends keep each connection's last header in
 * a numbered slot. A packet of protocol 0x2F fills a slot: it is whole, but for the slot's number in place
 * of IP's protocol. One of protocol 0x2D says only how its header differs:
 *
 *     | 0 C I P S A W U | slot, if C | TCP checksum: 2 bytes | U | W | A | S | I | data |
 *
 * Each number that the mask names takes one byte, or a zero and two more. Nothing is acknowledged: after a
 * loss, packets fail their checksum until TCP repeats itself, which fills the slot again.
 */
import { equal, read16, read32, write16, write32 } from '../../bytes.js';
import { statedLength } from '../../wire/ip.js';
import * as ipv4 from '../../wire/ipv4.js';
import { Packet } from '../../wire/packet.js';
import { TCP } from '../../wire/protocol.js';
import * as tcp from '../../wire/tcp.js';
import { type PppPacket, VJ_COMPRESSED, VJ_UNCOMPRESSED, prepend, uint16 } from './frame.js';

const URGENT = 0x01;
const WINDOW = 0x02;
const ACKNOWLEDGEMENT = 0x04;
const SEQUENCE = 0x08;
const PUSH = 0x10;
const IDENTIFICATION = 0x20;
const SLOT = 0x40;
const RESERVED = 0x80;

/** Two unlikely masks say that numbers moved on by the last packet's data: both, or the sequence alone. */
const ECHOED = SEQUENCE | WINDOW | URGENT;
const ONE_WAY = ECHOED | ACKNOWLEDGEMENT;

const CARRIED_FLAGS = tcp.PSH | tcp.URG;

/** What IPCP negotiates for one direction (RFC 1332, section 4.1). */
export interface VjTerms {
  /** 1 to 256. */
  readonly slots: number;
  /** Whether the slot's number may be left out when it is the same as the last. */
  readonly omitSlot: boolean;
}

/** A copy of a packet's IP and TCP headers. */
class Header {
  readonly tcpAt: number;

  constructor(readonly bytes: Uint8Array) {
    this.tcpAt = ipv4.headerBytes(bytes, 0);
  }

  /** Returns undefined unless the packet is one whole TCP segment over IPv4. */
  static of(packet: Packet): Header | undefined {
    const end = packet.version === 4 ? tcp.dataStart(packet) : -1;
    return end < 0 ? undefined : new Header(new Uint8Array(packet.bytes.subarray(packet.start, end)));
  }

  get flags(): number {
    return this.bytes[this.tcpAt + tcp.FLAGS];
  }

  get dataBytes(): number {
    return read16(this.bytes, ipv4.TOTAL_LENGTH) - this.bytes.length;
  }

  word(tcpField: number): number {
    return read16(this.bytes, this.tcpAt + tcpField);
  }

  long(tcpField: number): number {
    return read32(this.bytes, this.tcpAt + tcpField);
  }

  advance(tcpField: number, by: number): void {
    write32(this.bytes, this.tcpAt + tcpField, this.long(tcpField) + by);
  }

  sameConnection(other: Header): boolean {
    return equal(this.bytes, ipv4.SOURCE, other.bytes, ipv4.SOURCE, 8) && this.long(0) === other.long(0);
  }

  /** Whether the fields that a compressed packet cannot carry are unchanged. They include the ECN flags. */
  sameConstants(other: Header): boolean {
    const { bytes, tcpAt } = this;
    const same = (from: number, to: number): boolean => equal(bytes, from, other.bytes, from, to - from);
    return (
      same(0, ipv4.TOTAL_LENGTH) &&
      same(ipv4.FRAGMENTATION, ipv4.CHECKSUM) &&
      same(ipv4.HEADER_BYTES, tcpAt) &&
      ((this.word(tcp.DATA_OFFSET) ^ other.word(tcp.DATA_OFFSET)) & ~CARRIED_FLAGS) === 0 &&
      same(tcpAt + tcp.HEADER_BYTES, bytes.length)
    );
  }
}

/** The mask and numbers that lead from one header to the next, or undefined if it must go whole (3.2.3). */
function changes(last: Header, next: Header): { mask: number; numbers: number[] } | undefined {
  if (!next.sameConstants(last)) return undefined;
  const urgent = (next.flags & tcp.URG) !== 0;
  const window = (next.word(tcp.WINDOW) - last.word(tcp.WINDOW)) & 0xffff;
  const acknowledged = (next.long(tcp.ACKNOWLEDGEMENT) - last.long(tcp.ACKNOWLEDGEMENT)) >>> 0;
  const sent = (next.long(tcp.SEQUENCE) - last.long(tcp.SEQUENCE)) >>> 0;
  if (acknowledged > 0xffff || sent > 0xffff) return undefined;
  if (!urgent && next.word(tcp.URGENT_POINTER) !== last.word(tcp.URGENT_POINTER)) return undefined;

  let mask =
    (urgent ? URGENT : 0) | (window && WINDOW) | (acknowledged && ACKNOWLEDGEMENT) | (sent && SEQUENCE);
  if ((mask & ECHOED) === ECHOED) return undefined;
  // Data or an acknowledgement that TCP repeats may mean that the peer's slot is wrong.
  if (next.dataBytes > 0 ? sent < last.dataBytes : mask === 0) return undefined;

  let numbers = [window, acknowledged, sent].filter((number) => number !== 0);
  if (urgent) numbers.unshift(next.word(tcp.URGENT_POINTER));
  // Other decompressors leave URG as it was in the two special cases.
  if (sent === last.dataBytes && !(last.flags & tcp.URG)) {
    if (mask === SEQUENCE) [mask, numbers] = [ONE_WAY, []];
    else if (mask === (SEQUENCE | ACKNOWLEDGEMENT) && acknowledged === sent) [mask, numbers] = [ECHOED, []];
  }

  const step = (read16(next.bytes, ipv4.IDENTIFICATION) - read16(last.bytes, ipv4.IDENTIFICATION)) & 0xffff;
  if (step !== 1) numbers.push(step);
  return { mask: mask | (step === 1 ? 0 : IDENTIFICATION) | (next.flags & tcp.PSH ? PUSH : 0), numbers };
}

export class VjCompressor {
  /** The most recently used comes first. */
  private slots: { readonly number: number; header: Header }[] = [];

  constructor(private readonly terms: VjTerms) {}

  /** Returns undefined for a packet that is to go as plain IP. */
  compress(packet: Packet): PppPacket | undefined {
    const header = Header.of(packet);
    if (header === undefined || (header.flags & (tcp.SYN | tcp.FIN | tcp.RST | tcp.ACK)) !== tcp.ACK) return;
    // The peer recomputes IP's checksum, which never gives 0xFFFF, and takes a bad TCP checksum for a loss.
    if (!packet.checksumsValid() || read16(header.bytes, ipv4.CHECKSUM) === 0xffff) return;

    const { slots } = this;
    const found = slots.findIndex((slot) => slot.header.sameConnection(header));
    const change = found < 0 ? undefined : changes(slots[found].header, header);
    const reused = found >= 0 || slots.length === this.terms.slots;
    const number = reused ? slots.splice(found, 1)[0].number : slots.length;
    slots.unshift({ number, header });

    const whole = packet.bytes.subarray(packet.start, packet.end);
    if (change === undefined) return { protocol: VJ_UNCOMPRESSED, data: withProtocol(whole, number) };
    const start = found === 0 && this.terms.omitSlot ? [change.mask] : [change.mask | SLOT, number];
    const numbers = change.numbers.flatMap((each) =>
      each >= 1 && each <= 255 ? each : [0, ...uint16(each)],
    );
    const compressed = [...start, ...uint16(header.word(tcp.CHECKSUM)), ...numbers];
    return { protocol: VJ_COMPRESSED, data: prepend(compressed, whole.subarray(header.bytes.length)) };
  }

  /** Clears the slots after the peer lost packets, so that each connection's next header is sent whole. */
  forget(): void {
    this.slots = [];
  }
}

function withProtocol(packet: Uint8Array, protocol: number): Uint8Array {
  const copy = Buffer.from(packet);
  copy[ipv4.PROTOCOL] = protocol;
  return copy;
}

export class VjDecompressor {
  private readonly slots = new Map<number, Header>();
  private readonly packet = new Packet();
  /** The slot of the last packet, unless a frame may have been lost since (section 4.1). */
  private current = -1;

  constructor(private readonly terms: VjTerms) {}

  /** Returns the IP packet, or undefined if it cannot be trusted. */
  decompress({ protocol, data }: PppPacket): Uint8Array | undefined {
    const restored = protocol === VJ_UNCOMPRESSED ? this.remember(data) : this.expand(data);
    if (restored === undefined) this.lost();
    const parsed = restored && this.packet.parse(restored, 0, restored.length);
    return parsed && (protocol === VJ_UNCOMPRESSED || this.packet.checksumsValid()) ? restored : undefined;
  }

  /** Reports a damaged or dropped frame, which may have selected another slot. */
  lost(): void {
    this.current = -1;
  }

  private remember(data: Uint8Array): Uint8Array | undefined {
    const number = data[ipv4.PROTOCOL];
    const whole = withProtocol(data.subarray(0, statedLength(data, 0)), TCP);
    const header = this.packet.parse(whole, 0, whole.length) ? Header.of(this.packet) : undefined;
    if (header === undefined || number >= this.terms.slots) return undefined;
    this.slots.set((this.current = number), header);
    return whole;
  }

  /** Section 3.2.4. */
  private expand(data: Uint8Array): Uint8Array | undefined {
    let at = 0;
    const word = (): number => read16(data, (at += 2) - 2);
    const number = (): number => data[at++] || word();
    const mask = data[at++];
    if (mask & SLOT) this.current = data[at++];
    const last = this.slots.get(this.current);
    if (last === undefined || mask & RESERVED) return undefined;

    const header = new Header(last.bytes.slice());
    const { bytes, tcpAt } = header;
    write16(bytes, tcpAt + tcp.CHECKSUM, word());
    bytes[tcpAt + tcp.FLAGS] = (last.flags & ~CARRIED_FLAGS) | (mask & PUSH ? tcp.PSH : 0);
    if ((mask & ECHOED) === ECHOED) {
      header.advance(tcp.SEQUENCE, last.dataBytes);
      if (!(mask & ACKNOWLEDGEMENT)) header.advance(tcp.ACKNOWLEDGEMENT, last.dataBytes);
    } else {
      if (mask & URGENT) {
        bytes[tcpAt + tcp.FLAGS] |= tcp.URG;
        write16(bytes, tcpAt + tcp.URGENT_POINTER, number());
      }
      if (mask & WINDOW) write16(bytes, tcpAt + tcp.WINDOW, last.word(tcp.WINDOW) + number());
      if (mask & ACKNOWLEDGEMENT) header.advance(tcp.ACKNOWLEDGEMENT, number());
      if (mask & SEQUENCE) header.advance(tcp.SEQUENCE, number());
    }
    const step = mask & IDENTIFICATION ? number() : 1;
    write16(bytes, ipv4.IDENTIFICATION, read16(bytes, ipv4.IDENTIFICATION) + step);

    const length = bytes.length + data.length - at;
    if (at > data.length || length > 0xffff) return undefined;
    ipv4.seal(bytes, 0, length);
    this.slots.set(this.current, header);
    return Buffer.concat([bytes, data.subarray(at)]);
  }
}
