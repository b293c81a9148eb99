/**
 * The end that checks one peer's proofs. It stores no challenge: a cookie is an HMAC of the initiator's nonce,
 * its endpoint and our own time, under a secret that never leaves this object. The secret is replaced whenever a
 * proof is accepted, which spends that challenge and every earlier one.
 */
import { randomBytes } from 'node:crypto';
import type { Endpoint } from '../../path/endpoint.js';
import { KEY_BYTES, type Signer, mac, same } from './messages.js';

/** A challenge holds for the period in which it was made, and the next. */
const PERIOD_MS = 15_000;

export class Responder {
  #secret = randomBytes(KEY_BYTES);

  constructor(private readonly signer: Signer) {}

  challenge(nonce: Uint8Array, to: Endpoint, now: number): Uint8Array {
    return this.signer.challenge(nonce, this.cookie(nonce, to, now));
  }

  /** True once at most for any challenge. */
  accepts(proof: Uint8Array, nonce: Uint8Array, from: Endpoint, now: number): boolean {
    const good = [now, now - PERIOD_MS].some((time) =>
      same(proof, this.signer.proof(nonce, this.cookie(nonce, from, time))),
    );
    if (good) this.#secret = randomBytes(KEY_BYTES);
    return good;
  }

  private cookie(nonce: Uint8Array, { remote, port, local }: Endpoint, time: number): Uint8Array {
    return mac(this.#secret, `${Math.floor(time / PERIOD_MS)} ${port} `, nonce, remote, local);
  }
}
