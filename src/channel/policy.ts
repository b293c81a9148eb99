/** What a channel is told about its peer: the codecs and CPIs, and which packets to compress. */
import { type CodecName, type Coder, LEVELS, type Level } from '../codec/coder.js';
import type { Dictionary } from '../codec/dictionary.js';
import type { CoderPool } from '../codec/index.js';
import type { Prefix } from '../wire/address.js';
import { FIRST_NEGOTIATED_CPI, FIRST_PRIVATE_CPI, LAST_CPI, WELL_KNOWN_CPIS } from '../wire/ipcomp.js';

export const HISTORY_MODES = ['off', 'headers', 'full'] as const;
export type HistoryMode = 'headers' | 'full';

/** Milliseconds, or `auto`, which follows the round trip and the traffic. */
export type HoldSetting = number | 'auto';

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

/** All plain data, so that it can be sent to a worker thread. */
export interface ChannelPolicy {
  /** Under encryption, packets are compressed so that their sizes give no secret away. */
  readonly encrypt: boolean;
  readonly threshold: number;
  readonly adaptive: boolean;
  readonly exclude: readonly ExcludeRule[];
  readonly level: Level | 'auto';
  /** Undefined for `codec: none`. */
  readonly send: Association | undefined;
  readonly receive: readonly Association[];
  readonly history: HistoryMode | 'off';
  /** With history: how long a short packet may wait for others to share its outer header. */
  readonly holdMs: HoldSetting;
}

/** What decompresses each CPI that is accepted. */
export type Acceptors = ReadonlyMap<number, { readonly coder: Coder; readonly hasDictionary: boolean }>;

export function acceptorsFor(associations: readonly Association[], pool: CoderPool): Acceptors {
  return new Map(
    associations.map(({ cpi, codec, dictionary }) => [
      cpi,
      { coder: pool.get(codec, 'default', dictionary), hasDictionary: dictionary !== undefined },
    ]),
  );
}

/** A policy, with the coders that carry it out. */
export class PeerCodecs {
  /** The coder for each effort, from 0, which is none, to LEVELS.length. They differ only under `auto`. */
  readonly coders: readonly (Coder | undefined)[];
  readonly acceptors: Acceptors;

  constructor(
    readonly policy: ChannelPolicy,
    pool: CoderPool,
  ) {
    const { send, level } = policy;
    const levels = [undefined, ...LEVELS].map((each) => (level === 'auto' ? each : level));
    this.coders = levels.map((each) => send && each && pool.get(send.codec, each, send.dictionary));
    this.acceptors = acceptorsFor(policy.receive, pool);
  }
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
export function policyOf(overrides: Partial<ChannelPolicy>): ChannelPolicy {
  return {
    threshold: defaultThreshold(overrides.send?.dictionary),
    encrypt: false,
    adaptive: true,
    exclude: [],
    history: 'off',
    holdMs: 0,
    level: 'default',
    send: defaultAssociation('deflate'),
    receive: WELL_KNOWN_ASSOCIATIONS,
    ...overrides,
  };
}
