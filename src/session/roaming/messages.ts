/**
 * The messages of the exchange, each a whole UDP payload. docs/reference/formats.md specifies them.
 *
 *     initiator                                  responder
 *       │ ── anything, from an unknown endpoint ────▶ │
 *       │ ◀───────────────────────────────── NOTICE ─ │
 *       │ ─ HELLO   identifier, nonce, zeros ───────▶ │
 *       │ ◀───────────────── CHALLENGE  cookie, tag ─ │   or REFUSAL  nonce
 *       │ ─ PROOF   identifier, nonce, tag ─────────▶ │   the peer moves
 *       │ ◀─────────────────────────── WELCOME  tag ─ │
 *
 * No answer is longer than what it answers, which is what a HELLO's zeros are for.
 */
import { MAC_BYTES, mac } from '../mac.js';

export enum Type {
  notice = 0x10,
  hello,
  challenge,
  proof,
  welcome,
  refusal,
  keepalive,
}

export const NONCE_BYTES = 8;
const IDENTIFIER_BYTES = 8;
/** How much of its identifier an initiator puts in a keepalive. */
export const HINT_BYTES = 2;

export const IDENTIFIER_AT = 1;
const NONCE_AT = IDENTIFIER_AT + IDENTIFIER_BYTES;
export const MAX_MESSAGE_BYTES = NONCE_AT + NONCE_BYTES + MAC_BYTES;

const LENGTHS: Record<Type, number> = {
  [Type.notice]: 1,
  [Type.hello]: MAX_MESSAGE_BYTES,
  [Type.challenge]: 1 + 2 * MAC_BYTES,
  [Type.proof]: MAX_MESSAGE_BYTES,
  [Type.welcome]: 1 + MAC_BYTES,
  [Type.refusal]: 1 + NONCE_BYTES,
  [Type.keepalive]: 1 + HINT_BYTES,
};

/** Undefined for a payload that is no message, by its first byte or by its length. */
export function typeOf(bytes: Uint8Array, start = 0, end = bytes.length): Type | undefined {
  const type: Type = bytes[start];
  return type >= Type.notice && type <= Type.keepalive && LENGTHS[type] === end - start ? type : undefined;
}

export function isRequest(type: Type | undefined): boolean {
  return type === Type.hello || type === Type.proof;
}

/** Tells a true HELLO from noise that happens to have its type and length. */
export function isHello(message: Uint8Array): boolean {
  return typeOf(message) === Type.hello && message.subarray(-MAC_BYTES).every((byte) => byte === 0);
}

export function parseRequest(message: Uint8Array): { identifier: Uint8Array; nonce: Uint8Array } {
  return {
    identifier: message.subarray(IDENTIFIER_AT, NONCE_AT),
    nonce: message.subarray(NONCE_AT, NONCE_AT + NONCE_BYTES),
  };
}

/** Of a CHALLENGE. */
export function cookieOf(message: Uint8Array): Uint8Array {
  return message.subarray(1, 1 + MAC_BYTES);
}

function emit(type: Type, ...fields: Uint8Array[]): Uint8Array {
  return Buffer.concat([Uint8Array.of(type), ...fields], LENGTHS[type]);
}

export const NOTICE = emit(Type.notice);

export function refusal(nonce: Uint8Array): Uint8Array {
  return emit(Type.refusal, nonce);
}

const LABEL = 'ipcomp roaming 1';

/** Makes the messages that need the key. */
export class Signer {
  /** Names the key, and tells nothing of it. */
  readonly identifier: Uint8Array;
  /** A private field, so that no log or inspection can print it. */
  readonly #key: Uint8Array;

  constructor(key: Uint8Array) {
    this.#key = key;
    this.identifier = mac(key, LABEL).subarray(0, IDENTIFIER_BYTES);
  }

  hello(nonce: Uint8Array): Uint8Array {
    return emit(Type.hello, this.identifier, nonce);
  }

  challenge(nonce: Uint8Array, cookie: Uint8Array): Uint8Array {
    return emit(Type.challenge, cookie, this.tag(Type.challenge, nonce, cookie));
  }

  proof(nonce: Uint8Array, cookie: Uint8Array): Uint8Array {
    return emit(Type.proof, this.identifier, nonce, this.tag(Type.proof, nonce, cookie));
  }

  welcome(nonce: Uint8Array): Uint8Array {
    return emit(Type.welcome, this.tag(Type.welcome, nonce));
  }

  keepalive(): Uint8Array {
    return emit(Type.keepalive, this.identifier);
  }

  /** It covers the type, so what one end says cannot be passed off as the other's. */
  private tag(type: Type, ...fields: Uint8Array[]): Uint8Array {
    return mac(this.#key, LABEL, Uint8Array.of(type), ...fields);
  }
}
