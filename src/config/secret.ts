/** A secret, given as text under one key or in a file under another. No message here quotes it. */
import { statSync } from 'node:fs';
import type { z } from 'zod';
import { fileFault } from '../errors.js';
import { readBounded } from '../files.js';
import { type Fail, value } from './fields.js';
import { decodeText, pathFrom } from './files.js';
import { type Reader, refuse } from './values.js';

const MAX_SECRET_FILE_BYTES = 4096;
const READABLE_BY_OTHERS = 0o004;

/** What stands for a secret in a configuration that is written out. */
const HIDDEN = '(hidden)';

export class Secret<Value> {
  constructor(
    readonly value: Value,
    /** Undefined if it was given as text. */
    readonly file?: string,
  ) {}
}

/** Refuses characters that would corrupt a secret invisibly, since it is never shown for checking. */
function checkPrintable(text: string): string {
  if (text.includes('\ufffd')) refuse('the secret is not valid UTF-8; save its file as UTF-8');
  if (/[\p{Cc}\p{Cf}\u00a0]/u.test(text))
    refuse('the secret has a control character, an invisible one or a no-break space in it; type it again');
  return text;
}

/** The field `NAME`. `read` must not quote its text in a refusal. */
export function secretText<Value>(read: Reader<Value>): z.ZodOptional<z.ZodType<Secret<Value>>> {
  return value((text) => {
    if (text === HIDDEN) refuse(`"ipcomp check" wrote ${HIDDEN} in place of the secret; put the secret back`);
    if (/^\$\{\w+\}$/.test(text))
      refuse('variables are not expanded here; give the secret itself, or its file');
    return new Secret(read(checkPrintable(text)));
  }).optional();
}

/** The field `NAME_file`. The file holds one line; space around it does not count. */
export function secretFile<Value>(read: Reader<Value>): z.ZodOptional<z.ZodType<Secret<Value>>> {
  return value((name) => readSecretFile(pathFrom(name), read)).optional();
}

export function readSecretFile<Value>(file: string, read: Reader<Value>): Secret<Value> {
  let bytes;
  try {
    bytes = readBounded(file, MAX_SECRET_FILE_BYTES);
  } catch (error) {
    // The name is left out, as it may be the secret itself, put under the wrong key.
    return refuse(
      `the file cannot be read (${fileFault(error)}); give the path of a file that holds the secret`,
    );
  }
  const text = decodeText(bytes).trim();
  if (text === '') refuse(`${file} is empty; put the secret in it`);
  if (bytes.length > MAX_SECRET_FILE_BYTES || text.includes('\n'))
    refuse(`${file} holds more than one short line; leave only the secret in it`);
  return new Secret(read(checkPrintable(text)), file);
}

/** Returns a warning if a secret's file is world-readable. Group access is fine, as a service needs it. */
export function permissionWarning(file: string): string | undefined {
  const stats = statSync(file, { throwIfNoEntry: false });
  if (!stats?.isFile() || (stats.mode & READABLE_BY_OTHERS) === 0) return undefined;
  return `other users can read the secret in ${file}; run chmod 600 on it`;
}

/** The rule that `NAME` and `NAME_file` are not both given. */
export function checkOneSecret(entry: Record<string, unknown>, name: string, fail: Fail): void {
  if (entry[name] && entry[`${name}_file`])
    fail([`${name}_file`], `${name} is given too; remove one of them`);
}

/** The key to write out for a secret: its file if it has one, and never the secret. */
export function describeSecret(name: string, file: string | undefined): Record<string, string> {
  return file === undefined ? { [name]: HIDDEN } : { [`${name}_file`]: file };
}
