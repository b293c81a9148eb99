/**
 * Netlink, the kernel's interface to its network settings. Headers are in the host's byte order.
 *
 *     message      length (4) | type (2) | flags (2) | sequence (4) | port (4) | body
 *     attribute    length (2) | type (2) | value, padded to 4 bytes
 */
import { closeSync, readSync, writeSync } from 'node:fs';
import { endianness } from 'node:os';
import { codeOf } from '../errors.js';
import { requireAddon } from '../native/addon.js';

export const ROUTE = 0;
export const NETFILTER = 12;

const HEADER_BYTES = 16;
const REQUEST = 1;
const NESTED = 0x8000;
const LITTLE = endianness() === 'LE';
/** The most that the kernel puts in one datagram. */
const DATAGRAM_BYTES = 32 << 10;

export interface Message {
  readonly type: number;
  readonly body: Buffer;
}

function native16(...values: number[]): Buffer {
  return Buffer.from(Uint16Array.from(values).buffer);
}

export function native32(...values: number[]): Buffer {
  return Buffer.from(Uint32Array.from(values).buffer);
}

export function readNative32(bytes: Buffer, at: number): number {
  return LITTLE ? bytes.readInt32LE(at) : bytes.readInt32BE(at);
}

export function attribute(type: number, value: Uint8Array): Buffer {
  return Buffer.concat([native16(4 + value.length, type), value, Buffer.alloc(-value.length & 3)]);
}

export function nested(type: number, attributes: readonly Buffer[]): Buffer {
  return attribute(type | NESTED, Buffer.concat(attributes));
}

/** The values of the attributes in these bytes, by type. */
export function parseAttributes(bytes: Buffer): Map<number, Buffer> {
  const values = new Map<number, Buffer>();
  const read = (at: number): number => (LITTLE ? bytes.readUInt16LE(at) : bytes.readUInt16BE(at));
  for (let at = 0; at + 4 <= bytes.length && read(at) >= 4; at += (read(at) + 3) & ~3)
    values.set(read(at + 2) & ~NESTED, bytes.subarray(at + 4, at + read(at)));
  return values;
}

export function request(type: number, flags: number, parts: readonly Buffer[]): Buffer {
  const body = Buffer.concat(parts);
  const length = native32(HEADER_BYTES + body.length);
  return Buffer.concat([length, native16(type, REQUEST | flags), native32(0, 0), body]);
}

export class Netlink {
  readonly fd: number;

  /** `groups` is the bit mask of the multicast groups to join. */
  constructor(protocol: number, groups = 0) {
    this.fd = requireAddon().openNetlink(protocol, groups);
  }

  /** The kernel has answered by the time that this returns. */
  send(requests: readonly Buffer[]): void {
    writeSync(this.fd, Buffer.concat(requests));
  }

  /** Yields the queued messages, each valid until the next. Throws ENOBUFS if some were lost. */
  *receive(): Generator<Message> {
    const bytes = Buffer.allocUnsafe(DATAGRAM_BYTES);
    for (let end = this.read(bytes); end > 0; end = this.read(bytes)) {
      for (let at = 0; at + HEADER_BYTES <= end;) {
        const length = Math.max(readNative32(bytes, at), HEADER_BYTES);
        const type = LITTLE ? bytes.readUInt16LE(at + 4) : bytes.readUInt16BE(at + 4);
        yield { type, body: bytes.subarray(at + HEADER_BYTES, Math.min(at + length, end)) };
        at += (length + 3) & ~3;
      }
    }
  }

  close(): void {
    closeSync(this.fd);
  }

  private read(bytes: Buffer): number {
    try {
      return readSync(this.fd, bytes);
    } catch (error) {
      if (codeOf(error) === 'EAGAIN') return 0;
      throw error;
    }
  }
}
