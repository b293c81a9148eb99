/**
 * Just enough of nftables to keep one table, spoken over netlink since many hosts lack the `nft` command. The
 * numbers are those of <linux/netfilter/nf_tables.h>. An expression loads the one register, tests it, or acts.
 */
import { getSystemErrorName } from 'node:util';
import { NETFILTER, Netlink, attribute, native32, nested, readNative32, request } from './netlink.js';

const SUBSYSTEM = 10;
const MESSAGES = {
  newTable: 0,
  deleteTable: 2,
  newChain: 3,
  getChain: 4,
  newRule: 6,
  newSet: 9,
  newElements: 12,
};
const [ERROR, BATCH_BEGIN, BATCH_END] = [2, 16, 17];
const [DUMP, CREATE, APPEND] = [0x300, 0x400, 0x800];
const [ANY_FAMILY, INET] = [0, 1];
/** The table is deleted when its socket closes, and "nft flush ruleset" spares it. Needs Linux 5.12. */
const OWNED = 2;
const [VERDICT_REGISTER, REGISTER] = [0, 1];
const CHAIN_TYPE = 7;
/** An attribute holds 64 KiB at most. */
const MAX_ELEMENTS = 1000;

const HOOKS = { prerouting: 0, input: 1, output: 3, postrouting: 4 };
const META = { mark: 3, iifname: 6, oifname: 7, nfproto: 15, l4proto: 16 };
const CONNECTION = { direction: 1, status: 2 };
const HEADERS = { network: 1, transport: 2 };
const KEYS = { ipv4: { type: 7, bytes: 4 }, ipv6: { type: 8, bytes: 16 }, word: { type: 19, bytes: 4 } };

export type Expression = Buffer;

export interface Chain {
  readonly name: string;
  readonly hook: keyof typeof HOOKS;
  readonly priority: number;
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
export const field = (header: keyof typeof HEADERS, at: number, bytes: number): Expression =>
  expression('payload', number(1, REGISTER), number(2, HEADERS[header]), number(3, at), number(4, bytes));

export const is = (value: Uint8Array, negated = false): Expression =>
  expression('cmp', number(1, REGISTER), number(2, Number(negated)), data(3, value));
export const isNamed = (device: string): Expression => is(Buffer.from(device.padEnd(16, '\0')));
export const isIn = (set: string): Expression => expression('lookup', text(1, set), number(2, REGISTER));
export const hasAny = (bits: number): Expression[] => [
  expression(
    'bitwise',
    number(1, REGISTER),
    number(2, REGISTER),
    number(3, 4),
    data(4, native32(bits)),
    data(5, native32(0)),
  ),
  is(native32(0), true),
];

export const DROP = verdict(0);
export const ACCEPT = verdict(1);
export const NO_TRACK = expression('notrack');
export const addToSet = (set: string): Expression =>
  expression('dynset', text(1, set), number(3, 1), number(4, REGISTER));
export const setMark = (mark: number): Expression[] => [
  expression('immediate', number(1, REGISTER), data(2, native32(mark))),
  expression('meta', number(2, META.mark), number(3, REGISTER)),
];

function message(kind: keyof typeof MESSAGES, flags: number, family: number, ...fields: Buffer[]): Buffer {
  return request((SUBSYSTEM << 8) | MESSAGES[kind], flags, [Buffer.of(family, 0, 0, 0), ...fields]);
}

export class Table {
  private readonly socket = new Netlink(NETFILTER);

  constructor(private readonly name: string) {}

  /** Whether any table of the host's has a chain that translates addresses. */
  hostHasNat(): boolean {
    const nat = text(CHAIN_TYPE, 'nat');
    let found = false;
    this.socket.send([message('getChain', DUMP, ANY_FAMILY)]);
    for (const { body } of this.socket.receive()) found ||= body.includes(nat);
    return found;
  }

  /** Replaces all that the table holds, in one step. With no chains, there is no table. */
  fill({ sets, chains }: Contents): void {
    const create = this.message('newTable', CREATE, number(2, OWNED));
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
    if (errno !== 0) throw new Error(getSystemErrorName(errno));
  }

  close(): void {
    this.socket.close();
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

  private chain({ name, hook, priority, rules }: Chain): Buffer[] {
    const hookAttribute = nested(4, [number(1, HOOKS[hook]), number(2, priority)]);
    return [
      this.message('newChain', CREATE, text(3, name), hookAttribute, text(CHAIN_TYPE, 'filter')),
      ...rules.map((rule) => this.message('newRule', CREATE | APPEND, text(2, name), nested(4, rule))),
    ];
  }
}
