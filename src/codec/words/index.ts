/**
 * DEFLATE and LZS whose output's size gives no part of a secret away. The compression libraries cannot be used for
 * that: they match any bytes, and fit their codes to each block.
 *
 *     edges.ts     the units that a match must cover whole      tables.ts    the fixed codes
 *     window.ts    payloads, and an index of their units        parser.ts    the search for matches
 */
import { copy } from '../../bytes.js';
import { type CodecName, type Level, MALFORMED } from '../coder.js';
import * as lzsDecoder from '../lzs/decoder.js';
import * as lzs from '../lzs/format.js';
import { LzsHistory } from '../lzs/history.js';
import * as lzsWriter from '../lzs/writer.js';
import { MAX_PAYLOAD_BYTES } from './window.js';
import { PAYLOAD_AT, type Past, last, readBare, space } from './deflate-reader.js';
import { writeBare, writeBlock, writeLiterals } from './deflate-writer.js';
import { type Sources, bitsOf, parse, tokens } from './parser.js';
import { EVEN_TABLE, LZS_COSTS, TABLES, likelyTable } from './tables.js';

/** The table that `compressBare` chose last. */
export const lastTable = { index: 0 };

/** The methods that compress take the last payload of `sources.window`, and return the bytes written or DOES_NOT_FIT. */
export interface WordCodec {
  readonly tables: number;
  /** Writes a stream that any decompressor of the codec reads. */
  compress(sources: Sources, level: Level, target: Uint8Array, at: number, limit: number): number;
  /** Writes a payload of a history frame, and sets `lastTable`. Any table but `usual` costs `changeBits` more. */
  compressBare(
    sources: Sources,
    level: Level,
    target: Uint8Array,
    at: number,
    limit: number,
    usual: number,
    changeBits: number,
  ): number;
  readonly restoreBare: typeof readBare;
}

function tableFor(bytes: Uint8Array, start: number, end: number, splitsCredential: boolean): number {
  return splitsCredential ? EVEN_TABLE : likelyTable(bytes, start, end);
}

function tableOfLast({ window: { bytes, start, end, splitsCredential } }: Sources): number {
  return tableFor(bytes, start, end, splitsCredential);
}

const deflate: WordCodec = {
  tables: TABLES.length,
  compress(sources, level, target, at, limit) {
    const table = tableOfLast(sources);
    return writeBlock(parse(sources, TABLES[table], level), table, target, at, limit);
  },
  compressBare(sources, level, target, at, limit, usual, changeBits) {
    lastTable.index = tableOfLast(sources);
    const count = parse(sources, TABLES[lastTable.index], level);
    const mayChange = level !== 'fast' && !sources.window.splitsCredential;
    // The literals that are left may be of another kind than the whole.
    for (let table = 0, fewest = 0x3fffffff; mayChange && table < TABLES.length; table++) {
      const bits = bitsOf(count, TABLES[table]) + (table === usual ? 0 : changeBits);
      if (bits >= fewest) continue;
      fewest = bits;
      lastTable.index = table;
    }
    return writeBare(count, TABLES[lastTable.index], target, at, limit);
  },
  restoreBare: readBare,
};

/** As DEFLATE's `compressBare`, with no search for matches. That saves less, in a fraction of the time. */
export function codeLiterals(
  bytes: Uint8Array,
  start: number,
  end: number,
  splitsCredential: boolean,
  target: Uint8Array,
  at: number,
  limit: number,
): number {
  lastTable.index = tableFor(bytes, start, end, splitsCredential);
  return writeLiterals(bytes, start, end, TABLES[lastTable.index], target, at, limit);
}

function compressLzs(sources: Sources, level: Level, target: Uint8Array, at: number, limit: number): number {
  const count = parse(sources, LZS_COSTS, level);
  for (let i = 0; i < count; i++) {
    const token = tokens[i];
    lzsWriter.tokens[i] = token < 256 ? lzsWriter.LITERAL | token : ((token >> 16) << 12) | (token & 0xffff);
  }
  const length = lzsWriter.write(count, limit - at);
  if (length > 0) copy(lzsWriter.output, 0, length, target, at);
  lastTable.index = 0;
  return length;
}

const lzsHistory = new LzsHistory();

function restoreLzs(
  source: Uint8Array,
  start: number,
  end: number,
  _: number,
  length: number,
  past: Past,
): number {
  const reachBytes = lzs.WINDOW_BYTES - 1;
  lzsHistory.clear();
  lzsHistory.append(space, PAYLOAD_AT - Math.min(past.reach(reachBytes), reachBytes), PAYLOAD_AT);
  const found = lzsDecoder.decodeLzs(
    source,
    start,
    end,
    space,
    PAYLOAD_AT,
    PAYLOAD_AT + MAX_PAYLOAD_BYTES,
    lzsHistory,
  );
  last.codedBytes = lzsDecoder.last.streamBytes;
  return found < 0 || (length >= 0 && found !== length) ? MALFORMED : found;
}

export const WORD_CODECS: Record<CodecName, WordCodec> = {
  deflate,
  lzs: { tables: 1, compress: compressLzs, compressBare: compressLzs, restoreBare: restoreLzs },
};
