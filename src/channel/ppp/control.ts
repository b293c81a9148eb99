/**
 * The packets of LCP and of the protocols modelled on it (RFC 1661, sections 5 and 6).
 *
 *     message   | code | identifier | length: 2 bytes | data |
 *     option    | type | length     | value |
 */
import { read16 } from '../../bytes.js';
import { prepend, uint16 } from './frame.js';

export enum Code {
  ConfigureRequest = 1,
  ConfigureAck,
  ConfigureNak,
  ConfigureReject,
  TerminateRequest,
  TerminateAck,
  CodeReject,
  ProtocolReject,
  EchoRequest,
  EchoReply,
  DiscardRequest,
  ResetRequest = 14,
  ResetAck,
}

export const MESSAGE_HEADER_BYTES = 4;

/** `Codes` is a parameter because PAP and CHAP have codes of their own. */
export interface Message<Codes extends number = Code> {
  readonly code: Codes;
  readonly identifier: number;
  readonly data: Uint8Array;
}

export interface Option {
  readonly type: number;
  readonly value: Uint8Array;
}

export function option(type: number, value: ArrayLike<number> = []): Option {
  return { type, value: Uint8Array.from(value) };
}

export function emitMessage({ code, identifier, data }: Message<number>): Uint8Array {
  return prepend([code, identifier, ...uint16(MESSAGE_HEADER_BYTES + data.length)], data);
}

/** Bytes past the stated length are padding. */
export function parseMessage(bytes: Uint8Array): Message | undefined {
  const length = read16(bytes, 2);
  if (length < MESSAGE_HEADER_BYTES || length > bytes.length) return undefined;
  return { code: bytes[0], identifier: bytes[1], data: bytes.subarray(MESSAGE_HEADER_BYTES, length) };
}

export function emitOptions(options: readonly Option[]): Uint8Array {
  return Buffer.concat(options.map(({ type, value }) => prepend([type, 2 + value.length], value)));
}

export function parseOptions(bytes: Uint8Array): Option[] | undefined {
  const options = [];
  for (let at = 0; at < bytes.length; at += bytes[at + 1]) {
    if (!(bytes[at + 1] >= 2 && at + bytes[at + 1] <= bytes.length)) return undefined;
    options.push(option(bytes[at], bytes.subarray(at + 2, at + bytes[at + 1])));
  }
  return options;
}

export function valueOf(options: readonly Option[], type: number): Uint8Array | undefined {
  return options.find((each) => each.type === type)?.value;
}

export function sameOption(a: Option, b: Option): boolean {
  return a.type === b.type && sameBytes(a.value, b.value);
}

export function sameBytes(a: Uint8Array, b: Uint8Array): boolean {
  return Buffer.compare(a, b) === 0;
}

export function isZero(bytes: Uint8Array): boolean {
  return bytes.every((byte) => byte === 0);
}
