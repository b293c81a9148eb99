/**
 * Netlink, the kernel's interface to its network settings. Headers are in the host's byte order.
 *
 *     message      length (4) | type (2) | flags (2) | sequence (4) | port (4) | body
 *     attribute    length (2) | type (2) | value, padded to 4 bytes
 */
import { closeSync, readSync, writeSync } from 'node:fs';
import { endianness } from 'node:os';
import { getSystemErrorMap } from 'node:util';
import { codeOf } from '../../errors.js';
import { requireAddon } from '../../native/addon.js';

export const ROUTE = 0;
export const NETFILTER = 12;

/** A request's flags. */
export const [REPLACE, EXCLUSIVE, CREATE, APPEND, DUMP] = [0x100, 0x200, 0x400, 0x800, 0x300];
/** Address families. */
export const FAMILIES = { 4: 2, 6: 10 };

const HEADER_BYTES = 16;
const SEQUENCE = 8;
const REQUEST = 1;
const [ERROR, DONE] = [2, 3];
const NESTED = 0x8000;
const LITTLE = endianness() === 'LE';
/** The most that the kernel puts in one datagram. */
const DATAGRAM_BYTES = 32 << 10;
/** Few enough that the socket's buffer holds an error for each. */
const REQUESTS_PER_WRITE = 128;
const SYSTEM_ERRORS = getSystemErrorMap();

export interface Message {
  readonly type: number;
  readonly sequence: number;
  readonly body: Buffer;
}

export interface Refusal {
  /** Which of the requests was refused. */
  readonly index: number;
  /** Such as `EEXIST`. */
  readonly code: string;
  readonly reason: string;
}

export function native16(...values: number[]): Buffer {
  return Buffer.from(Uint16Array.from(values).buffer);
}

export function native32(...values: number[]): Buffer {
  return Buffer.from(Uint32Array.from(values).buffer);
}

export function readNative32(bytes: Buffer, at: number): number {
  return LITTLE ? bytes.readInt32LE(at) : bytes.readInt32BE(at);
}

export function readNative16(bytes: Buffer, at: number): number {
  return LITTLE ? bytes.readUInt16LE(at) : bytes.readUInt16BE(at);
}

/** The value of an attribute that is a number. */
export function numberOf(value: Buffer | undefined): number | undefined {
  return value && readNative32(value, 0) >>> 0;
}

/** The value of an attribute that is a string. */
export function textOf(value: Buffer | undefined): string | undefined {
  return value?.toString('utf8', 0, value.length - 1);
}

export function text(type: number, value: string): Buffer {
  return attribute(type, Buffer.from(`${value}\0`));
}

export function attribute(type: number, value: Uint8Array): Buffer {
  return Buffer.concat([native16(4 + value.length, type), value, Buffer.alloc(-value.length & 3)]);
}

export function nested(type: number, attributes: readonly Buffer[]): Buffer {
  return attribute(type | NESTED, Buffer.concat(attributes));
}

/** The type and the value of each attribute in these bytes. */
export function listAttributes(bytes: Buffer = Buffer.of()): [type: number, value: Buffer][] {
  const attributes: [number, Buffer][] = [];
  const read = (at: number): number => readNative16(bytes, at);
  for (let at = 0; at + 4 <= bytes.length && read(at) >= 4; at += (read(at) + 3) & ~3)
    attributes.push([read(at + 2) & ~NESTED, bytes.subarray(at + 4, at + read(at))]);
  return attributes;
}

export function parseAttributes(bytes: Buffer | undefined): Map<number, Buffer> {
  return new Map(listAttributes(bytes));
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

  /** Sends the requests in one write, so that the kernel does them with no pause between. Returns those it refused. */
  send(requests: readonly Buffer[]): Refusal[] {
    requests.forEach((each, index) => each.set(native32(index), SEQUENCE));
    writeSync(this.fd, Buffer.concat(requests));
    const refusals: Refusal[] = [];
    for (const { type, sequence, body } of this.receive()) {
      if (type !== ERROR) continue;
      const errno = readNative32(body, 0);
      const [code, reason] = SYSTEM_ERRORS.get(errno) ?? [`error ${-errno}`, `error ${-errno}`];
      refusals.push({ index: sequence, code, reason });
    }
    return refusals;
  }

  /** Like `send`, for any number of requests. */
  sendAll(requests: readonly Buffer[]): Refusal[] {
    const refusals: Refusal[] = [];
    for (let at = 0; at < requests.length; at += REQUESTS_PER_WRITE)
      for (const each of this.send(requests.slice(at, at + REQUESTS_PER_WRITE)))
        refusals.push({ ...each, index: at + each.index });
    return refusals;
  }

  /** Yields the body of each object of a kind. A kind that the kernel lacks has none. */
  *dump(type: number, header: Buffer): Generator<Buffer> {
    writeSync(this.fd, request(type, DUMP, [header]));
    for (const message of this.receive()) if (message.type > DONE) yield message.body;
  }

  /** Yields the queued messages, each valid until the next. Throws ENOBUFS if some were lost. */
  *receive(): Generator<Message> {
    const bytes = Buffer.allocUnsafe(DATAGRAM_BYTES);
    for (let end = this.read(bytes); end > 0; end = this.read(bytes)) {
      for (let at = 0; at + HEADER_BYTES <= end;) {
        const length = Math.max(readNative32(bytes, at), HEADER_BYTES);
        const body = bytes.subarray(at + HEADER_BYTES, Math.min(at + length, end));
        yield { type: readNative16(bytes, at + 4), sequence: readNative32(bytes, at + SEQUENCE), body };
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

/** Uses a routing socket, and closes it. */
export function withSocket<Result>(use: (socket: Netlink) => Result): Result {
  const socket = new Netlink(ROUTE);
  try {
    return use(socket);
  } finally {
    socket.close();
  }
}
