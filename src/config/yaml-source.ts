/** Reads a YAML file as people save it, and knows the line of each key. */
import { dirname } from 'node:path';
import { LineCounter, type YAMLError, parseDocument } from 'yaml';
import { InputError, withFileErrors } from '../errors.js';
import { nameOf, readBounded } from '../files.js';
import { type KeyPath, isSection } from './fields.js';
import { decodeText } from './files.js';
import { type Source, truncateReport } from './load.js';
import { quote } from './values.js';
import { YamlTree } from './yaml-tree.js';

const MAX_FILE_BYTES = 16 << 20;
/** The parser spends up to a kilobyte on each word, bracket, comment and line. A peer that `init` writes takes about fifty. */
const MAX_TOKENS = 800_000;

/** Characters that come along when text is copied from a web page or a word processor. */
const LOOKALIKES: [RegExp, string][] = [
  [/^[ \t-]*\u00a0|:\u00a0/, 'a no-break space; retype it as an ordinary space'],
  [/(^|[:[,{-])\s*[\u2018\u2019\u201c\u201d]/, 'a typographic quotation mark; retype it as a straight one'],
  [/^```/, 'a Markdown fence; remove it'],
  [/[\u200b\u2060\ufeff]/, 'an invisible character; retype the line'],
];

/** Other kinds of file that users pass by mistake. */
const OTHER_FILES: [RegExp, string][] = [
  [
    /^[ \t]*\[(Interface|Peer)\][ \t]*(#.*)?$/im,
    'this is a WireGuard configuration, and ours is YAML; "ipcomp init --from-wg FILE" converts it',
  ],
  [
    /^(export )?IPCOMP_\w+=/m,
    'this is a file of variables, not YAML; give it to Docker as --env-file, or to a shell with "set -a; . FILE"',
  ],
  [
    /^services:/m,
    'this is a Compose file; give it to "docker compose", or write a gateway\'s file with "ipcomp init"',
  ],
  [
    /^(dev t(un|ap)|conn \S+$)/m,
    'this is the configuration of a VPN, and ours is YAML; "ipcomp init" writes one',
  ],
  [
    /^(\[[\w.[\]]+\]\n+)?\w+ *=/m,
    'this has "key = value", and ours is YAML; write "key: value", or run "ipcomp init"',
  ],
];

function pastedProblems(rows: readonly string[]): string[] {
  return rows.flatMap((row, i) => {
    const bare = row.replace(/(^|\s)#.*/, '');
    const found = LOOKALIKES.find(([pattern]) => pattern.test(bare));
    return found ? [`${i + 1}: the line has ${found[1]}`] : [];
  });
}

function syntaxProblem({ code, message }: YAMLError, row: string): string {
  if (code === 'MULTIPLE_DOCS') return 'a second document starts here; remove the "---"';
  if (code === 'RESOURCE_EXHAUSTION')
    return 'this is nested too deeply; check the brackets and the indentation';
  // The parser's message may quote the line, and so a secret.
  if (/key|secret/i.test(row))
    return 'not valid YAML; check the indentation, and put the value in single quotes';
  const remedy = /\[[\da-f:]+\]:\d|::$/i.test(row)
    ? 'put the IPv6 address in quotes, with its port if it has one'
    : 'check the indentation, colons and brackets here and on the line before';
  return `not valid YAML (${message.replace(/: .*/s, '').slice(0, 100)}); ${remedy}`;
}

/** Returns at most one problem for each line. */
function syntaxProblems(errors: readonly YAMLError[], rows: readonly string[], lines: LineCounter): string[] {
  if (errors.length === 0) return [];
  // The parser may stumble a line before or after a tab. Inside brackets, as in JSON, one does no harm.
  const tabbed = rows.flatMap((row, i) => (/^ *\t\s*[^\s#]/.test(row) ? [i + 1] : []));
  if (tabbed.length > 0 && !/^\s*\{/.test(rows[0]))
    return tabbed.map((line) => `${line}: the line has a tab in its indentation; use spaces`);
  const byLine = new Map<number, string>();
  for (const error of errors) {
    const { line } = lines.linePos(error.pos[0]);
    if (!byLine.has(line)) byLine.set(line, `${line}: ${syntaxProblem(error, rows[line - 1].slice(0, 200))}`);
  }
  return [...byLine.values()];
}

function formatPath(path: KeyPath): string {
  const step = (key: PropertyKey): string => {
    if (typeof key !== 'string') return `[${String(key)}]`;
    return /^[\w-]{1,40}$/.test(key) ? `.${key}` : `[${quote(key)}]`;
  };
  return path.map(step).join('').replace(/^\./, '');
}

/** As in a Compose file, a top-level key that starts with `x-` only holds anchors. */
function withoutExtensions(entries: unknown): unknown {
  if (!isSection(entries)) return entries;
  return Object.fromEntries(Object.entries(entries).filter(([key]) => !/^x-/i.test(key)));
}

function hasTooManyTokens(text: string): boolean {
  const token = /#[^\n[\]{}]{0,200}|[[\]{},\\\n]|[^\s[\]{},\\]+/g;
  for (let count = 0; token.test(text);) if (++count > MAX_TOKENS) return true;
  return false;
}

export function readYamlText(file: string): string {
  const bytes = withFileErrors(nameOf(file), () => readBounded(file, MAX_FILE_BYTES));
  if (bytes.length > MAX_FILE_BYTES)
    throw new InputError(`${nameOf(file)}: it is over 16 MiB; is it the configuration file?`);
  return decodeText(bytes);
}

/** `text` may be what the file is about to hold. */
export function yamlSource(file: string, text = readYamlText(file)): Source {
  const name = nameOf(file);
  const check = (problems: string[]): void => {
    if (problems.length === 0) return;
    const located = problems.map((problem) => `${name}:${problem}`);
    throw new InputError(truncateReport(located, 'problems').join('\n'));
  };
  const lineAt = (offset: number): number => text.slice(0, offset).split('\n').length;
  const other = OTHER_FILES.find(([pattern]) => pattern.test(text));
  if (other) check([`${lineAt(text.search(other[0]))}: ${other[1]}`]);
  if (text.includes('\0'))
    check([
      `${lineAt(text.indexOf('\0'))}: it has zero bytes, so it is not YAML in UTF-8, or in UTF-16 with a byte-order mark; if it is the configuration file, save it as UTF-8`,
    ]);
  if (hasTooManyTokens(text))
    check([`1: it has over ${MAX_TOKENS} words and lines; is it the configuration file?`]);
  const rows = text.split('\n');
  check(pastedProblems(rows));

  const lines = new LineCounter();
  // The failsafe schema leaves every value as text, so that YAML never guesses at a type.
  const document = parseDocument(text, {
    schema: 'failsafe',
    uniqueKeys: false,
    prettyErrors: false,
    lineCounter: lines,
    logLevel: 'error',
  });
  check(syntaxProblems(document.errors, rows, lines));
  const tree = new YamlTree(document.contents, text.length);
  check([
    ...new Set(tree.problems.map(({ offset, message }) => `${lines.linePos(offset).line}: ${message}`)),
  ]);

  const lineOf = (path: KeyPath): number => lines.linePos(tree.offsetOf(path)).line;
  return {
    entries: withoutExtensions(tree.entries),
    givenAs: 'file',
    folder: dirname(file),
    rank: lineOf,
    locationOf: (path) => `${name}:${lineOf(path)}${path.length > 0 ? `: ${formatPath(path)}` : ''}`,
  };
}
