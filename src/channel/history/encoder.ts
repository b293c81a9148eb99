/** One direction's sender: it makes frames, and keeps the history that the receiver has acknowledged. */
import { copy, write16, write32 } from '../../bytes.js';
import { TokenBucket } from '../../token-bucket.js';
import { crc32 } from '../../wire/crc32.js';
import * as ipcomp from '../../wire/ipcomp.js';
import type { Packet } from '../../wire/packet.js';
import { MAX_BUNDLE_PACKETS, type ChannelContext } from '../channel.js';
import type { Acknowledgement } from './acknowledgement.js';
import { BitWriter } from './bits.js';
import { writeForm } from './form.js';
import * as format from './format.js';
import type { Terms } from './greeting.js';
import { HeaderLog, similarity } from './header-log.js';
import { BLANK, FIELDS, Field, MAX_HEADER_BYTES, newHeader, parseHeader } from './header.js';
import { Payloads, section } from './payloads.js';
import { writeRecord } from './record.js';
import { takeRtp } from './rtp-record.js';
import { type Contents, type HistorySink, UnackedFrames, newContents } from './unacked.js';

/** Indexing what joins the history costs as much as coding it. So past this pace, only some long payloads join. */
const INTAKE = { longBytes: 1024, bytesPerSecond: 3e6, burstBytes: 256 << 10 };

// Scratch space for the frame that is being written. The thread's encoders share it.
const contents = newContents();
const references = Array.from({ length: MAX_BUNDLE_PACKETS }, newHeader);
/** For each record: 0, or how far back its reference is. */
const names = new Int32Array(MAX_BUNDLE_PACKETS);
/** For each record: the row that it is coded against. */
const referenceOf = Array.from({ length: MAX_BUNDLE_PACKETS }, () => BLANK);
const writer = new BitWriter(new Uint8Array(2 * MAX_BUNDLE_PACKETS * MAX_HEADER_BYTES));

/** What a frame says besides its packets. */
export interface Signals {
  /** Asks for an acknowledgement, even if that takes a packet of its own. */
  poll: boolean;
  acknowledges: boolean;
  writeAcknowledgement(writer: BitWriter): void;
}

export class Encoder implements HistorySink {
  /** The last frame's number. */
  sent = 0;
  /** The bytes of the last frame that later frames could refer to, once it is acknowledged. */
  novelBytes = 0;
  private readonly unacked = new UnackedFrames();
  private readonly headers = new HeaderLog(format.NAMED_HEADERS);
  private readonly payloads: Payloads;
  private readonly intake = new TokenBucket(INTAKE.bytesPerSecond, INTAKE.burstBytes);

  constructor(
    private readonly terms: Terms,
    context: ChannelContext,
  ) {
    this.payloads = new Payloads(terms, context);
  }

  get base(): number {
    return this.unacked.base;
  }

  /**
   * Writes a frame of the first `count` packets, which come to MAX_PAYLOAD_BYTES at most, and returns its length.
   * If it would pass `limit`, it returns -1 and nothing has changed.
   */
  encode(
    packets: readonly Packet[],
    count: number,
    signals: Signals,
    target: Uint8Array,
    at: number,
    limit: number,
    now: number,
  ): number {
    const number = this.sent + 1;
    const distance = number - this.base;
    contents.count = count;
    for (let i = 0; i < count; i++) this.chooseReference(packets[i], i);
    this.payloads.pack(packets, referenceOf, contents, now);

    writer.clear();
    if (distance >= format.DISTANCE) {
      writer.number(distance - format.DISTANCE, format.DISTANCE_ORDER);
      writer.bits(this.base >>> 8, format.extraBaseBits(distance));
    }
    writer.flag(signals.poll);
    if (signals.acknowledges) signals.writeAcknowledgement(writer);
    this.writeRecords(packets, count);
    const payloadsAt = at + format.BITS_AT + writer.length;
    if (payloadsAt + section.length > limit) return -1;

    const isBulk = contents.entryBytes >= INTAKE.longBytes;
    const keep = count > 0 && this.unacked.hasRoom(contents) && (!isBulk || this.intake.has(now));
    if (keep && isBulk) this.intake.spend(now, contents.entryBytes);
    const flags = format.FRAME | (signals.acknowledges ? format.HAS_ACK : 0) | (keep ? format.KEEP : 0);
    target[at] = flags | (distance < format.DISTANCE ? distance : 0);
    target[at + format.BASE_AT] = this.base;
    write16(target, at + ipcomp.CPI, ipcomp.HISTORY_CPI);
    copy(writer.bytes, 0, writer.length, target, at + format.BITS_AT);
    copy(section.bytes, 0, section.length, target, payloadsAt);
    let check = format.beginCheck(this.terms.sender, this.terms.receiver, number);
    check = format.checkFrame(check, target, at, payloadsAt);
    for (let i = 0; i < count; i++) check = crc32(check, packets[i].bytes, packets[i].start, packets[i].end);
    write32(target, at + format.CHECK_AT, check);

    if (keep) this.unacked.add(number, contents);
    this.sent = number;
    this.novelBytes = writer.length + (contents.entryBytes > 0 ? section.length : 0);
    return payloadsAt + section.length - at;
  }

  /** Returns false, and does nothing, unless it acknowledges new frames and only ones that were sent. */
  acknowledge(acknowledgement: Acknowledgement): boolean {
    const newest = acknowledgement.newest(this.base);
    if (newest === this.base || newest > this.sent) return false;
    this.unacked.settle(acknowledgement, newest, this);
    return true;
  }

  keep(_: number, { rows, rowsAt, count, entries, entriesAt, entryBytes }: Contents): void {
    for (let i = 0; i < count; i++) this.headers.add(rows, rowsAt + i * FIELDS);
    this.payloads.pool.add(entries, entriesAt, entriesAt + entryBytes);
  }

  /** Finds the packet's reference: among the frame's earlier packets, and then in the history. */
  private chooseReference(packet: Packet, i: number): void {
    const header = contents.headers[i];
    parseHeader(packet, header);
    // With no codec, nothing of a payload bears on a frame's size, so none is taken for RTP.
    if (this.terms.association === undefined) header[Field.rtpKind] = 0;
    let best = similarity(header, BLANK, 0) >> 2;
    names[i] = 0;
    for (let back = 1; back <= i; back++) {
      const score = similarity(header, contents.rows, (i - back) * FIELDS);
      if (score <= best) continue;
      best = score;
      names[i] = back;
    }
    const back = this.headers.find(header, best);
    if (back >= 0) {
      names[i] = i + 1 + back;
      this.headers.load(this.headers.total - 1 - back, references[i]);
    }
    referenceOf[i] = names[i] === 0 ? BLANK : names[i] <= i ? contents.headers[i - names[i]] : references[i];
    takeRtp(header, referenceOf[i]);
  }

  private writeRecords(packets: readonly Packet[], count: number): void {
    writer.flag(count > 0);
    for (let i = 0; i < count; i++) {
      const header = contents.headers[i];
      const length = header[Field.length];
      const more = writer.flag(i < count - 1);
      writer.number(names[i], format.REFERENCE_ORDER);
      writeRecord(writer, header, referenceOf[i], packets[i]);
      // The last payload takes what is left.
      if (more && writer.flag(length !== referenceOf[i][Field.length]))
        writer.number(length, format.LENGTH_ORDER);
      if (!more || length > 0) writeForm(writer, header, referenceOf[i]);
    }
  }
}
