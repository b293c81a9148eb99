/**
 * The LZS decoder. To spare the branch predictor it treats a literal as a match too: one that copies a
 * single byte from a table of all 256, which lies in the same buffer as the output.
 *
 *     0          LITERALS_END      BLOCK_START
 *     | literals | history         | output
 */
import { allocate, copy } from '../../bytes.js';
import { DOES_NOT_FIT, MALFORMED, MAX_BLOCK_BYTES } from '../coder.js';
import * as format from './format.js';
import type { LzsHistory } from './history.js';

// Local constants, which the compiler folds; it reloads an import at every use.
const { LONG_MATCH_BYTES, NEAR_BITS, WINDOW_BYTES } = format;

const LITERALS_END = 256;
const BLOCK_START = LITERALS_END + WINDOW_BYTES;
/** No block of MAX_BLOCK_BYTES takes more; what follows is padding. */
const MAX_STREAM_BYTES = MAX_BLOCK_BYTES + MAX_BLOCK_BYTES / 8 + 2;
const SLACK_BYTES = 16;

const input = allocate(MAX_STREAM_BYTES + SLACK_BYTES);
const output = allocate(BLOCK_START + MAX_BLOCK_BYTES + SLACK_BYTES);
const inputView = input.view;
for (let byte = 0; byte < LITERALS_END; byte++) output[byte] = byte;

/** The lengths that the four bits after an offset stand for. */
const LENGTHS = Uint8Array.of(2, 2, 2, 2, 3, 3, 3, 3, 4, 4, 4, 4, 5, 6, 7, 8);

/** The 25 bits from a bit position, at the top of a word. */
const peek = (bit: number): number => inputView.getInt32(bit >> 3) << (bit & 7);

/** How many bytes the last block took, to its end marker. */
export const last = { streamBytes: 0 };

const arrays = { output, outputView: output.view, LENGTHS };

function decode(endBit: number, oldest: number, limit: number): number {
  const { output, outputView, LENGTHS } = arrays; // before the loops, as in writer.ts
  endBit |= 0;
  oldest |= 0;
  limit |= 0;
  let at = BLOCK_START;
  for (let bit = 0; bit + NEAR_BITS <= endBit;) {
    const word = peek(bit);
    const isMatch = word >> 31;
    const farBits = (~word >> 28) & 4 & isMatch; // a far offset has four bits more
    const value = (word >>> (23 - farBits)) & 0x7ff & ((128 << farBits) - 1);
    const lengthCode = (word >>> (19 - farBits)) & 15;
    const lengthBits = (2 + (((lengthCode + 4) >> 3) & 2)) & isMatch;
    let length = (((LENGTHS[lengthCode] - 1) & isMatch) + 1) | 0;
    const from = ((at - value) & isMatch) | ((word >>> 23) & ~isMatch) | 0;
    bit = (bit + NEAR_BITS + farBits + lengthBits) | 0;

    // Negative for a match that is long, overlaps its own output, or starts too far back.
    const unusual = ((LONG_MATCH_BYTES - 1 - length) | (value - length) | (from - oldest)) & isMatch;
    if ((unusual | (limit - at - length)) >= 0) {
      const second = outputView.getInt32(from + 4, true);
      outputView.setInt32(at, outputView.getInt32(from, true), true);
      outputView.setInt32(at + 4, second, true);
      at = (at + length) | 0;
      continue;
    }

    if (isMatch && value === 0) {
      last.streamBytes = (bit - lengthBits + 7) >> 3;
      return farBits === 0 ? at - BLOCK_START : MALFORMED;
    }
    if (isMatch && from < oldest) return MALFORMED;
    // The input is followed by zeros, which end this loop.
    for (let nibble = length === LONG_MATCH_BYTES ? 15 : 0; nibble === 15; bit += 4) {
      nibble = peek(bit) >>> 28;
      length += nibble;
    }
    if (bit > endBit) return MALFORMED;
    if (at + length > limit) return DOES_NOT_FIT;
    if (value >= 4) {
      for (let i = 0; i < length; i += 4)
        outputView.setInt32(at + i, outputView.getInt32(from + i, true), true);
    } else {
      for (let i = 0; i < length; i++) output[at + i] = output[from + i];
    }
    at += length;
  }
  return MALFORMED; // no end marker
}

/** Restores one block. Whatever follows the end marker is padding (RFC 2395, section 2.3). */
export function decodeLzs(
  source: Uint8Array,
  start: number,
  end: number,
  target: Uint8Array,
  at: number,
  limit: number,
  history?: LzsHistory,
): number {
  const streamBytes = Math.min(end - start, MAX_STREAM_BYTES);
  copy(source, start, start + streamBytes, input, 0);
  inputView.setInt32(streamBytes, 0);
  if (history !== undefined) output.set(history.bytes, LITERALS_END);

  const room = Math.min(limit - at, MAX_BLOCK_BYTES);
  const length = decode(streamBytes * 8, BLOCK_START - (history?.length ?? 0), BLOCK_START + room);
  if (length > 0) copy(output, BLOCK_START, BLOCK_START + length, target, at);
  return length;
}
