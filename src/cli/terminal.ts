/** Output for people: tables, emphasis and progress. */
import { stripVTControlCharacters } from 'node:util';
import type { Savings } from '../monitor/status.js';
import { formatBytes, formatCount, formatRatio } from '../monitor/words.js';

const CONTINUATION = '    ';

export function bold(text: string): string {
  return process.stdout.isTTY && !process.env.NO_COLOR ? `\x1b[1m${text}\x1b[0m` : text;
}

/** Breaks a line that is wider than `columns` at its spaces, and indents the rest. */
export function wrap(line: string, columns: number): string[] {
  const lines = [];
  let rest = line;
  while (stripVTControlCharacters(rest).length > columns) {
    const at = rest.lastIndexOf(' ', columns);
    if (at <= CONTINUATION.length) break;
    lines.push(rest.slice(0, at));
    rest = CONTINUATION + rest.slice(at + 1);
  }
  return [...lines, rest];
}

/** The first row is the headings. The first `textColumns` align left, and the rest right. */
export function table(rows: readonly (readonly string[])[], textColumns = 1): string {
  const width = (cell: string): number => stripVTControlCharacters(cell).length;
  const widths = rows[0].map((_, i) => Math.max(...rows.map((row) => width(row[i]))));
  const pad = (cell: string, i: number): string => {
    const padding = ' '.repeat(widths[i] - width(cell));
    return i < textColumns ? cell + padding : padding + cell;
  };
  const lines = rows.map((row) => row.map(pad).join('  ').trimEnd());
  return [bold(lines[0]), ...lines.slice(1)].join('\n');
}

/** A table of traffic, with a row for each value of `key`, such as each service. */
export function trafficTable<Key extends string>(
  heading: string,
  key: Key,
  parts: readonly (Record<Key, string> & Omit<Savings, 'saved_bytes'> & { packets: number })[],
): string {
  const rows = parts.map((part) => [
    part[key],
    formatCount(part.packets),
    formatBytes(part.inner_bytes),
    formatBytes(part.wire_bytes),
    formatRatio(part.ratio),
  ]);
  return table([[heading, 'packets', 'inner', 'wire', 'ratio'], ...rows]);
}

const BAR_WIDTH = 24;
const REDRAW_MS = 100;

/** A line on standard error that is redrawn in place. It shows only on a terminal. */
export class Progress {
  private drawnAt = -Infinity;

  /** `share` is from 0 to 1, or undefined if the end is not known. */
  show(label: string, share?: number): void {
    if (!process.stderr.isTTY || performance.now() - this.drawnAt < REDRAW_MS) return;
    this.drawnAt = performance.now();
    const done = Math.min(share ?? 0, 1);
    const bar =
      share === undefined
        ? ''
        : `[${'#'.repeat(Math.round(done * BAR_WIDTH)).padEnd(BAR_WIDTH, '.')}] ${Math.floor(100 * done)}% `;
    process.stderr.write(`\r${`${bar}${label}`.slice(0, (process.stderr.columns || 80) - 1)}\x1b[K`);
  }

  clear(): void {
    if (this.drawnAt > -Infinity) process.stderr.write('\r\x1b[K');
    this.drawnAt = -Infinity;
  }
}
