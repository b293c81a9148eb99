/** The building blocks of the schema: a value, a list, a section. */
import { z } from 'zod';
import { InputError } from '../errors.js';
import { either, suggest } from '../suggest.js';
import { splitList } from './masks.js';
import { type Reader, boolean } from './values.js';

export type KeyPath = readonly PropertyKey[];

/** Reports that a rule between keys is broken. */
export type Fail = (path: KeyPath, message: string) => void;

/** Past this many problems the rest of a file is skipped, as each costs far more than a valid value. */
const MAX_PROBLEMS = 1000;
/** Parsing is synchronous, so one count serves. */
let problems = 0;

export function resetProblems(): void {
  problems = 0;
}

export const hasTooManyProblems = (): boolean => problems >= MAX_PROBLEMS;

/** Records a problem, and lets the checks go on, so that all of a file's problems are reported at once. */
export function addProblem(context: z.RefinementCtx, path: KeyPath, message: string): void {
  if (problems++ < MAX_PROBLEMS) context.addIssue({ code: 'custom', path: [...path], message });
}

/** Records that the current field has no valid value. The rules that read it are not run. */
function rejectField(context: z.RefinementCtx, message: string): never {
  problems++;
  context.addIssue({ code: 'custom', message });
  return z.NEVER;
}

/** Whether the value is missing, as in `key:` with nothing after it. */
export function isBlank(input: unknown): boolean {
  return input === null || (typeof input === 'string' && /^(|~|null)$/.test(input.trim()));
}

export function isSection(input: unknown): input is Record<string, unknown> {
  return typeof input === 'object' && input !== null && !Array.isArray(input);
}

/** Recovers an IPv6 address: YAML reads `[2001:db8::1]` as a list, and one that ends in a colon as a key. */
function unbracket(input: unknown): unknown {
  const item: unknown = Array.isArray(input) && input.length === 1 ? input[0] : input;
  const [pair, ...others] = isSection(item) ? Object.entries(item) : [];
  const text = pair && others.length === 0 && isBlank(pair[1]) ? `${pair[0]}:` : item;
  return typeof text === 'string' && /^[\da-f]*:[\da-f]*:[\da-f:.]*$/i.test(text) ? text : input;
}

/** The schema of one value. `example` is shown where the value is missing. */
export function value<Value>(read: Reader<Value>, example?: string): z.ZodType<Value> {
  return z.unknown().transform((written, context) => {
    if (hasTooManyProblems()) return undefined as Value;
    const input = unbracket(written);
    const remedy = example ? `give one, such as ${example}` : 'give one, or remove the key';
    try {
      if (input === undefined) throw new InputError(`this key is missing; add it, such as ${example}`);
      if (isBlank(input)) throw new InputError(`the value is missing; ${remedy}`);
      if (typeof input === 'string') return read(input.trim());
      const kind = Array.isArray(input)
        ? 'list; remove the brackets or dashes'
        : 'section; check the indentation below it';
      throw new InputError(`expected one value, not a ${kind}`);
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      return rejectField(context, error.message);
    }
  });
}

export const yesOrNo = value(boolean).optional();

/**
 * The schema of a list. Also takes one item alone, and values separated by commas or spaces. An empty key is
 * refused unless `mayBeBlank`, which suits a list whose default is empty, and so is a list of more than `max`.
 */
export function list<Item>(
  item: z.ZodType<Item>,
  { mayBeBlank = false, max = Infinity } = {},
): z.ZodType<Item[]> {
  const items = (input: unknown, context: z.RefinementCtx): unknown[] => {
    if (hasTooManyProblems() || input === undefined) return [];
    const found = isBlank(input) ? [] : typeof input === 'string' ? splitList(input) : [input].flat();
    if (found.length > max) return rejectField(context, `there are ${found.length}; list at most ${max}`);
    return found.length > 0 || mayBeBlank || Array.isArray(input)
      ? found
      : rejectField(context, 'the value is missing; list at least one, or remove the key');
  };
  return z.preprocess(items, z.array(item));
}

/** What people call a key when they know it from another tool. */
const OTHER_NAMES: Record<string, string> = {
  algorithm: 'codec',
  spi: 'cpi',
  encryption: 'encrypt',
  preshared_key: 'key',
  remote: 'endpoint',
  routes: 'allowed_ips',
  baud: 'speed',
  port: 'listen_port',
  persistent_keepalive: 'keepalive',
};

interface SectionOptions {
  /** The key that a lone value stands for. */
  readonly shorthand?: (text: string) => string;
  /** Keys that belong elsewhere, and where. */
  readonly misplaced?: Record<string, string>;
}

/** The schema of a mapping. An unknown key is reported with a suggestion. */
export function section<Shape extends z.ZodRawShape>(
  shape: Shape,
  { shorthand, misplaced = {} }: SectionOptions = {},
): z.ZodType<z.output<z.ZodObject<Shape>>> {
  const keys = Object.keys(shape);
  const remedy = (key: string): string => {
    if (Object.hasOwn(misplaced, key)) return `it belongs under ${misplaced[key]}`;
    if (/^\w+\s?[:=]/.test(key)) return 'put a colon and a space between a key and its value';
    if (keys.includes(key.split('.')[0])) return 'write what follows the dot on its own line, indented';
    const meant = keys.includes(OTHER_NAMES[key]) ? OTHER_NAMES[key] : suggest(key, keys);
    return meant ? `did you mean ${meant}?` : `use ${either(keys)}`;
  };
  const expand = (written: unknown, context: z.RefinementCtx): unknown => {
    const input = unbracket(written);
    if (hasTooManyProblems() || isBlank(input)) return {};
    if (isSection(input)) return input;
    if (shorthand && typeof input === 'string') return { [shorthand(input)]: input };
    return rejectField(context, `expected a section with keys such as ${either(keys.slice(0, 3))}`);
  };
  const checkKeys = (input: unknown, context: z.RefinementCtx): void => {
    for (const key of Object.keys(input as object)) {
      if (!keys.includes(key) && !hasTooManyProblems())
        addProblem(context, [key], `unknown key; ${remedy(key)}`);
    }
  };
  const checked = z.looseObject(shape).superRefine(checkKeys, { when: ({ value }) => isSection(value) });
  return z.preprocess(expand, checked);
}
