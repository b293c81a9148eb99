/** What the packet path is told about a peer. All plain data, so that it can be sent to a worker. */
import type { CodecName, Level } from '../codec/coder.js';
import type { Dictionary } from '../codec/dictionary.js';
import type { Prefix } from '../wire/address.js';
import { FIRST_NEGOTIATED_CPI, FIRST_PRIVATE_CPI, LAST_CPI, WELL_KNOWN_CPIS } from '../wire/ipcomp.js';

export const CARRIERS = ['ip', 'udp', 'ppp'] as const;
export type Carrier = (typeof CARRIERS)[number];

export const MODES = ['tunnel', 'transport'] as const;
export type Mode = (typeof MODES)[number];

export const DEFAULT_UDP_PORT = 10108;

/** What a CPI stands for, in one direction. */
export interface Association {
  readonly cpi: number;
  readonly codec: CodecName;
  readonly dictionary?: Dictionary;
}

/** A packet must match each list that is given, by its source or its destination. */
export interface ExcludeRule {
  readonly protocols?: readonly number[];
  readonly ports?: readonly (readonly [first: number, last: number])[];
  readonly prefixes?: readonly Prefix[];
}

export interface PeerPolicy {
  readonly name: string;
  readonly carrier: Carrier;
  readonly mode: Mode;
  readonly allowedIps: readonly Prefix[];
  readonly threshold: number;
  readonly adaptive: boolean;
  readonly exclude: readonly ExcludeRule[];
  readonly level: Level | 'auto';
  /** Undefined for `codec: none`. */
  readonly send: Association | undefined;
  readonly receive: readonly Association[];
  /** With history: how long a short packet may wait for others to share its outer header. */
  readonly holdMs: number;
}

/** How a peer is reached at present. */
export interface Path {
  readonly remote: Uint8Array;
  /** The outer source address. In transport mode it may be empty, which stands for any. */
  readonly local: Uint8Array;
  /** The peer's UDP port, or 0 for carrier `ip`. */
  readonly port: number;
  /** The largest outer packet; 0 while there is no route. */
  readonly mtu: number;
}

/** 90 is from RFC 2394 and RFC 2395. With a dictionary, even a bare TCP header can shrink. */
export function defaultThreshold(dictionary?: Dictionary): number {
  return dictionary ? 20 : 90;
}

/** A dictionary's CPI comes from its hash, so that two ends holding different ones rarely share it. */
export function defaultCpi(codec: CodecName, dictionary?: Dictionary): number {
  if (dictionary === undefined) return WELL_KNOWN_CPIS[codec];
  const seed = parseInt(dictionary.hash.slice(0, 4), 16) + WELL_KNOWN_CPIS[codec];
  return FIRST_PRIVATE_CPI + (seed % (LAST_CPI + 1 - FIRST_PRIVATE_CPI));
}

export function defaultAssociation(codec: CodecName, dictionary?: Dictionary): Association {
  return { cpi: defaultCpi(codec, dictionary), codec, dictionary };
}

export const WELL_KNOWN_ASSOCIATIONS = [defaultAssociation('deflate'), defaultAssociation('lzs')];

/** Says why RFC 3173, section 3.3, rules a CPI out, or returns undefined. */
export function cpiFault({ cpi, codec, dictionary }: Association): string | undefined {
  if (!Number.isInteger(cpi) || cpi < 0 || cpi > LAST_CPI) return `${cpi} is not a 16-bit number; ${USABLE}`;
  const owner = WELL_KNOWN_ASSOCIATIONS.find((known) => known.cpi === cpi)?.codec;
  if (cpi < FIRST_NEGOTIATED_CPI && owner === undefined) return `${cpi} is reserved by RFC 3173; ${USABLE}`;
  if (dictionary && cpi < FIRST_PRIVATE_CPI) {
    return `a dictionary needs a private CPI, not ${cpi}; use ${FIRST_PRIVATE_CPI} to ${LAST_CPI}, or leave it out`;
  }
  if (owner === undefined || owner === codec) return undefined;
  return `${cpi} is the well-known CPI of ${owner}; for ${codec} use ${WELL_KNOWN_CPIS[codec]}, or 256 to 65535`;
}

const USABLE = 'use 2, 3, or 256 to 65535';

/** A policy with the defaults, for the packet path's users that have no configuration file. */
export function policyOf(overrides: Partial<PeerPolicy>): PeerPolicy {
  return {
    name: '',
    carrier: 'ip',
    mode: 'tunnel',
    allowedIps: [4, 16].map((size) => ({ address: new Uint8Array(size), length: 0 })),
    threshold: defaultThreshold(overrides.send?.dictionary),
    adaptive: true,
    exclude: [],
    holdMs: 0,
    level: 'default',
    send: defaultAssociation('deflate'),
    receive: WELL_KNOWN_ASSOCIATIONS,
    ...overrides,
  };
}
