/**
 * A header as its differences from an earlier one, the *reference*. Each part is written by one function,
 * and read by the one that follows it.
 *
 *     what seldom changes | counters | TCP's flags and window, or RTP's header | what is not remembered
 */
import { read16, read32, write16, write32 } from '../../bytes.js';
import * as ipv4 from '../../wire/ipv4.js';
import type { Packet } from '../../wire/packet.js';
import * as tcp from '../../wire/tcp.js';
import * as udp from '../../wire/udp.js';
import { type BitReader, type BitWriter, unzigzag, zigzag } from './bits.js';
import { type Prediction, readDelta, wrap, writeDelta } from './counter.js';
import * as headers from './header.js';
import {
  CHECKSUM_SHIFT,
  Checksum,
  Field,
  type Header,
  IPV6,
  IP_CHECKSUM_SHIFT,
  HAS_TIMESTAMPS,
  TIMESTAMPS_BYTES,
  TRANSPORT,
  agree,
  checksumState,
  holdsRtp,
  holdsTcp,
} from './header.js';
import { readRtp, writeRtp } from './rtp-record.js';

/** Shape, hop limit, traffic class, protocol and label. */
const TRAITS = [
  { field: Field.kind, shift: 24, bits: 7 },
  { field: Field.kind, shift: 16, bits: 8 },
  { field: Field.kind, shift: 8, bits: 8 },
  { field: Field.kind, shift: 0, bits: 8 },
  { field: Field.label, shift: 0, bits: 20 },
];

/** The counters in the order sent, each with the Golomb order of its delta. */
const COUNTERS = [
  { field: Field.identification, order: 2 },
  { field: Field.sequence, order: 8 },
  { field: Field.acknowledgement, order: 8 },
  { field: Field.timestamp, order: 8 },
  { field: Field.echo, order: 8 },
];

const NEAR_PORT = 256;
const PORT_ORDER = 2;
const NEAR_WINDOW = 512;
const WINDOW_ORDER = 3;
/** The edges of a selective acknowledgement lie a little past the acknowledgement number. */
const NEAR_EDGE = 1 << 22;
const EDGE_ORDER = 13;
const SACK_PREFIX = 0x010105;
/** What the options of a SYN are mostly made of: segment sizes, window scales, and the words round SACK and timestamps. */
const COMMON_OPTIONS = [
  0x020405b4, 0x020405ac, 0x020405a0, 0x02040578, 0x01030302, 0x01030305, 0x01030306, 0x01030307, 0x01030308,
  0x01030309, 0x0103030a, 0x0402080a, 0x0101080a, 0x01010402, 0x04020000, 0,
];

export function writeRecord(writer: BitWriter, header: Header, reference: Header, packet: Packet): void {
  const newFlow = !agree(header, reference, Field.source, Field.ports);
  const newTraits = !agree(header, reference, Field.kind, Field.label);
  if (writer.flag(newFlow || newTraits)) {
    if (writer.flag(newTraits)) writeTraits(writer, header, reference);
    if (writer.flag(newFlow)) writeFlow(writer, header, reference);
  }
  for (const { field, order } of COUNTERS) {
    if (!predict(field, order, header, reference)) continue;
    const delta = wrap(header[field] - start(field, reference), prediction.width);
    writeDelta(writer, delta, prediction);
    header[field + 1] = newFlow ? prediction.step : delta;
  }
  if (holdsTcp(header)) {
    const flags = header[Field.flags] ^ reference[Field.flags];
    writer.choice(flags === 0 ? 0 : flags === tcp.PSH ? 1 : flags < 32 ? 2 : 3, 3);
    if (flags !== 0 && flags !== tcp.PSH) writer.bits(flags, flags < 32 ? 5 : 12);
    writeNear(writer, header[Field.window], reference[Field.window], NEAR_WINDOW, WINDOW_ORDER);
    writeOptions(writer, header, packet);
  }
  if (holdsRtp(header)) writeRtp(writer, header, reference, newFlow);
  if (checksumState(header, IP_CHECKSUM_SHIFT) === Checksum.other)
    writer.bits(read16(packet.bytes, packet.start + ipv4.CHECKSUM), 16);
  if (checksumState(header, CHECKSUM_SHIFT) === Checksum.other)
    writer.bits(read16(packet.bytes, headers.checksumAt(packet)), 16);
}

