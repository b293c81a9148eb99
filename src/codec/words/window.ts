/**
 * Payloads end to end, with the edges of their units, and an index of those. The last payloads can be taken back.
 *
 * The key of a position is the whole units from there that make at least KEY_BYTES. So two words that only begin alike
 * have different keys, and a search takes the same course whether or not a guess is partly right.
 */
import { allocate, copy } from '../../bytes.js';
import * as codes from '../deflate-codes.js';
import * as units from './edges.js';

// Local constants, which the compiler folds; it reloads an import at every use.
const { WINDOW_BYTES } = codes;
const { ALL_ENDS, BARRIER, ENDS, STARTS } = units;

/** The most that is coded at once: any packet up to a jumbo frame. */
export const MAX_PAYLOAD_BYTES = 9216;
export const KEY_BYTES = 4;
export const HASH_BITS = 14;
/** Positions take 16 bits, and 0 stands for none. */
const [FIRST, CAPACITY] = [1, 0xffff];
const OVERREAD_BYTES = 12;
/** Keeps a sender from choosing keys that share a chain. It has no bearing on what is written. */
const SALT = (Math.random() * 2 ** 32) | 1;

export class Window {
  readonly bytes = allocate(CAPACITY + OVERREAD_BYTES);
  readonly edges = allocate(CAPACITY + OVERREAD_BYTES);
  /** The last position with each hash, and for each position how far back the one before it is. */
  readonly heads = new Uint16Array(1 << HASH_BITS);
  readonly links = new Uint16Array(CAPACITY);
  /** Where the last payload starts and ends, and where the one before it starts. */
  start = FIRST;
  end = FIRST;
  previous = FIRST;
  /** Whether the last payload has only a part of a credential. */
  splitsCredential = false;
  /** No match starts before this. */
  floor = FIRST;
  /** How many bytes have been moved out at the front. */
  dropped = 0;
  private kept = { start: FIRST, end: FIRST };
  /** The hashes of what is not kept yet, in order. */
  private readonly added: Uint16Array;
  private addedCount = 0;
  /** How many of those are of payloads before the last. */
  private earlierCount = 0;

  /** The payloads that are not kept may come to `maxBytes`. */
  constructor(maxBytes = MAX_PAYLOAD_BYTES) {
    this.added = new Uint16Array(maxBytes);
  }

  clear(): void {
    this.heads.fill(0);
    this.start = this.end = this.floor = this.kept.start = this.kept.end = FIRST;
    this.dropped = this.addedCount = 0;
  }

  /** Adds a payload, for the time being. */
  append(source: Uint8Array, start: number, end: number, context: units.Context): void {
    this.lay(source, start, end, context);
    this.index(this.start, this.end);
  }

  /** Adds a payload for the parser, which indexes it as it goes. The context is that of what follows the first `headerBytes`. */
  lay(source: Uint8Array, start: number, end: number, context: units.Context, headerBytes = 0): void {
    this.earlierCount = this.addedCount;
    this.previous = this.start;
    this.start = this.end;
    this.end += end - start;
    copy(source, start, end, this.bytes, this.start);
    if (headerBytes > 0)
      units.markEdges(this.bytes, this.edges, this.start, this.start + headerBytes, units.BETWEEN);
    this.splitsCredential = units.markEdges(
      this.bytes,
      this.edges,
      this.start + headerBytes,
      this.end,
      context,
    );
  }

  /** Keeps these bytes of the payload that was just laid out of any match. */
  isolate(offset: number, count: number): void {
    const at = this.start + offset;
    this.edges[at] = (this.edges[at] & ENDS) | BARRIER;
    this.edges.fill(0, at + 1, at + count);
    this.edges[at + count] = (this.edges[at + count] & STARTS) | BARRIER;
  }

  index(from: number, to: number): void {
    for (let at = from | 0; at < to; at++) if (this.edges[at] & STARTS) this.insert(at);
  }

  /** Indexes a position of the last payload where a unit starts. Returns its key's hash, or -1 if it has no key. */
  insert(at: number): number {
    const { heads, end } = this;
    const bytes = this.bytes.view;
    const edges = this.edges.view;
    let keyEnd = (at + KEY_BYTES) | 0;
    let mixed = Math.imul(bytes.getInt32(at, true) ^ SALT, 0x9e3779b1);
    let ends;
    for (; (ends = edges.getInt32(keyEnd) & ALL_ENDS) === 0 && keyEnd < end; keyEnd = (keyEnd + 4) | 0)
      mixed = Math.imul(mixed ^ (mixed >>> 15) ^ bytes.getInt32(keyEnd, true), SALT);
    keyEnd = (keyEnd + (Math.clz32(ends) >> 3)) | 0;
    if (keyEnd > end) return -1;
    mixed = Math.imul(mixed ^ (mixed >>> 15) ^ bytes.getInt32(keyEnd - 4, true), SALT);
    const hash = Math.imul(mixed ^ (mixed >>> 15), 0x85ebca6b) >>> (32 - HASH_BITS);
    this.links[at] = at - heads[hash];
    heads[hash] = at;
    this.added[this.addedCount++] = hash;
    return hash;
  }

  /** Takes the last payload out of the index, which must hold no position twice. */
  unindex(count = this.earlierCount): void {
    const { heads, links, added } = this;
    for (let i = this.addedCount - 1; i >= count; i--) heads[added[i]] -= links[heads[added[i]]];
    this.addedCount = count;
  }

  /** Keeps all that was appended, and makes room for more. */
  keep(): void {
    if (this.end + MAX_PAYLOAD_BYTES > CAPACITY) this.slide(this.end - WINDOW_BYTES - FIRST);
    this.kept.start = this.start;
    this.kept.end = this.end;
    this.addedCount = 0;
  }

  /** Takes back what was appended and not kept. */
  revert(): void {
    this.unindex(0);
    this.start = this.kept.start;
    this.end = this.kept.end;
  }

  private slide(by: number): void {
    const { heads, links, end } = this;
    this.bytes.copyWithin(0, by, end);
    this.edges.copyWithin(0, by, end + 1);
    links.copyWithin(0, by, end);
    for (let i = 0; i < heads.length; i++) heads[i] = (heads[i] - by) & ((by - heads[i]) >> 31);
    this.start -= by;
    this.end -= by;
    this.floor = Math.max(this.floor - by, FIRST);
    this.dropped += by;
  }
}

/** A window that holds a dictionary, as far as a match can reach it. */
export function windowOf(dictionary: Uint8Array): Window {
  const window = new Window(WINDOW_BYTES);
  window.append(dictionary, Math.max(dictionary.length - WINDOW_BYTES, 0), dictionary.length, units.BETWEEN);
  window.keep();
  return window;
}
