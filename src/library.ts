/** The library's codecs: the gateway's own packet path, behind checked arguments. */
import { Compressor } from './channel/compressor.js';
import { Decompressor } from './channel/decompressor.js';
import {
  PeerCodecs,
  WELL_KNOWN_ASSOCIATIONS,
  cpiFault,
  defaultCpi,
  defaultThreshold,
  policyOf,
} from './channel/policy.js';
import {
  CODEC_NAMES,
  type Code,
  type CodecName,
  DOES_NOT_FIT,
  type Level,
  MALFORMED,
  MAX_BLOCK_BYTES,
} from './codec/coder.js';
import { type Dictionary, parseDictionary } from './codec/dictionary.js';
import { CoderPool, createCoder } from './codec/index.js';
import { checkApart, checkBytes, checkNumber, checkOptions, checkType } from './library/checks.js';
import { Verdict, isDrop } from './stats/verdict.js';
import { Packet } from './wire/packet.js';
import { IPCOMP } from './wire/protocol.js';

/** Each method takes at most 128 KiB, and may scribble on `target` past the bytes that it reports. */
export interface Codec {
  /** Returns the bytes written to `target`, or a negative number if they do not fit. */
  compress(source: Uint8Array, target: Uint8Array): number;
  /** Returns the bytes written to `target`: -1 if they do not fit, -2 if the source is malformed. */
  decompress(source: Uint8Array, target: Uint8Array): number;
}

export interface CodecOptions {
  level?: Level;
  /** The bytes of a file made by `ipcomp train`. */
  dictionary?: Uint8Array;
}

export interface DatagramCodecOptions extends CodecOptions {
  /** By default the codec's own, or the dictionary's. */
  cpi?: number;
  /** The shortest payload that is tried: by default 90 bytes, or 20 with a dictionary. */
  threshold?: number;
}

function readOptions(codec: CodecName, options: CodecOptions): { level: Level; dictionary?: Dictionary } {
  if (!CODEC_NAMES.includes(codec))
    throw new TypeError(`expected the codec "deflate" or "lzs", got "${codec}"`);
  checkOptions(options, ['level', 'dictionary', 'cpi', 'threshold']);
  const { level = 'default', dictionary } = options;
  if (dictionary !== undefined) checkBytes('dictionary', dictionary);
  return { level, dictionary: dictionary && parseDictionary(dictionary) };
}

function checked(code: Codec['compress']): Codec['compress'] {
  return (source, target) => {
    checkBytes('source', source);
    checkBytes('target', target);
    return code(source, target);
  };
}

/** Compresses blocks, each alone: the data that follows an IPComp header. */
export function createCodec(codec: CodecName, options: CodecOptions = {}): Codec {
  const { level, dictionary } = readOptions(codec, options);
  const coder = createCoder(codec, level, dictionary);
  const whole = (code: Code, source: Uint8Array, target: Uint8Array, most: number): number => {
    checkApart(source, target);
    return code(source, 0, source.length, target, 0, Math.min(target.length, most));
  };
  return {
    compress: checked((source, target) => {
      if (source.length > MAX_BLOCK_BYTES) {
        throw new RangeError(`expected a packet of at most ${MAX_BLOCK_BYTES} bytes, got ${source.length}`);
      }
      return whole(coder.compress, source, target, 2 * MAX_BLOCK_BYTES);
    }),
    decompress: checked((source, target) => whole(coder.decompress, source, target, MAX_BLOCK_BYTES)),
  };
}

/**
 * Compresses and restores whole IPv4 and IPv6 datagrams, in transport mode. A datagram that is not worth
 * compressing, or is not IPComp, is copied as it is; what is not a datagram is malformed.
 */
export function createDatagramCodec(codec: CodecName, options: DatagramCodecOptions = {}): Codec {
  const { level, dictionary } = readOptions(codec, options);
  const { cpi = defaultCpi(codec, dictionary), threshold = defaultThreshold(dictionary) } = options;
  checkType('cpi', cpi, 'number');
  checkNumber('threshold', threshold, 0);
  const send = { codec, cpi, dictionary };
  const fault = cpiFault(send);
  if (fault) throw new RangeError(`cpi: ${fault}`);

  const receive = [...WELL_KNOWN_ASSOCIATIONS, send];
  const policy = policyOf({ adaptive: false, level, threshold, send, receive });
  const codecs = new PeerCodecs(policy, new CoderPool());
  const [packet, compressor, decompressor] = [new Packet(), new Compressor(), new Decompressor()];
  const scratch = new Uint8Array(MAX_BLOCK_BYTES);

  const deliver = (bytes: Uint8Array, length: number, target: Uint8Array): number => {
    if (length > target.length) return DOES_NOT_FIT;
    target.set(bytes.subarray(0, length));
    return length;
  };
  return {
    compress: checked((source, target) => {
      if (!packet.parse(source, 0, source.length)) return MALFORMED;
      compressor.transportMode(codecs, packet, scratch, 0);
      return deliver(scratch, compressor.length, target);
    }),
    decompress: checked((source, target) => {
      if (!packet.parse(source, 0, source.length)) return MALFORMED;
      if (packet.protocol !== IPCOMP || packet.isFragment) return deliver(source, source.length, target);
      const verdict = decompressor.transportMode(codecs.acceptors, packet);
      if (isDrop(verdict)) return verdict === Verdict.oversize ? DOES_NOT_FIT : MALFORMED;
      return deliver(decompressor.packet.bytes, decompressor.packet.length, target);
    }),
  };
}
