/** The difference between two JSON values. The browser loads this file too. */

type Tree = Record<string, unknown>;

const isTree = (value: unknown): value is Tree => typeof value === 'object' && value !== null;

/**
 * Returns undefined if they are equal. Where both are objects with the same keys, or lists of one length, it returns
 * an object of the members' differences. Otherwise it returns the new value; in a list of one, if that is an object.
 */
export function difference(before: unknown, after: unknown): unknown {
  if (!isTree(after)) return before === after ? undefined : after;
  const keys = Object.keys(after);
  const isAlike =
    isTree(before) &&
    Array.isArray(before) === Array.isArray(after) &&
    Object.keys(before).join() === keys.join();
  if (!isAlike) return [after];
  const changes = keys
    .map((key) => [key, difference(before[key], after[key])])
    .filter(([, change]) => change !== undefined);
  return changes.length > 0 ? Object.fromEntries(changes) : undefined;
}

/** Returns the new value. It may change `before`. */
export function patched(before: unknown, change: unknown): unknown {
  if (change === undefined) return before;
  if (Array.isArray(change)) return change[0];
  if (!isTree(change)) return change;
  for (const key of Object.keys(change)) (before as Tree)[key] = patched((before as Tree)[key], change[key]);
  return before;
}
