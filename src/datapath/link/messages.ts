/**
 * What the two ends say about their links, inside the encrypted session. docs/reference/encryption-format.md specifies it.
 *
 *     0 | control: ping, answer or limits                                     |
 *     1 | tag of the leader's list of links; 0 for none                       |
 *     2 | the link that this message crosses | the link in use                |
 *     3 | the links that are down, a bit each                                 |
 *     4 | why that link is in use            | flags                          |
 *     5 | the ping's number                                                   |
 *     6 | the link's round trip with nothing waiting, in 16 bits of milliseconds |
 *     8 | answer: packets received and sent on this link. limits: see limits.ts and testimony.ts
 */
import { read16 } from '../../bytes.js';
import { Control } from '../../session/encrypted/messages.js';
import { STAMP_BYTES } from './testimony.js';

export const HEADER_BYTES = 8;

/** Why a link is in use: it is the first in the list, or those before it are down, lossy or spent. `status` gives these. */
export const REASONS = ['first', 'down', 'lossy', 'spent', 'none_up'] as const;
export type Reason = (typeof REASONS)[number];

export enum Flag {
  /** Another link is ready, so the one in use is to be watched closely. */
  guarded = 1,
  /** The follower does not hear the leader on this link. */
  deaf = 2,
  /** The message acknowledges limits, and has none. */
  acknowledges = 4,
}

export interface LinkMessage {
  readonly control: Control;
  readonly tag: number;
  readonly link: number;
  readonly inUse: number;
  readonly down: number;
  readonly reason: Reason;
  readonly flags: number;
  readonly id: number;
  /** 0 if the sender does not know it. */
  readonly baseMs: number;
  readonly body: Buffer;
}

export function emit({
  control,
  tag,
  link,
  inUse,
  down,
  reason,
  flags,
  id,
  baseMs,
  body,
}: LinkMessage): Uint8Array {
  return Buffer.concat([
    Buffer.of(
      control,
      tag,
      (link << 4) | inUse,
      down,
      (REASONS.indexOf(reason) << 4) | flags,
      id,
      baseMs >> 8,
      baseMs,
    ),
    body,
  ]);
}

/** Undefined for any other control message, such as a bare ping. */
export function parse(bytes: Uint8Array): LinkMessage | undefined {
  const control: Control = bytes[0];
  if (
    bytes.length <
    HEADER_BYTES + (control === Control.answer ? 8 : control === Control.limits ? 4 + STAMP_BYTES : 0)
  )
    return undefined;
  if (control === Control.close) return undefined;
  const [, tag, links, down, more, id] = bytes;
  const [reason, body] = [REASONS[more >> 4] ?? 'first', Buffer.from(bytes.subarray(HEADER_BYTES))];
  return {
    control,
    tag,
    link: links >> 4,
    inUse: links & 15,
    down,
    reason,
    flags: more & 15,
    id,
    baseMs: read16(bytes, 6),
    body,
  };
}

/** Each in 32 bits. */
export function numbers(...values: number[]): Buffer {
  const bytes = Buffer.alloc(4 * values.length);
  values.forEach((value, i) => bytes.writeUInt32BE(value >>> 0, 4 * i));
  return bytes;
}
