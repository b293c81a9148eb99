/** What a worker needs to compress with codec/words: its streams' states, its dictionaries, and a window for one packet. */
import { NO_BYTES } from '../bytes.js';
import { DOES_NOT_FIT, type Level } from '../codec/coder.js';
import type { Dictionary } from '../codec/dictionary.js';
import { applyMask } from '../codec/index.js';
import { BUILT_IN_DICTIONARY } from '../codec/words/built-in-dictionary.js';
import { WORD_CODECS } from '../codec/words/index.js';
import type { Sources } from '../codec/words/parser.js';
import { MAX_PAYLOAD_BYTES, Window, windowOf } from '../codec/words/window.js';
import { memoized } from '../memoized.js';
import type { Packet } from '../wire/packet.js';
import { checksumAt } from './history/header.js';
import type { Association } from './policy.js';
import { StreamStates, applicationStart } from './stream-states.js';

/** What each conversation of a history starts with. */
export const prefaceOf = memoized((dictionary?: Dictionary): Uint8Array =>
  Buffer.concat([BUILT_IN_DICTIONARY, dictionary?.content ?? NO_BYTES]),
);
export const prefaceWindowOf = memoized((dictionary?: Dictionary) => windowOf(prefaceOf(dictionary)));
const dictionaryWindowOf = memoized(({ content }: Dictionary) => windowOf(content));

/** The thread's compressors share it. */
const sources: Sources = { window: new Window(), dictionary: undefined, gapBytes: 0 };

export class WordCompressor {
  readonly streams = new StreamStates();

  /** Writes the whole packet as the data of a stateless IPComp packet. Returns the bytes written, or DOES_NOT_FIT. */
  compressAlone(
    packet: Packet,
    { codec, dictionary }: Association,
    level: Level,
    target: Uint8Array,
    at: number,
    limit: number,
  ): number {
    if (packet.length > MAX_PAYLOAD_BYTES) return DOES_NOT_FIT;
    const { window } = sources;
    sources.dictionary = dictionary && dictionaryWindowOf(dictionary);
    window.revert();
    const { bytes, start, end } = packet;
    const dataStart = applicationStart(packet);
    window.lay(bytes, start, end, this.streams.follow(packet), dataStart - start);
    // A checksum is a digest of the data, and must not be guessed at.
    if (checksumAt(packet) + 2 <= dataStart) window.isolate(checksumAt(packet) - start, 2);
    const length = WORD_CODECS[codec].compress(sources, level, target, at, limit);
    if (dictionary) applyMask(dictionary, target, at, length);
    return length;
  }
}
