/**
 * What each end tells the other of its own file: the peer's `only`, quota and newer key, and its links' names, `only` and quotas. The other
 * end applies them beside its own, so neither can loosen anything. They cross as JSON under DEFLATE.
 */
import { deflateRawSync, inflateRawSync } from 'node:zlib';
import { z } from 'zod';
import { LINK_NAME, MAX_LINKS, MAX_ONLY_RULES } from '../../config/links.js';
import { MIN_RATE } from '../../config/quantities.js';
import { addressWithLength } from '../../config/values.js';
import { backOffMs } from '../../path/outage.js';
import { formatPrefix } from '../../wire/address.js';
import { crc32 } from '../../wire/crc32.js';

const MAX_JSON_BYTES = 32 << 10;
const MIN_RETRY_MS = 750;
const HEARD_RETRY_MS = 5000;

const count = z.number().nonnegative();
const port = z.int().min(0).max(65535);
const RULE = z.object({
  protocols: z.array(z.int().min(0).max(255)).optional(),
  ports: z.array(z.tuple([port, port])).optional(),
  prefixes: z.array(z.string().transform(addressWithLength)).optional(),
});
const RULES = z.array(RULE).max(MAX_ONLY_RULES);
const QUOTA = z.object({
  bytes: count,
  perDay: count.optional(),
  usedBytes: count,
  usedToday: count,
  resetsOn: z.iso.date(),
  action: z.union([z.enum(['warn', 'stop']), z.number().min(MIN_RATE)]),
  allow: z.array(RULE),
});
const LINK = z.object({
  name: z.string().regex(LINK_NAME),
  only: RULES.optional(),
  quota: QUOTA.optional(),
  /** It has a `rate` there, so it is worth pacing here. */
  paced: z.boolean(),
  overhead: z.int().min(0).max(1024),
});
const LIMITS = z.object({
  only: RULES.optional(),
  quota: QUOTA.optional(),
  /** The identifier of the sender's newer key, while it holds two. */
  newerKey: z.int32().optional(),
  /** The sender chooses among its links. Otherwise it only restricts those of the same names. */
  leads: z.boolean(),
  links: z
    .array(LINK)
    .max(MAX_LINKS)
    .refine((links) => new Set(links.map(({ name }) => name)).size === links.length),
});

type Frozen<Value> = Value extends Uint8Array ? Value : { readonly [Key in keyof Value]: Frozen<Value[Key]> };
export type Limits = Frozen<z.output<typeof LIMITS>>;
export type LinkLimits = Limits['links'][number];
export const NO_LIMITS: Limits = { leads: false, links: [] };

export function isEmpty({ only, quota, newerKey, links }: Limits): boolean {
  return (only ?? quota ?? newerKey) === undefined && links.length === 0;
}

function encode(limits: Limits): Buffer {
  if (isEmpty(limits)) return Buffer.alloc(0);
  const json = JSON.stringify(limits, (key, value: never[] | undefined) =>
    key === 'prefixes' ? value?.map(formatPrefix) : value,
  );
  return deflateRawSync(json);
}

function decode(body: Uint8Array): Limits | undefined {
  if (body.length === 0) return NO_LIMITS;
  try {
    return LIMITS.parse(JSON.parse(inflateRawSync(body, { maxOutputLength: MAX_JSON_BYTES }).toString()));
  } catch {
    return undefined;
  }
}

const versionOf = (body: Uint8Array): number => crc32(0, body, 0, body.length) >>> 0;

/** Sends our limits until they are acknowledged, and holds the peer's. */
export class LimitsExchange {
  theirs = NO_LIMITS;
  /** The CRC-32 of their bytes. Ours carry it, so that a peer which has restarted without limits says so. */
  theirVersion = 0;
  /** The peer takes no notice of these messages. */
  isIgnored = false;
  wakeAt = Infinity;
  private ourVersion = 0;
  private startedAt = 0;

  get isSettled(): boolean {
    return this.wakeAt === Infinity;
  }

  /** Whether the limits that are due have been sent already. */
  get isRepeating(): boolean {
    return this.wakeAt > this.startedAt;
  }

  /** For news, and for new keys, which may be of a peer that has restarted. Two ends with no limits send nothing. */
  restart(ours: Limits, now: number): void {
    if (!isEmpty(ours) || this.ourVersion !== 0 || this.theirVersion !== 0)
      this.wakeAt = this.startedAt = now;
  }

  /** Returns the bytes to send; or undefined, and forgets the peer's limits, if it ignores them. */
  tick(ours: Limits, roundTripMs: number, now: number): Buffer | undefined {
    if (this.isIgnored) {
      [this.theirs, this.theirVersion, this.wakeAt] = [NO_LIMITS, 0, Infinity];
      return undefined;
    }
    const body = encode(ours);
    this.ourVersion = versionOf(body);
    this.wakeAt = now + backOffMs(now - this.startedAt, Math.max(2 * roundTripMs, MIN_RETRY_MS));
    return body;
  }

  /** The peer can be reached now, and behind NAT perhaps not for long, so limits that have backed off go soon. */
  heard(roundTripMs: number, now: number): void {
    if (!this.isSettled) this.wakeAt = Math.min(this.wakeAt, now + Math.max(2 * roundTripMs, HEARD_RETRY_MS));
  }

  acknowledged(version: number): void {
    if (version === this.ourVersion && this.isRepeating) this.wakeAt = Infinity;
  }

  /** Takes the peer's limits, and the version of ours that it holds. Returns false if they cannot be read. */
  receive(body: Uint8Array, heldVersion: number, now: number): boolean {
    const theirs = versionOf(body) === this.theirVersion ? this.theirs : decode(body);
    if (theirs === undefined) return false;
    [this.theirs, this.theirVersion] = [theirs, versionOf(body)];
    if (heldVersion !== this.ourVersion && this.isSettled) this.wakeAt = this.startedAt = now;
    return true;
  }
}
