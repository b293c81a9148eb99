/** One side of one authentication: the prover sends its credentials, and the verifier checks them. */
import { createHash, timingSafeEqual } from 'node:crypto';
import {
  type LinkProblem,
  peerWillNot,
  weAreIgnored,
  weAreRefused,
  wrongName,
  wrongSecret,
} from '../../health/ppp.js';
import { type Message, emitMessage, sameBytes } from './control.js';
import { CHAP, PAP, prepend } from './frame.js';
import { type Host, MAX_TRIES, RESTART_MS } from './host.js';
import type { AuthMethod, Credentials } from './settings.js';

export const AUTH_PROTOCOLS = { pap: PAP, chap: CHAP };

/** Prefixes a field with its length, in one byte. */
export function lengthPrefixed(field: Uint8Array): Uint8Array {
  return prepend([field.length], field);
}

/** Returns a length-prefixed field and what follows it, or undefined if it runs past the end. */
export function splitLengthPrefixed(bytes: Uint8Array): [Uint8Array, Uint8Array] | undefined {
  const end = 1 + bytes[0];
  return end <= bytes.length ? [bytes.subarray(1, end), bytes.subarray(end)] : undefined;
}

export abstract class Role {
  abstract readonly method: AuthMethod;
  protected abstract readonly timeoutProblem: (method: AuthMethod) => LinkProblem;
  passed = false;
  wakeAt = Infinity;
  private tries = 0;

  constructor(
    protected readonly host: Host,
    protected readonly credentials: Credentials,
  ) {}

  /** Takes any message of the method, also those for the other role. Returns false if it is malformed. */
  abstract receive(message: Message<number>): boolean;
  /** Sends, or retransmits, the message that the peer has to answer. */
  protected transmit?(): void;

  start(): void {
    if (this.tries === 0) this.tryAgain();
  }

  tick(): void {
    if (this.host.now < this.wakeAt) return;
    if (this.tries < MAX_TRIES) this.tryAgain();
    else this.host.failed(this.timeoutProblem(this.method));
  }

  private tryAgain(): void {
    this.tries++;
    this.wakeAt = this.host.now + RESTART_MS;
    this.transmit?.();
  }

  /** Ends the role with success or a problem. A problem also ends the link. */
  protected finish(problem: LinkProblem | undefined): void {
    this.wakeAt = Infinity;
    if (problem) return this.host.failed(problem);
    this.passed = true;
    this.host.passed();
  }

  protected send(code: number, identifier: number, ...fields: Uint8Array[]): void {
    const data = emitMessage({ code, identifier, data: Buffer.concat(fields) });
    this.host.transmit({ protocol: AUTH_PROTOCOLS[this.method], data });
  }
}

export abstract class Prover extends Role {
  protected readonly timeoutProblem = weAreIgnored;

  protected receiveResult(accepted: boolean): void {
    this.finish(accepted ? undefined : weAreRefused(this.method));
  }
}

export abstract class Verifier extends Role {
  protected readonly timeoutProblem = peerWillNot;

  /** Returns why the proof fails, if it does. After a pass, repeats pass too, so they cannot test secrets. */
  protected verifyProof(name: Uint8Array, proof: Uint8Array, expected: Uint8Array): LinkProblem | undefined {
    if (this.passed) return undefined;
    const digest = (bytes: Uint8Array): Buffer => createHash('sha256').update(bytes).digest();
    const proved = timingSafeEqual(digest(proof), digest(expected));
    if (!sameBytes(name, Buffer.from(this.credentials.name)))
      return wrongName(this.method, this.credentials.name);
    return proved ? undefined : wrongSecret(this.method);
  }
}
