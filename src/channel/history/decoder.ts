/** Decodes one direction's frames. The caller decides what joins the history. */
import { allocate, copy, read32 } from '../../bytes.js';
import type { Coder } from '../../codec/coder.js';
import { MAX_SLIDING_BYTES } from '../../codec/sliding/byte-log.js';
import { SLIDING_CODECS } from '../../codec/sliding/index.js';
import { crc32 } from '../../wire/crc32.js';
import { Packet } from '../../wire/packet.js';
import { MAX_BUNDLE_PACKETS } from '../channel.js';
import { Acknowledgement } from './acknowledgement.js';
import { BitReader } from './bits.js';
import * as format from './format.js';
import type { Terms } from './greeting.js';
import { BLANK, Field, MAX_HEADER_BYTES, finishPacket, newHeader } from './header.js';
import { readRecord } from './record.js';
import { newContents } from './unacked.js';
import { Versions } from './versions.js';

/** The last frame that was read. The thread's decoders share it. */
export const frame = {
  number: 0,
  base: 0,
  keep: false,
  poll: false,
  acknowledges: false,
  acknowledgement: new Acknowledgement(),
  contents: newContents(),
  /** The frame's inner packets, end to end. */
  restored: allocate(MAX_SLIDING_BYTES),
  ends: new Int32Array(MAX_BUNDLE_PACKETS),
};

const { contents, restored } = frame;
const reader = new BitReader();
const stored = newHeader();
const packet = new Packet();
const padded = allocate(MAX_SLIDING_BYTES + format.TRIMMED_BYTES);
/** Scratch state for each record. A length of -1 means the rest of the data. */
const records = Array.from({ length: MAX_BUNDLE_PACKETS }, () => ({
  bytes: allocate(MAX_HEADER_BYTES),
  headerBytes: 0,
  coded: false,
  length: 0,
  ownBytes: 0,
}));

export class Decoder {
  readonly history: Versions;

  /** `coder` is that of the terms' association. */
  constructor(
    private readonly terms: Terms,
    private readonly coder: Coder | undefined,
  ) {
    this.history = new Versions(terms);
  }

  /** Fills `frame`, and returns whether its check passes. The base is the latest match up to `newest`. */
  read(bytes: Uint8Array, start: number, end: number, newest: number): boolean {
    reader.begin(bytes, start + format.BITS_AT, end);
    let distance = bytes[start] & format.DISTANCE;
    if (distance === 0) distance = format.DISTANCE + reader.number(format.DISTANCE_ORDER);
    const extraBits = format.extraBaseBits(distance);
    const low = (reader.bits(extraBits) << 8) | bytes[start + format.BASE_AT];
    frame.base = newest - ((newest - low) & ((256 << extraBits) - 1));
    frame.number = frame.base + distance;
    frame.keep = (bytes[start] & format.KEEP) !== 0;
    frame.acknowledges = (bytes[start] & format.HAS_ACK) !== 0;
    frame.poll = reader.flag();
    if (frame.acknowledges) frame.acknowledgement.read(reader);
    if (frame.base < 0 || !this.history.select(frame.base)) return false;

    const shares = this.readRecords();
    const packed = shares && reader.flag();
    const payloadsAt = reader.nextByte;
    contents.payloadBytes = 0;
    if (reader.failed || (frame.keep && contents.count === 0)) return false;
    if (shares && !this.readBlock(bytes, payloadsAt, end, packed)) return false;
    const restoredBytes = this.rebuild(bytes, payloadsAt, end);
    if (restoredBytes < 0) return false;

    const begun = format.beginCheck(this.terms.sender, this.terms.receiver, frame.number);
    const check = crc32(format.checkFrame(begun, bytes, start, payloadsAt), restored, 0, restoredBytes);
    return check === read32(bytes, start + format.CHECK_AT);
  }

