/** The sender's choice for each payload of a frame: as it is, or coded against its conversation. */
import { allocate, copy } from '../../bytes.js';
import type { Level } from '../../codec/coder.js';
import { type Context, MAY_CONTINUE, splitsCredential, stateAfter } from '../../codec/words/edges.js';
import { WORD_CODECS, codeLiterals, lastTable } from '../../codec/words/index.js';
import type { Sources } from '../../codec/words/parser.js';
import { MAX_PAYLOAD_BYTES, Window } from '../../codec/words/window.js';
import { isError } from '../../wire/icmp.js';
import type { Packet } from '../../wire/packet.js';
import type { ChannelContext } from '../channel.js';
import { LONG_BYTES, looksLikeText } from '../skip.js';
import { applicationStart } from '../stream-states.js';
import { prefaceWindowOf } from '../word-compressor.js';
import { Conversation } from './entry.js';
import { CHANGE_BITS, CODED, PLAIN, STORED, codingOf, omittedBytesOf, plainForm } from './form.js';
import { POOL_BYTES } from './format.js';
import type { Terms } from './greeting.js';
import { Field, type Header } from './header.js';
import { Pool } from './pool.js';
import type { Contents } from './unacked.js';

/** A shorter payload is too short to save a byte. */
const MIN_CODED_BYTES = 3;
/** Level `default` searches thoroughly up to this pace, and above it as `fast` does, so as to keep up with a quick link. */
const THOROUGH = { bytesPerMs: 3000, burstBytes: 64 << 10 };

// Scratch space, which the thread's senders share.
/** The payloads of the frame that is being written, in order. */
export const section = { bytes: allocate(MAX_PAYLOAD_BYTES), length: 0 };
const conversation = new Conversation();
/** For a payload that has no conversation. */
const alone = new Window();
const sources: Sources = { window: alone, dictionary: undefined, gapBytes: 0 };

export class Payloads {
  readonly pool = new Pool(POOL_BYTES);
  /** When the bytes so far would be done, at the THOROUGH pace. */
  private paidAt = -Infinity;

  constructor(
    private readonly terms: Terms,
    private readonly context: ChannelContext,
  ) {}

  /** Fills `section`, the contents' entries, and each row's form. */
  pack(
    packets: readonly Packet[],
    references: readonly Header[],
    contents: Contents & { headers: readonly Header[] },
    now: number,
  ): void {
    this.context.compressor.windows.frame++;
    contents.entryBytes = section.length = 0;
    for (let i = 0; i < contents.count; i++) {
      const [header, usual] = [contents.headers[i], references[i][Field.form]];
      const { bytes, end } = packets[i];
      let start = end - header[Field.length];
      const form = this.terms.association ? plainForm(header, bytes, start, end) : PLAIN;
      start += omittedBytesOf(form);
      const coding = this.code(packets[i], header, start, codingOf(usual), contents, now);
      header[Field.form] = start === end ? usual : form | coding;
      if (coding >= CODED) continue;
      copy(bytes, start, end, section.bytes, section.length);
      section.length += end - start;
    }
  }

  /** Returns the coding of the payload from `start`. If that is CODED or more, it has been added to the section. */
  private code(
    packet: Packet,
    header: Header,
    start: number,
    usual: number,
    contents: Contents,
    now: number,
  ): number {
    const { compressor, codecs } = this.context;
    const { association, full } = this.terms;
    if (association === undefined) return PLAIN;
    const { bytes, end } = packet;
    const length = end - start;
    const level = this.levelFor(packet, length, now);
    const hasLiterals =
      contents.count === 1 &&
      association.codec === 'deflate' &&
      !isError(packet) &&
      compressor.shortcutFor(codecs.policy, packet) === 'literals';
    if (level === undefined && !hasLiterals) {
      compressor.words.streams.pass(packet);
      return PLAIN;
    }
    const followed = compressor.words.streams.follow(packet);

    // A payload starts before the data if the row could not hold all the headers, and after it with TLS and RTP.
    const headerBytes = applicationStart(packet) - start;
    const around =
      headerBytes < 0
        ? (followed & MAY_CONTINUE) | stateAfter(followed & ~MAY_CONTINUE, bytes, start + headerBytes, start)
        : followed;
    const isKept = full && conversation.identify(header);
    if (level === undefined)
      return headerBytes > 0 ? PLAIN : this.codeLiterals(packet, start, around, isKept, contents);
    sources.dictionary = prefaceWindowOf(association.dictionary);
    const open = isKept ? compressor.windows.open(this.pool, conversation, contents, now) : undefined;
    if (open === undefined) alone.revert();
    sources.window = open?.window ?? alone;
    sources.gapBytes = open?.totalBytes ?? 0;
    sources.window.lay(bytes, start, end, around, Math.max(headerBytes, 0));
    const written = WORD_CODECS[association.codec].compressBare(
      sources,
      level,
      section.bytes,
      section.length,
      section.length + length - 1,
      usual - CODED,
      CHANGE_BITS,
    );
    if (codecs.policy.adaptive) compressor.skips.report(packet, written < 0 ? 0 : length - written);

    // A short payload joins the history even if it did not compress, since later ones like it then will.
    const coding = written >= 0 ? CODED + lastTable.index : open && length < LONG_BYTES ? STORED : PLAIN;
    if (open && coding === PLAIN) open.discardLast();
    if (open && coding !== PLAIN) {
      open.totalBytes += length;
      contents.entryBytes = conversation.writeEntry(
        bytes,
        start,
        end,
        around,
        contents.entries,
        contents.entryBytes,
      );
    }
    section.length += Math.max(written, 0);
    return coding;
  }

  /** Codes a frame's only payload without a window. It joins the history, and is indexed if a later one is searched. */
  private codeLiterals(
    { bytes, end }: Packet,
    start: number,
    around: Context,
    isKept: boolean,
    contents: Contents,
  ): number {
    const after =
      this.context.compressor.words.streams.lastState ??
      stateAfter(around & ~MAY_CONTINUE, bytes, start, end);
    const written = codeLiterals(
      bytes,
      start,
      end,
      splitsCredential(around, after),
      section.bytes,
      0,
      end - start - 1,
    );
    if (written < 0) return PLAIN;
    section.length = written;
    if (isKept) contents.entryBytes = conversation.writeEntry(bytes, start, end, around, contents.entries, 0);
    return CODED + lastTable.index;
  }

  /** Undefined for a payload that is not to be tried. */
  private levelFor(packet: Packet, length: number, now: number): Level | undefined {
    const { compressor, codecs } = this.context;
    const { adaptive, threshold } = codecs.policy;
    const level = compressor.levelOf(codecs.policy);
    // An ICMP error quotes a packet of another conversation.
    if (length < MIN_CODED_BYTES || isError(packet) || (!this.terms.full && packet.length < threshold))
      return undefined;
    if (level === undefined || (adaptive && !compressor.skips.shouldTry(packet, looksLikeText)))
      return undefined;
    if (level !== 'default') return level;
    const burstMs = THOROUGH.burstBytes / THOROUGH.bytesPerMs;
    this.paidAt = Math.min(Math.max(this.paidAt, now) + length / THOROUGH.bytesPerMs, now + 2 * burstMs);
    return this.paidAt - now > burstMs ? 'fast' : level;
  }
}
