/** A peer's `key` or `key_file`, and the sites in `removed`, which are known by their keys' identifiers. */
import { z } from 'zod';
import { InputError } from '../errors.js';
import { list, section, value } from './fields.js';
import { pathFrom } from './files.js';
import { type Secret, readSecretFile, secretFile } from './secret.js';
import * as read from './values.js';

export type Key = Secret<Uint8Array>;

/** A file of a pair that cannot be used. A bad copy of one key must not keep the gateway from starting with the other. */
export class BadCopy {
  constructor(readonly cause: string) {}
}

function keyOrBadCopy(name: string): Key | BadCopy {
  try {
    return readSecretFile(pathFrom(name), read.sharedKey);
  } catch (error) {
    if (!(error instanceof InputError)) throw error;
    return new BadCopy(error.message);
  }
}

const pair = list(value(keyOrBadCopy), { max: 2 }).superRefine((keys, context) => {
  if (keys.length === 0) context.addIssue({ code: 'custom', message: 'the list is empty; name a file' });
  if (keys.every((key) => key instanceof BadCopy))
    keys.forEach(({ cause }, i) => context.addIssue({ code: 'custom', path: [i], message: cause }));
});
const single = secretFile(read.sharedKey);

/** One file, whose name may have spaces; or a list of two, the newer first. */
export const keyFiles = z
  .unknown()
  .transform((written, context): (Key | BadCopy)[] => {
    const { data = [], error } = (Array.isArray(written) ? pair : single).safeParse(written);
    for (const { path, message } of error?.issues ?? []) context.addIssue({ code: 'custom', path, message });
    return [data].flat();
  })
  .optional();

/** The newer is first. */
export function keysOf({ key, key_file: files = [] }: { key?: Key; key_file?: (Key | BadCopy)[] }): Key[] {
  const keys = key ? [key] : files.filter((each): each is Key => !(each instanceof BadCopy));
  return keys.length === 2 && Buffer.compare(keys[0].value, keys[1].value) === 0 ? keys.slice(1) : keys;
}

function keyId(text: string): number {
  if (!/^[\da-f]{8}$/i.test(text))
    read.refuse('a key\'s identifier has 8 hex digits, as "ipcomp remove" writes it');
  return parseInt(text, 16) | 0;
}

export const removedSection = section({
  name: value(read.peerName, 'name: truck'),
  key_ids: list(value(keyId), { mayBeBlank: true }).optional(),
  allowed_ips: list(value(read.network), { mayBeBlank: true }).optional(),
});
