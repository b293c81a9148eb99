/**
 * Streaming parsers for pcap and pcapng. `measure` finds the next record's length from its first bytes, and
 * `parse` is then given the whole record.
 */
import { InputError } from '../errors.js';

export interface Frame {
  readonly linkType: number;
  /** The captured bytes. The visitor may change them during the call; the reader reuses them afterwards. */
  readonly bytes: Uint8Array;
  /** The frame's length on the wire. */
  readonly originalLength: number;
  readonly seconds: number;
  readonly nanoseconds: number;
  /** The file's byte order, which some link headers follow. */
  readonly bigEndian?: boolean;
}

export type Format = 'pcap' | 'pcapng';

/** Far more than any packet, and little enough to hold in memory. */
const MAX_RECORD_BYTES = 16 << 20;

const PCAP_MICROSECONDS = 0xa1b2c3d4;
export const PCAP_NANOSECONDS = 0xa1b23c4d;
/** From a patched libpcap, with eight more bytes in each record's header. */
const PCAP_MODIFIED = 0xa1b2cd34;
const PCAP_MAGICS = [PCAP_MICROSECONDS, PCAP_NANOSECONDS, PCAP_MODIFIED];
const PCAP_HEADER_BYTES = 24;

export const SECTION_BLOCK = 0x0a0d0d0a;
export const INTERFACE_BLOCK = 1;
const OBSOLETE_PACKET_BLOCK = 2;
const SIMPLE_PACKET_BLOCK = 3;
export const ENHANCED_PACKET_BLOCK = 6;
export const BYTE_ORDER_MAGIC = 0x1a2b3c4d;
export const TIMESTAMP_RESOLUTION = 9;
const TIMESTAMP_OFFSET = 14;

/** Returns the parser for a file's first four bytes, or undefined if the format is unknown. */
export function parserFor(head: Buffer): Parser | undefined {
  if (head.readUInt32BE(0) === SECTION_BLOCK) return new PcapngParser();
  if (PCAP_MAGICS.includes(head.readUInt32LE(0))) return new PcapParser(true, head.readUInt32LE(0));
  return PCAP_MAGICS.includes(head.readUInt32BE(0)) ? new PcapParser(false, head.readUInt32BE(0)) : undefined;
}

function damaged(how: string): never {
  throw new InputError(`the capture is damaged: ${how}`);
}

export abstract class Parser {
  abstract readonly format: Format;
  /** How many bytes `measure` needs. */
  abstract readonly peekBytes: number;

  constructor(protected little = true) {}

  abstract measure(bytes: Buffer, at: number): number;
  abstract parse(record: Buffer): Frame | undefined;

  protected u16(bytes: Buffer, at: number): number {
    return this.little ? bytes.readUInt16LE(at) : bytes.readUInt16BE(at);
  }

  protected u32(bytes: Buffer, at: number): number {
    return this.little ? bytes.readUInt32LE(at) : bytes.readUInt32BE(at);
  }
}

/**
 *     file     | magic | version | zone | accuracy | snap length | link type |
 *     record   | seconds | fraction | captured length | original length | bytes |
 */
class PcapParser extends Parser {
  readonly format = 'pcap';
  readonly peekBytes: number;
  private linkType: number | undefined;

  constructor(
    little: boolean,
    private readonly magic: number,
  ) {
    super(little);
    this.peekBytes = magic === PCAP_MODIFIED ? 24 : 16;
  }

  measure(bytes: Buffer, at: number): number {
    if (this.linkType === undefined) return PCAP_HEADER_BYTES;
    const captured = this.u32(bytes, at + 8);
    return captured > MAX_RECORD_BYTES
      ? damaged(`a packet claims a length of ${captured} bytes`)
      : this.peekBytes + captured;
  }

  parse(record: Buffer): Frame | undefined {
    if (this.linkType === undefined) return void (this.linkType = this.u32(record, 20) & 0xffff); // above are FCS flags
    return {
      linkType: this.linkType,
      bytes: record.subarray(this.peekBytes),
      originalLength: this.u32(record, 12),
      seconds: this.u32(record, 0),
      nanoseconds: this.u32(record, 4) * (this.magic === PCAP_NANOSECONDS ? 1 : 1000),
      bigEndian: !this.little,
    };
  }
}

