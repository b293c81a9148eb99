/** The `send` section, and an entry of `receive`. */
import type { z } from 'zod';
import { type Association, WELL_KNOWN_ASSOCIATIONS, cpiFault, defaultCpi } from '../channel/policy.js';
import { CODEC_NAMES, LEVELS } from '../codec/coder.js';
import { FIRST_NEGOTIATED_CPI, LAST_CPI } from '../wire/ipcomp.js';
import { addProblem, section, value } from './fields.js';
import { dictionaryAt } from './files.js';
import * as read from './values.js';

const sharedKeys = {
  cpi: value(read.integer(0, LAST_CPI)).optional(),
  dictionary: value((file) => dictionaryAt(file)).optional(),
};

const shorthand = (text: string): string => (/^\d/.test(text) ? 'cpi' : 'codec');

const sendKeys = section(
  {
    codec: value(read.oneOf([...CODEC_NAMES, 'none'])).optional(),
    level: value(read.oneOf([...LEVELS, 'auto'])).optional(),
    ...sharedKeys,
  },
  { shorthand },
);
const receiveKeys = section(
  { codec: value(read.oneOf(CODEC_NAMES)).optional(), ...sharedKeys },
  { shorthand },
);

type AssociationEntry = z.output<typeof sendKeys>;

/** A well-known CPI implies its codec. */
export function associationOf({ codec, cpi, dictionary }: AssociationEntry): Association | undefined {
  codec ??= WELL_KNOWN_ASSOCIATIONS.find((known) => known.cpi === cpi)?.codec ?? 'deflate';
  return codec === 'none' ? undefined : { codec, cpi: cpi ?? defaultCpi(codec, dictionary), dictionary };
}

function checkCpi(entry: AssociationEntry, context: z.RefinementCtx): boolean {
  const association = associationOf(entry);
  const fault = association && cpiFault(association);
  if (fault) addProblem(context, ['cpi'], fault);
  return !fault;
}

export const sendSection = sendKeys.superRefine((entry, context) => void checkCpi(entry, context));

export const receiveSection = receiveKeys.superRefine((entry, context) => {
  const { codec, dictionary, cpi = LAST_CPI } = entry;
  if (checkCpi(entry, context) && !codec && !dictionary && cpi >= FIRST_NEGOTIATED_CPI) {
    addProblem(context, ['codec'], 'this key is missing; say which codec the CPI stands for, deflate or lzs');
  }
});
