/** Splits a wg-quick file into sections, settings and comments. No key gets past this file. */
import { decodeText } from '../../../config/files.js';
import { type Reader, refuse } from '../../../config/values.js';
import { InputError, withFileErrors } from '../../../errors.js';
import { nameOf, readBounded } from '../../../files.js';

const MAX_FILE_BYTES = 4 << 20;
/** A key has 43 characters before its padding. People also leave keys in comments and commands. */
const KEY_TEXT = /[A-Za-z\d+/]{42,}/g;
/** Stands where a key was. */
export const HIDDEN = '<key>';

export interface Setting {
  readonly line: number;
  /** In lower case. Empty if the line is not "key = value". */
  readonly key: string;
  readonly value: string;
}

export interface Section {
  readonly line: number;
  readonly kind: string;
  readonly settings: Setting[];
  /** Those above the heading, beside it, below it, and beside its settings. */
  readonly comments: Record<'above' | 'heading' | 'below' | 'trailing', string[]>;
}

/** Collects the lines that are not carried over, and says where in the file a fault is. */
export class Report {
  private readonly linesByReason = new Map<string, number[]>();

  constructor(readonly file: string) {}

  skip(line: number, reason: string): void {
    const lines = this.linesByReason.get(reason) ?? [];
    if (lines.at(-1) !== line) lines.push(line);
    this.linesByReason.set(reason, lines);
  }

  refuse(line: number, message: string): never {
    return refuse(`${this.file}:${line}: ${message}`);
  }

  /** Reads a value, or stops at its line. */
  read<Value>(line: number, key: string, text: string, reader: Reader<Value>): Value {
    try {
      return reader(text);
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      return this.refuse(line, `${key}: ${error.message}`);
    }
  }

  /** One line for each reason, in the order of the file. */
  get skipped(): string[] {
    return [...this.linesByReason]
      .map(([reason, lines]) => ({ reason, lines: lines.toSorted((a, b) => a - b) }))
      .sort((a, b) => a.lines[0] - b.lines[0])
      .map(({ reason, lines }) => `${this.file}:${lines.join(',')}: ${reason}`);
  }
}

export function readWgText(file: string): string {
  const bytes = withFileErrors(nameOf(file), () => readBounded(file, MAX_FILE_BYTES));
  if (bytes.length > MAX_FILE_BYTES) refuse(`${nameOf(file)}: it is over 4 MiB; is it a wg-quick file?`);
  return decodeText(bytes);
}

function splitAt(text: string, separator: string): [before: string, after?: string] {
  const at = text.indexOf(separator);
  return at < 0 ? [text.trim()] : [text.slice(0, at).trim(), text.slice(at + 1).trim()];
}

/** As in wg, neither case nor spaces matter in a key or a heading. */
const folded = (text: string): string => text.replace(/\s/g, '').toLowerCase();

export function sectionsOf(text: string, report: Report): Section[] {
  const sections: Section[] = [];
  /** The comments since the last setting or heading. They belong to whatever comes next. */
  let pending: string[] = [];
  let followsSetting = false;
  const keepPending = (): void => {
    for (const comment of pending.splice(0)) sections.at(-1)?.comments.below.push(comment);
  };

  for (const [i, row] of text.replace(KEY_TEXT, HIDDEN).split('\n').entries()) {
    const [line, current] = [i + 1, sections.at(-1)];
    const [code, comment] = splitAt(row.replace(/\p{Cf}/gu, ''), '#');
    const beside = comment ? [comment] : [];
    if (code === '') {
      if (/\[peer\]$/i.test(comment ?? '')) {
        report.skip(line, 'a peer that is commented out gets no files');
        pending = [];
      } else if (comment !== undefined) pending.push(comment);
      // Comments that touch a section's last setting, with a blank line after them, are that section's.
      else if (followsSetting) keepPending();
      followsSetting &&= comment !== undefined;
      continue;
    }
    const kind = /^\[(.*)\]$/.exec(folded(code))?.[1];
    followsSetting = kind === undefined;
    if (kind !== undefined) {
      const comments = { above: pending, heading: beside, below: [], trailing: [] };
      sections.push({ line, kind, settings: [], comments });
      pending = [];
    } else if (current) {
      const [key, value] = splitAt(code, '=');
      current.settings.push({ line, key: value === undefined ? '' : folded(key), value: value ?? '' });
      current.comments.trailing.push(...beside);
      keepPending();
    } else report.skip(line, 'this is in no section');
  }
  if (followsSetting) keepPending();
  return sections;
}
