import fc from 'fast-check';

export const anyBytes = (maxLength = 300) =>
  fc.uint8Array({ maxLength, size: 'max' }).map((bytes) => Buffer.from(bytes));

/** Runs, short periods and repeats at all distances, which random bytes never have. */
export const repetitive = fc
  .tuple(
    fc.array(anyBytes(12), { minLength: 1, maxLength: 12 }),
    fc.array(fc.tuple(fc.nat(), fc.nat(40)), { maxLength: 60, size: 'max' }),
  )
  .map(([words, picks]) =>
    Buffer.concat(
      picks.flatMap(([word, times]) => Array(times % 3 ? 1 : times).fill(words[word % words.length])),
    ),
  );

/** The bytes with a few changed, and perhaps cut short: near enough to valid to reach deep into a parser. */
export const damaged = (...samples) =>
  fc
    .tuple(
      fc.constantFrom(...samples),
      fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 4 }),
      fc.option(fc.nat(), { freq: 2 }),
    )
    .map(([sample, edits, length]) => {
      const bytes = Buffer.from(sample);
      for (const [at, value] of edits) bytes[at % bytes.length] = value;
      return length === null ? bytes : bytes.subarray(0, length % (bytes.length + 1));
    });
