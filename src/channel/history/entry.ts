/**
 * A payload as a history keeps it, with the key of its *conversation*: the two addresses, the protocol and the
 * server's port. So a browser's connections to one server share a conversation, and two hosts never do.
 *
 *     0 | length (2) | context (1) | words of the key (1) |   4 | offset |   8 | link |   12 | previous |   16 | key | payload
 *
 * The context is the sender's alone. A pool fills in the three words that follow it.
 */
import { type Arena, copy } from '../../bytes.js';
import * as ipv4 from '../../wire/ipv4.js';
import { DESTINATION_OPTIONS, FRAGMENT, HOP_BY_HOP, ROUTING, hasPorts } from '../../wire/protocol.js';
import { Field, type Header, IPV6, TRANSPORT } from './header.js';

const [LENGTH, CONTEXT, KEY_WORDS, KEY] = [0, 2, 3, 16];
export const [OFFSET, LINK, PREVIOUS] = [4, 8, 12];
const MAX_KEY_WORDS = 10;
/** The most that an entry adds to its payload. */
export const MAX_ENTRY_OVERHEAD = KEY + 4 * MAX_KEY_WORDS;

/** Ports below the first are servers', and from the second on clients'. Between the two, a port may be either. */
const [FIRST_UNRESERVED, FIRST_EPHEMERAL] = [1024, 32768];
const EXTENSION_HEADERS = [HOP_BY_HOP, ROUTING, FRAGMENT, DESTINATION_OPTIONS];

/** The two ports, with the client's as 0 if it is plain which that is. */
function serverPorts(ports: number): number {
  const [source, destination] = [ports >>> 16, ports & 0xffff];
  const [low, high] = [Math.min(source, destination), Math.max(source, destination)];
  const isPlain =
    low > 0 &&
    (low < FIRST_UNRESERVED ? high >= FIRST_UNRESERVED : low < FIRST_EPHEMERAL && high >= FIRST_EPHEMERAL);
  return isPlain ? ports & (source === low ? ~0xffff : 0xffff) : ports;
}

export class Conversation {
  readonly key = new Int32Array(MAX_KEY_WORDS);
  words = 0;

  /** Takes the row's conversation. Returns false if it has none, since its row does not show its ports. */
  identify(header: Header): boolean {
    const kind = header[Field.kind];
    const protocol = kind & 0xff;
    const isHidden =
      kind & IPV6
        ? EXTENSION_HEADERS.includes(protocol)
        : header[Field.label] & (ipv4.MORE_FRAGMENTS | ipv4.FRAGMENT_OFFSET);
    if (!(kind & TRANSPORT) && (isHidden || hasPorts(protocol))) return false;
    this.key[0] = protocol;
    this.key[1] = serverPorts(header[Field.ports]);
    this.words = 2;
    for (let word = 0; word < (kind & IPV6 ? 4 : 1); word++) {
      this.key[this.words++] = header[Field.source + word];
      this.key[this.words++] = header[Field.destination + word];
    }
    return true;
  }

  /** Takes the conversation of the entry at `at`. */
  load(entries: Arena, at: number): void {
    this.words = entries[at + KEY_WORDS];
    for (let i = 0; i < this.words; i++) this.key[i] = entries.view.getInt32(at + KEY + 4 * i);
  }

  equals({ key, words }: Conversation): boolean {
    for (let i = 0; i < words; i++) if (key[i] !== this.key[i]) return false;
    return words === this.words;
  }

  /** Whether the entry at `at` is this conversation's. */
  owns(entries: Arena, at: number): boolean {
    if (entries[at + KEY_WORDS] !== this.words) return false;
    for (let i = 0; i < this.words; i++)
      if (entries.view.getInt32(at + KEY + 4 * i) !== this.key[i]) return false;
    return true;
  }

  get hash(): number {
    let hash = 0;
    for (let i = 0; i < this.words; i++) hash = Math.imul(hash ^ (hash >>> 15) ^ this.key[i], 0x9e3779b1);
    return hash;
  }

  /** Writes an entry of this conversation at `at`, and returns its end. */
  writeEntry(
    source: Uint8Array,
    start: number,
    end: number,
    context: number,
    entries: Arena,
    at: number,
  ): number {
    entries.view.setUint16(at + LENGTH, end - start);
    entries[at + CONTEXT] = context;
    entries[at + KEY_WORDS] = this.words;
    for (let i = 0; i < this.words; i++) entries.view.setInt32(at + KEY + 4 * i, this.key[i]);
    copy(source, start, end, entries, payloadStart(entries, at));
    return payloadEnd(entries, at);
  }
}

export const lengthOf = (entries: Arena, at: number): number => entries.view.getUint16(at + LENGTH);
export const contextOf = (entries: Arena, at: number): number => entries[at + CONTEXT];
export const payloadStart = (entries: Arena, at: number): number => at + KEY + 4 * entries[at + KEY_WORDS];
/** Which is also where the next entry starts. */
export const payloadEnd = (entries: Arena, at: number): number =>
  payloadStart(entries, at) + lengthOf(entries, at);
