/// <reference lib="dom" />
/** Building blocks of the dashboard. Everything from the gateway enters the page as text, never as markup. */
import type { Billing } from '../status.js';
import { formatBytes } from '../words.js';
import { draw } from './draw.js';

/** Stands in for a table of who used how much. */
export const NEEDS_LINK =
  'To see this, run "sudo ipcomp status" on the gateway, and open the link that it prints. Each start makes a new link.';

export const byId = (id: string): HTMLElement => document.getElementById(id) as HTMLElement;

/** A date gets an element of its own, so that no line breaks within it. */
function withDates(text: string): (string | HTMLElement)[] {
  return text
    .split(/(\d{4}-\d\d-\d\d)/)
    .map((part, i) => (i % 2 ? Object.assign(document.createElement('time'), { textContent: part }) : part))
    .filter((part) => part !== '');
}

export function element(
  tag: string,
  content: string | (string | HTMLElement)[],
  className = '',
): HTMLElement {
  const made = Object.assign(document.createElement(tag), className ? { className } : {});
  made.append(...[content].flat().flatMap((part) => (typeof part === 'string' ? withDates(part) : part)));
  return made;
}

/** Tells `draw` which item of a list this is. */
export function keyed(key: string, item: HTMLElement): HTMLElement {
  item.dataset.key = key;
  return item;
}

/** Text, perhaps with notes beneath it. */
export type Cell = string | [text: string | HTMLElement, ...notes: (string | null)[]];

/** The cell under "Wire this month", where totals are kept. */
export function billCells({ this_month: month, today }: Billing): Cell[] {
  return month && today ? [[formatBytes(month.wire_bytes), `${formatBytes(today.wire_bytes)} today`]] : [];
}

function rowOf(cells: Cell[], headings: string[]): HTMLElement {
  const made = cells.map((content, i) => {
    const [text, ...notes] = typeof content === 'string' ? [content] : content;
    const cell = element('td', [text, ...notes.flatMap((note) => (note ? [element('small', note)] : []))]);
    cell.dataset.heading = headings[i];
    return Object.assign(cell, cells.length === 1 ? { colSpan: headings.length } : {});
  });
  const [name] = [cells[0]].flat();
  return keyed(name instanceof HTMLElement ? name.textContent : (name ?? ''), element('tr', made));
}

export function fillTable(id: string, headings: string[], rows: Cell[][], whenEmpty: string): void {
  const head = element('thead', [
    element(
      'tr',
      headings.map((heading) => element('th', heading)),
    ),
  ]);
  const body = rows.map((cells) => rowOf(cells, headings));
  if (rows.length > 0) draw(byId(id), head, element('tbody', body));
  else draw(byId(id), element('tbody', [element('tr', [element('td', whenEmpty, 'quiet')])]));
}
