import { homedir } from 'node:os';
import { resolve } from 'node:path';
import { legacyHookDecode } from '@exodus/bytes/encoding-lite.js';
import { type Dictionary, MAX_DICTIONARY_FILE_BYTES, parseDictionary } from '../codec/dictionary.js';
import { withFileErrors } from '../errors.js';
import { nameOf, readBounded } from '../files.js';

/** Where relative paths start. Parsing is synchronous, so one variable serves. */
let baseFolder = '.';
/** Cached by path, since a thousand peers may name one dictionary. */
const dictionaries = new Map<string, DictionaryFile>();

/** Sets the folder for relative paths and clears the cache, before a configuration is read. */
export function startPathsAt(folder: string): void {
  baseFolder = folder;
  dictionaries.clear();
}

/** Returns the absolute path of a file that the configuration names. */
export function pathFrom(file: string): string {
  return file.startsWith('~/') ? resolve(homedir(), file.slice(2)) : resolve(baseFolder, file);
}

export function dictionaryAt(file: string): DictionaryFile {
  const path = pathFrom(file);
  const dictionary = dictionaries.get(path) ?? readDictionary(path);
  dictionaries.set(path, dictionary);
  return dictionary;
}

/** Decodes UTF-8, or UTF-16 if a byte-order mark says so. Every line of the result ends in LF. */
export function decodeText(bytes: Uint8Array): string {
  return legacyHookDecode(bytes, 'utf-8').replace(/\r+\n?/g, '\n');
}

export interface DictionaryFile extends Dictionary {
  readonly file: string;
}

export function readDictionary(file: string): DictionaryFile {
  const read = (): Dictionary => parseDictionary(readBounded(file, MAX_DICTIONARY_FILE_BYTES));
  return { ...withFileErrors(nameOf(file), read), file };
}
