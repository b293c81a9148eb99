/**
 * One DEFLATE stream across many packets, each ending on a sync flush. Without the addon there is no
 * synchronous zlib stream to keep, so each packet gets a new one with the history as its dictionary.
 */
import { constants, deflateRawSync, inflateRawSync } from 'node:zlib';
import { optionalAddon } from '../native/addon.js';
import { type Level, MAX_BLOCK_BYTES } from './coder.js';
import { ZLIB_LEVELS } from './deflate.js';

/**
 * Codes the next piece, clearing the history first if `reset`. The result is valid until the next call on
 * any stream. It is undefined if the input is malformed or too large; the stream must then be reset.
 */
export type Stream = (input: Uint8Array, reset: boolean) => Uint8Array | undefined;

const HISTORY_BYTES = 32768;
const output = new Uint8Array(MAX_BLOCK_BYTES);
const result = (length: number): Uint8Array | undefined =>
  length < 0 ? undefined : output.subarray(0, length);

export function createDeflateStream(level: Level, windowBits: number, addon = optionalAddon ?? null): Stream {
  if (addon === null) {
    const options = { level: ZLIB_LEVELS[level], windowBits };
    return withHistory((input, flush) => [deflateRawSync(input, { ...options, ...flush }), input]);
  }
  const stream = addon.createDeflater(ZLIB_LEVELS[level], windowBits, new Uint8Array(0));
  return (input, reset) =>
    result(addon.deflateMore(stream, input, 0, input.length, output, 0, output.length, reset));
}

export function createInflateStream(addon = optionalAddon ?? null): Stream {
  if (addon === null) {
    return withHistory((input, flush) => {
      const plain = inflateRawSync(input, { ...flush, maxOutputLength: MAX_BLOCK_BYTES });
      return [plain, plain];
    });
  }
  const stream = addon.createInflater();
  return (input, reset) =>
    result(addon.inflateMore(stream, input, 0, input.length, output, 0, output.length, reset));
}

type OneShot = (input: Uint8Array, options: object) => [result: Uint8Array, plain: Uint8Array];

function withHistory(code: OneShot): Stream {
  let history = Buffer.alloc(0);
  return (input, reset) => {
    if (reset) history = Buffer.alloc(0);
    try {
      const preset = history.length > 0 ? { dictionary: history } : {};
      const [coded, plain] = code(input, { ...preset, finishFlush: constants.Z_SYNC_FLUSH });
      history = Buffer.concat([history, plain]).subarray(-HISTORY_BYTES);
      return coded;
    } catch {
      return undefined;
    }
  };
}
