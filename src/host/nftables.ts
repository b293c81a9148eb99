/**
 * Just enough of nftables to keep one table, spoken over netlink since many hosts lack the `nft` command. The
 * numbers are those of <linux/netfilter/nf_tables.h>. An expression loads the one register, tests it, or acts.
 */
import { getSystemErrorName } from 'node:util';
import {
  NETFILTER,
  Netlink,
  attribute,
  native32,
  nested,
  parseAttributes,
  readNative32,
  request,
} from './netlink.js';

const SUBSYSTEM = 10;
const MESSAGES = {
  newTable: 0,
  deleteTable: 2,
  newChain: 3,
  getChain: 4,
  newRule: 6,
  getRule: 7,
  newSet: 9,
  newElements: 12,
};
const [ERROR, BATCH_BEGIN, BATCH_END] = [2, 16, 17];
const [DUMP, CREATE, APPEND] = [0x300, 0x400, 0x800];
const [ANY_FAMILY, INET] = [0, 1];
/** The multicast group that announces changes, as a bit. */
const CHANGES = 1 << 6;
const [VERDICT_REGISTER, REGISTER, SECOND_WORD] = [0, 1, 9];
// Attributes of a chain or a rule.
const [TABLE, CHAIN_NAME, CHAIN_HOOK, CHAIN_POLICY, CHAIN_TYPE] = [1, 3, 4, 5, 7];
const FAMILY_NAMES: Record<number, string | undefined> = { 1: 'inet', 2: 'ip', 10: 'ip6' };
/** An attribute holds 64 KiB at most. */
const MAX_ELEMENTS = 1000;

const HOOKS = { prerouting: 0, input: 1, forward: 2, output: 3, postrouting: 4 };
const META = { mark: 3, iifname: 6, oifname: 7, nfproto: 15, l4proto: 16 };
const CONNECTION = { state: 0, direction: 1, status: 2, mark: 3 };
const HEADERS = { network: 1, transport: 2 };
const KEYS = {
  ipv4: { type: 7, bytes: 4 },
  ipv6: { type: 8, bytes: 16 },
  ports: { type: (13 << 6) | 13, bytes: 8 },
};

export type Expression = Buffer;

export interface Chain {
  readonly name: string;
  readonly hook: keyof typeof HOOKS;
  readonly priority: number;
  /** Whether a packet whose mark it changes is routed again. */
  readonly reroutes?: boolean;
  readonly rules: readonly (readonly Expression[])[];
}

export interface KeySet {
  readonly name: string;
  readonly key: keyof typeof KEYS;
  readonly elements?: readonly Uint8Array[];
  /** For a set that rules fill. */
  readonly dynamic?: { readonly maxSize: number; readonly timeoutMs: number };
}

export interface Contents {
  readonly sets: readonly KeySet[];
  readonly chains: readonly Chain[];
}

function number(type: number, value: number, bytes = 4): Buffer {
  const field = Buffer.alloc(bytes);
  field.writeInt32BE(value, bytes - 4);
  return attribute(type, field);
}

const text = (type: number, value: string): Buffer => attribute(type, Buffer.from(`${value}\0`));
const data = (type: number, value: Uint8Array): Buffer => nested(type, [attribute(1, value)]);
const expression = (name: string, ...fields: Buffer[]): Expression =>
  nested(1, [text(1, name), nested(2, fields)]);
const verdict = (code: number): Expression =>
  expression('immediate', number(1, VERDICT_REGISTER), nested(2, [nested(2, [number(1, code)])]));

export const meta = (key: keyof typeof META): Expression =>
  expression('meta', number(1, REGISTER), number(2, META[key]));
export const connection = (key: keyof typeof CONNECTION): Expression =>
  expression('ct', number(1, REGISTER), number(2, CONNECTION[key]));
export const field = (
  header: keyof typeof HEADERS,
  at: number,
  bytes: number,
  register = REGISTER,
): Expression =>
  expression('payload', number(1, register), number(2, HEADERS[header]), number(3, at), number(4, bytes));

export const is = (value: Uint8Array, negated = false): Expression =>
  expression('cmp', number(1, REGISTER), number(2, Number(negated)), data(3, value));
export const isNamed = (device: string): Expression => is(Buffer.from(device.padEnd(16, '\0')));
export const isIn = (set: string): Expression => expression('lookup', text(1, set), number(2, REGISTER));
/** Keeps the bits of `mask` in the register's first bytes, and then flips those of `flip`. */
export const bitwise = (mask: Uint8Array, flip: Uint8Array = new Uint8Array(mask.length)): Expression =>
  expression(
    'bitwise',
    number(1, REGISTER),
    number(2, REGISTER),
    number(3, mask.length),
    data(4, mask),
    data(5, flip),
  );
export const hasAny = (bits: number): Expression[] => [bitwise(native32(bits)), is(native32(0), true)];
/** Loads the two ports, as a key of a set of `ports`. */
export const PORTS = [field('transport', 0, 2), field('transport', 2, 2, SECOND_WORD)];

export const DROP = verdict(0);
export const ACCEPT = verdict(1);
export const NO_TRACK = expression('notrack');
export const addToSet = (set: string): Expression =>
  expression('dynset', text(1, set), number(3, 1), number(4, REGISTER));
/** These set a mark to what the register holds. */
export const STORE_MARK = expression('meta', number(2, META.mark), number(3, REGISTER));
export const STORE_CONNECTION_MARK = expression('ct', number(2, CONNECTION.mark), number(4, REGISTER));