/** Fills in the row except for its length and form, and writes the headers to `bytes`. Returns their length. */
export function readRecord(reader: BitReader, header: Header, reference: Header, bytes: Uint8Array): number {
  header.set(reference);
  header.fill(0, Field.flags);
  bytes.fill(0);
  let newFlow = false;
  if (reader.flag()) {
    if (reader.flag()) readTraits(reader, header);
    if ((newFlow = reader.flag())) readFlow(reader, header);
  }
  for (const { field, order } of COUNTERS) {
    if (!predict(field, order, header, reference)) continue;
    const delta = readDelta(reader, prediction);
    header[field] = (start(field, reference) + delta) & (prediction.width === 16 ? 0xffff : -1);
    header[field + 1] = newFlow ? prediction.step : delta;
  }
  let optionBytes = 0;
  if (holdsTcp(header)) {
    const form = reader.choice(3);
    const flags = form < 2 ? form * tcp.PSH : reader.bits(form === 2 ? 5 : 12);
    header[Field.flags] = reference[Field.flags] ^ flags;
    header[Field.window] = readNear(reader, reference[Field.window], WINDOW_ORDER);
    optionBytes = readOptions(reader, header, bytes);
  }
  if (holdsRtp(header)) readRtp(reader, header, reference, newFlow);
  if (checksumState(header, IP_CHECKSUM_SHIFT) === Checksum.other)
    write16(bytes, ipv4.CHECKSUM, reader.bits(16));
  if (checksumState(header, CHECKSUM_SHIFT) === Checksum.other) {
    const at = headers.ipHeaderBytes(header) + (holdsTcp(header) ? tcp.CHECKSUM : udp.CHECKSUM);
    write16(bytes, at, reader.bits(16));
  }
  return headers.emitHeader(header, optionBytes, bytes);
}

function writeTraits(writer: BitWriter, header: Header, reference: Header): void {
  for (const { field, shift, bits } of TRAITS) {
    const changed = ((header[field] ^ reference[field]) >> shift) & ((1 << bits) - 1);
    if (writer.flag(changed !== 0)) writer.bits(header[field] >> shift, bits);
  }
}

function readTraits(reader: BitReader, header: Header): void {
  for (const { field, shift, bits } of TRAITS) {
    if (reader.flag())
      header[field] = (header[field] & ~(((1 << bits) - 1) << shift)) | (reader.bits(bits) << shift);
  }
}

/** Whether the header has this word of its addresses. */
function hasWord(header: Header, field: number): boolean {
  return (header[Field.kind] & IPV6) !== 0 || (field - Field.source) % 4 === 0;
}

/** Writes the addresses and ports. Of each address word, it sends the bytes from the first that differs. */
function writeFlow(writer: BitWriter, header: Header, reference: Header): void {
  for (let field: number = Field.source; field < Number(Field.ports); field++) {
    if (!hasWord(header, field) || !writer.flag(header[field] !== reference[field])) continue;
    const shared = Math.clz32(header[field] ^ reference[field]) >> 3;
    writer.bits(shared, 2);
    writer.bits(header[field], 32 - 8 * shared);
  }
  if ((header[Field.kind] & TRANSPORT) === 0) return;
  writeNear(writer, header[Field.ports] >>> 16, reference[Field.ports] >>> 16, NEAR_PORT, PORT_ORDER);
  writeNear(writer, header[Field.ports] & 0xffff, reference[Field.ports] & 0xffff, NEAR_PORT, PORT_ORDER);
}

function readFlow(reader: BitReader, header: Header): void {
  for (let field: number = Field.source; field < Number(Field.ports); field++) {
    if (!hasWord(header, field)) header[field] = 0;
    else if (reader.flag()) {
      const sharedBits = 8 * reader.bits(2);
      header[field] = (header[field] & ~(-1 >>> sharedBits)) | reader.bits(32 - sharedBits);
    }
  }
  const ports = header[Field.ports];
  header[Field.ports] =
    header[Field.kind] & TRANSPORT
      ? (readNear(reader, ports >>> 16, PORT_ORDER) << 16) | readNear(reader, ports & 0xffff, PORT_ORDER)
      : 0;
}

