/**
 * Lets one peer show that its request is new and, if an endpoint is given, that it comes from there. No cookie is
 * stored: each is an HMAC of the request's nonce, that endpoint and our own time, under a secret that never leaves
 * this object. The secret is replaced whenever a cookie is spent, which spends every earlier one too.
 */
import { randomBytes } from 'node:crypto';
import type { Endpoint } from '../path/endpoint.js';
import { KEY_BYTES, mac } from './mac.js';

/** A cookie holds for the period in which it was made, and the next. */
const PERIOD_MS = 15_000;

export const ANYWHERE: Endpoint = { remote: new Uint8Array(0), port: 0, local: new Uint8Array(0) };

export class Cookies {
  /** Made when it is needed. */
  #secret: Buffer | undefined;

  make(nonce: Uint8Array, { remote, port, local }: Endpoint, now: number): Uint8Array {
    this.#secret ??= randomBytes(KEY_BYTES);
    return mac(this.#secret, `${Math.floor(now / PERIOD_MS)} ${port} `, nonce, remote, local);
  }

  /** Whether the request `shows` a cookie that still holds. It is true once at most for any cookie. */
  spend(nonce: Uint8Array, from: Endpoint, now: number, shows: (cookie: Uint8Array) => boolean): boolean {
    const good = [now, now - PERIOD_MS].some((time) => shows(this.make(nonce, from, time)));
    if (good) this.#secret = undefined;
    return good;
  }
}
