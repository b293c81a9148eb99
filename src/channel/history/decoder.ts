/** Decodes one direction's frames. The caller decides what joins the history. */
import { allocate, copy, read32 } from '../../bytes.js';
import { PAYLOAD_AT, last, space } from '../../codec/words/deflate-reader.js';
import { WORD_CODECS } from '../../codec/words/index.js';
import { MAX_PAYLOAD_BYTES } from '../../codec/words/window.js';
import { crc32 } from '../../wire/crc32.js';
import { Packet } from '../../wire/packet.js';
import { MAX_BUNDLE_PACKETS } from '../channel.js';
import { prefaceOf } from '../word-compressor.js';
import { Acknowledgement } from './acknowledgement.js';
import { BitReader } from './bits.js';
import { Conversation } from './entry.js';
import { CODED, PLAIN, codingOf, omittedBytesOf, readForm, restoreOmitted } from './form.js';
import * as format from './format.js';
import type { Terms } from './greeting.js';
import { BLANK, Field, type Header, MAX_HEADER_BYTES, finishPacket, newHeader } from './header.js';
import { ConversationPast } from './past.js';
import { readRecord } from './record.js';
import { newContents } from './unacked.js';
import { Versions } from './versions.js';

/** The last frame that was read. The thread's decoders share it. */
export const frame = {
  number: 0,
  base: 0,
  /** Its base could have been misread, had it come after this many later frames. */
  unambiguousFrames: 0,
  keep: false,
  poll: false,
  acknowledges: false,
  acknowledgement: new Acknowledgement(),
  contents: newContents(),
  /** The frame's inner packets, end to end. */
  restored: allocate(MAX_PAYLOAD_BYTES),
  ends: new Int32Array(MAX_BUNDLE_PACKETS),
};

const { contents, restored } = frame;
const reader = new BitReader();
const stored = newHeader();
const packet = new Packet();
const conversation = new Conversation();
const past = new ConversationPast();
/** Each record's headers. */
const records = Array.from({ length: MAX_BUNDLE_PACKETS }, () => ({
  bytes: allocate(MAX_HEADER_BYTES),
  length: 0,
}));
/** In place of a payload's length: all that is left of the frame. */
const REST = -1;

export class Decoder {
  readonly history = new Versions();
  /** Where in the frame the next payload starts. */
  private at = 0;

  constructor(private readonly terms: Terms) {}

  /** Fills `frame`, and returns whether these bits of its check pass. The base is the latest match up to `newest`. */
  read(bytes: Uint8Array, start: number, end: number, newest: number, checkMask = -1): boolean {
    reader.begin(bytes, start + format.BITS_AT, end);
    let distance = bytes[start] & format.DISTANCE;
    if (distance === 0) distance = format.DISTANCE + reader.number(format.DISTANCE_ORDER);
    const extraBits = format.extraBaseBits(distance);
    const low = (reader.bits(extraBits) << 8) | bytes[start + format.BASE_AT];
    frame.base = newest - ((newest - low) & ((256 << extraBits) - 1));
    frame.number = frame.base + distance;
    frame.unambiguousFrames = (256 << extraBits) - distance;
    frame.keep = (bytes[start] & format.KEEP) !== 0;
    frame.acknowledges = (bytes[start] & format.HAS_ACK) !== 0;
    frame.poll = reader.flag();
    if (frame.acknowledges) frame.acknowledgement.read(reader);
    if (frame.base < 0 || !this.history.select(frame.base)) return false;

    this.readRecords();
    const payloadsAt = (this.at = reader.nextByte);
    if (reader.failed || (frame.keep && contents.count === 0)) return false;
    const restoredBytes = this.rebuild(bytes, end);
    if (restoredBytes < 0) return false;

    const begun = format.beginCheck(this.terms.sender, this.terms.receiver, frame.number);
    const check = crc32(format.checkFrame(begun, bytes, start, payloadsAt), restored, 0, restoredBytes);
    return ((check ^ read32(bytes, start + format.CHECK_AT)) & checkMask) === 0;
  }

  private readRecords(): void {
    const { headers, headerTotal } = this.history;
    contents.count = 0;
    for (let more = reader.flag(); more && !reader.failed;) {
      const i = contents.count++;
      const header = contents.headers[i];
      more = reader.flag();
      if (more && contents.count === MAX_BUNDLE_PACKETS) reader.fail();
      const name = reader.number(format.REFERENCE_ORDER);
      const reference = name === 0 ? BLANK : name <= i ? contents.headers[i - name] : stored;
      if (name > i && !headers.load(headerTotal - (name - i), stored)) reader.fail();
      records[i].length = readRecord(reader, header, reference, records[i].bytes);
      const length = !more
        ? REST
        : reader.flag()
          ? reader.number(format.LENGTH_ORDER)
          : reference[Field.length];
      header[Field.length] = length;
      header[Field.form] = length === 0 ? reference[Field.form] : readForm(reader, header, reference);
    }
  }

  /** Joins headers and payloads. Returns the bytes of all the packets, or -1. */
  private rebuild(bytes: Uint8Array, end: number): number {
    let start = (contents.entryBytes = 0);
    for (let i = 0; i < contents.count; i++) {
      const header = contents.headers[i];
      const payloadAt = start + records[i].length;
      const length = payloadAt > MAX_PAYLOAD_BYTES ? -1 : this.restorePayload(header, bytes, end, payloadAt);
      if (length < 0) return -1;
      copy(records[i].bytes, 0, records[i].length, restored, start);
      header[Field.length] = length;
      if (!finishPacket(header, restored, start, payloadAt + length, packet)) return -1;
      start = frame.ends[i] = payloadAt + length;
    }
    return this.at === end ? start : -1;
  }

  /** Restores the next payload to `restored[to..)`. Returns its length, or -1. */
  private restorePayload(header: Header, bytes: Uint8Array, end: number, to: number): number {
    const [form, given] = [header[Field.form], header[Field.length]];
    if (given === 0 || (given === REST && this.at === end)) return 0;
    const [coding, omitted] = [codingOf(form), omittedBytesOf(form)];
    const wanted = given === REST ? REST : given - omitted;
    if (given !== REST && wanted <= 0) return -1;
    const isKept = coding !== PLAIN && this.terms.full && conversation.identify(header);

    const source = coding >= CODED ? space : bytes;
    const from = coding >= CODED ? PAYLOAD_AT : this.at;
    const length =
      coding >= CODED
        ? this.decompress(bytes, end, coding - CODED, wanted, isKept)
        : wanted === REST
          ? end - from
          : wanted;
    this.at += coding >= CODED ? last.codedBytes : length;
    if (length <= 0 || this.at > end || to + omitted + length > MAX_PAYLOAD_BYTES) return -1;
    restoreOmitted(form, omitted + length, restored, to);
    copy(source, from, from + length, restored, to + omitted);
    if (isKept)
      contents.entryBytes = conversation.writeEntry(
        source,
        from,
        from + length,
        0,
        contents.entries,
        contents.entryBytes,
      );
    return omitted + length;
  }

  private decompress(bytes: Uint8Array, end: number, table: number, length: number, isKept: boolean): number {
    const { association } = this.terms;
    const codec = association && WORD_CODECS[association.codec];
    if (codec === undefined || table >= codec.tables) return -1;
    const { pool, byteTotal } = this.history;
    past.begin(
      prefaceOf(association?.dictionary),
      isKept ? conversation : undefined,
      pool,
      byteTotal,
      contents,
    );
    return codec.restoreBare(bytes, this.at, end, table, length, past);
  }
}
