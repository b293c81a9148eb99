/**
 * Just enough of nftables to keep one table, spoken over netlink since many hosts lack the `nft` command. The
 * numbers are those of <linux/netfilter/nf_tables.h>.
 */
import {
  APPEND,
  CREATE,
  NETFILTER,
  Netlink,
  attribute,
  listAttributes,
  nested,
  parseAttributes,
  request,
  text,
  textOf,
} from './netlink.js';
import { type Chain, type KeySet, type Ruleset, data, number } from './ruleset.js';

const SUBSYSTEM = 10;
const MESSAGES = {
  newTable: 0,
  getTable: 1,
  deleteTable: 2,
  newChain: 3,
  getChain: 4,
  newRule: 6,
  getRule: 7,
  newSet: 9,
  newElements: 12,
  getElements: 13,
};
const [BATCH_BEGIN, BATCH_END] = [16, 17];
const [ANY_FAMILY, INET] = [0, 1];
// Attributes of a chain or a rule.
const [TABLE, CHAIN_NAME, CHAIN_HOOK, CHAIN_POLICY, CHAIN_TYPE] = [1, 3, 4, 5, 7];
const FAMILY_NAMES: Record<number, string | undefined> = { 1: 'inet', 2: 'ip', 10: 'ip6' };
/** An attribute holds 64 KiB at most. */
const MAX_ELEMENTS = 1000;
const [INTERVALS, TIMED_AND_DYNAMIC] = [0x04, 0x30];
/** A set's note to `nft` that its keys are in the host's byte order, without which it lists names as empty. */
const NAMES_NOTE = Buffer.concat([Buffer.of(0, 4), Buffer.from(Uint32Array.of(1).buffer)]);

const HOOKS = { prerouting: 0, input: 1, forward: 2, output: 3, postrouting: 4 };
const KEYS = {
  ipv4: { type: 7, bytes: 4 },
  ipv6: { type: 8, bytes: 16 },
  port: { type: 13, bytes: 2 },
  ports: { type: (13 << 6) | 13, bytes: 8 },
  device: { type: 41, bytes: 16 },
};

/** A chain that drops whatever its rules do not accept. */
export interface DroppingChain {
  readonly family: string;
  readonly table: string;
  readonly name: string;
}

export class Nftables {
  private readonly socket = new Netlink(NETFILTER);

  /** The names of the tables of the family `inet`. */
  tables(): string[] {
    return Array.from(this.dump('getTable', INET), ({ table }) => table);
  }

  tablesWithChain(name: string): string[] {
    return Array.from(this.dump('getChain', INET), ({ table, fields }) =>
      textOf(fields.get(CHAIN_NAME)) === name ? [table] : [],
    ).flat();
  }

  /** Whether any table of the host's has a chain that translates addresses. */
  hasNat(): boolean {
    return Array.from(this.dump('getChain'), ({ fields }) => textOf(fields.get(CHAIN_TYPE))).includes('nat');
  }

  /** The keys that a set holds; none if there is no such set. */
  elements(table: string, set: string): Uint8Array[] {
    const which = Buffer.concat([Buffer.of(INET, 0, 0, 0), text(TABLE, table), text(2, set)]);
    const keyOf = (element: Buffer): Uint8Array =>
      Uint8Array.from(parseAttributes(parseAttributes(element).get(1)).get(1) ?? []);
    const keysOf = (body: Buffer): Uint8Array[] =>
      listAttributes(parseAttributes(body.subarray(4)).get(3)).map(([, element]) => keyOf(element));
    return Array.from(this.socket.dump((SUBSYSTEM << 8) | MESSAGES.getElements, which), keysOf).flat();
  }

  /** The first forward chain that drops by default, and whose table has no rule for this device. */
  chainBlocking(device: string): DroppingChain | undefined {
    const chains = new Map<string, DroppingChain>();
    for (const { family, table, fields } of this.dump('getChain')) {
      const hook = parseAttributes(fields.get(CHAIN_HOOK)).get(1);
      if (family && hook?.readInt32BE() === HOOKS.forward && fields.get(CHAIN_POLICY)?.readInt32BE() === 0)
        chains.set(`${family} ${table}`, { family, table, name: textOf(fields.get(CHAIN_NAME)) ?? '' });
    }
    if (chains.size > 0)
      for (const { family, table, body } of this.dump('getRule'))
        if (body.includes(`${device}\0`)) chains.delete(`${family} ${table}`);
    return [...chains.values()].sort((a, b) => a.family.localeCompare(b.family)).at(0);
  }

