export type { CodecName, Level } from './codec/coder.js';
export { createCodec, createDatagramCodec } from './library.js';
export type { Codec, CodecOptions, DatagramCodecOptions } from './library.js';

export type { PppCompressor, PppDecompressor, Reset } from './channel/ppp/compression.js';
export {
  PppDeflateCompressor,
  PppDeflateDecompressor,
  StacCompressor,
  StacDecompressor,
} from './library/ppp.js';
export type { PppPacket } from './channel/ppp/frame.js';
