/**
 * What an encrypted session sends: version 1 of docs/reference/encryption-format.md. Each message is a whole UDP payload.
 *
 *     short         | 7, counter's low 12 bits (2) |            ciphertext | tag (16) |
 *     long, query   | type | identifier (4) | counter (4) |     ciphertext | tag (16) |
 *
 *     initiation    | type | identifier | version | Noise message (49) | cookie (16, if asked for) | MAC (16) |
 *     response      | type | identifier |           Noise message (49) |                           | MAC      |
 *     challenge     | type | identifier |                              | cookie                    | MAC      |
 *     notice        | type | identifier |                                                          | MAC      |
 */
import { createHmac } from 'node:crypto';
import { NO_BYTES, read32 } from '../../bytes.js';
import { memoized } from '../../memoized.js';
import { MAC_BYTES, mac, same } from '../mac.js';
import { TAG_BYTES } from './cipher.js';
import { DH_BYTES, SymmetricState } from './noise.js';

export const VERSION = 1;
const LABEL = `ipcomp encryption ${VERSION}`;

export enum Type {
  initiation = 0x18,
  response,
  challenge,
  notice,
  long,
  /** A long packet that also asks for a notice, should the receiver have no session. */
  query,
  /** The high four bits alone. */
  short = 0x70,
}

/** The first byte of a payload that is for the session itself. An empty payload is a keepalive. */
export enum Control {
  close,
  ping,
  answer,
  limits,
}
/** No channel's payload starts with a byte below this. */
export const CONTROL_LIMIT = 4;

/** The bit of a Noise payload which says that its sender has an endpoint for the receiver, and calls when it starts. */
export const CALLS = 1;
/** Another: the sender has limits to tell, and inner packets should wait for them. */
export const HAS_LIMITS = 2;
/** Another: the sender reads messages about links and limits. Releases before 0.3 do not. */
export const READS_LIMITS = 4;

export const IDENTIFIER_AT = 1;
export const BODY_AT = 5;
export const SHORT_COUNTER_BITS = 12;
export const SHORT_HEADER_BYTES = 2;
export const LONG_HEADER_BYTES = BODY_AT + 4;
const NOISE_BYTES = DH_BYTES + 1 + TAG_BYTES;
const COOKIE_BYTES = 16;
const INITIATION_BYTES = BODY_AT + 1 + NOISE_BYTES + MAC_BYTES;

/** Undefined for a payload that is none of these, by its first bytes or by its length. */
export function typeOf(bytes: Uint8Array, start: number, end: number): Type | undefined {
  const type: Type = bytes[start];
  const length = end - start;
  if (type >> 4 === Type.short >> 4) return length >= SHORT_HEADER_BYTES + TAG_BYTES ? Type.short : undefined;
  switch (type) {
    case Type.long:
    case Type.query:
      return length >= LONG_HEADER_BYTES + TAG_BYTES ? type : undefined;
    case Type.initiation: {
      const fits = length === INITIATION_BYTES || length === INITIATION_BYTES + COOKIE_BYTES;
      return fits && bytes[start + BODY_AT] === VERSION ? type : undefined;
    }
    case Type.response:
      return length === BODY_AT + NOISE_BYTES + MAC_BYTES ? type : undefined;
    case Type.challenge:
      return length === BODY_AT + COOKIE_BYTES + MAC_BYTES ? type : undefined;
    case Type.notice:
      return length === BODY_AT + MAC_BYTES ? type : undefined;
    default:
      return undefined;
  }
}

/** What lies between the identifier and the MAC. */
export function bodyOf(message: Uint8Array): Uint8Array {
  return message.subarray(BODY_AT, -MAC_BYTES);
}

export interface InitiationParts {
  readonly noise: Uint8Array;
  /** Empty if there is none. */
  readonly cookie: Uint8Array;
}

export function parseInitiation(message: Uint8Array): InitiationParts {
  const rest = bodyOf(message).subarray(1);
  return { noise: rest.subarray(0, NOISE_BYTES), cookie: rest.subarray(NOISE_BYTES) };
}

function derive(key: Uint8Array, purpose: string): Uint8Array {
  return createHmac('sha256', key).update(`${LABEL} ${purpose}`).digest();
}

/** Names the key, and tells nothing of it. */
export const identifierOf = memoized((key: Uint8Array): number => read32(derive(key, 'identifier'), 0));

export function formatIdentifier(identifier: number): string {
  return (identifier >>> 0).toString(16).padStart(8, '0');
}

/**
 * What is derived from a peer's `key`. Every message of the handshake ends in a MAC, which is far cheaper to check
 * than Noise's own tag. An answer's MAC also covers what it answers, so it is of no use at any other time.
 */
export class Credentials {
  readonly identifier: number;
  // Private fields, so that no log or inspection can print them.
  readonly #key: Uint8Array;
  #macKey: Uint8Array | undefined;

  constructor(key: Uint8Array) {
    this.identifier = identifierOf(key);
    this.#key = key;
  }

  /** Where each handshake starts. That is too seldom for a hub to keep it for every peer. */
  get noise(): SymmetricState {
    return SymmetricState.begin(Buffer.from(LABEL), derive(this.#key, 'psk'));
  }

  initiation(noise: Uint8Array, cookie: Uint8Array = NO_BYTES): Uint8Array {
    return this.sign(Type.initiation, Buffer.concat([Uint8Array.of(VERSION), noise, cookie]), NO_BYTES);
  }

  /** `answered` is the initiator's ephemeral key; or for a notice, the query's tag. */
  sign(type: Type, body: Uint8Array, answered: Uint8Array): Uint8Array {
    const signed = Buffer.concat([Buffer.alloc(BODY_AT, type), body]);
    signed.writeInt32BE(this.identifier, IDENTIFIER_AT);
    return Buffer.concat([signed, this.macOf(signed, answered)]);
  }

  verifies(message: Uint8Array, answered: Uint8Array = NO_BYTES): boolean {
    return same(message.subarray(-MAC_BYTES), this.macOf(message.subarray(0, -MAC_BYTES), answered));
  }

  private macOf(signed: Uint8Array, answered: Uint8Array): Uint8Array {
    return mac((this.#macKey ??= derive(this.#key, 'mac')), signed, answered);
  }
}
