/** ChaCha20-Poly1305 as Noise uses it (section 12.3). Node's OpenSSL does the work, by two ways. */
import { createCipheriv, createDecipheriv } from 'node:crypto';
import { NO_BYTES } from '../../bytes.js';
import { type Addon, type Handle, optionalAddon } from '../../native/addon.js';

export const TAG_BYTES = 16;

const ALGORITHM = 'chacha20-poly1305';

function nonceOf(counter: number): Buffer {
  const nonce = Buffer.alloc(12);
  nonce.writeUInt32LE(counter, 4);
  return nonce;
}

/** Returns the ciphertext, with the tag at its end. */
export function encrypt(key: Uint8Array, counter: number, ad: Uint8Array, plain: Uint8Array): Buffer {
  const cipher = createCipheriv(ALGORITHM, key, nonceOf(counter), { authTagLength: TAG_BYTES });
  cipher.setAAD(ad, { plaintextLength: plain.length });
  return Buffer.concat([cipher.update(plain), cipher.final(), cipher.getAuthTag()]);
}

/** Returns undefined unless the tag is right. */
export function decrypt(
  key: Uint8Array,
  counter: number,
  ad: Uint8Array,
  sealed: Uint8Array,
): Buffer | undefined {
  const plaintextLength = sealed.length - TAG_BYTES;
  if (plaintextLength < 0) return undefined;
  const decipher = createDecipheriv(ALGORITHM, key, nonceOf(counter), { authTagLength: TAG_BYTES });
  decipher.setAAD(ad, { plaintextLength }).setAuthTag(sealed.subarray(plaintextLength));
  try {
    return Buffer.concat([decipher.update(sealed.subarray(0, plaintextLength)), decipher.final()]);
  } catch {
    return undefined;
  }
}

/** One key, for packets. Each range ends with the 16 bytes of the tag. */
export interface PacketCipher {
  /** Encrypts in place. */
  encrypt(counter: number, bytes: Uint8Array, start: number, end: number): void;
  /** Writes to the start of `target`, which is to be ignored unless this returns true. */
  decrypt(counter: number, bytes: Uint8Array, start: number, end: number, target: Uint8Array): boolean;
  /** Overwrites the key. The cipher must not be used again. */
  erase(): void;
}

/** It keeps OpenSSL's context between packets, which is several times quicker, and allocates nothing. */
class AddonCipher implements PacketCipher {
  private readonly context: Handle<'cipher'>;

  constructor(
    private readonly addon: Addon,
    key: Uint8Array,
  ) {
    this.context = addon.createCipher(key);
  }

  encrypt(counter: number, bytes: Uint8Array, start: number, end: number): void {
    this.addon.encryptPacket(this.context, counter, bytes, start, end);
  }

  decrypt(counter: number, bytes: Uint8Array, start: number, end: number, target: Uint8Array): boolean {
    return this.addon.decryptPacket(this.context, counter, bytes, start, end, target) === 1;
  }

  erase(): void {
    this.addon.eraseCipher(this.context);
  }
}

/** For `analyze` and the demo, where there is no addon. */
export class NodeCipher implements PacketCipher {
  #key: Uint8Array;

  constructor(key: Uint8Array) {
    this.#key = Uint8Array.from(key);
  }

  encrypt(counter: number, bytes: Uint8Array, start: number, end: number): void {
    bytes.set(encrypt(this.#key, counter, NO_BYTES, bytes.subarray(start, end - TAG_BYTES)), start);
  }

  decrypt(counter: number, bytes: Uint8Array, start: number, end: number, target: Uint8Array): boolean {
    const plain = decrypt(this.#key, counter, NO_BYTES, bytes.subarray(start, end));
    if (plain) target.set(plain);
    return plain !== undefined;
  }

  erase(): void {
    this.#key.fill(0);
    this.#key = NO_BYTES; // which OpenSSL refuses, as it would not refuse a key of zeros
  }
}

/** Overwrites `key`, once the cipher has its own copy. */
export function createCipher(key: Uint8Array): PacketCipher {
  const cipher = optionalAddon ? new AddonCipher(optionalAddon, key) : new NodeCipher(key);
  key.fill(0);
  return cipher;
}
