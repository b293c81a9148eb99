/**
 * Guesses at the next symbol of a key that a person made up. Each is a probability distribution: whatever came
 * before, its chances for all the symbols add up to 1. The bound in weak-key.ts depends on that.
 */

/** Returns the chance that `next` follows `before`. */
export type Predictor = (before: readonly number[], next: number) => number;

/** One way to read a key, as symbols from 0 to `size - 1`. */
export interface Reading {
  readonly size: number;
  readonly predictors: readonly Predictor[];
}

export const BASE64 = 'ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/';
const [LETTERS, DIGITS_AT, SIGNS_AT] = [26, 52, 62];

/** The share of a predictor's belief that stays with the symbols that it does not expect. */
const DOUBT = 1 / 16;

/** Makes a predictor from a function that lists the symbols to expect, which may be none. */
function expecting(size: number, guess: (before: readonly number[]) => readonly number[]): Predictor {
  return (before, next) => {
    const expected = guess(before);
    if (expected.length === 0) return 1 / size;
    return DOUBT / size + ((1 - DOUBT) * expected.filter((each) => each === next).length) / expected.length;
  };
}

/** The symbols that followed the longest earlier occurrences of the latest symbols. */
function continuations(before: readonly number[]): number[] {
  const lengths = before.map((_, at) => {
    let length = 0;
    while (length < at && before[at - 1 - length] === before[before.length - 1 - length]) length++;
    return length;
  });
  const longest = Math.max(1, ...lengths);
  return before.filter((_, at) => lengths[at] === longest);
}

/** Repeating, counting, and drawing on few symbols or on neighbouring ones. */
function patterns(size: number): Predictor[] {
  const stepping = (stride: number): Predictor =>
    expecting(size, (before) => {
      const [last, earlier] = [before.length - stride, before.length - 2 * stride];
      return earlier < 0 ? [] : [(2 * before[last] - before[earlier] + size) % size];
    });
  const reach = size / 16;
  return [
    expecting(size, continuations),
    stepping(1),
    stepping(2),
    expecting(size, (before) => before),
    (before, next) =>
      (next - (before.at(-1) ?? 0) + reach + size) % size <= 2 * reach ? 1 / (2 * reach + 1) : 0,
  ];
}

function symbolsOf(characters: string): number[] {
  return Array.from(characters, (character) => BASE64.indexOf(character));
}

function drawnFrom(characters: string): Predictor {
  const symbols = symbolsOf(characters);
  return (_, next) => (symbols.includes(next) ? 1 / symbols.length : 0);
}

const KEYBOARD = '1234567890qwertyuiopasdfghjklzxcvbnm';

/** The key to the right, in either case. */
function alongKeyboard(before: readonly number[]): number[] {
  const at = before.length === 0 ? -1 : KEYBOARD.indexOf(BASE64[before[before.length - 1]].toLowerCase());
  const right = KEYBOARD[(at + 1) % KEYBOARD.length];
  return symbolsOf(right + right.toUpperCase());
}

/** The letters of English, the most frequent first. */
const BY_FREQUENCY = 'etoiansrhcdlpumfywgbvkxqjz';
/** For each letter from a to z, those that most often follow it. */
const FOLLOWERS =
  `ntrlcsdmyp leyuioajsr oehtakluir eioastdprw rnsdtcalep toirafeyul earhitonsu eaiotusrcn ntscofpevl
  ueoa esiaonctbw ieloaydstu eapoisdtbu tdseogaciy nruftmpscd raeotpliyu u eiaotskmcy etoiasuhpl hieoasrtwu
  tnrsmbdcla eiao ioahenstrl tcaepyifhk oatspircdm esaoi`.split(/\s+/);

/** The chance of a letter, if each in `ranked` is `decay` times as likely as the one before. */
function byRank(ranked: string, decay: number, letter: string): number {
  const rank = ranked.indexOf(letter);
  return rank < 0 ? 0 : (decay ** rank * (1 - decay)) / (1 - decay ** ranked.length);
}

/** Words that people put in keys, and the commonest of English. */
const VOCABULARY =
  `about admin and branch change company correct default dummy encryption example for from gateway has have
  hello here home horse insecure ipcomp key long love network not office only our passphrase password phrase placeholder
  please private production random really replace sample secret secure server shared should since site strong super
  test that the this tunnel very vessel vpn with wireguard word world your`.split(/\s+/);
