/// <reference lib="dom" />
/** Building blocks of the dashboard. Everything from the gateway enters the page as text, never as markup. */

/** Stands in for a table of who used how much. */
export const NEEDS_LINK =
  'To see this, run "sudo ipcomp status" on the gateway, and open the link that it prints. Each start makes a new link.';

export const byId = (id: string): HTMLElement => document.getElementById(id) as HTMLElement;

export function element(tag: string, textContent: string, className = ''): HTMLElement {
  return Object.assign(document.createElement(tag), { textContent, className });
}

/** Text, perhaps with notes beneath it. */
export type Cell = string | [text: string | HTMLElement, ...notes: (string | null)[]];

export function fillTable(id: string, headings: string[], rows: Cell[][], whenEmpty: string): void {
  const table = byId(id) as HTMLTableElement;
  table.replaceChildren();
  if (rows.length === 0)
    return void Object.assign(table.insertRow().insertCell(), { textContent: whenEmpty, className: 'quiet' });
  table
    .createTHead()
    .insertRow()
    .append(...headings.map((heading) => element('th', heading)));
  const body = table.createTBody();
  for (const cells of rows) {
    const row = body.insertRow();
    cells.forEach((content, i) => {
      const cell = row.insertCell();
      cell.dataset.heading = headings[i];
      if (cells.length === 1) cell.colSpan = headings.length;
      const [text, ...notes] = typeof content === 'string' ? [content] : content;
      cell.append(text, ...notes.flatMap((note) => (note ? [element('small', note)] : [])));
    });
  }
}
