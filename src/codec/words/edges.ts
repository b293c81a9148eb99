/**
 * Where a match may start and end. If it could end anywhere, a guess that had the start of a secret right would make a
 * packet smaller, and the secret could be found a character at a time (CRIME, VORACLE). So a match covers whole *units*:
 *
 *     a word                   a run of letters, digits, `-`, `_` and `+`, of which tokens and UUIDs are made
 *     a credential's value     all from the colon of `Cookie:` or `Authorization:`, or a name that ends so, to the line's end
 *     any other byte           alone
 *
 * A small automaton finds them. Its state carries over from one TCP segment to the next, so that the two parts of a
 * unit that was split are no units themselves.
 */

/** What may happen at a position, which is before its byte. No match runs across a BARRIER, where a payload ends. */
export const [STARTS, ENDS, BARRIER] = [1, 2, 4];
/** The same, for the four positions that are read as one number. */
export const [ALL_ENDS, ALL_BARRIERS] = [ENDS * 0x01010101, BARRIER * 0x01010101];

/**
 * BETWEEN units; in a WORD; after a credential's COLON, or in its VALUE. UNKNOWN is for a segment that follows one we
 * did not see: it may start within a value, which then lasts until a control character. Further states spell the names.
 */
export const [BETWEEN, WORD, COLON, VALUE, UNKNOWN] = [0, 1, 2, 3, 4];

const NAMES = ['cookie', 'authorization'];
const SPELLINGS = NAMES.flatMap((name) => [...name].map((_, i) => name.slice(0, i + 1)));
const FIRST_SPELLING = UNKNOWN + 1;
export const LINE_FEED = 0x0a;

function transition(state: number, letter: string): { next: number; isEdge: boolean } {
  if (state === VALUE || state === COLON) {
    const ends = letter === '\r' || letter === '\n';
    return { next: ends ? BETWEEN : VALUE, isEdge: ends || state === COLON };
  }
  if (state === UNKNOWN) {
    const ends = letter < ' ' && letter !== '\t';
    return { next: ends ? BETWEEN : UNKNOWN, isEdge: ends };
  }
  const spelt = SPELLINGS[state - FIRST_SPELLING] ?? '';
  if (!/[\w+-]/.test(letter))
    return { next: letter === ':' && NAMES.includes(spelt) ? COLON : BETWEEN, isEdge: true };
  const text = spelt + letter.toLowerCase();
  const longest = [...text].map((_, i) => SPELLINGS.indexOf(text.slice(i))).find((index) => index >= 0);
  return { next: longest === undefined ? WORD : FIRST_SPELLING + longest, isEdge: state === BETWEEN };
}

/** At `state << 8 | byte`: the next state, likewise shifted, and in the low bits what may happen before the byte. */
const STEPS = Uint16Array.from({ length: (FIRST_SPELLING + SPELLINGS.length) << 8 }, (_, i) => {
  const { next, isEdge } = transition(i >> 8, String.fromCharCode(i & 255));
  return (next << 8) | (isEdge ? STARTS | ENDS : 0);
});

/**
 * How a payload joins the bytes round it: the state before it, and MAY_CONTINUE if more of its last unit may follow. The parts
 * of a stream are open, and so is a fragment.
 */
export type Context = number;
export const MAY_CONTINUE = 0x80;

export function stateAfter(state: number, bytes: Uint8Array, start: number, end: number): number {
  let step = state << 8;
  for (let at = start; at < end; at++) step = STEPS[(step & 0xff00) | bytes[at]];
  return step >> 8;
}

/** Whether a payload starts or ends within a credential's value. `after` is the state at its end. */
export function splitsCredential(context: Context, after: number): boolean {
  return (context & ~MAY_CONTINUE) === VALUE || ((context & MAY_CONTINUE) !== 0 && after === VALUE);
}

/**
 * Marks `edges[start..end]` for the payload at `bytes[start..end)`. Whether the payload before may end there stays.
 * Returns whether the payload starts or ends within a credential's value.
 */
export function markEdges(
  bytes: Uint8Array,
  edges: Uint8Array,
  start: number,
  end: number,
  context: Context,
): boolean {
  const before = edges[start] & ENDS;
  let step = (context & ~MAY_CONTINUE) << 8;
  for (let at = start | 0; at < end; at++) edges[at] = step = STEPS[(step & 0xff00) | bytes[at]];
  edges[start] = (edges[start] & STARTS) | before | BARRIER;
  const isWhole = !(context & MAY_CONTINUE) || step >> 8 === BETWEEN || step >> 8 === COLON;
  edges[end] = BARRIER | (isWhole ? ENDS : 0);
  return splitsCredential(context, step >> 8);
}
