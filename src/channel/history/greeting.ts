/** The message with which two ends agree to keep history. format.ts draws it. */
import { read32, write32 } from '../../bytes.js';
import type { CodecName } from '../../codec/coder.js';
import type { Dictionary } from '../../codec/dictionary.js';
import * as ipcomp from '../../wire/ipcomp.js';
import { IPV4 } from '../../wire/protocol.js';
import type { Association } from '../policy.js';

export const VERSION = 2;

/** In the order of their numbers. `leaving` ends an epoch; `refusing` says that the codec is not accepted. */
const MODES = ['leaving', 'headers', 'full', 'refusing'] as const;

const MODE_AT = 4;
const CODEC_AT = 5;
const OURS_AT = 6;
const YOURS_AT = 10;
const DICTIONARY_AT = 14;
export const GREETING_BYTES = 18;

export interface Greeting {
  readonly mode: (typeof MODES)[number];
  /** What its sender compresses with, and the first four bytes of the dictionary's hash, or 0. */
  readonly codec: CodecName | undefined;
  readonly dictionary: number;
  readonly ours: number;
  /** The nonce that it answers; 0 in an offer. */
  readonly yours: number;
}

/** What the greetings settled for one direction. */
export interface Terms {
  /** Whether payloads are compressed against the history; if not, each alone. */
  readonly full: boolean;
  /** Undefined where they are not compressed at all. */
  readonly association: Association | undefined;
  /** The nonces of its two ends. */
  readonly sender: number;
  readonly receiver: number;
}

export function dictionaryTag(dictionary: Dictionary | undefined): number {
  return dictionary ? parseInt(dictionary.hash.slice(0, 8), 16) | 0 || 1 : 0;
}

/** The association that restores what the greeting's sender compresses. */
export function associationFor(
  { codec, dictionary }: Pick<Greeting, 'codec' | 'dictionary'>,
  known: readonly Association[],
): Association | undefined {
  return known.find((each) => each.codec === codec && dictionaryTag(each.dictionary) === dictionary);
}

export function emitGreeting(bytes: Uint8Array, at: number, greeting: Greeting): void {
  ipcomp.emit(bytes, at, IPV4, ipcomp.HISTORY_CPI);
  bytes[at + ipcomp.FLAGS] = VERSION;
  bytes[at + MODE_AT] = MODES.indexOf(greeting.mode);
  bytes[at + CODEC_AT] = greeting.codec ? ipcomp.WELL_KNOWN_CPIS[greeting.codec] : 0;
  write32(bytes, at + OURS_AT, greeting.ours);
  write32(bytes, at + YOURS_AT, greeting.yours);
  write32(bytes, at + DICTIONARY_AT, greeting.dictionary);
}

export function versionOf(bytes: Uint8Array, start: number): number {
  return bytes[start + ipcomp.FLAGS];
}

/** Returns undefined for one that is malformed, or of another version. What follows it is ignored. */
export function parseGreeting(bytes: Uint8Array, start: number, end: number): Greeting | undefined {
  if (end - start < GREETING_BYTES || versionOf(bytes, start) !== VERSION) return undefined;
  const mode = MODES.at(bytes[start + MODE_AT]);
  const number = bytes[start + CODEC_AT];
  const codec = (['deflate', 'lzs'] as const).find((name) => ipcomp.WELL_KNOWN_CPIS[name] === number);
  const ours = read32(bytes, start + OURS_AT);
  if (mode === undefined || (codec === undefined && number !== 0) || ours === 0) return undefined;
  const [yours, dictionary] = [YOURS_AT, DICTIONARY_AT].map((at) => read32(bytes, start + at));
  return { mode, codec, dictionary, ours, yours };
}
