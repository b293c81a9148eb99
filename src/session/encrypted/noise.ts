/**
 * Noise_NNpsk0_25519_ChaChaPoly_SHA256, of the Noise Protocol Framework, revision 34.
 *
 *     -> psk, e
 *     <- e, ee
 *
 * No step changes a state: each returns the next one. So a message that fails leaves the handshake as it was.
 */
import {
  type KeyObject,
  createHash,
  createHmac,
  createPublicKey,
  diffieHellman,
  generateKeyPairSync,
} from 'node:crypto';
import { NO_BYTES } from '../../bytes.js';
import { decrypt, encrypt } from './cipher.js';

const PROTOCOL_NAME = 'Noise_NNpsk0_25519_ChaChaPoly_SHA256';
export const DH_BYTES = 32;

export interface Ephemeral {
  readonly privateKey: KeyObject;
  readonly publicKey: Uint8Array;
}

/** The public key is exported as it is made, since Node 20 can deadlock if a new key is exported later. */
export function newEphemeral(): Ephemeral {
  const pair: unknown = generateKeyPairSync('x25519', { publicKeyEncoding: { format: 'jwk' } } as object);
  const { privateKey, publicKey } = pair as { privateKey: KeyObject; publicKey: { x: string } };
  return { privateKey, publicKey: Buffer.from(publicKey.x, 'base64url') };
}

/** OpenSSL refuses the few public keys that would give a known result, as section 12.1 allows. */
function dh({ privateKey }: Ephemeral, theirs: Uint8Array): Uint8Array | undefined {
  const key = { kty: 'OKP', crv: 'X25519', x: Buffer.from(theirs).toString('base64url') };
  try {
    return diffieHellman({ privateKey, publicKey: createPublicKey({ key, format: 'jwk' }) });
  } catch {
    return undefined;
  }
}

/** Section 4.3. */
function hkdf(chainingKey: Uint8Array, input: Uint8Array, count: number): Uint8Array[] {
  const key = createHmac('sha256', chainingKey).update(input).digest();
  const outputs: Uint8Array[] = [];
  for (let i = 1; i <= count; i++)
    outputs.push(
      createHmac('sha256', key)
        .update(outputs.at(-1) ?? NO_BYTES)
        .update(Uint8Array.of(i))
        .digest(),
    );
  key.fill(0);
  return outputs;
}

/** The keys for transport messages, and the handshake's hash. */
export interface Split {
  readonly fromInitiator: Uint8Array;
  readonly fromResponder: Uint8Array;
  readonly hash: Uint8Array;
}

/** Section 5.2. This pattern encrypts once with each `k`, so the nonce is always 0. */
export class SymmetricState {
  // Private fields, so that no log or inspection can print them.
  readonly #h: Uint8Array;
  readonly #ck: Uint8Array;
  readonly #k: Uint8Array;

  private constructor(h: Uint8Array, ck: Uint8Array, k: Uint8Array) {
    [this.#h, this.#ck, this.#k] = [h, ck, k];
  }

  /** The state after the prologue and the `psk` token, from which every handshake with this key starts. */
  static begin(prologue: Uint8Array, psk: Uint8Array): SymmetricState {
    const h = createHash('sha256').update(PROTOCOL_NAME).digest(); // the name is longer than a hash
    const [ck, tempH, k] = hkdf(h, psk, 3);
    return new SymmetricState(h, ck, k).mixHash(prologue).mixHash(tempH);
  }

  mixHash(data: Uint8Array): SymmetricState {
    return new SymmetricState(createHash('sha256').update(this.#h).update(data).digest(), this.#ck, this.#k);
  }

  mixKey(input: Uint8Array): SymmetricState {
    const [ck, k] = hkdf(this.#ck, input, 2);
    return new SymmetricState(this.#h, ck, k);
  }

  /** The token `e`, which with a pre-shared key also mixes the key (section 9.2). */
  mixEphemeral(publicKey: Uint8Array): SymmetricState {
    return this.mixHash(publicKey).mixKey(publicKey);
  }

  /** Ends a message: returns it whole, and the next state. */
  write({ publicKey }: Ephemeral, payload: Uint8Array): { message: Uint8Array; state: SymmetricState } {
    const sealed = encrypt(this.#k, 0, this.#h, payload);
    return { message: Buffer.concat([publicKey, sealed]), state: this.mixHash(sealed) };
  }

  read(message: Uint8Array): { payload: Uint8Array; state: SymmetricState } | undefined {
    const sealed = message.subarray(DH_BYTES);
    const payload = decrypt(this.#k, 0, this.#h, sealed);
    return payload && { payload, state: this.mixHash(sealed) };
  }

  /** Ends the handshake, and overwrites the secrets from which the keys could be made again. */
  split(): Split {
    const [fromInitiator, fromResponder] = hkdf(this.#ck, NO_BYTES, 2);
    this.#ck.fill(0);
    this.#k.fill(0);
    return { fromInitiator, fromResponder, hash: this.#h };
  }
}

export function ephemeralIn(message: Uint8Array): Uint8Array {
  return message.subarray(0, DH_BYTES);
}

export function writeInitiation(
  start: SymmetricState,
  ours: Ephemeral,
  payload: Uint8Array,
): { message: Uint8Array; state: SymmetricState } {
  return start.mixEphemeral(ours.publicKey).write(ours, payload);
}

export function readInitiation(
  start: SymmetricState,
  message: Uint8Array,
): { payload: Uint8Array; state: SymmetricState } | undefined {
  return start.mixEphemeral(ephemeralIn(message)).read(message);
}

/** The tokens `e, ee`. `responder` is whichever of the two public keys is the responder's. */
function agree(
  state: SymmetricState,
  responder: Uint8Array,
  ours: Ephemeral,
  theirs: Uint8Array,
): SymmetricState | undefined {
  const shared = dh(ours, theirs);
  const next = shared && state.mixEphemeral(responder).mixKey(shared);
  shared?.fill(0);
  return next;
}

export function writeResponse(
  state: SymmetricState,
  ours: Ephemeral,
  theirs: Uint8Array,
  payload: Uint8Array,
): { message: Uint8Array; split: Split } | undefined {
  const written = agree(state, ours.publicKey, ours, theirs)?.write(ours, payload);
  return written && { message: written.message, split: written.state.split() };
}

export function readResponse(
  state: SymmetricState,
  ours: Ephemeral,
  message: Uint8Array,
): { payload: Uint8Array; split: Split } | undefined {
  const theirs = ephemeralIn(message);
  const read = agree(state, theirs, ours, theirs)?.read(message);
  return read && { payload: read.payload, split: read.state.split() };
}
