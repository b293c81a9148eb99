import type { Prefix } from '../wire/address.js';

const FANOUT = 16;

/**
 * Longest-prefix match: a trie that takes four bits a step, so that a lookup costs the same for one peer
 * as for thousands. A prefix that ends within a step fills every branch that it covers.
 */
export class PrefixTable<Value> {
  /** FANOUT entries a node. Nodes 0 and 1 are the roots for IPv4 and IPv6, so a child of 0 is none. */
  private readonly children: number[] = new Array<number>(2 * FANOUT).fill(0);
  private readonly values: (Value | undefined)[] = new Array<undefined>(2 * FANOUT).fill(undefined);

  constructor(entries: readonly (readonly [Prefix, Value])[]) {
    // Shortest first, so that a longer prefix overwrites.
    for (const [prefix, value] of entries.toSorted(([a], [b]) => a.length - b.length))
      this.insert(prefix, value);
  }

  /** Looks up the address of `size` bytes at `bytes[at]`. */
  find(bytes: Uint8Array, at: number, size: number): Value | undefined {
    let found: Value | undefined;
    let node = size === 4 ? 0 : FANOUT;
    let step = 0;
    do {
      const branch = node + nibble(bytes, at, step++);
      found = this.values[branch] ?? found;
      node = this.children[branch];
    } while (node !== 0);
    return found;
  }

  private insert({ address, length }: Prefix, value: Value): void {
    let node = address.length === 4 ? 0 : FANOUT;
    let step = 0;
    for (; length - 4 * step > 4; step++) {
      const branch = node + nibble(address, 0, step);
      node = this.children[branch] ||= this.addNode();
    }
    const span = FANOUT >> (length - 4 * step);
    const first = node + (nibble(address, 0, step) & -span);
    this.values.fill(value, first, first + span);
  }

  private addNode(): number {
    for (let i = 0; i < FANOUT; i++) {
      this.children.push(0);
      this.values.push(undefined);
    }
    return this.children.length - FANOUT;
  }
}

function nibble(bytes: Uint8Array, at: number, step: number): number {
  return (bytes[at + (step >> 1)] >> (step & 1 ? 0 : 4)) & 15;
}
