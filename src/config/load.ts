import { z } from 'zod';
import { InputError } from '../errors.js';
import type { Config, GivenAs } from './config.js';
import { configOf, idleKeys } from './defaults.js';
import { type KeyPath, list, resetProblems, section } from './fields.js';
import { startPathsAt } from './files.js';
import { MISPLACED_AT_TOP, peerSection, topKeys } from './keys.js';
import { FILE_RULES, PEER_RULES } from './rules.js';
import { Secret, permissionWarning } from './secret.js';
import { BadCopy } from './shared-key.js';
import { warningFor } from './values.js';

/** Settings as someone wrote them: a file, or flags. */
export interface Source {
  readonly entries: unknown;
  readonly givenAs: GivenAs;
  /** Where relative paths start. */
  readonly folder: string;
  /** Returns how a message names a key: its file and line, or its flag. */
  locationOf(path: KeyPath): string;
  /** Problems are reported in this order. */
  rank(path: KeyPath): number;
}

export interface Loaded {
  readonly config: Config;
  readonly warnings: readonly string[];
  /** Whether the source itself has a secret in it, rather than the name of a file. */
  readonly holdsSecret?: boolean;
}

// The keys of the configuration file, joined to the rules between them.
const peers = list(peerSection.check(...PEER_RULES), { mayBeBlank: true }).optional();
const schema = section({ ...topKeys, peers }, { misplaced: MISPLACED_AT_TOP }).check(...FILE_RULES);

const MAX_LINES = 20;

/** Cuts a report to MAX_LINES, and says so if there was more. */
export function truncateReport(lines: readonly string[], what: string): string[] {
  return lines.length > MAX_LINES
    ? [...lines.slice(0, MAX_LINES), `there are more ${what}; mend these first`]
    : [...lines];
}

/** Visits each object in parsed entries, with its path. */
function walk(entry: unknown, path: KeyPath, visit: (value: object, path: KeyPath) => void): void {
  if (typeof entry !== 'object' || entry === null) return;
  visit(entry, path);
  if (Array.isArray(entry)) entry.forEach((item, i) => walk(item, [...path, i], visit));
  else if (entry.constructor === Object)
    Object.entries(entry).forEach(([key, item]) => walk(item, [...path, key], visit));
}

/** Where a gateway shows its status and keeps its state. It reads no key or other file, which may be another user's. */
export function loadLocations(source: Source): Config {
  startPathsAt(source.folder);
  resetProblems();
  const { data } = z.object(topKeys).safeParse(source.entries);
  return data ? configOf(data, source.givenAs) : loadConfig(source).config; // which says what is wrong
}

/** Throws an InputError with a line for each problem. */
export function loadConfig(source: Source): Loaded {
  startPathsAt(source.folder);
  resetProblems();
  const { data, error } = schema.safeParse(source.entries);
  if (error) {
    const inOrder = error.issues.toSorted((a, b) => source.rank(a.path) - source.rank(b.path));
    const lines = new Set(inOrder.map(({ path, message }) => `${source.locationOf(path)}: ${message}`));
    throw new InputError(truncateReport([...lines], 'problems').join('\n'));
  }

  const warnings: string[] = [];
  const warn = (path: KeyPath, warning: string | undefined): void => {
    if (warning && warnings.length <= MAX_LINES) warnings.push(`${source.locationOf(path)}: ${warning}`);
  };
  data.peers?.forEach((peer, i) => {
    for (const [path, why] of idleKeys(peer, data.interface?.rate))
      warn(['peers', i, ...path], `this has no effect: ${why}`);
    if (peer.quota?.then === 'stop' && !peer.quota.allow?.length)
      warn(
        ['peers', i, 'quota', 'then'],
        'once the quota is spent, nobody can log in through this tunnel; to keep a way in, add "allow: tcp/22" to the quota',
      );
  });
  let holdsSecret = false;
  walk(data, [], (value, path) => {
    if (value instanceof BadCopy) warn(path, `${value.cause}. Only the other key is used`);
    else if (!(value instanceof Secret)) warn(path, warningFor(value));
    else if (value.file === undefined) holdsSecret = true;
    else warn(path, permissionWarning(value.file));
  });
  const config = configOf(data, source.givenAs);
  return { config, warnings: truncateReport(warnings, 'warnings'), holdsSecret };
}
