/**
 * The dictionary file, format version 1. Numbers are big-endian.
 *
 *     0                8         10         12       16                  48
 *     | magic          | version | zero     | length | SHA-256 of content | content
 *
 * Like PNG's, the magic number is spoiled by a transfer that strips the high bit or changes line ends.
 */
import { createHash } from 'node:crypto';

const MAGIC = Buffer.from('\x89IPCD\r\n\n', 'latin1');
const FORMAT_VERSION = 1;
const VERSION_AT = 8;
const RESERVED_AT = 10;
const LENGTH_AT = 12;
const HASH_AT = 16;
const CONTENT_AT = 48;

/** DEFLATE's window. LZS sees only the last 2 KiB. */
export const MAX_DICTIONARY_BYTES = 32768;
export const MAX_DICTIONARY_FILE_BYTES = CONTENT_AT + MAX_DICTIONARY_BYTES;

export interface Dictionary {
  /** The bytes that both ends preload, the most useful last. */
  readonly content: Uint8Array;
  /** The SHA-256 of the content, in hexadecimal. */
  readonly hash: string;
}

export function dictionaryOf(content: Uint8Array): Dictionary {
  if (content.length === 0 || content.length > MAX_DICTIONARY_BYTES) {
    throw new RangeError(`a dictionary holds 1 to ${MAX_DICTIONARY_BYTES} bytes, not ${content.length}`);
  }
  return { content: Uint8Array.from(content), hash: createHash('sha256').update(content).digest('hex') };
}

export function formatDictionary({ content, hash }: Dictionary): Uint8Array {
  const header = Buffer.alloc(CONTENT_AT);
  MAGIC.copy(header);
  header.writeUInt16BE(FORMAT_VERSION, VERSION_AT);
  header.writeUInt32BE(content.length, LENGTH_AT);
  header.write(hash, HASH_AT, 'hex');
  return Buffer.concat([header, content]);
}

/** Whether the bytes start as a dictionary file does. */
export function hasDictionaryMagic(bytes: Uint8Array): boolean {
  return MAGIC.equals(bytes.subarray(0, MAGIC.length));
}

/** Reads the bytes of a file made by `ipcomp train`. Throws an error that says what is wrong with it. */
export function parseDictionary(bytes: Uint8Array): Dictionary {
  const file = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  const damaged = (how: string): Error =>
    new Error(`the dictionary is damaged: ${how}; copy it again, as a binary file`);

  if (!hasDictionaryMagic(file)) {
    if (file.subarray(0, MAGIC.length).includes('IPCD')) throw damaged('its magic number was altered');
    throw new Error('this is not a dictionary; make one with "ipcomp train"');
  }
  if (file.length < CONTENT_AT) throw damaged('it ends within its header');
  const version = file.readUInt16BE(VERSION_AT);
  if (version > FORMAT_VERSION) {
    throw new Error(
      `the dictionary has format version ${version}, newer than the ${FORMAT_VERSION} that this release reads; ` +
        'upgrade ipcomp-gateway',
    );
  }
  const length = file.readUInt32BE(LENGTH_AT);
  if (
    version === 0 ||
    file.readUInt16BE(RESERVED_AT) !== 0 ||
    length === 0 ||
    length > MAX_DICTIONARY_BYTES
  ) {
    throw damaged('its header is not valid');
  }
  const content = file.subarray(CONTENT_AT);
  if (content.length !== length) throw damaged(`it should hold ${length} bytes and holds ${content.length}`);
  const dictionary = dictionaryOf(content);
  if (dictionary.hash !== file.toString('hex', HASH_AT, CONTENT_AT)) {
    throw damaged('its content does not match its hash');
  }
  return dictionary;
}