function message(kind: keyof typeof MESSAGES, flags: number, family: number, ...fields: Buffer[]): Buffer {
  return request((SUBSYSTEM << 8) | MESSAGES[kind], flags, [Buffer.of(family, 0, 0, 0), ...fields]);
}

/** A chain that drops whatever its rules do not accept. */
export interface DroppingChain {
  readonly family: string;
  readonly table: string;
  readonly name: string;
}

const textOf = (value: Buffer | undefined): string => value?.toString('latin1', 0, value.length - 1) ?? '';

/** It is not made with the flag `owner`, which would end it with the process, since `nft` cannot load that back. */
export class Table {
  private readonly socket = new Netlink(NETFILTER);
  private readonly changes = new Netlink(NETFILTER, CHANGES);

  constructor(private readonly name: string) {}

  /** Whether any table of the host's has a chain that translates addresses. */
  hostHasNat(): boolean {
    const nat = text(CHAIN_TYPE, 'nat');
    let found = false;
    this.socket.send([message('getChain', DUMP, ANY_FAMILY)]);
    for (const { body } of this.socket.receive()) found ||= body.includes(nat);
    return found;
  }

  /** Says whose rules others have changed since the last call: none, only theirs, or perhaps ours. */
  takeChanges(): 'theirs' | 'ours' | undefined {
    let changed: 'theirs' | 'ours' | undefined;
    try {
      for (const { body } of this.changes.receive())
        changed = body.includes(`${this.name}\0`) ? 'ours' : (changed ?? 'theirs');
      return changed;
    } catch {
      return 'ours'; // some were lost
    }
  }

  /** The first forward chain that drops by default, and whose table has no rule for this device. */
  chainBlocking(device: string): DroppingChain | undefined {
    const chains = new Map<string, DroppingChain>();
    const dump = (
      kind: 'getChain' | 'getRule',
      visit: (key: string, fields: Map<number, Buffer>, body: Buffer) => void,
    ): void => {
      this.socket.send([message(kind, DUMP, ANY_FAMILY)]);
      for (const { body } of this.socket.receive()) {
        const fields = parseAttributes(body.subarray(4));
        visit(`${body[0]} ${textOf(fields.get(TABLE))}`, fields, body);
      }
    };
    dump('getChain', (key, fields, [number]) => {
      const hook = parseAttributes(fields.get(CHAIN_HOOK) ?? Buffer.of()).get(1);
      const family = FAMILY_NAMES[number];
      if (family && hook?.readInt32BE() === HOOKS.forward && fields.get(CHAIN_POLICY)?.readInt32BE() === 0)
        chains.set(key, { family, table: textOf(fields.get(TABLE)), name: textOf(fields.get(CHAIN_NAME)) });
    });
    if (chains.size > 0)
      dump('getRule', (key, _, body) => body.includes(`${device}\0`) && chains.delete(key));
    return [...chains.values()].sort((a, b) => a.family.localeCompare(b.family)).at(0);
  }

  /** Replaces all that the table holds, in one step. With no chains, there is no table. */
  fill({ sets, chains }: Contents): void {
    const create = this.message('newTable', CREATE);
    const contents = [
      create,
      ...sets.flatMap((set, i) => this.set(set, i)),
      ...chains.flatMap((each) => this.chain(each)),
    ];
    const [begin, end] = [BATCH_BEGIN, BATCH_END].map((type) =>
      request(type, 0, [Buffer.of(0, 0, 0, SUBSYSTEM)]),
    );
    const remove = this.message('deleteTable', 0); // after `create`, since deleting a missing table fails
    this.socket.send([begin, create, remove, ...(chains.length > 0 ? contents : []), end]);
    let errno = 0;
    for (const { type, body } of this.socket.receive()) if (type === ERROR) errno ||= readNative32(body, 0);
    this.takeChanges();
    if (errno !== 0) throw new Error(getSystemErrorName(errno));
  }

  close(): void {
    this.socket.close();
    this.changes.close();
  }

  private message(kind: keyof typeof MESSAGES, flags: number, ...fields: Buffer[]): Buffer {
    return message(kind, flags, INET, text(1, this.name), ...fields);
  }

  private set({ name, key, elements = [], dynamic }: KeySet, id: number): Buffer[] {
    const TIMED_AND_DYNAMIC = 0x30;
    const fields = [text(2, name), number(4, KEYS[key].type), number(5, KEYS[key].bytes), number(10, id)];
    if (dynamic)
      fields.push(
        number(3, TIMED_AND_DYNAMIC),
        nested(9, [number(1, dynamic.maxSize)]),
        number(11, dynamic.timeoutMs, 8),
      );
    const messages = [this.message('newSet', CREATE, ...fields)];
    for (let at = 0; at < elements.length; at += MAX_ELEMENTS) {
      const some = elements.slice(at, at + MAX_ELEMENTS).map((element) => nested(1, [data(1, element)]));
      messages.push(this.message('newElements', CREATE, text(2, name), nested(3, some)));
    }
    return messages;
  }

  private chain({ name, hook, priority, rules, reroutes }: Chain): Buffer[] {
    const hookAttribute = nested(4, [number(1, HOOKS[hook]), number(2, priority)]);
    return [
      this.message(
        'newChain',
        CREATE,
        text(3, name),
        hookAttribute,
        text(CHAIN_TYPE, reroutes ? 'route' : 'filter'),
      ),
      ...rules.map((rule) => this.message('newRule', CREATE | APPEND, text(2, name), nested(4, rule))),
    ];
  }
}
