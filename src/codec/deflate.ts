/**
 * Raw DEFLATE (RFC 2394), from the quickest library at hand: the system's libdeflate, else Node's zlib
 * through the addon, else Node's zlib through `node:zlib`, which sets up a new stream for every packet.
 */
import { deflateRawSync, inflateRawSync } from 'node:zlib';
import { NO_BYTES } from '../bytes.js';
import { type Addon, optionalAddon } from '../native/addon.js';
import { type Coder, DOES_NOT_FIT, type Level, MALFORMED } from './coder.js';
import { ALWAYS_SHORT_BYTES, ShortDeflater } from './deflate-short.js';

export type DeflateLibrary = 'libdeflate' | 'zlib' | 'node:zlib';

export const ZLIB_LEVELS = { fast: 1, default: 6, best: 9 };
const LIBDEFLATE_LEVELS = { fast: 1, default: 6, best: 12 };

/** Linux inflates IPComp with a 2 KiB window, so no distance may be longer unless a dictionary is in use. */
const LINUX_WINDOW_BITS = 11;
const FULL_WINDOW_BITS = 15;
/** libdeflate stores shorter input without trying it. */
const LIBDEFLATE_MIN_BYTES = 56;

/** The libraries that this installation has, quickest first. */
export function deflateLibraries(): DeflateLibrary[] {
  if (optionalAddon === undefined) return ['node:zlib'];
  return optionalAddon.createLibdeflate(1) ? ['libdeflate', 'zlib', 'node:zlib'] : ['zlib', 'node:zlib'];
}

/** Falls back from `library` to the next, where it is missing or cannot do what is asked. */
export function createDeflateCoder(
  level: Level,
  dictionary: Uint8Array = NO_BYTES,
  library: DeflateLibrary = 'libdeflate',
): Coder {
  const windowBits = dictionary.length > 0 ? FULL_WINDOW_BITS : LINUX_WINDOW_BITS;
  const addon = library === 'node:zlib' ? undefined : optionalAddon;
  const zlib = addon
    ? withZlib(addon, level, windowBits, dictionary)
    : portable(level, windowBits, dictionary);
  if (dictionary.length > 0) return withShortPackets(new ShortDeflater(dictionary, level), zlib);
  return addon && library === 'libdeflate' ? withLibdeflate(addon, level, zlib) : zlib;
}

function withShortPackets(short: ShortDeflater, zlib: Coder): Coder {
  return {
    compress(source, start, end, target, at, limit) {
      const written = short.compress(source, start, end, target, at, limit);
      const settled = written >= 0 || end - start <= ALWAYS_SHORT_BYTES;
      return settled ? written : zlib.compress(source, start, end, target, at, limit);
    },
    decompress: zlib.decompress,
  };
}

function withLibdeflate(addon: Addon, level: Level, zlib: Coder): Coder {
  const coder = addon.createLibdeflate(LIBDEFLATE_LEVELS[level]);
  if (coder === undefined) return zlib;
  return {
    // libdeflate's window is always 32 KiB, so it gets only input too short to exceed Linux's window.
    compress: (source, start, end, target, at, limit) =>
      end - start >= LIBDEFLATE_MIN_BYTES && end - start <= 1 << LINUX_WINDOW_BITS
        ? addon.libdeflateCompress(coder, source, start, end, target, at, limit)
        : zlib.compress(source, start, end, target, at, limit),
    decompress: (source, start, end, target, at, limit) =>
      addon.libdeflateDecompress(coder, source, start, end, target, at, limit),
  };
}

function withZlib(addon: Addon, level: Level, windowBits: number, dictionary: Uint8Array): Coder {
  const deflater = addon.createDeflater(ZLIB_LEVELS[level], windowBits, dictionary);
  const inflater = addon.createInflater();
  return {
    compress: (source, start, end, target, at, limit) =>
      addon.deflateBlock(deflater, source, start, end, target, at, limit),
    decompress: (source, start, end, target, at, limit) =>
      addon.inflateBlock(inflater, source, start, end, target, at, limit, dictionary, 0, dictionary.length),
  };
}

function portable(level: Level, windowBits: number, dictionary: Uint8Array): Coder {
  const preset = dictionary.length > 0 ? { dictionary } : {};
  const deliver = (result: Uint8Array, target: Uint8Array, at: number, limit: number): number => {
    if (result.length > limit - at) return DOES_NOT_FIT;
    target.set(result, at);
    return result.length;
  };
  return {
    compress(source, start, end, target, at, limit) {
      const options = { ...preset, level: ZLIB_LEVELS[level], windowBits };
      return deliver(deflateRawSync(source.subarray(start, end), options), target, at, limit);
    },
    decompress(source, start, end, target, at, limit) {
      try {
        const options = { ...preset, maxOutputLength: Math.max(limit - at, 1) };
        return deliver(inflateRawSync(source.subarray(start, end), options), target, at, limit);
      } catch (error) {
        return (error as NodeJS.ErrnoException).code === 'ERR_BUFFER_TOO_LARGE' ? DOES_NOT_FIT : MALFORMED;
      }
    },
  };
}
