/** Turns flags and variables into the entries of a file with one peer. */
import { FIRST_NEGOTIATED_CPI } from '../wire/ipcomp.js';
import type { GivenAs } from './config.js';
import { FLAGS, variableOf } from './flags.js';
import type { Source } from './load.js';

type Tree = { [key: string]: Tree | string | Tree[] | undefined };
type Values = ReadonlyMap<string, string>;

/** Builds `receive`: what is sent, unless the `receive-` flags differ, and the well-known CPIs. */
function receiveOf(values: Values): Tree[] | undefined {
  const [ownCpi, givenCodec, dictionary] = ['receive-cpi', 'receive-codec', 'dictionary'].map((name) =>
    values.get(name),
  );
  const ownCodec = givenCodec?.toLowerCase() === 'none' ? undefined : givenCodec;
  const cpi = ownCpi ?? values.get('cpi');
  if (cpi === undefined && ownCodec === undefined) return undefined;
  const codec = ownCodec ?? (values.get('codec')?.trim().toLowerCase() === 'lzs' ? 'lzs' : 'deflate');

  const isWellKnown = cpi === undefined ? dictionary === undefined : Number(cpi) < FIRST_NEGOTIATED_CPI;
  if (isWellKnown && ownCodec !== undefined && ownCpi === undefined) {
    return [{ codec }, { codec: codec.trim().toLowerCase() === 'lzs' ? 'deflate' : 'lzs' }];
  }
  const others = ['2', '3'].filter((known) => Number(known) !== Number(cpi)).map((known) => ({ cpi: known }));
  return [isWellKnown ? { cpi, codec: ownCodec } : { cpi, codec, dictionary }, ...others];
}

/** Strips the brackets and quotes of a YAML or JSON list, which no address contains. */
function bareList(text: string | undefined): string | undefined {
  return text?.replace(/[[\]"']/g, '');
}

/** `values` holds what was given, by flag name. */
export function flagSource(values: Values, givenAs: GivenAs = 'flags'): Source {
  const peer: Tree = { name: 'peer', receive: receiveOf(values) };
  const entries: Tree = { peers: [peer] };
  for (const { name, key, argument } of FLAGS) {
    if (!values.has(name) || name.startsWith('receive-')) continue;
    const steps = key.split('.');
    const holder = steps.slice(0, -1).reduce((tree, step) => (tree[step] ??= {}) as Tree, entries);
    holder[steps[steps.length - 1]] = argument === 'list' ? bareList(values.get(name)) : values.get(name);
  }

  return {
    entries,
    givenAs,
    folder: '.',
    rank: () => 0,
    locationOf(path) {
      const key = `${path.join('.')}.`.replace(/receive\.0\.(\w+)/, (whole, field: string) =>
        values.has(`receive-${field}`) ? whole : `send.${field}`,
      );
      const near = FLAGS.filter((each) => key.startsWith(`${each.key}.`) || `${each.key}.`.startsWith(key));
      const found = near.find(({ name }) => values.has(name)) ?? near.at(0);
      if (found === undefined) return path.join('.');
      return found.argument === 'secret' ? variableOf(found) : `--${found.name} (${variableOf(found)})`;
    },
  };
}