const LONGEST_WORD = Math.max(...VOCABULARY.map(({ length }) => length));

/** For each start of such a word, from two letters on, the letters that continue it. */
const COMPLETIONS = new Map<string, string>();
for (const word of VOCABULARY) {
  for (let length = 2; length < word.length; length++) {
    const start = word.slice(0, length);
    COMPLETIONS.set(start, (COMPLETIONS.get(start) ?? '') + word[length]);
  }
}

/** The letters that continue the longest start of a word with which `before` ends. */
function completionsOf(before: readonly number[]): string | undefined {
  let text = '';
  let found;
  for (const symbol of before.slice(-LONGEST_WORD).reverse()) {
    text = BASE64[symbol].toLowerCase() + text;
    found = COMPLETIONS.get(text) ?? found;
  }
  return found;
}

/** The chance of a letter that continues a word. */
function withinWord(before: readonly number[], letter: string): number {
  const following = byRank(FOLLOWERS[before[before.length - 1] % LETTERS], 0.78, letter);
  const spelled = 0.7 * following + 0.3 * byRank(BY_FREQUENCY, 0.92, letter);
  const completions = completionsOf(before);
  if (completions === undefined) return spelled;
  return 0.5 * spelled + (0.5 * (completions.split(letter).length - 1)) / completions.length;
}

const [UPPER, LOWER, DIGIT, SIGN] = [0, 1, 2, 3];

function kindOf(symbol: number): number {
  return symbol < LETTERS ? UPPER : symbol < DIGITS_AT ? LOWER : symbol < SIGNS_AT ? DIGIT : SIGN;
}

/** After a symbol of each kind, the chance of each kind. */
type Style = readonly (readonly number[])[];

// prettier-ignore
const STYLES: Record<string, Style> = {
  camelCase: [[0.07, 0.89, 0.03, 0.01], [0.22, 0.73, 0.04, 0.01], [0.25, 0.1, 0.62, 0.03], [0.5, 0.3, 0.15, 0.05]],
  parted:    [[0.05, 0.88, 0.02, 0.05], [0.01, 0.78, 0.02, 0.19], [0.05, 0.1, 0.65, 0.2], [0.35, 0.55, 0.07, 0.03]],
  lowerCase: [[0.05, 0.9, 0.04, 0.01], [0.01, 0.92, 0.06, 0.01], [0.03, 0.37, 0.58, 0.02], [0.1, 0.7, 0.15, 0.05]],
  capitals:  [[0.85, 0.01, 0.04, 0.1], [0.7, 0.2, 0.05, 0.05], [0.3, 0.02, 0.6, 0.08], [0.85, 0.02, 0.1, 0.03]],
};

/** Words and numbers, written in one style. */
function words(style: Style): Predictor {
  return (before, next) => {
    const last = before.at(-1) ?? SIGNS_AT;
    const [lastKind, kind] = [kindOf(last), kindOf(next)];
    const chance = style[lastKind][kind];
    if (kind === DIGIT) return chance * byRank('1023945678', 0.85, BASE64[next]);
    if (kind === SIGN) return chance / (BASE64.length - SIGNS_AT);
    const letter = BASE64[next].toLowerCase();
    const startsWord = lastKind === DIGIT || lastKind === SIGN || (lastKind === LOWER && kind === UPPER);
    return chance * (startsWord ? byRank(BY_FREQUENCY, 0.92, letter) : withinWord(before, letter));
  };
}

const isPrintable = (byte: number): boolean => byte >= 0x20 && byte < 0x7f;

export const AS_BYTES: Reading = {
  size: 256,
  predictors: [...patterns(256), (_, next) => (isPrintable(next) ? 1 / (0x7f - 0x20) : 0)],
};

/** The characters of the key's base64. */
export const AS_TYPED: Reading = {
  size: BASE64.length,
  predictors: [
    ...patterns(BASE64.length),
    ...Object.values(STYLES).map(words),
    expecting(BASE64.length, alongKeyboard),
    drawnFrom('0123456789abcdef'),
    drawnFrom('0123456789ABCDEF'),
    drawnFrom(BASE64.slice(0, LETTERS)),
    drawnFrom(BASE64.slice(LETTERS, DIGITS_AT)),
  ],
};
