/**
 * A query for a name's addresses, and its answer (RFC 1035, section 4.1).
 *
 *     header      id (2) | flags (2) | questions (2) | answers (2) | other counts (4)
 *     question    name | type (2) | class (2)
 *     answer      name | type (2) | class (2) | time to live (4) | length (2) | data
 *
 * A name is labels, each after its length. It ends with an empty one, or with a pointer of two bytes.
 */
import { read16, write16 } from '../bytes.js';
import type { IpVersion } from './address.js';

export const DNS_PORT = 53;

const [FLAGS, QUESTIONS, ANSWERS, HEADER_BYTES] = [2, 4, 6, 12];
const [RESPONSE, RECURSION_DESIRED] = [0x8000, 0x0100];
const [DATA_LENGTH, RECORD_BYTES] = [8, 10];
const POINTER = 0xc0;
const INTERNET = 1;
const RECORDS = { 4: { type: 1, bytes: 4 }, 6: { type: 28, bytes: 16 } };

export interface Question {
  readonly id: number;
  /** In ASCII, with no dot at its end. */
  readonly name: string;
  readonly version: IpVersion;
}

export function writeQuery({ id, name, version }: Question): Uint8Array {
  const labels = name.split('.').flatMap((label) => [label.length, ...Buffer.from(label)]);
  const query = Uint8Array.from([
    ...new Uint8Array(HEADER_BYTES),
    ...labels,
    0,
    0,
    RECORDS[version].type,
    0,
    INTERNET,
  ]);
  write16(query, 0, id);
  write16(query, FLAGS, RECURSION_DESIRED);
  write16(query, QUESTIONS, 1);
  return query;
}

/** Returns the addresses, of which a refusal has none; or undefined if the message does not answer this question. */
export function parseAnswer(message: Uint8Array, question: Question): Uint8Array[] | undefined {
  const query = writeQuery(question);
  const questionOf = (bytes: Uint8Array): string =>
    Buffer.from(bytes.subarray(HEADER_BYTES, query.length)).toString('latin1').toLowerCase();
  if (message.length < query.length || read16(message, 0) !== question.id) return undefined;
  if (!(read16(message, FLAGS) & RESPONSE) || questionOf(message) !== questionOf(query)) return undefined;

  // The server has followed any aliases, so every address in the section is the name's.
  const { type, bytes } = RECORDS[question.version];
  const addresses: Uint8Array[] = [];
  let at = query.length;
  for (let left = read16(message, ANSWERS); left > 0; left--) {
    while (message[at] > 0 && message[at] < POINTER) at += 1 + message[at];
    at += message[at] >= POINTER ? 2 : 1;
    if (at + RECORD_BYTES > message.length) break;
    const [start, end] = [at + RECORD_BYTES, at + RECORD_BYTES + read16(message, at + DATA_LENGTH)];
    if (end > message.length) break;
    if (read16(message, at) === type && end - start === bytes)
      addresses.push(Uint8Array.from(message.subarray(start, end)));
    at = end;
  }
  return addresses;
}
