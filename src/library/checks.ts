/** Checks on what callers hand the library, since JavaScript enforces no types. Each throws. */
import { types } from 'node:util';
import { LEVELS, type Level } from '../codec/coder.js';
import { either } from '../suggest.js';

function kindOf(value: unknown): string {
  if (value === null) return 'null';
  return typeof value === 'object' ? (value.constructor?.name ?? 'object') : typeof value;
}

export function checkBytes(name: string, value: unknown): void {
  if (!types.isUint8Array(value))
    throw new TypeError(`expected a Uint8Array as the ${name}, got ${kindOf(value)}`);
}

export function checkType(name: string, value: unknown, type: 'number' | 'boolean' | 'object'): void {
  if (typeof value !== type || value === null)
    throw new TypeError(
      `expected the ${name} as ${type === 'object' ? 'an' : 'a'} ${type}, got ${kindOf(value)}`,
    );
}

export function checkNumber(name: string, value: unknown, min: number, max = Infinity): void {
  checkType(name, value, 'number');
  if ((value as number) >= min && (value as number) <= max) return;
  const range = max === Infinity ? `of ${min} or more` : `from ${min} to ${max}`;
  throw new RangeError(`expected a ${name} ${range}, got ${String(value)}`);
}

export function checkInteger(name: string, value: unknown, min: number, max = Infinity): void {
  checkNumber(name, value, min, max);
  if (Math.floor(value as number) !== value)
    throw new RangeError(`expected a whole number as the ${name}, got ${String(value)}`);
}

/** `names` are those of a whole family of calls, so that one object can serve them all. */
export function checkOptions(options: unknown, names: readonly string[]): void {
  checkType('options', options, 'object');
  if (Array.isArray(options) || ArrayBuffer.isView(options))
    throw new TypeError(`expected the options as an object, got ${kindOf(options)}`);
  const unknown = Object.keys(options as object).find((name) => !names.includes(name));
  if (unknown !== undefined) throw new TypeError(`expected the option ${either(names)}, got "${unknown}"`);
  const { level = 'default' } = options as { level?: Level };
  if (!LEVELS.includes(level))
    throw new TypeError(`expected the level "fast", "default" or "best", got "${level}"`);
}

/** Throws if the two overlap: a coder reads the source while it may overwrite any of the target. */
export function checkApart(source: Uint8Array, target: Uint8Array): void {
  const start = Math.max(source.byteOffset, target.byteOffset);
  const end = Math.min(source.byteOffset + source.length, target.byteOffset + target.length);
  if (start < end && source.buffer === target.buffer)
    throw new RangeError('expected a source and a target that do not overlap');
}
