/**
 * Carries the state of codec/words/edges.ts from each TCP segment to the next, so that a word or a credential that is
 * split between two is known for one. A segment whose predecessor was not seen here starts in the state UNKNOWN.
 *
 * Flows share a table of fixed size, and a newcomer takes over the slot that it hashes to.
 */
import { equal, read32 } from '../bytes.js';
import {
  BETWEEN,
  LINE_FEED,
  MAY_CONTINUE,
  type Context,
  UNKNOWN,
  WORD,
  stateAfter,
} from '../codec/words/edges.js';
import type { Packet } from '../wire/packet.js';
import { TCP, UDP } from '../wire/protocol.js';
import * as tcp from '../wire/tcp.js';
import * as udp from '../wire/udp.js';
import { LONG_BYTES, looksLikeText } from './skip.js';

const SLOT_BITS = 14;
/** A slot: the flow's hash; its last segment's first sequence number and the next; the states at those; a count. */
const [TAG, FIRST, NEXT, STATE_BEFORE, STATE_AFTER, UNKNOWN_BYTES, SLOT_WORDS] = [0, 1, 2, 3, 4, 5, 6];
/** Servers refuse a longer header. So after this much text with no end of a line, the stream is not within one. */
const MAX_VALUE_BYTES = 16 << 10;
/** A segment from further back than this is a new connection's. */
const MAX_IN_FLIGHT_BYTES = 1 << 26;

/** Where the packet's data starts, after any TCP or UDP header. */
export function applicationStart(packet: Packet): number {
  const { protocol, transportStart, end, isLaterFragment } = packet;
  if (protocol === UDP && !isLaterFragment) return Math.min(transportStart + udp.HEADER_BYTES, end);
  if (protocol === TCP && packet.isFragment && !isLaterFragment && transportStart + tcp.HEADER_BYTES <= end)
    return Math.min(transportStart + 4 * (packet.bytes[transportStart + tcp.DATA_OFFSET] >> 4), end);
  return Math.max(tcp.dataStart(packet), transportStart);
}

const FIRST_WORDS = ['GET /', 'POST /', 'PUT /', 'HEAD /', 'HTTP/1.'].map((text) => Buffer.from(text));

const [QUOTE, SEMICOLON, BRACE] = [0x22, 0x3b, 0x7b];

/** A chosen part of a credential can start like a message too, but a semicolon or a quote then parts it from the rest. */
function startsMessage(bytes: Uint8Array, start: number, end: number): boolean {
  for (const word of FIRST_WORDS) {
    if (end - start < word.length || !equal(word, 0, bytes, start, word.length)) continue;
    for (let at = start; at < end && bytes[at] !== SEMICOLON && bytes[at] !== QUOTE; at++)
      if (bytes[at] === LINE_FEED) return true;
  }
  return false;
}

export class StreamStates {
  /** The state at the end of the packet that was followed last, if that had to be found. */
  lastState: number | undefined = undefined;
  private readonly slots = new Int32Array(SLOT_WORDS << SLOT_BITS);

  /** For a packet that is not compressed. Following a long one costs more than the next would lose, unless it is text. */
  pass(packet: Packet): void {
    if (packet.length < LONG_BYTES || looksLikeText(packet)) this.follow(packet);
  }

  /** Returns the context of the packet's data, and notes what follows it. To be called in the order of sending. */
  follow(packet: Packet): Context {
    this.lastState = undefined;
    // Even the first fragment of a TCP segment may start within a credential.
    if (packet.isFragment)
      return MAY_CONTINUE | (packet.isLaterFragment || packet.protocol === TCP ? UNKNOWN : BETWEEN);
    const start = tcp.dataStart(packet);
    if (start < 0) return BETWEEN;

    const { slots } = this;
    const { bytes, end } = packet;
    const opens = tcp.hasAnyFlag(packet, tcp.SYN);
    if (start === end && !opens) return BETWEEN;
    const hash = packet.flowHash();
    const at = (hash >>> (32 - SLOT_BITS)) * SLOT_WORDS;
    const first = (read32(bytes, packet.transportStart + tcp.SEQUENCE) + Number(opens)) | 0;
    const isKnown = slots[at + TAG] === hash && !opens;
    if (isKnown && slots[at + FIRST] === first && slots[at + NEXT] !== first)
      return MAY_CONTINUE | this.scan(at, packet, start);
    const ahead = isKnown ? (first - slots[at + NEXT]) | 0 : 1;
    // An earlier segment that is sent again may start anywhere, and the stream goes on from where it was.
    if (ahead < 0 && ahead > -MAX_IN_FLIGHT_BYTES) return MAY_CONTINUE | UNKNOWN;

    const isNext = ahead === 0;
    // A stream of JSON has no line's end to show where it is, so one that we join is taken at its word.
    const isJson = !isKnown && bytes[start] === BRACE && bytes[start + 1] === QUOTE;
    let before = isNext
      ? slots[at + STATE_AFTER]
      : opens || isJson || startsMessage(bytes, start, end)
        ? BETWEEN
        : UNKNOWN;
    const unknownBytes = before === UNKNOWN && isNext ? slots[at + UNKNOWN_BYTES] : 0;
    if (unknownBytes > MAX_VALUE_BYTES) before = WORD;

    slots[at + TAG] = hash;
    slots[at + FIRST] = first;
    slots[at + STATE_BEFORE] = before;
    slots[at + UNKNOWN_BYTES] = unknownBytes + end - start;
    return MAY_CONTINUE | this.scan(at, packet, start);
  }

  /** Notes where the stream is after a segment that starts at the slot's FIRST. Returns the state before it. */
  private scan(at: number, { bytes, end }: Packet, start: number): number {
    const { slots } = this;
    const before = slots[at + STATE_BEFORE];
    // What comes before the last line has no bearing on the state.
    let line = end;
    while (line > start && bytes[line - 1] !== LINE_FEED) line--;
    slots[at + NEXT] = slots[at + FIRST] + end - start;
    slots[at + STATE_AFTER] = this.lastState = stateAfter(line > start ? BETWEEN : before, bytes, line, end);
    return before;
  }
}
