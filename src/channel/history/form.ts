/**
 * How a payload is sent. A row remembers its form, since the flow's next payload mostly has the same.
 *
 *     | how much of a TLS record's header is left out (2) | its coding (3) |
 */
import { read16, write16 } from '../../bytes.js';
import type { BitReader, BitWriter } from './bits.js';
import { Field, type Header, holdsTcp } from './header.js';

/** PLAIN and STORED go as they are, and only the first is left out of the history. From CODED on, each is a table. */
export const [PLAIN, STORED, CODED] = [0, 1, 2];
const CODING_BITS = 3;
/** About what a change of form costs. */
export const CHANGE_BITS = 4;

/** A record of application data, as TLS 1.2 and 1.3 start it (RFC 8446, section 5.2). Its length follows. */
const TLS_START = [0x17, 0x03, 0x03];
/** The bytes that are left out: none; that start; or the length too, if the record is the whole payload. */
const OMITTED_BYTES = [0, 3, 5];

export const codingOf = (form: number): number => form & ((1 << CODING_BITS) - 1);
export const omittedBytesOf = (form: number): number => OMITTED_BYTES[form >> CODING_BITS];

/** The form of a payload that goes plain. */
export function plainForm(header: Header, bytes: Uint8Array, start: number, end: number): number {
  const rest = end - start - OMITTED_BYTES[2];
  const isTls =
    bytes[start] === TLS_START[0] && bytes[start + 1] === TLS_START[1] && bytes[start + 2] === TLS_START[2];
  if (!isTls || rest <= 0 || !holdsTcp(header)) return PLAIN;
  return (read16(bytes, start + TLS_START.length) === rest ? 2 : 1) << CODING_BITS;
}

/** Writes what the form left out, for a payload of `length` bytes in all. */
export function restoreOmitted(form: number, length: number, target: Uint8Array, at: number): void {
  const omitted = omittedBytesOf(form);
  if (omitted > 0) target.set(TLS_START, at);
  if (omitted > TLS_START.length) write16(target, at + TLS_START.length, length - omitted);
}

export function writeForm(writer: BitWriter, header: Header, reference: Header): void {
  const form = header[Field.form];
  if (!writer.flag(form !== reference[Field.form])) return;
  writer.bits(form, CODING_BITS);
  if (holdsTcp(header)) writer.choice(form >> CODING_BITS, 2);
}

export function readForm(reader: BitReader, header: Header, reference: Header): number {
  if (!reader.flag()) return reference[Field.form];
  const coding = reader.bits(CODING_BITS);
  return holdsTcp(header) ? (reader.choice(2) << CODING_BITS) | coding : coding;
}
