/**
 * From YAML's nodes to plain entries. The library can do this too, but in time that grows with the square of
 * a file's keys and aliases, and with no bound on what the aliases stand for.
 */
import { type Node, type ParsedNode, type YAMLMap, isAlias, isScalar, isSeq } from 'yaml';
import type { KeyPath } from './fields.js';

const MAX_DEPTH = 32;
/** Aliases may expand to this many values, plus some for each byte of the file, up to MAX_VALUES. */
const FREE_VALUES = 100_000;
const VALUES_PER_BYTE = 10;
const MAX_VALUES = 1_000_000;
const CORE_TAG = /^(!|tag:yaml\.org,2002:(str|int|float|bool|null|seq|map|merge))$/;

/** The members of a list or a section, each with its offset in the file. */
type Members = Map<PropertyKey, { readonly value: unknown; readonly offset: number }>;

interface Built {
  readonly value: unknown;
  /** How many values it holds once its aliases are written out. */
  readonly size: number;
}

/** Counts a scalar against the budget: it can be a list of values, and a long one costs more to read. */
function sizeOf(text: string): number {
  return text.split(/[\s,]+/).length + Math.floor(text.length / 64);
}

export class YamlTree {
  readonly entries: unknown;
  /** No message quotes the file, which may hold a secret. */
  readonly problems: { offset: number; message: string }[] = [];
  private readonly anchors = new Map<string, Built>();
  private readonly members = new WeakMap<object, Members>();
  private budget: number;

  constructor(
    private readonly root: ParsedNode | null,
    fileBytes: number,
  ) {
    this.budget = Math.min(FREE_VALUES + VALUES_PER_BYTE * fileBytes, MAX_VALUES);
    this.entries = this.build(root, 0).value;
  }

  /** Returns the key's offset in the file, or else that of its nearest ancestor. */
  offsetOf(path: KeyPath): number {
    let [entry, offset] = [this.entries, this.root?.range[0] ?? 0];
    for (const key of path) {
      if (typeof key === 'number' && !Array.isArray(entry)) continue; // one item, written without its list
      const found = this.members.get(entry as object)?.get(key);
      if (found === undefined) break;
      [entry, offset] = [found.value, found.offset];
    }
    return offset;
  }

  private refuse(node: Node, message: string): Built {
    this.problems.push({ offset: node.range?.[0] ?? 0, message });
    return { value: null, size: 1 };
  }

  private build(node: ParsedNode | null, depth: number): Built {
    if (node === null || this.budget < 0) return { value: null, size: 1 };
    if (isAlias(node)) return this.follow(node.source, node);
    if (depth > MAX_DEPTH)
      return this.refuse(node, 'this is nested too deeply; check the brackets and the indentation');
    if (node.tag && !CORE_TAG.test(node.tag))
      return this.refuse(
        node,
        'a "!" starts a YAML tag, and none is known; remove it, or put the value in quotes',
      );

    let built: Built;
    if (isScalar(node)) built = { value: node.source, size: sizeOf(node.source) };
    else built = isSeq(node) ? this.list(node.items, depth) : this.section(node, depth);
    if (node.anchor) this.anchors.set(node.anchor, built);
    return built;
  }

  private follow(name: string, alias: Node): Built {
    const built = this.anchors.get(name);
    if (!built)
      return this.refuse(
        alias,
        'a "*" starts an alias, and no anchor above has this name; add it, or put the value in quotes',
      );
    if ((this.budget -= built.size) >= 0) return built;
    return this.refuse(
      alias,
      'the aliases up to here stand for too many values; use fewer aliases inside anchors',
    );
  }

  private list(items: ParsedNode[], depth: number): Built {
    const built = items.map((item) => this.build(item, depth + 1));
    const value = built.map((each) => each.value);
    this.members.set(value, new Map(items.map((item, i) => [i, { value: value[i], offset: item.range[0] }])));
    return { value, size: built.reduce((total, { size }) => total + size, 1) };
  }

  private section({ items }: YAMLMap.Parsed, depth: number): Built {
    const members: Members = new Map();
    const own = new Set<string>();
    let size = 1;
    for (const pair of items) {
      const { value: key } = this.build(pair.key, depth + 1);
      const built = this.build(pair.value, depth + 1);
      size += 1 + built.size;
      if (this.budget < 0) break;
      if (key === '<<') {
        for (const merged of [built.value].flat()) this.merge(merged, pair.key, members);
      } else if (typeof key !== 'string') {
        this.refuse(pair.key, 'a key must be one word; check the brackets, and fill in any {{ template }}');
      } else if (own.has(key)) {
        this.refuse(pair.key, 'this key is given twice; remove one');
      } else {
        own.add(key);
        members.set(key, { value: built.value, offset: pair.key.range[0] });
      }
    }
    const value = Object.fromEntries([...members].map(([key, member]) => [key, member.value]));
    this.members.set(value, members);
    return { value, size };
  }

  /** A section's own keys win, and then the first to be merged. */
  private merge(merged: unknown, at: Node, members: Members): void {
    const theirs = Array.isArray(merged) ? undefined : this.members.get(merged as object);
    if (theirs === undefined)
      return void this.refuse(at, '"<<" merges sections; give it an alias of one, such as *common');
    for (const [key, member] of theirs) if (!members.has(key)) members.set(key, member);
  }
}
