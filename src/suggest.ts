/** The number of insertions, deletions, changes and swaps of neighbours that make one word the other. */
function distance(a: string, b: string): number {
  const rows = Array.from({ length: a.length + 1 }, (_, i) =>
    Array.from({ length: b.length + 1 }, (_, j) => i + j),
  );
  for (let i = 1; i <= a.length; i++) {
    for (let j = 1; j <= b.length; j++) {
      const swapped = i > 1 && j > 1 && a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1];
      const changed = rows[i - 1][j - 1] + (a[i - 1] === b[j - 1] ? 0 : 1);
      rows[i][j] = Math.min(
        rows[i - 1][j] + 1,
        rows[i][j - 1] + 1,
        changed,
        swapped ? rows[i - 2][j - 2] + 1 : changed,
      );
    }
  }
  return rows[a.length][b.length];
}

/** Returns the choice that was probably meant, if any is close. */
export function suggest(given: string, choices: readonly string[]): string | undefined {
  const bare = (word: string): string =>
    word
      .slice(0, 64)
      .toLowerCase()
      .replace(/[-_\s]/g, '');
  const [best] = choices
    .map((choice) => ({ choice, edits: distance(bare(given), bare(choice)) }))
    .sort((a, b) => a.edits - b.edits);
  return best && best.edits <= Math.max(1, Math.floor(best.choice.length / 3)) ? best.choice : undefined;
}

/** "a, b or c" */
export function either(choices: readonly string[]): string {
  return choices.length > 1 ? `${choices.slice(0, -1).join(', ')} or ${choices.at(-1)}` : choices.join('');
}