  /**
   * Replaces all that a table holds, in one step. With no chains, there is no table. It is not made with the flag
   * `owner`, which would shield it from a flush, since that ends it with the process and `nft` cannot load it back.
   */
  fill(table: string, { sets, chains }: Ruleset): void {
    const create = message(table, 'newTable', CREATE);
    const contents = [
      create,
      ...sets.flatMap((set, id) => setMessages(table, set, id)),
      ...chains.flatMap((chain) => chainMessages(table, chain)),
    ];
    const [begin, end] = [BATCH_BEGIN, BATCH_END].map((type) =>
      request(type, 0, [Buffer.of(0, 0, 0, SUBSYSTEM)]),
    );
    const remove = message(table, 'deleteTable', 0); // after `create`, since deleting a missing table fails
    const [refusal] = this.socket.send([begin, create, remove, ...(chains.length > 0 ? contents : []), end]);
    if (refusal) throw new Error(refusal.code);
  }

  close(): void {
    this.socket.close();
  }

  private *dump(
    kind: 'getTable' | 'getChain' | 'getRule',
    family = ANY_FAMILY,
  ): Generator<{ family?: string; table: string; fields: Map<number, Buffer>; body: Buffer }> {
    for (const body of this.socket.dump((SUBSYSTEM << 8) | MESSAGES[kind], Buffer.of(family, 0, 0, 0))) {
      const fields = parseAttributes(body.subarray(4));
      yield { family: FAMILY_NAMES[body[0]], table: textOf(fields.get(TABLE)) ?? '', fields, body };
    }
  }
}

function message(table: string, kind: keyof typeof MESSAGES, flags: number, ...fields: Buffer[]): Buffer {
  return request((SUBSYSTEM << 8) | MESSAGES[kind], flags, [
    Buffer.of(INET, 0, 0, 0),
    text(TABLE, table),
    ...fields,
  ]);
}

function setMessages(
  table: string,
  { name, key, elements = [], intervals, dynamic }: KeySet,
  id: number,
): Buffer[] {
  const fields = [text(2, name), number(4, KEYS[key].type), number(5, KEYS[key].bytes), number(10, id)];
  if (key === 'device') fields.push(attribute(13, NAMES_NOTE));
  if (intervals) fields.push(number(3, INTERVALS));
  if (dynamic)
    fields.push(
      number(3, TIMED_AND_DYNAMIC),
      nested(9, [number(1, dynamic.maxSize)]),
      number(11, dynamic.timeoutMs, 8),
    );
  const ENDS_INTERVAL = number(3, 1);
  const all = [
    ...elements.map((element) => nested(1, [data(1, element)])),
    ...(intervals ?? []).flatMap(({ start, end }) => [
      nested(1, [data(1, start)]),
      ...(end ? [nested(1, [data(1, end), ENDS_INTERVAL])] : []),
    ]),
  ];
  const messages = [message(table, 'newSet', CREATE, ...fields)];
  for (let at = 0; at < all.length; at += MAX_ELEMENTS)
    messages.push(
      message(table, 'newElements', CREATE, text(2, name), nested(3, all.slice(at, at + MAX_ELEMENTS))),
    );
  return messages;
}

function chainMessages(table: string, { name, hook, priority, rules, reroutes }: Chain): Buffer[] {
  const where = nested(CHAIN_HOOK, [number(1, HOOKS[hook]), number(2, priority)]);
  return [
    message(
      table,
      'newChain',
      CREATE,
      text(CHAIN_NAME, name),
      where,
      text(CHAIN_TYPE, reroutes ? 'route' : 'filter'),
    ),
    ...rules.map((rule) => message(table, 'newRule', CREATE | APPEND, text(2, name), nested(4, rule))),
  ];
}