/** Writes a 16-bit value as unchanged, as a small signed delta, or in full. */
function writeNear(writer: BitWriter, value: number, before: number, near: number, order: number): void {
  const difference = zigzag(wrap(value - before, 16));
  writer.choice(difference === 0 ? 0 : difference < near ? 1 : 2, 2);
  if (difference >= near) writer.bits(value, 16);
  else if (difference > 0) writer.number(difference - 1, order);
}

function readNear(reader: BitReader, before: number, order: number): number {
  const form = reader.choice(2);
  if (form === 0) return before;
  return form === 2 ? reader.bits(16) : (before + unzigzag(reader.number(order) + 1)) & 0xffff;
}

const prediction: Prediction = { width: 0, order: 0, step: 0, guess: 0, unit: 0 };

/** Sets `prediction` for a counter, or returns false if the header has no such counter. */
function predict(field: Field, order: number, header: Header, reference: Header): boolean {
  const kind = header[Field.kind];
  const isIdentification = field === Field.identification;
  if (
    isIdentification
      ? kind & IPV6
      : !holdsTcp(header) || (field >= Field.timestamp && !(kind & HAS_TIMESTAMPS))
  )
    return false;
  prediction.width = isIdentification ? 16 : 32;
  prediction.order = order;
  prediction.step = reference[field + 1];
  // The two ends' clocks mostly run at one rate, and a stream's segments are mostly of one size.
  prediction.guess =
    field === Field.echo ? header[Field.timestamp] - reference[Field.timestamp] : prediction.step;
  prediction.unit = field === Field.sequence ? reference[Field.length] : prediction.step;
  return true;
}

/** Returns the value that a counter's delta is added to. For the sequence, the end of the reference. */
function start(field: Field, reference: Header): number {
  if (field !== Field.sequence) return reference[field];
  const synOrFin = reference[Field.flags] & (tcp.SYN | tcp.FIN) ? 1 : 0;
  return (reference[field] + reference[Field.length] + synOrFin) | 0;
}

function otherOptionsAt(header: Header): number {
  const timestampBytes = header[Field.kind] & HAS_TIMESTAMPS ? TIMESTAMPS_BYTES : 0;
  return headers.ipHeaderBytes(header) + tcp.HEADER_BYTES + timestampBytes;
}

/** Writes the urgent pointer, and the options other than the timestamps, word by word. */
function writeOptions(writer: BitWriter, header: Header, packet: Packet): void {
  const { bytes, start, transportStart, end } = packet;
  const urgent = read16(bytes, transportStart + tcp.URGENT_POINTER);
  const first = start + otherOptionsAt(header);
  const last = end - header[Field.length];
  if (!writer.flag(urgent !== 0 || first < last)) return;
  if (writer.flag(urgent !== 0)) writer.bits(urgent, 16);
  writer.bits((last - first) >> 2, 4);
  for (let at = first; at < last; at += 4) {
    const word = read32(bytes, at);
    const edge = (word - header[Field.acknowledgement]) >>> 0;
    const common = COMMON_OPTIONS.indexOf(word);
    const form = common >= 0 ? 3 : edge < NEAR_EDGE ? 1 : word >> 8 === SACK_PREFIX ? 2 : 0;
    writer.choice(form, 3);
    if (form === 1) writer.number(edge, EDGE_ORDER);
    else if (form === 3) writer.bits(common, 4);
    else writer.bits(word, form === 2 ? 8 : 32);
  }
}

/** Returns the length of the options. */
function readOptions(reader: BitReader, header: Header, bytes: Uint8Array): number {
  if (!reader.flag()) return 0;
  const tcpAt = headers.ipHeaderBytes(header);
  if (reader.flag()) write16(bytes, tcpAt + tcp.URGENT_POINTER, reader.bits(16));
  const first = otherOptionsAt(header);
  const last = first + 4 * reader.bits(4);
  if (last > tcpAt + headers.MAX_TCP_BYTES) return reader.fail();
  for (let at = first; at < last; at += 4) {
    const form = reader.choice(3);
    if (form === 1) write32(bytes, at, header[Field.acknowledgement] + reader.number(EDGE_ORDER));
    else if (form === 3) write32(bytes, at, COMMON_OPTIONS[reader.bits(4)]);
    else write32(bytes, at, form === 2 ? (SACK_PREFIX << 8) | reader.bits(8) : reader.bits(32));
  }
  return last - first;
}
