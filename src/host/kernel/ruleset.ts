/** What an nftables table holds. The numbers are those of <linux/netfilter/nf_tables.h>. */
import { attribute, native32, nested, text } from './netlink.js';

const [VERDICT_REGISTER, REGISTER, SECOND_WORD] = [0, 1, 9];
const META = { mark: 3, iif: 4, iifname: 6, oifname: 7, nfproto: 15, l4proto: 16 };
const CONNECTION = { state: 0, direction: 1, status: 2, mark: 3 };
const HEADERS = { network: 1, transport: 2 };
const [ADDRESS_TYPE, OF_SOURCE] = [3, 1];

/** A step of a rule, as the kernel takes it. It loads the one register, tests it, or acts. */
export type Expression = Buffer;

export interface Chain {
  readonly name: string;
  readonly hook: 'prerouting' | 'input' | 'forward' | 'output' | 'postrouting';
  readonly priority: number;
  /** Whether a packet whose mark it changes is routed again. */
  readonly reroutes?: boolean;
  readonly rules: readonly (readonly Expression[])[];
}

/** The keys from `start` to just before `end`; with no `end`, to the last that there is. */
export interface Interval {
  readonly start: Uint8Array;
  readonly end?: Uint8Array;
}

export interface KeySet {
  readonly name: string;
  readonly key: 'ipv4' | 'ipv6' | 'port' | 'ports' | 'device';
  readonly elements?: readonly Uint8Array[];
  /** In order, and apart from each other. */
  readonly intervals?: readonly Interval[];
  /** For a set that rules fill. */
  readonly dynamic?: { readonly maxSize: number; readonly timeoutMs: number };
}

export interface Ruleset {
  readonly sets: readonly KeySet[];
  readonly chains: readonly Chain[];
}

/** An attribute that is a number, which nftables has in network order. */
export function number(type: number, value: number, bytes = 4): Buffer {
  const field = Buffer.alloc(bytes);
  field.writeInt32BE(value, bytes - 4);
  return attribute(type, field);
}

export const data = (type: number, value: Uint8Array): Buffer => nested(type, [attribute(1, value)]);
const named = (name: string, ...fields: Buffer[]): Expression =>
  nested(1, [text(1, name), nested(2, fields)]);

export const meta = (key: keyof typeof META): Expression =>
  named('meta', number(1, REGISTER), number(2, META[key]));
export const connection = (key: keyof typeof CONNECTION): Expression =>
  named('ct', number(1, REGISTER), number(2, CONNECTION[key]));
export const field = (header: keyof typeof HEADERS, at: number, bytes: number, into = REGISTER): Expression =>
  named('payload', number(1, into), number(2, HEADERS[header]), number(3, at), number(4, bytes));
/** Loads the kind of the source address, by the routing table's numbers. */
export const SOURCE_TYPE = named('fib', number(1, REGISTER), number(2, ADDRESS_TYPE), number(3, OF_SOURCE));
export const [SOURCE_PORT, DESTINATION_PORT] = [field('transport', 0, 2), field('transport', 2, 2)];
/** Loads the two ports, as a key of a set of `ports`. */
export const PORTS = [SOURCE_PORT, field('transport', 2, 2, SECOND_WORD)];

export const deviceKey = (name: string): Uint8Array => Buffer.concat([Buffer.from(name)], 16);
export const portKey = (port: number): Uint8Array => Uint8Array.of(port >> 8, port);

export const is = (value: Uint8Array, negated = false): Expression =>
  named('cmp', number(1, REGISTER), number(2, Number(negated)), data(3, value));
export const isIn = (set: string, negated = false): Expression =>
  named('lookup', text(1, set), number(2, REGISTER), number(5, Number(negated)));
/** Keeps the bits of `mask` in the register's first bytes, and then flips those of `flip`. */
export function bitwise(mask: Uint8Array, flip: Uint8Array = new Uint8Array(mask.length)): Expression {
  const registers = [number(1, REGISTER), number(2, REGISTER)];
  return named('bitwise', ...registers, number(3, mask.length), data(4, mask), data(5, flip));
}
export const hasAny = (bits: number): Expression[] => [bitwise(native32(bits)), is(native32(0), true)];

export const addToSet = (set: string): Expression =>
  named('dynset', text(1, set), number(3, 1), number(4, REGISTER));
const verdict = (code: number): Expression =>
  named('immediate', number(1, VERDICT_REGISTER), nested(2, [nested(2, [number(1, code)])]));
export const ACCEPT = verdict(1);
export const DROP = verdict(0);
export const NO_TRACK = named('notrack');
// These two set a mark to what the register holds.
export const STORE_MARK = named('meta', number(2, META.mark), number(3, REGISTER));
export const STORE_CONNECTION_MARK = named('ct', number(2, CONNECTION.mark), number(4, REGISTER));