interface Interface {
  linkType: number;
  snapLength: number;
  ticksPerSecond: bigint;
  offsetSeconds: bigint;
}

const MAX_INTERFACES = 65536;
const MIN_BLOCK_BYTES: Record<number, number> = {
  [SECTION_BLOCK]: 28,
  [INTERFACE_BLOCK]: 20,
  [OBSOLETE_PACKET_BLOCK]: 32,
  [SIMPLE_PACKET_BLOCK]: 16,
  [ENHANCED_PACKET_BLOCK]: 32,
};

/** Each block is `| type | length | body | length |`. Each section has its own byte order and interfaces. */
class PcapngParser extends Parser {
  readonly format = 'pcapng';
  readonly peekBytes = 12;
  private interfaces: Interface[] = [];

  measure(bytes: Buffer, at: number): number {
    if (bytes.readUInt32BE(at) === SECTION_BLOCK) {
      this.little = bytes.readUInt32LE(at + 8) === BYTE_ORDER_MAGIC;
      if (this.u32(bytes, at + 8) !== BYTE_ORDER_MAGIC) damaged('a section has no byte-order mark');
    }
    const length = this.u32(bytes, at + 4);
    const minBytes = MIN_BLOCK_BYTES[this.u32(bytes, at)] ?? this.peekBytes;
    const valid = length >= minBytes && length <= MAX_RECORD_BYTES && length % 4 === 0;
    return valid ? length : damaged(`a block claims a length of ${length} bytes`);
  }

  parse(block: Buffer): Frame | undefined {
    if (this.u32(block, block.length - 4) !== block.length) damaged('the two lengths of a block differ');
    const body = block.subarray(8, -4);
    switch (this.u32(block, 0)) {
      case SECTION_BLOCK:
        return void (this.interfaces = []);
      case INTERFACE_BLOCK:
        return void this.addInterface(body);
      case ENHANCED_PACKET_BLOCK:
        return this.packet(this.u32(body, 0), body);
      case OBSOLETE_PACKET_BLOCK:
        return this.packet(this.u16(body, 0), body);
      case SIMPLE_PACKET_BLOCK: {
        const { linkType, snapLength } = this.interface(0);
        const originalLength = this.u32(body, 0);
        const bytes = body.subarray(4, 4 + Math.min(originalLength, snapLength || Infinity));
        return { linkType, bytes, originalLength, seconds: 0, nanoseconds: 0, bigEndian: !this.little };
      }
      default:
        return undefined;
    }
  }

  private interface(index: number): Interface {
    return this.interfaces[index] ?? damaged(`a packet is from interface ${index}, which is not described`);
  }

  private addInterface(body: Buffer): void {
    const added = {
      linkType: this.u16(body, 0),
      snapLength: this.u32(body, 4),
      ticksPerSecond: 10n ** 6n,
      offsetSeconds: 0n,
    };
    for (let at = 8; at + 8 <= body.length; at += 4 + ((this.u16(body, at + 2) + 3) & ~3)) {
      const [code, first] = [this.u16(body, at), body[at + 4]];
      if (code === TIMESTAMP_RESOLUTION)
        added.ticksPerSecond = (first & 0x80 ? 2n : 10n) ** BigInt(first & 0x7f);
      if (code === TIMESTAMP_OFFSET && at + 12 <= body.length) {
        added.offsetSeconds = this.little ? body.readBigInt64LE(at + 4) : body.readBigInt64BE(at + 4);
      }
    }
    if (this.interfaces.push(added) > MAX_INTERFACES)
      damaged(`a section has over ${MAX_INTERFACES} interfaces`);
  }

  private packet(index: number, body: Buffer): Frame {
    const { linkType, ticksPerSecond, offsetSeconds } = this.interface(index);
    const ticks = (BigInt(this.u32(body, 4)) << 32n) | BigInt(this.u32(body, 8));
    const captured = this.u32(body, 12);
    if (20 + captured > body.length)
      damaged(`a packet claims a length of ${captured} bytes, more than its block holds`);
    return {
      linkType,
      bytes: body.subarray(20, 20 + captured),
      originalLength: this.u32(body, 16),
      seconds: Number(ticks / ticksPerSecond + offsetSeconds),
      nanoseconds: Number(((ticks % ticksPerSecond) * 10n ** 9n) / ticksPerSecond),
      bigEndian: !this.little,
    };
  }
}
