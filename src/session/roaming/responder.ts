/** The end that checks one peer's proofs. It stores no challenge. */
import type { Endpoint } from '../../path/endpoint.js';
import { Cookies } from '../cookies.js';
import { type Signer, same } from './messages.js';

export class Responder {
  private readonly cookies = new Cookies();

  constructor(private readonly signer: Signer) {}

  challenge(nonce: Uint8Array, to: Endpoint, now: number): Uint8Array {
    return this.signer.challenge(nonce, this.cookies.make(nonce, to, now));
  }

  /** True once at most for any challenge. */
  accepts(proof: Uint8Array, nonce: Uint8Array, from: Endpoint, now: number): boolean {
    return this.cookies.spend(nonce, from, now, (cookie) => same(proof, this.signer.proof(nonce, cookie)));
  }
}
