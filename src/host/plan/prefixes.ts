/** Sets of prefixes, quick enough for a hub with thousands. */
import { read32 } from '../../bytes.js';
import { type IpVersion, type Prefix, networkOf, versionOf } from '../../wire/address.js';
import type { Interval } from '../kernel/ruleset.js';

/** Names the network of this length that holds the address. For IPv4 it is a small integer, which is far quicker. */
function keyOf(address: Uint8Array, length: number): number | string {
  if (address.length === 16) return String.fromCharCode(...networkOf({ address, length }).address);
  return length === 0 ? 0 : read32(address, 0) >> (32 - length);
}

/** Whether the prefix is a default route, or half of one. */
export function isDefault({ length }: Prefix): boolean {
  return length <= 1;
}

export function everything(version: IpVersion): Prefix {
  return { address: new Uint8Array(version === 4 ? 4 : 16), length: 0 };
}

type Networks<Item> = Map<number | string, Item[]>;

/** Finds the items whose prefixes contain a given one. */
export class PrefixIndex<Item extends { readonly prefix: Prefix }> {
  /** By IP version and length. It is made at the first question, since many an index is never asked one. */
  private table: Record<IpVersion, Map<number, Networks<Item>>> | undefined;

  constructor(private readonly items: readonly Item[]) {}

  /** Those with just this prefix. */
  at({ address, length }: Prefix): readonly Item[] {
    return this.lengthsFor(address).get(length)?.get(keyOf(address, length)) ?? [];
  }

  /** Those with this prefix, or a shorter one that contains it. */
  containing({ address, length }: Prefix): Item[] {
    const found: Item[] = [];
    for (const [each, networks] of this.lengthsFor(address))
      if (each <= length) found.push(...(networks.get(keyOf(address, each)) ?? []));
    return found;
  }

  /** Those with a shorter prefix that contains it. */
  around({ address, length }: Prefix): Item[] {
    return this.containing({ address, length: length - 1 });
  }

  private lengthsFor(address: Uint8Array): Map<number, Networks<Item>> {
    if (this.table === undefined) {
      this.table = { 4: new Map(), 6: new Map() };
      for (const item of this.items) this.add(item);
    }
    return this.table[versionOf(address)];
  }

  private add(item: Item): void {
    const { address, length } = item.prefix;
    const [lengths, key] = [this.lengthsFor(address), keyOf(address, length)];
    const networks = lengths.get(length) ?? (new Map() as Networks<Item>);
    lengths.set(length, networks.set(key, networks.get(key)?.concat(item) ?? [item]));
  }
}

/**
 * The addresses whose longest match is in `included` and not in `excluded`, which wins a tie. All the prefixes
 * are of one IP version.
 */
export function intervalsOf(included: readonly Prefix[], excluded: readonly Prefix[] = []): Interval[] {
  if (included.length === 0) return [];
  const bits = 8 * included[0].address.length;
  const spanOf = (
    { address, length }: Prefix,
    isIn: boolean,
  ): { start: bigint; end: bigint; isIn: boolean } => {
    const start = BigInt(
      bits === 32 ? read32(address, 0) >>> 0 : `0x${Buffer.from(address).toString('hex')}`,
    );
    return { start, end: start + (1n << BigInt(bits - length)), isIn };
  };
  const spans = [
    ...included.map((each) => spanOf(each, true)),
    ...excluded.map((each) => spanOf(each, false)),
  ];
  spans.sort((a, b) => Number(a.start - b.start) || Number(b.end - a.end));

  // Prefixes nest, so one sweep with a stack of those that are open finds each edge. Edges go in and out by turns.
  const edges: bigint[] = [];
  const open: typeof spans = [];
  const turn = (at: bigint, isIn: boolean): void => {
    if (isIn === (edges.length % 2 === 1)) return;
    if (edges.at(-1) === at) edges.pop();
    else edges.push(at);
  };
  const closeUpTo = (at: bigint): void => {
    for (let last = open.at(-1); last && last.end <= at; last = open.at(-1)) {
      open.pop();
      turn(last.end, open.at(-1)?.isIn ?? false);
    }
  };
  for (const span of spans) {
    closeUpTo(span.start);
    open.push(span);
    turn(span.start, span.isIn);
  }
  const limit = 1n << BigInt(bits);
  closeUpTo(limit);

  const bytesOf = (value: bigint): Uint8Array =>
    Uint8Array.from(Buffer.from(value.toString(16).padStart(bits / 4, '0'), 'hex'));
  return Array.from({ length: edges.length / 2 }, (_, i) => ({
    start: bytesOf(edges[2 * i]),
    end: edges[2 * i + 1] === limit ? undefined : bytesOf(edges[2 * i + 1]),
  }));
}
