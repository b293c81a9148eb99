/// <reference lib="dom" />
/** Puts new content on the page by changing only what differs, so that the selection and the focus outlast an update. */

/** A node can be turned into another of the same kind. Rows of a list say by `data-key` which is which. */
const kindOf = (node: Node): string => `${node.nodeName} ${(node as Partial<HTMLElement>).dataset?.key}`;

/** Leaves alone the start and the end that the two texts share. */
function updateText(node: Text, text: string): void {
  const { data } = node;
  const most = Math.min(data.length, text.length);
  let [start, end] = [0, 0];
  while (start < most && data[start] === text[start]) start++;
  while (start + end < most && data.at(-1 - end) === text.at(-1 - end)) end++;
  node.replaceData(start, data.length - start - end, text.slice(start, text.length - end));
}

function update(node: Node, wanted: Node): void {
  if (node.isEqualNode(wanted)) return;
  if (node instanceof Text) return updateText(node, (wanted as Text).data);
  const [from, to] = [node as HTMLElement, wanted as HTMLElement];
  for (const name of new Set([...from.getAttributeNames(), ...to.getAttributeNames()])) {
    const value = to.getAttribute(name);
    if (name === 'tabindex') continue; // a row that was given the focus keeps it
    if (value === null) from.removeAttribute(name);
    // The content security policy forbids setting this attribute.
    else if (name === 'style') from.style.cssText = value;
    else from.setAttribute(name, value);
  }
  draw(from, ...Array.from(to.childNodes));
}

const isInUse = (node: Node): boolean =>
  node.contains(document.activeElement) || node.contains(getSelection()?.anchorNode ?? null);

/** Does what `replaceChildren` does. A string is text, never markup. */
export function draw(parent: HTMLElement, ...content: (Node | string)[]): void {
  const wanted = content.map((each) => (typeof each === 'string' ? new Text(each) : each));
  const kinds = new Set(wanted.map(kindOf));
  for (const node of Array.from(parent.childNodes)) if (!kinds.has(kindOf(node))) node.remove();
  const left = Array.from(parent.childNodes);
  const inUse = left.find(isInUse);
  for (const node of wanted) {
    const matches = (old: Node | undefined): boolean => old !== undefined && kindOf(old) === kindOf(node);
    // Moving a row would clear its selection, so the rows that it passes are removed, and made again.
    if (inUse && matches(inUse) && !matches(left[0]))
      for (const passed of left.splice(0, left.indexOf(inUse))) passed.remove();
    if (matches(left[0])) update(left.shift() as Node, node);
    else parent.insertBefore(node, left[0] ?? null);
  }
  for (const node of left) node.remove();
}
