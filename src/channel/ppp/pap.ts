/**
 * The password authentication protocol (RFC 1334, section 2). The secret crosses the line as it is.
 *
 *     request     | length | name | length | secret |
 *     Ack, Nak    | length | message |
 */
import { Prover, Verifier, lengthPrefixed, splitLengthPrefixed } from './auth-role.js';
import type { Message } from './control.js';

const REQUEST = 1;
const ACK = 2;
const NAK = 3;
const NO_MESSAGE = lengthPrefixed(new Uint8Array(0));

export class PapProver extends Prover {
  readonly method = 'pap';
  private requests = 0;

  protected override transmit(): void {
    const { name, secret } = this.credentials;
    const fields = [name, secret].map((text) => lengthPrefixed(Buffer.from(text)));
    this.send(REQUEST, ++this.requests, ...fields);
  }

  /** Each request has a new identifier, and on a slow line the answer may be to an earlier one. */
  receive({ code, identifier }: Message<number>): boolean {
    const awaited = !this.passed && identifier >= 1 && identifier <= this.requests;
    if (awaited && (code === ACK || code === NAK)) this.receiveResult(code === ACK);
    return true;
  }
}

export class PapVerifier extends Verifier {
  readonly method = 'pap';

  receive({ code, identifier, data }: Message<number>): boolean {
    if (code !== REQUEST) return true;
    const [name, rest] = splitLengthPrefixed(data) ?? [];
    const [secret] = (rest && splitLengthPrefixed(rest)) ?? [];
    if (name === undefined || secret === undefined) return false;
    const fault = this.verifyProof(name, secret, Buffer.from(this.credentials.secret));
    this.send(fault ? NAK : ACK, identifier, NO_MESSAGE);
    this.finish(fault);
    return true;
  }
}
