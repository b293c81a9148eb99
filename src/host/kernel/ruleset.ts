/** What an nftables table holds, as plain data. An expression loads the one register, tests it, or acts. */
import { native32 } from './netlink.js';

export type Expression =
  | { readonly op: 'meta'; readonly key: 'mark' | 'iif' | 'iifname' | 'oifname' | 'nfproto' | 'l4proto' }
  | { readonly op: 'connection'; readonly key: 'state' | 'direction' | 'status' | 'mark' }
  /** `second` loads the register's second word. */
  | {
      readonly op: 'field';
      readonly header: 'network' | 'transport';
      readonly at: number;
      readonly bytes: number;
      readonly second?: boolean;
    }
  /** Loads the kind of the source address, by the routing table's numbers. */
  | { readonly op: 'sourceType' }
  /** Keeps the bits of `mask` in the register's first bytes, and then flips those of `flip`. */
  | { readonly op: 'bitwise'; readonly mask: Uint8Array; readonly flip: Uint8Array }
  | { readonly op: 'is'; readonly value: Uint8Array; readonly negated: boolean }
  | { readonly op: 'isIn'; readonly set: string; readonly negated: boolean }
  | { readonly op: 'addToSet'; readonly set: string }
  /** The two that store set a mark to what the register holds. */
  | { readonly op: 'accept' | 'drop' | 'noTrack' | 'storeMark' | 'storeConnectionMark' };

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

type KeyOf<Op> = Extract<Expression, { op: Op; key: string }>['key'];

export const meta = (key: KeyOf<'meta'>): Expression => ({ op: 'meta', key });
export const connection = (key: KeyOf<'connection'>): Expression => ({ op: 'connection', key });
export const field = (
  header: 'network' | 'transport',
  at: number,
  bytes: number,
  second = false,
): Expression => ({
  op: 'field',
  header,
  at,
  bytes,
  second,
});
export const SOURCE_TYPE: Expression = { op: 'sourceType' };
export const [SOURCE_PORT, DESTINATION_PORT] = [field('transport', 0, 2), field('transport', 2, 2)];
/** Loads the two ports, as a key of a set of `ports`. */
export const PORTS = [SOURCE_PORT, field('transport', 2, 2, true)];

export const deviceKey = (name: string): Uint8Array => Buffer.concat([Buffer.from(name)], 16);
export const portKey = (port: number): Uint8Array => Uint8Array.of(port >> 8, port);

export const is = (value: Uint8Array, negated = false): Expression => ({ op: 'is', value, negated });
export const isIn = (set: string, negated = false): Expression => ({ op: 'isIn', set, negated });
export const bitwise = (mask: Uint8Array, flip: Uint8Array = new Uint8Array(mask.length)): Expression => ({
  op: 'bitwise',
  mask,
  flip,
});
export const hasAny = (bits: number): Expression[] => [bitwise(native32(bits)), is(native32(0), true)];

export const addToSet = (set: string): Expression => ({ op: 'addToSet', set });
export const ACCEPT: Expression = { op: 'accept' };
export const DROP: Expression = { op: 'drop' };
export const NO_TRACK: Expression = { op: 'noTrack' };
export const STORE_MARK: Expression = { op: 'storeMark' };
export const STORE_CONNECTION_MARK: Expression = { op: 'storeConnectionMark' };