  /** Returns whether there is a shared block. */
  private readRecords(): boolean {
    const { full } = this.terms;
    const { headers, headerTotal } = this.history;
    let shares = false;
    contents.count = 0;
    for (let more = reader.flag(); more && !reader.failed;) {
      const i = contents.count++;
      const record = records[i];
      more = reader.flag();
      if (more && contents.count === MAX_BUNDLE_PACKETS) reader.fail();
      const name = reader.number(format.REFERENCE_ORDER);
      const reference = name === 0 ? BLANK : name <= i ? contents.headers[i - name] : stored;
      if (name > i && !headers.load(headerTotal - (name - i), stored)) reader.fail();
      record.headerBytes = readRecord(reader, contents.headers[i], reference, record.bytes);

      record.coded = reader.flag();
      record.length = -1;
      if (more || (shares && !record.coded))
        record.length = reader.flag() ? reader.number(format.LENGTH_ORDER) : reference[Field.length];
      contents.headers[i][Field.length] = record.length;
      record.ownBytes = record.length;
      if (record.coded) record.ownBytes = full ? 0 : more ? reader.number(format.LENGTH_ORDER) : -1;
      shares ||= record.coded && full;
    }
    return shares;
  }

  /** Restores the shared block, which follows the payloads that go by themselves. */
  private readBlock(bytes: Uint8Array, at: number, end: number, packed: boolean): boolean {
    const { association } = this.terms;
    for (let i = 0; i < contents.count; i++) at += records[i].ownBytes;
    const size = end - at;
    if (association === undefined || size <= 0 || size > MAX_SLIDING_BYTES) return false;
    copy(bytes, at, end, packed ? padded : contents.payload, 0);
    contents.payloadBytes = size;
    if (!packed) return true;

    const codec = SLIDING_CODECS[association.codec];
    const { payloads, byteTotal } = this.history;
    const to = payloads.indexOf(byteTotal);
    const from = to - Math.min(codec.reachBytes, byteTotal);
    if (from < 0) return false;
    const paddedBytes = size + format.TRIMMED_BYTES;
    padded.fill(0, size, paddedBytes);
    const { payload } = contents;
    contents.payloadBytes = codec.restore(
      padded,
      0,
      paddedBytes,
      payload,
      0,
      MAX_SLIDING_BYTES,
      payloads.bytes,
      from,
      to,
    );
    return contents.payloadBytes > 0;
  }

  /** Joins headers and payloads. Returns the bytes of all the packets, or -1. */
  private rebuild(bytes: Uint8Array, at: number, end: number): number {
    let sharedAt = 0;
    let start = 0;
    for (let i = 0; i < contents.count; i++) {
      const { bytes: headers, headerBytes, coded, length, ownBytes } = records[i];
      const payloadAt = start + headerBytes;
      const ownEnd = ownBytes < 0 ? end : at + ownBytes;
      let found = ownEnd - at;
      if (ownEnd > end || payloadAt > MAX_SLIDING_BYTES) return -1;
      if (coded && !this.terms.full) {
        found = this.coder?.decompress(bytes, at, ownEnd, restored, payloadAt, MAX_SLIDING_BYTES) ?? -1;
      } else {
        if (coded) found = length < 0 ? contents.payloadBytes - sharedAt : length;
        if (payloadAt + found > MAX_SLIDING_BYTES || (coded && sharedAt + found > contents.payloadBytes))
          return -1;
        if (coded) copy(contents.payload, sharedAt, (sharedAt += found), restored, payloadAt);
        else copy(bytes, at, ownEnd, restored, payloadAt);
      }
      if (found < 0 || (length >= 0 && found !== length)) return -1;
      copy(headers, 0, headerBytes, restored, start);
      contents.headers[i][Field.length] = found;
      if (!finishPacket(contents.headers[i], restored, start, payloadAt + found, packet)) return -1;
      start = frame.ends[i] = payloadAt + found;
      at = ownEnd;
    }
    return sharedAt === contents.payloadBytes ? start : -1;
  }
}
